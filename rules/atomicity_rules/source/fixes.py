"""Exact edits. Statements are found in the syntax tree, and every other character stays as it is."""

from __future__ import annotations

import ast
import functools
import re
from collections.abc import Iterator
from pathlib import Path

from atomicity_analyzer.linking.library import KINDS, MUTEXES
from atomicity_analyzer.syntax.parse import parse, room_to_recurse
from atomicity_analyzer.text import SourceError, decode, normalize
from atomicity_model.directives import STRING_OR_COMMENT
from atomicity_report.files import project_path
from atomicity_report.model import Edit, Fix
from atomicity_rules.source.wording import lines as line_words

_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_MARGIN = re.compile(r"[ \t\f]*")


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
        lock = lock or source.only_lock(first, last)
        edits = source.wrap(first, last, lock) if lock else ()
    except (OSError, SourceError):
        return None
    return Fix(f"hold `{lock}` over {line_words(first, last)}", edits, unsafe=True) if edits else None


@functools.lru_cache(maxsize=32)
def source_of(path: str, text: str) -> Source:
    """Kept between edits, so that only the edited file is parsed again."""
    return Source(path, text)


class Source:
    def __init__(self, path: str, text: str) -> None:
        self._path = path
        self._text = text
        self._lines = text.split("\n")
        self._wrapped: dict[tuple[int, int, str], tuple[Edit, ...]] = {}

    @functools.cached_property
    def _tree(self) -> ast.Module:
        with room_to_recurse():
            return parse(self._text, quickly=True)

    def insert(self, line: int, column: int, text: str) -> Edit:
        return self.replace(line, column, line, column, text)

    def replace(self, line: int, column: int, end_line: int, end_column: int, text: str) -> Edit:
        return Edit(self._path, line, column, end_line, end_column, text, self._lines[line - 1])

    def line(self, number: int) -> str:
        return self._lines[number - 1]

    def _margin(self, line: int) -> str:
        found = _MARGIN.match(self._lines[line - 1])
        return found[0].rpartition("\f")[2] if found else ""

    def _enclosing(self, first: int, last: int) -> tuple[list[ast.stmt], list[ast.stmt]]:
        """The fewest whole statements of one block that cover the lines, and the statements around them."""
        around: list[ast.stmt] = []
        chosen = _covering(self._tree.body, first, last)
        while len(chosen) == 1:
            inner = (_covering(block, first, last) for block in _blocks(chosen[0]))
            deeper = next((found for found in inner if found and self._starts_line(found[0])), None)
            if deeper is None:
                break
            around.append(chosen[0])
            chosen = deeper
        return chosen, around

    def _starts_line(self, statement: ast.stmt) -> bool:
        line = self._lines[statement.lineno - 1]
        return not line[: statement.col_offset].strip() and not re.match(r"\s*elif\b", line)

    def only_lock(self, first: int, last: int) -> str | None:
        _, around = self._enclosing(first, last)
        tree = self._tree
        for outer, inner in reversed(list(zip(around, around[1:], strict=False))):
            if isinstance(outer, ast.ClassDef) and isinstance(inner, ast.FunctionDef) and inner.args.args:
                names = set(
                    _lock_names(tree, [node for node in ast.walk(outer) if isinstance(node, ast.stmt)])
                )
                is_static = any(
                    ast.unparse(d) in ("staticmethod", "classmethod") for d in inner.decorator_list
                )
                if names:
                    usable = len(names) == 1 and not is_static and inner.name != "__init__"
                    return f"{inner.args.args[0].arg}.{names.pop()}" if usable else None
        names = set(_lock_names(tree, tree.body))
        return names.pop() if len(names) == 1 else None

    def wrap(self, first: int, last: int, lock: str) -> tuple[Edit, ...]:
        if (first, last, lock) not in self._wrapped:
            self._wrapped[first, last, lock] = self._wrap(first, last, lock)
        return self._wrapped[first, last, lock]

    def _wrap(self, first: int, last: int, lock: str) -> tuple[Edit, ...]:
        chosen, around = self._enclosing(first, last)
        if (
            not chosen
            or not around
            or isinstance(around[-1], ast.ClassDef)
            or not self._starts_line(chosen[0])
        ):
            return ()
        headers = [item for node in around if isinstance(node, ast.With) for item in node.items]
        for node in (part for statement in [*chosen, *headers] for part in ast.walk(statement)):
            suspends = isinstance(node, ast.Yield | ast.YieldFrom | ast.Await | ast.AsyncWith | ast.AsyncFor)
            if suspends or isinstance(node, _SCOPES):
                return ()
            if isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) == lock:
                return ()
        start, end = chosen[0].lineno, chosen[-1].end_lineno or 0
        margin = self._margin(start)
        step = self._step(margin, around[-1])
        header = self.insert(start, 1, f"{margin}with {lock}:\n{step}")
        return (header, *self._indent(start + 1, end, step)) if "\f" not in self.line(start) else ()

    def _step(self, margin: str, parent: ast.stmt) -> str:
        step = margin.removeprefix(self._margin(parent.lineno))
        return step if len(set(margin)) == 1 and step else margin[:1] * 4

    def _indent(self, first: int, last: int, step: str) -> Iterator[Edit]:
        quoted = self._quoted_lines
        for number in range(first, last + 1):
            if self.line(number).strip() and number not in quoted:
                yield self.insert(
                    number, self.line(number).rfind("\f", 0, len(self._margin(number)) + 2) + 2, step
                )

    @functools.cached_property
    def _quoted_lines(self) -> set[int]:
        """Lines that start inside a string, where indentation would change its value."""
        quoted: set[int] = set()
        line, counted = 1, 0
        for token in STRING_OR_COMMENT.finditer(self._text):
            if breaks := token[0].count("\n"):
                line += self._text.count("\n", counted, token.start())
                counted = token.start()
                quoted.update(range(line + 1, line + breaks + 1))
        return quoted

    def acquire_to_with(self, acquire: int, release: int) -> tuple[Edit, ...]:
        """Turn `lock.acquire()` and `lock.release()`, each alone on its line of one block, into a `with`."""
        chosen, around = self._enclosing(acquire, release)
        opening = re.fullmatch(r"(\s*)([\w.]+)\.acquire\(\)(\s*(?:#.*)?)", self.line(acquire))
        if (
            not opening
            or len(chosen) < 3
            or not around
            or (chosen[0].lineno, chosen[-1].lineno) != (acquire, release)
        ):
            return ()
        if self.line(release).strip() != f"{opening[2]}.release()":
            return ()
        header = self.replace(
            acquire, opening.start(2) + 1, acquire, opening.start(3) + 1, f"with {opening[2]}:"
        )
        body = self._indent(acquire + 1, release - 1, self._step(self._margin(acquire), around[-1]))
        before = len(self.line(release - 1)) + 1
        return header, *body, self.replace(release - 1, before, release, len(self.line(release)) + 1, "")

    def comment_before(self, line: int, comment: str) -> tuple[Edit, ...]:
        """Put a comment on a line of its own, above the statement that includes `line`."""
        chosen, _ = self._enclosing(line, line)
        if not chosen or not self._starts_line(chosen[0]):
            return ()
        return (self.insert(chosen[0].lineno, 1, f"{self._margin(chosen[0].lineno)}{comment}\n"),)

    def if_to_while(self, line: int) -> tuple[Edit, ...]:
        """Only for an `if` whose one statement is the wait, since anything else would be repeated too."""
        chosen, _ = self._enclosing(line, line)
        node = chosen[0] if chosen else None
        if not isinstance(node, ast.If) or node.orelse or len(node.body) != 1 or not self._starts_line(node):
            return ()
        return (self.replace(node.lineno, node.col_offset + 1, node.lineno, node.col_offset + 3, "while"),)


def _covering(block: list[ast.stmt], first: int, last: int) -> list[ast.stmt]:
    chosen = [node for node in block if node.lineno <= last and first <= (node.end_lineno or 0)]
    return chosen if chosen and chosen[0].lineno <= first and last <= (chosen[-1].end_lineno or 0) else []


def _blocks(statement: ast.stmt) -> Iterator[list[ast.stmt]]:
    for name in ("body", "orelse", "finalbody"):
        yield getattr(statement, name, [])
    for clause in (*getattr(statement, "handlers", ()), *getattr(statement, "cases", ())):
        yield clause.body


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
