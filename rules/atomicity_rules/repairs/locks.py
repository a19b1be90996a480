"""Which lock some lines can hold, as far as the syntax of their file shows."""

import ast
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from atomicity_analyzer.linking.library import KINDS, MUTEXES
from atomicity_analyzer.text import SourceError, decode
from atomicity_report.files import project_path
from atomicity_report.model import Edit, Fix
from atomicity_rules.repairs.editing import Source
from atomicity_rules.source.wording import lines as line_words

_Function = ast.FunctionDef | ast.AsyncFunctionDef
_Definition = _Function | ast.ClassDef
# Gives the file and the name of each ancestor of a class.
Bases = Callable[[Source, str], Iterable[tuple[Source, str]]]


class Locking(NamedTuple):
    lock: str
    is_new: bool
    edits: tuple[Edit, ...]
    # For each place, the first and the last line that end up under the lock.
    covered: list[tuple[int, int]]


def hold_lock(path: Path, first: int, last: int, *, root: Path) -> Fix | None:
    """Wrap some lines in the only lock of the enclosing class, or else of the module.

    None if that would be a guess, or if holding a lock there could itself be a bug.
    """
    try:
        source = Source(project_path(path, root), decode(path.read_bytes()))
    except (OSError, SourceError):
        return None
    locking = lock_over([(source, first, last)], "", lambda source, name: ())
    if locking is None or locking.is_new or not source.calls_only_builtins(*locking.covered[0]):
        return None
    return Fix(f"hold `{locking.lock}` over {line_words(first, last)}", locking.edits, unsafe=True)


def lock_over(places: Sequence[tuple[Source, int, int]], variable: str, bases: Bases) -> Locking | None:
    """One lock over several stretches of lines: the one that they all can name, or else a new one."""
    known = {tuple(_locks_for(source, first, variable, bases)) for source, first, _ in places}
    names, *others = known
    if others or len(names) > 1 or (not names and len({source.path for source, _, _ in places}) > 1):
        return None
    source, first, _ = places[0]
    lock = names[0] if names else _free_name(source)
    wrapped = [each.wrap(start, end, lock) for each, start, end in places]
    if not all(wrapped):
        return None
    edits = [] if names else [source.insert(line, 1, text) for line, text in _new_lock(source, first, lock)]
    covered = [
        (part[0].line, max(last, part[-1].line)) for part, (_, _, last) in zip(wrapped, places, strict=True)
    ]
    return Locking(lock, not names, (*edits, *(edit for part in wrapped for edit in part)), covered)


def _locks_for(source: Source, line: int, variable: str, bases: Bases) -> list[str]:
    """The locks of the enclosing class and its bases, or else of the module, as the line would name them."""
    around = [node for node in source.around(line) if isinstance(node, _Definition)]
    scopes: Sequence[tuple[Source, ast.AST]] = [(source, source.tree)]
    locks: set[str] = set()
    for owner, method in itertools.pairwise(around):
        if isinstance(owner, ast.ClassDef) and isinstance(method, _Function) and method.args.args:
            if not any(ast.unparse(decorator) == "staticmethod" for decorator in method.decorator_list):
                scopes = [(source, owner)] + [
                    (file, node)
                    for file, name in bases(source, owner.name)
                    for node in file.tree.body
                    if isinstance(node, ast.ClassDef) and node.name == name
                ]
                receiver = method.args.args[0].arg
                locks = {f"{receiver}.{name}" for scope in scopes for name in _assigned_locks(*scope)}
    locks = locks or set(_assigned_locks(source, source.tree))
    # Of several, the one that the program already holds where it uses the variable.
    held = {
        ast.unparse(item.context_expr)
        for _, scope in (scopes if variable else ())
        for node in ast.walk(scope)
        if isinstance(node, ast.With) and re.search(rf"\b_*{variable}\b", ast.unparse(node))
        for item in node.items
    }
    return sorted(locks & held or locks)


def _assigned_locks(source: Source, scope: ast.AST) -> Iterator[str]:
    """The names or attributes to which a module or a class assigns a new mutex."""
    direct = getattr(scope, "body", [])
    for node in ast.walk(scope) if isinstance(scope, ast.ClassDef) else direct:
        if isinstance(node, ast.Assign | ast.AnnAssign) and isinstance(node.value, ast.Call):
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            factories = [k.value for k in node.value.keywords if k.arg == "default_factory"]
            makers = factories or ([] if node.value.args else [node.value.func])
            if any(KINDS.get(source.dotted(maker)) in MUTEXES for maker in makers):
                if isinstance(target, ast.Attribute) and isinstance(scope, ast.ClassDef):
                    yield target.attr
                elif isinstance(target, ast.Name) and node in direct:
                    yield target.id


def _free_name(source: Source) -> str:
    """The same for all fixes in a module: they can be applied together, and make no cycle of locks."""
    name = "_state_lock"
    while re.search(rf"\b{name}\b", source.text):
        name += "_"
    return name


def _new_lock(source: Source, first: int, name: str) -> Iterator[tuple[int, str]]:
    """The lines before which to insert the lock and its import. It is re-entrant, as in the trial."""
    body = source.tree.body
    definition = next(
        node for node in body if isinstance(node, _Definition) or (node.end_lineno or 0) >= first
    )
    earlier = body[: body.index(definition)]
    start = min(node.lineno for node in (definition, *getattr(definition, "decorator_list", ())))
    while start > 2 and source.lines[start - 2].startswith("#") and "coding" not in source.lines[start - 2]:
        start -= 1
    imports = [node for node in earlier if isinstance(node, ast.Import | ast.ImportFrom)]
    text = f"{name} = threading.RLock()\n\n\n"
    if not any(ast.unparse(node) == "import threading" for node in imports):
        ordinary = [node for node in imports if getattr(node, "module", "") != "__future__"]
        if ordinary and not ordinary[0].col_offset:
            yield ordinary[0].lineno, "import threading\n"
        else:
            text = f"import threading\n\n{text}"
    yield start, text
