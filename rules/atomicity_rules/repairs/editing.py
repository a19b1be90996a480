"""Exact edits. Statements are found in the syntax tree, and every other character stays as it is."""

from __future__ import annotations

import ast
import builtins
import functools
import re
from collections.abc import Iterator

from atomicity_analyzer.syntax.parse import parse, room_to_recurse
from atomicity_analyzer.text import SourceError
from atomicity_model import effects
from atomicity_model.directives import STRING_OR_COMMENT
from atomicity_report.model import Edit

_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_MARGIN = re.compile(r"[ \t\f]*")


@functools.lru_cache(maxsize=32)
def source_of(path: str, text: str) -> Source:
    """Kept between edits, so that only the edited file is parsed again."""
    return Source(path, text)


class Source:
    def __init__(self, path: str, text: str) -> None:
        self.path = path
        self.text = text
        self.lines = text.split("\n")
        self._wrapped: dict[tuple[int, int, str], tuple[Edit, ...]] = {}

    @functools.cached_property
    def tree(self) -> ast.Module:
        """Empty if the text does not parse, so that advice comes without edits."""
        try:
            with room_to_recurse():
                return parse(self.text, quickly=True)
        except SourceError:
            return ast.Module([], [])

    def insert(self, line: int, column: int, text: str) -> Edit:
        return self.replace(line, column, line, column, text)

    def replace(self, line: int, column: int, end_line: int, end_column: int, text: str) -> Edit:
        return Edit(self.path, line, column, end_line, end_column, text, self.lines[line - 1])

    def line(self, number: int) -> str:
        return self.lines[number - 1]

    def margin(self, line: int) -> str:
        found = _MARGIN.match(self.lines[line - 1])
        return found[0].rpartition("\f")[2] if found else ""

    def enclosing(self, first: int, last: int) -> tuple[list[ast.stmt], list[ast.stmt]]:
        """The fewest whole statements of one block that cover the lines, and the statements around them."""
        around: list[ast.stmt] = []
        chosen = _covering(self.tree.body, first, last)
        while len(chosen) == 1:
            inner = (_covering(block, first, last) for block in _blocks(chosen[0]))
            deeper = next((found for found in inner if found and self.starts_line(found[0])), None)
            if deeper is None:
                break
            around.append(chosen[0])
            chosen = deeper
        return chosen, around

    def around(self, line: int) -> list[ast.stmt]:
        """The statements that include a line, outermost first."""
        found: list[ast.stmt] = []
        pending = _covering(self.tree.body, line, line)
        for statement in pending:
            found.append(statement)
            pending += (inner for block in _blocks(statement) for inner in _covering(block, line, line))
        return found

    def append(self, line: int, text: str) -> Edit:
        return self.insert(line, len(self.line(line)) + 1, text)

    def segment(self, node: ast.expr) -> str:
        lines = self.lines[node.lineno - 1 : node.end_lineno]
        lines[-1] = lines[-1][: node.end_col_offset]
        return "\n".join(lines)[node.col_offset :]

    def replace_node(self, node: ast.expr | ast.stmt, text: str) -> Edit:
        end = node.end_lineno or node.lineno, (node.end_col_offset or 0) + 1
        return self.replace(node.lineno, node.col_offset + 1, *end, text)

    def has_comment(self, first: int, last: int) -> bool:
        """Whether a comment stands before the end of these lines, where an edit across them would lose it."""
        tokens = STRING_OR_COMMENT.findall("\n".join(self.lines[first - 1 : last - 1]))
        return any(token[0] == "#" for token in tokens)

    def above(self, statement: ast.stmt, text: str) -> Edit:
        """A line of its own, above a statement that starts its line."""
        return self.insert(statement.lineno, 1, f"{self.margin(statement.lineno)}{text}\n")

    def api(self, name: str) -> str:
        """How the file names a module of `atomicity`, or "" if it does not import it."""
        through_package = ""
        for node in self.tree.body:
            for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
                if isinstance(node, ast.ImportFrom):
                    if (node.module, alias.name) == ("atomicity", name):
                        return alias.asname or name
                elif alias.name == "atomicity" and not through_package:
                    through_package = f"{alias.asname or 'atomicity'}.{name}"
        return through_package

    def dotted(self, node: ast.expr) -> str:
        """The imported name that an expression spells, or ""."""
        head, dot, rest = ast.unparse(node).partition(".")
        return self._imports[head] + dot + rest if head in self._imports else ""

    @functools.cached_property
    def _imports(self) -> dict[str, str]:
        return {
            alias.asname or alias.name: f"{node.module}.{alias.name}"
            if isinstance(node, ast.ImportFrom)
            else alias.name
            for node in ast.walk(self.tree)
            if isinstance(node, ast.Import | ast.ImportFrom)
            for alias in node.names
        }

    def calls_only_builtins(self, first: int, last: int) -> bool:
        """Whether the syntax alone shows that some lines call nothing that could wait or take a lock."""
        nodes = (node for statement in self.enclosing(first, last)[0] for node in ast.walk(statement))
        return all(
            getattr(node.func, "attr", "") in effects.METHOD_NAMES
            or hasattr(builtins, getattr(node.func, "id", ""))
            for node in nodes
            if isinstance(node, ast.Call)
        )

    def starts_line(self, statement: ast.stmt) -> bool:
        line = self.lines[statement.lineno - 1]
        return not line[: statement.col_offset].strip() and not re.match(r"\s*elif\b", line)

    def wrap(self, first: int, last: int, lock: str) -> tuple[Edit, ...]:
        if (first, last, lock) not in self._wrapped:
            self._wrapped[first, last, lock] = self._wrap(first, last, lock)
        return self._wrapped[first, last, lock]

    def _wrap(self, first: int, last: int, lock: str) -> tuple[Edit, ...]:
        chosen, around = self.enclosing(first, last)
        if (
            not chosen
            or not around
            or isinstance(around[-1], ast.ClassDef)
            or not self.starts_line(chosen[0])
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
        margin = self.margin(start)
        step = self._step(margin, around[-1])
        header = self.insert(start, 1, f"{margin}with {lock}:\n{step}")
        return (header, *self._indent(start + 1, end, step)) if "\f" not in self.line(start) else ()

    def _step(self, margin: str, parent: ast.stmt) -> str:
        step = margin.removeprefix(self.margin(parent.lineno))
        return step if len(set(margin)) == 1 and step else margin[:1] * 4

    def _indent(self, first: int, last: int, step: str) -> Iterator[Edit]:
        quoted = self._quoted_lines
        for number in range(first, last + 1):
            if self.line(number).strip() and number not in quoted:
                yield self.insert(
                    number, self.line(number).rfind("\f", 0, len(self.margin(number)) + 2) + 2, step
                )

    @functools.cached_property
    def _quoted_lines(self) -> set[int]:
        """Lines that start inside a string, where indentation would change its value."""
        quoted: set[int] = set()
        line, counted = 1, 0
        for token in STRING_OR_COMMENT.finditer(self.text):
            if breaks := token[0].count("\n"):
                line += self.text.count("\n", counted, token.start())
                counted = token.start()
                quoted.update(range(line + 1, line + breaks + 1))
        return quoted

    def acquire_to_with(self, acquire: int, release: int) -> tuple[Edit, ...]:
        """Turn `lock.acquire()` and `lock.release()`, each alone on its line of one block, into a `with`."""
        chosen, around = self.enclosing(acquire, release)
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
        body = self._indent(acquire + 1, release - 1, self._step(self.margin(acquire), around[-1]))
        before = len(self.line(release - 1)) + 1
        return header, *body, self.replace(release - 1, before, release, len(self.line(release)) + 1, "")

    def comment_before(self, line: int, comment: str) -> tuple[Edit, ...]:
        """Put a comment on a line of its own, above the statement that includes `line`."""
        chosen, _ = self.enclosing(line, line)
        if not chosen or not self.starts_line(chosen[0]):
            return ()
        return (self.above(chosen[0], comment),)

    def if_to_while(self, line: int) -> tuple[Edit, ...]:
        """Only for an `if` whose one statement is the wait, since anything else would be repeated too."""
        chosen, _ = self.enclosing(line, line)
        node = chosen[0] if chosen else None
        if not isinstance(node, ast.If) or node.orelse or len(node.body) != 1 or not self.starts_line(node):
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
