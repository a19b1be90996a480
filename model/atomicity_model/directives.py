"""The `# atomicity: VERB ARGUMENT` comments, and their one parser.

It scans the text rather than tokenizing it, so it also reads half-typed files and syntax that is newer than
the running interpreter.
"""

from __future__ import annotations

import re
from typing import NamedTuple

# These act where they stand, like statements.
LOCKING_VERBS = ("release", "downgrade", "acquire")
# These say something of the variable, definition or module that they stand on.
DECLARING_VERBS = ("guarded-by", "shared", "single-threaded")
VERBS = ("ignore", *DECLARING_VERBS, *LOCKING_VERBS, "color", "colorcheck")

_STRING = (
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"""|' r"'''(?:[^'\\]++|\\.|'(?!''))*+'''|"
    r'"(?:[^"\\\n]++|\\.)*+"|' r"'(?:[^'\\\n]++|\\.)*+'"
)  # fmt: skip
STRING_OR_COMMENT = re.compile(rf"{_STRING}|#[^\n]*", re.DOTALL)
_MARK = r"#[^\S\n]*atomicity[^\S\n]*:"
_ANY = re.compile(_MARK)
_ANY_IN_BYTES = re.compile(_MARK.encode())
_DIRECTIVE = re.compile(rf"{_MARK}\s*(?P<verb>[\w-]+)(?P<argument>[^#]*)")
_RULES = re.compile(r"\s*\[([^\]]*)\]?")


class Directive(NamedTuple):
    """Lines and columns count from 1, and columns count characters."""

    # Any word, so that a misspelled one can be reported.
    verb: str
    # All that follows the verb, up to the next `#`.
    argument: str
    line: int
    # Where the whole comment starts. Another tool's directive may come first in it.
    column: int
    stands_alone: bool
    # The columns from this directive's `#` to the end of its verb, or of the brackets of an `ignore`.
    span: tuple[int, int]

    @property
    def first_word(self) -> str:
        return self.argument.split(maxsplit=1)[0] if self.argument else ""

    @property
    def rules(self) -> list[str]:
        """What an `ignore` names. Without brackets, that is "all"."""
        listed = _RULES.match(self.argument)
        return listed[1].replace(",", " ").split() if listed else ["all"]


def may_have_directives(source: str | bytes) -> bool:
    """A quick test that needs no decoding. It errs only toward yes."""
    return bool(_ANY.search(source) if isinstance(source, str) else _ANY_IN_BYTES.search(source))


def find_directives(text: str, *verbs: str) -> list[Directive]:
    """The directives with one of these verbs, or all of them. `text` has "\\n" for its line ends."""
    if not may_have_directives(text):
        return []
    directives = []
    line, counted = 1, 0
    for token in STRING_OR_COMMENT.finditer(text):
        for found in _DIRECTIVE.finditer(token[0]) if token[0][0] == "#" else ():
            verb, argument = found["verb"], found["argument"]
            if verbs and verb not in verbs:
                continue
            line += text.count("\n", counted, token.start())
            counted = token.start()
            before = text[text.rfind("\n", 0, counted) + 1 : counted]
            column = len(before) + 1
            listed = _RULES.match(argument) if verb == "ignore" else None
            span = column + found.start(), column + found.end("verb") + (listed.end() if listed else 0)
            directives.append(Directive(verb, argument.strip(), line, column, not before.strip(), span))
    return directives


def spell(verb: str, argument: str) -> str:
    """The comment as we write it."""
    return f"# atomicity: {verb}[{argument}]" if verb == "ignore" else f"# atomicity: {verb} {argument}"
