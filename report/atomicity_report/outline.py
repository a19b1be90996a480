"""A file's statements, scopes and comments, found without parsing it.

Fingerprints must be equal on every interpreter, also for syntax newer than the running one and for
half-typed files. `ast` and `tokenize` promise neither, so this is a small scanner that accepts any text.
"""

import bisect
import re
from dataclasses import dataclass

_TOKEN = re.compile(
    r"""(?P<comment>\#[^\n]*)
      | (?P<string>(?:[rRbBuUfFtT]{1,2})?(?:
            \"\"\"(?:[^"\\]++|\\.|"(?!""))*+\"\"\" | '''(?:[^'\\]++|\\.|'(?!''))*+'''
          | "(?:[^"\\\n]++|\\.)*+" | '(?:[^'\\\n]++|\\.)*+'))
      | (?P<newline>\n)
      | (?P<joined>\\\n)
      | (?P<real>(?:[0-9]+\.[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)? | [0-9]+[eE][-+]?[0-9]+)
      | (?P<code>\w+|:=|\S)""",
    re.VERBOSE | re.DOTALL,
)
_COMPOUND = frozenset("if elif else while for try except finally with def class async match case".split())
# What formatters add, remove or respell.
_LAYOUT = re.compile(r"""[\s'"\\(),]""")


@dataclass(frozen=True)
class Statement:
    """A simple statement, or the header of a compound one."""

    line: int
    column: int
    end_line: int
    # Its tokens without layout, so that reformatting leaves it equal.
    code: str
    # The dotted name of the enclosing def or class; a header belongs to the one that it opens.
    scope: str
    depth: int
    defines: bool


@dataclass(frozen=True)
class Comment:
    line: int
    column: int
    text: str


class Outline:
    def __init__(self, text: str) -> None:
        """`text` has "\\n" for its line ends."""
        self.statements: list[Statement] = []
        self.comments: list[Comment] = []
        # The indentation and the scope of each block that is open.
        self._blocks: list[tuple[int, str]] = []
        self._scan(text)
        self._starts = [(statement.line, statement.column) for statement in self.statements]
        self._by_scope: dict[str, list[Statement]] = {}
        for statement in self.statements:
            self._by_scope.setdefault(statement.scope, []).append(statement)

    def at(self, line: int, column: int = 1) -> Statement | None:
        index = bisect.bisect_right(self._starts, (line, column)) - 1
        for statement in self.statements[max(index, 0) : index + 2]:
            if statement.line <= line <= statement.end_line:
                return statement
        return None

    def after(self, line: int) -> Statement | None:
        """The first statement that starts below `line`."""
        index = bisect.bisect_left(self._starts, (line + 1, 0))
        return self.statements[index] if index < len(self.statements) else None

    def in_scope(self, scope: str) -> list[Statement]:
        return self._by_scope.get(scope, [])

    def header_line(self, line: int) -> int:
        """The line of the `def` or `class` around `line`; 0 at the top level."""
        statement = self.at(line)
        scope = self.in_scope(statement.scope) if statement else ()
        # A property's getter and setter share a name, so the nearest header counts.
        return max((other.line for other in scope if other.defines and other.line <= line), default=0)

    def block_end(self, header: Statement) -> int:
        """The last line of the block that `header` opens; its own last line if it opens none."""
        index = bisect.bisect_left(self._starts, (header.line, header.column))
        while index + 1 < len(self.statements) and self.statements[index + 1].depth > header.depth:
            index += 1
        return self.statements[index].end_line

    def _scan(self, text: str) -> None:
        line, line_start, brackets, indent = 1, 0, 0, -1
        start, end_line = (1, 1), 1
        tokens: list[str] = []
        for match in _TOKEN.finditer(text):
            kind, token, column = match.lastgroup, match[0], match.start() - line_start + 1
            if kind == "comment":
                self.comments.append(Comment(line, column, token))
                continue
            if kind == "newline" and not brackets or brackets and token in ("def", "class"):
                # No bracket can hold a definition, so one that was never closed ends here.
                self._add(tokens, start, end_line, indent, opens=False)
                brackets, indent = 0, -1
            if kind in ("code", "string", "real"):
                if indent < 0:
                    indent = len(text[line_start : match.start()].rpartition("\f")[2].expandtabs())
                if not tokens:
                    start = (line, column)
                end_line = line + token.count("\n")
                if not brackets and token == ";":
                    self._add(tokens, start, end_line, indent, opens=False)
                elif not brackets and token == ":" and tokens and tokens[0] in _COMPOUND:
                    self._add(tokens, start, end_line, indent, opens=True)
                    indent += 1
                else:
                    tokens.append(_respelled(token, kind))
                    brackets = max(0, brackets + (token in ("(", "[", "{")) - (token in (")", "]", "}")))
            if "\n" in token:
                line += token.count("\n")
                line_start = match.start() + token.rindex("\n") + 1
        self._add(tokens, start, end_line, indent, opens=False)

    def _add(
        self, tokens: list[str], start: tuple[int, int], end_line: int, indent: int, opens: bool
    ) -> None:
        """Record the statement made of `tokens`, and empty the list."""
        if not tokens:
            return
        while self._blocks and self._blocks[-1][0] >= indent:
            self._blocks.pop()
        scope = self._blocks[-1][1] if self._blocks else ""
        head = tokens[1:3] if tokens[0] == "async" else tokens[:2]
        defines = opens and len(head) == 2 and head[0] in ("def", "class")
        if defines:
            scope = f"{scope}.{head[1]}" if scope else head[1]
        code = _LAYOUT.sub("", "".join(tokens)).lower()
        self.statements.append(Statement(*start, end_line, code, scope, len(self._blocks), defines))
        if opens:
            self._blocks.append((indent, scope))
        tokens.clear()


def _respelled(token: str, kind: str | None) -> str:
    """Formatters drop the prefix of `u""` and write `.5` as `0.5`."""
    return repr(float(token)) if kind == "real" else token.lstrip("rRbBuUfFtT") if kind == "string" else token
