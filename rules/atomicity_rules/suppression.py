"""`# atomicity: ignore[rule, ...]` comments: what each covers, and which are unused."""

import difflib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from atomicity_model.directives import VERBS, Directive, find_directives, spell
from atomicity_report.files import Sources
from atomicity_report.model import Edit, Finding, Fix
from atomicity_report.outline import Outline
from atomicity_rules.manual import family_of, selectors
from atomicity_rules.settings import unknown

UNUSED = "unused-ignore"


@dataclass
class Ignore:
    line: int
    column: int
    end_column: int
    # A comment without brackets has the one name "all".
    names: list[str]
    covers: range
    used: set[str] = field(default_factory=set)


class Suppressions:
    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self._by_path: dict[str, list[Ignore]] = {}

    def hides(self, finding: Finding) -> bool:
        """Whether a comment covers the finding, which then counts as used."""
        # One pass may put a finding at the read and the other at the write; a comment serves both.
        lines = (finding.line, *(finding.region or ()))
        hidden = False
        for ignore in self._in_file(finding.path):
            if any(line in ignore.covers for line in lines):
                names = {finding.rule, family_of(finding.rule), "all"}.intersection(ignore.names)
                ignore.used |= names
                hidden |= bool(names)
        return hidden

    def unused(self, path: str, was_checked: Callable[[str], bool]) -> Iterator[Finding]:
        """Findings for names that are no rule, or that hid nothing although their rule `was_checked`."""
        for ignore in self._in_file(path):
            wrong = [name for name in ignore.names if name not in selectors()]
            idle = [name for name in ignore.names if name not in (*ignore.used, *wrong) and was_checked(name)]
            if wrong:
                yield self._finding(path, ignore, unknown("rule", wrong[0], selectors()), wrong[0], None)
            elif not ignore.names:
                yield self._finding(path, ignore, "this comment names no rule", "", None)
            elif idle and UNUSED not in ignore.names:
                what = "finding" if idle == ["all"] else " or ".join(idle)
                fix = self._removal(path, ignore, idle)
                yield self._finding(path, ignore, f"there is no {what} here to ignore", idle[0], fix)

    def misspelled(self, path: str) -> Iterator[Finding]:
        """Findings for comments that are nearly ours. Others may be prose that starts with the word."""
        for directive in find_directives(self._sources.text(path)):
            word = directive.verb
            if word not in VERBS and (near := difflib.get_close_matches(word.lower(), VERBS, 1, 0.8)):
                message = f"unknown comment {word!r}; did you mean {near[0]!r}?"
                place = Ignore(directive.line, *directive.span, [], range(0))
                yield self._finding(path, place, message, word, None)

    def addition(self, finding: Finding) -> Edit:
        """The edit that makes a comment hide `finding`."""
        path, outline = finding.path, self._sources.outline(finding.path)
        # Else `check`, which cannot see a finding of a run, would call the comment unused.
        names = [finding.rule] if "static" in finding.evidence else [finding.rule, UNUSED]
        for ignore in self._in_file(path):
            if ignore.line == finding.line:
                return self._rewrite(path, ignore, list(dict.fromkeys([*ignore.names, *names])))
        # Only at a statement's last line is a comment sure to be outside strings and continuations.
        statement = outline.at(finding.line, finding.column)
        number = statement.end_line if statement else finding.line
        line = self._sources.line(path, number)
        comment = "  " + spell("ignore", ", ".join(names))
        return Edit(path, number, len(line.rstrip()) + 1, number, len(line) + 1, comment, line)

    def _in_file(self, path: str) -> list[Ignore]:
        if path not in self._by_path:
            self._by_path[path] = [
                Ignore(each.line, *each.span, each.rules, _covered(each, self._sources.outline(path)))
                for each in find_directives(self._sources.text(path), "ignore")
            ]
        return self._by_path[path]

    def _finding(self, path: str, ignore: Ignore, message: str, name: str, fix: Fix | None) -> Finding:
        notes = (
            (f"if it hides a finding that only a test run shows, add {UNUSED} to the list",) if fix else ()
        )
        return Finding(
            UNUSED, "warning", ("static",), message, name, path, ignore.line, ignore.column,
            ignore.end_column, notes=notes, fix=fix,
        )  # fmt: skip

    def _removal(self, path: str, ignore: Ignore, idle: list[str]) -> Fix:
        """Unsafe, since the comment may serve a test run or a check of more files."""
        if kept := [name for name in ignore.names if name not in idle]:
            return Fix(
                f"remove {', '.join(idle)} from the comment",
                (self._rewrite(path, ignore, kept),),
                unsafe=True,
            )
        line = self._sources.line(path, ignore.line)
        before, after = line[: ignore.column - 1], line[ignore.end_column - 1 :]
        # The reason that follows the directive goes with it; another tool's comment stays.
        if "#" in after:
            span = (ignore.column, ignore.line, ignore.end_column + after.index("#"))
        elif before.strip() or ignore.line == len(self._sources.lines(path)):
            span = (len(before.rstrip()) + 1, ignore.line, len(line) + 1)
        else:
            span = (1, ignore.line + 1, 1)
        return Fix("remove the comment", (Edit(path, ignore.line, *span, "", line),), unsafe=True)

    def _rewrite(self, path: str, ignore: Ignore, names: list[str]) -> Edit:
        text = spell("ignore", ", ".join(names))
        anchor = self._sources.line(path, ignore.line)
        return Edit(path, ignore.line, ignore.column, ignore.line, ignore.end_column, text, anchor)


def _covered(comment: Directive, outline: Outline) -> range:
    """A comment covers its statement, or alone on a line the next one; at a def or class, all of it."""
    statement = outline.at(comment.line) or outline.after(comment.line)
    if statement is None:
        return range(0)
    first = statement.line
    while statement.code.startswith("@") and (decorated := outline.after(statement.end_line)):
        statement = decorated
    return range(first, (outline.block_end(statement) if statement.defines else statement.end_line) + 1)
