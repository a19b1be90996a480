"""Applying fixes: each one wholly or not at all, and no byte changed outside its edits."""

import ast
import os
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from atomicity_report.files import LINE_BREAK, encoding_of, write_atomically
from atomicity_report.formats.releases import is_release
from atomicity_report.model import Edit, Finding

_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")

# The offsets of a span in a file's text, and what replaces it.
_Change = tuple[int, int, str]


class _Refused(Exception):
    """A fix cannot be applied safely."""


@dataclass
class Outcome:
    fixed: list[Finding] = field(default_factory=list)
    refused: list[tuple[Finding, str]] = field(default_factory=list)
    # The text of each file that changes.
    before: dict[str, str] = field(default_factory=dict)
    after: dict[str, str] = field(default_factory=dict)
    encodings: dict[str, str] = field(default_factory=dict)


def is_fixable(finding: Finding, unsafe: bool) -> bool:
    return finding.fix is not None and bool(finding.fix.edits) and (unsafe or not finding.fix.unsafe)


def apply_fixes(findings: Iterable[Finding], root: Path, *, unsafe: bool, write: bool = True) -> Outcome:
    """Of two fixes that overlap only the first is applied; checking again offers the other anew."""
    outcome, files = _plan(findings, lambda name: _read(name, root), unsafe)
    for name, text in outcome.after.items() if write else ():
        write_atomically(root / name, files[name].encode(text))
    return outcome


def plan_fixes(findings: Iterable[Finding], texts: Mapping[str, str]) -> Outcome:
    """What all the fixes, unsafe ones too, would make of these texts."""
    return _plan(findings, lambda name: _File(name, texts[name], "utf-8"), True)[0]


def _plan(
    findings: Iterable[Finding], load: "Callable[[str], _File]", unsafe: bool
) -> "tuple[Outcome, dict[str, _File]]":
    outcome = Outcome()
    files: dict[str, _File] = {}
    for finding in findings:
        if finding.fix is None or not is_fixable(finding, unsafe):
            continue
        try:
            planned: dict[str, list[_Change]] = {}
            for edit in finding.fix.edits:
                if edit.path not in files:
                    files[edit.path] = load(edit.path)
                planned.setdefault(edit.path, []).append(files[edit.path].locate(edit))
            accepted = {
                path: files[path].with_changes(changes, is_release(finding))
                for path, changes in planned.items()
            }
        except _Refused as refusal:
            outcome.refused.append((finding, str(refusal)))
            continue
        for path, changes in accepted.items():
            files[path].changes = changes
        outcome.fixed.append(finding)
    for file in files.values():
        if file.changes:
            outcome.before[file.name], outcome.after[file.name] = file.text, file.changed_text(file.changes)
            outcome.encodings[file.name] = file.encoding
    return outcome, files


def _read(name: str, root: Path) -> "_File":
    path = root / name
    # A report may come from anywhere, and must not edit the rest of the machine.
    if not Path(os.path.realpath(path)).is_relative_to(root.resolve()):
        raise _Refused(f"{name} is outside the project")
    try:
        data = path.read_bytes()
        encoding = encoding_of(data)
        file = _File(name, data.decode(encoding, "surrogateescape"), encoding)
    except (OSError, ValueError) as error:
        raise _Refused(f"{name} cannot be read: {getattr(error, 'strerror', error)}") from None
    if not os.access(path, os.W_OK):
        raise _Refused(f"{name} is read-only")
    if file.encode(file.text) != data:
        raise _Refused(f"{name} would not keep its bytes in {encoding}")
    return file


class _File:
    def __init__(self, name: str, text: str, encoding: str) -> None:
        self.name = name
        self.text = text
        self.changes: list[_Change] = []
        self.encoding = encoding
        self._lines = _LINE.findall(text)

    def locate(self, edit: Edit) -> _Change:
        line = self._line(edit.line)
        if edit.anchor and edit.anchor.rstrip("\r\n") != line.rstrip("\r\n"):
            raise _Refused(f"{self.name}:{edit.line} has changed since the finding was made")
        start, end = self._offset(edit.line, edit.column), self._offset(edit.end_line, edit.end_column)
        if end < start:
            raise _Refused("an edit ends before it starts")
        own_ending = LINE_BREAK.search(line) or LINE_BREAK.search(self.text)
        text = edit.text
        if edit.line > len(self._lines) and self.text and self.text[-1] not in "\r\n":
            text = "\n" + text
        return start, end, LINE_BREAK.sub(own_ending[0] if own_ending else "\n", text)

    def with_changes(self, changes: list[_Change], stacks: bool = False) -> list[_Change]:
        """The accepted changes and these, if all of them together leave valid Python.

        With `stacks`, an insertion may stand at the same point as another, as annotations can.
        """
        # Two fixes may need the same import or the same new lock.
        fresh = [change for change in changes if change not in self.changes]
        pairs = [(a, b) for a in fresh for b in self.changes if not (stacks and a[0] == a[1] == b[0] == b[1])]
        if any(a[0] <= b[1] and b[0] <= a[1] for a, b in pairs):
            raise _Refused("it overlaps another fix")
        combined = sorted([*self.changes, *fresh], key=lambda change: change[:2])
        text = self.changed_text(combined)
        if not _parses(text):
            raise _Refused(f"{self.name} would not be valid Python")
        self.encode(text)
        return combined

    def changed_text(self, changes: list[_Change]) -> str:
        parts, position = [], 0
        for start, end, text in changes:
            if start < position:
                raise _Refused("its edits overlap")
            parts += [self.text[position:start], text]
            position = end
        return "".join([*parts, self.text[position:]])

    def encode(self, text: str) -> bytes:
        try:
            return text.encode(self.encoding, "surrogateescape")
        except UnicodeError:
            raise _Refused(f"the new text cannot be written in {self.encoding}") from None

    def _line(self, number: int) -> str:
        if not 1 <= number <= len(self._lines) + 1:
            raise _Refused(f"{self.name} has no line {number}")
        return str(self._lines[number - 1]) if number <= len(self._lines) else ""

    def _offset(self, line: int, column: int) -> int:
        if not 1 <= column <= len(self._line(line).rstrip("\r\n")) + 1:
            raise _Refused(f"{self.name}:{line} has no column {column}")
        return sum(map(len, self._lines[: line - 1])) + column - 1


def _parses(text: str) -> bool:
    """`ast` is quick; libcst has the last word, as it also reads syntax newer than this interpreter."""
    text = text.encode("utf-8", "replace").decode()
    try:
        with warnings.catch_warnings(action="ignore"):
            ast.parse(text)
        return True
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        import libcst

    try:
        libcst.parse_module(text)
    except (libcst.ParserSyntaxError, libcst.CSTValidationError, RecursionError):
        return False
    return True
