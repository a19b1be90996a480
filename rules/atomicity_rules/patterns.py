"""File patterns as git reads them, for ignore files and for settings."""

import functools
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from atomicity_report.files import portable_name
from atomicity_report.model import UserError

_TOKEN = re.compile(r"(?<![^/])\*\*+(?:/|\Z)|\*+|\[[!^]?+\]?+(?:\[:\w+:\]|\\.|[^]\\])*+\]|\\.|.", re.DOTALL)
_SET_MEMBER = re.compile(r"\[:(\w+):\]|\\?(.)(?:-\\?(.))?", re.DOTALL)
_NOTHING = "(?!)"
_CLASSES = {
    "alnum": "0-9A-Za-z", "alpha": "A-Za-z", "blank": r" \t", "cntrl": r"\0-\x1f\x7f", "digit": "0-9",
    "graph": "!-~", "lower": "a-z", "print": " -~", "punct": r"!-/:-@\[-`{-~", "space": r" \t\n\r",
    "upper": "A-Z", "xdigit": "0-9A-Fa-f",
}  # fmt: skip


class Pattern(NamedTuple):
    regex: re.Pattern[str]
    is_negated: bool
    needs_folder: bool


def parse(line: str) -> Pattern | None:
    """None for a blank line or a comment. Raises ValueError for one that is malformed."""
    text = re.sub(r"(?s)(\\.)| +\Z", lambda match: match[1] or "", line)
    if not text or text.startswith("#"):
        return None
    glob = text.removeprefix("!").removesuffix("/")
    if not glob:
        raise ValueError(f"{line!r} names no file")
    anywhere = "" if "/" in glob else "(?:.*/)?"
    body = "".join(_translate(token, line) for token in _TOKEN.finditer(glob.removeprefix("/")))
    return Pattern(re.compile(anywhere + body, re.DOTALL), text.startswith("!"), text.endswith("/"))


def _translate(match: re.Match[str], line: str) -> str:
    token = match[0]
    if token == "\\":
        raise ValueError(f"{line!r} ends in a backslash")
    if token == "[":  # never closed
        return _NOTHING
    if token.startswith("**") and match.string[match.start() - 1 : match.start()] in ("", "/"):
        if token.endswith("/"):
            return "(?:.*/)?"
        if match.end() == len(match.string):
            return ".+"
    if token.startswith("["):
        return _translate_set(token[1:-1])
    return {"*": "[^/]*", "?": "[^/]"}.get(token[0]) or re.escape(token[-1])


def _translate_set(text: str) -> str:
    is_negated = text[0] in "!^"
    members = ""
    for name, first, last in _SET_MEMBER.findall(text[is_negated:]):
        if name and name not in _CLASSES:
            return _NOTHING
        members += _CLASSES[name] if name else re.escape(first) + f"-{re.escape(last)}" * (last > first)
    return f"(?!/)[{'^' * is_negated}{members}]"


def verdict(patterns: Iterable[Pattern], path: str) -> bool | None:
    """What the last pattern that matches this very path says. The path of a folder ends in a slash."""
    name, found = path.removesuffix("/"), None
    for pattern in patterns:
        if (name != path or not pattern.needs_folder) and pattern.regex.fullmatch(name):
            found = not pattern.is_negated
    return found


@functools.cache
def matcher(*lines: str) -> Callable[[str], bool]:
    """A test for paths relative to the project root. The path of a folder must end in a slash.

    A path that no pattern matches goes with the nearest folder around it that one does.
    """
    try:
        parsed = (parse(portable_name(line[1:] if line.startswith("./") else line)) for line in lines)
        patterns = [pattern for pattern in parsed if pattern]
    except ValueError as error:
        raise UserError(f"bad file pattern: {error}") from None

    def matches(path: str) -> bool:
        path = portable_name(path).lstrip("/")
        while path and (found := verdict(patterns, path)) is None:
            path = path[: path.rfind("/", 0, -1) + 1]
        return bool(path and found)

    return matches if patterns else lambda path: False
