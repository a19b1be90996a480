"""Which lock some lines can hold, as far as the syntax of their file shows."""

import ast
from collections.abc import Iterator
from pathlib import Path

from atomicity_analyzer.linking.library import KINDS, MUTEXES
from atomicity_analyzer.text import SourceError, decode, normalize
from atomicity_report.files import project_path
from atomicity_report.model import Fix
from atomicity_rules.repairs.editing import Source
from atomicity_rules.source.wording import lines as line_words


def hold_lock(
    path: Path, first: int, last: int, *, root: Path, lock: str | None = None, text: str | None = None
) -> Fix | None:
    """Wrap the statements on some lines in `with lock:`.

    Without `lock`, it is the only lock of the enclosing class, or else of the module. None if that would
    be a guess, or if holding a lock there could itself be a bug.
    """
    try:
        source = Source(
            project_path(path, root), decode(path.read_bytes()) if text is None else normalize(text)
        )
        lock = lock or only_lock(source, first, last)
        edits = source.wrap(first, last, lock) if lock else ()
    except (OSError, SourceError):
        return None
    return Fix(f"hold `{lock}` over {line_words(first, last)}", edits, unsafe=True) if edits else None


def only_lock(source: Source, first: int, last: int) -> str | None:
    _, around = source.enclosing(first, last)
    tree = source.tree
    for outer, inner in reversed(list(zip(around, around[1:], strict=False))):
        if isinstance(outer, ast.ClassDef) and isinstance(inner, ast.FunctionDef) and inner.args.args:
            names = set(_lock_names(tree, [node for node in ast.walk(outer) if isinstance(node, ast.stmt)]))
            is_static = any(ast.unparse(d) in ("staticmethod", "classmethod") for d in inner.decorator_list)
            if names:
                usable = len(names) == 1 and not is_static and inner.name != "__init__"
                return f"{inner.args.args[0].arg}.{names.pop()}" if usable else None
    names = set(_lock_names(tree, tree.body))
    return names.pop() if len(names) == 1 else None


def _lock_names(tree: ast.Module, statements: list[ast.stmt]) -> Iterator[str]:
    """The names and attributes to which these statements assign a new mutex."""
    imported = {
        alias.asname or alias.name: f"{node.module}.{alias.name}"
        if isinstance(node, ast.ImportFrom)
        else alias.name
        for node in tree.body
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    }
    for node in statements:
        if (
            isinstance(node, ast.Assign | ast.AnnAssign)
            and isinstance(node.value, ast.Call)
            and not node.value.args
        ):
            head, dot, rest = ast.unparse(node.value.func).partition(".")
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            if KINDS.get(imported.get(head, "") + dot + rest) in MUTEXES:
                if isinstance(target, ast.Attribute) or (
                    isinstance(target, ast.Name) and not _is_local(tree, node)
                ):
                    yield target.attr if isinstance(target, ast.Attribute) else target.id


def _is_local(tree: ast.Module, statement: ast.stmt) -> bool:
    functions = (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef))
    return any(node.lineno <= statement.lineno <= (node.end_lineno or 0) for node in functions)
