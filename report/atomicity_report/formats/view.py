"""What the formats share: how to show a report, and the words for each part of a finding."""

import os
import re
import shlex
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from atomicity_report.files import Sources, project_path, repository_root
from atomicity_report.model import SEVERITIES, Entry, Finding, Fix, Place, Report, Stack, Wait

# Controls, line separators, direction overrides, lone surrogates and the characters that XML forbids.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_EXPRESSION = re.compile(r"[\w.]+")
_TESTS_SHOWN = 3


@dataclass(frozen=True)
class Manual:
    summary: str
    markdown: str
    family: str


@dataclass
class View:
    sources: Sources
    manuals: Mapping[str, Manual] = field(default_factory=dict)
    show_notes: bool = False
    # Findings from this level up are failures in JUnit, and are shown even if they are notes.
    fail_on: str = "error"
    color: bool = False
    # The folder from which the reader sees paths in text; the project root by default.
    cwd: Path | None = None
    # Whether the command that shows the report takes --fix.
    can_fix: bool = False

    def visible(self, report: Report) -> list[Finding]:
        notes = self.show_notes or self.fail_on == "note"
        return [finding for finding in report.findings if notes or finding.severity != "note"]

    def where(self, place: Place | Finding) -> str:
        return f"{self.local_path(place.path)}:{place.line}"

    def local_path(self, path: str) -> str:
        root = self.sources.root
        if self.cwd is None or self.cwd == root or os.path.isabs(path):
            return path
        if self.cwd.is_relative_to(root) or root.is_relative_to(self.cwd):
            return os.path.relpath(root / path, self.cwd)
        return str(root / path)

    @cached_property
    def repository(self) -> Path:
        return repository_root(self.sources.root) or self.sources.root

    def repository_path(self, path: str) -> str:
        """Code hosts want paths from the top of the repository, which may lie above the project."""
        return project_path(self.sources.root / path, self.repository)


def primary(finding: Finding) -> Place:
    return Place(finding.path, finding.line, finding.column, finding.label, finding.end_column)


def places_by_file(finding: Finding) -> dict[str, list[Place]]:
    """The primary place comes first, and so does its file."""
    by_file: dict[str, list[Place]] = {}
    for place in (primary(finding), *finding.related):
        by_file.setdefault(place.path, []).append(place)
    return by_file


def columns(place: Place, line: str) -> tuple[int, int]:
    """The first column of `place` in `line` and the one after its last, guessed where it is unknown."""
    start = min(max(place.column, 1), len(line) + 1)
    if place.end_column > start:
        return start, max(min(place.end_column, len(line) + 1), start)
    if not line[: start - 1].strip():
        start = len(line) - len(line.lstrip()) + 1
    name = _EXPRESSION.match(line, start - 1)
    return start, max(name.end() + 1 if name else len(line.rstrip()) + 1, start)


def printable(text: str) -> str:
    """`text` on one line, with every character that could steer a terminal or a parser spelled out."""
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def count(number: int, noun: str, plural: str = "") -> str:
    return f"{number} {noun if number == 1 else plural or noun + 's'}"


def describe_fix(fix: Fix) -> str:
    return fix.message + (" (verified: the failure went away with this change)" if fix.verified else "")


def fix_option(fix: Fix) -> str:
    return "--fix --unsafe-fixes" if fix.unsafe else "--fix"


def describe_wait(wait: Wait, view: View) -> str:
    holding = f"holds {wait.holds} and " if wait.holds else ""
    return f"{wait.task} {holding}waits for {wait.wants} at {view.where(wait.place)}"


def describe_stack(stack: Stack, view: View) -> str:
    parts = [stack.title]
    if stack.locks:
        parts.append(f"holding {', '.join(stack.locks)}")
    if stack.started_at:
        parts.append(f"started at {view.where(stack.started_at)}")
    return ", ".join(parts)


def distinct_stacks(finding: Finding, view: View) -> list[tuple[str, tuple[Place, ...]]]:
    """Each stack under its title. Tasks that differ only in name, as most that race do, share one."""
    titles: dict[Stack, list[str]] = {}
    for stack in finding.stacks:
        # Columns are not shown, so they make no difference.
        frames = tuple(Place(frame.path, frame.line, message=frame.message) for frame in stack.frames)
        titles.setdefault(replace(stack, title="", frames=frames), []).append(stack.title)
    result = []
    for stack, names in titles.items():
        title = " and ".join(names)
        if len(names) > 1 and (stack.locks or stack.started_at):
            title += ", each" + describe_stack(stack, view).removeprefix(",")
        else:
            title += describe_stack(stack, view)
        result.append((title, stack.frames))
    return result


def describe_entry(entry: Entry) -> str:
    function = f" in {entry.function}" if entry.function else ""
    variable = f" on {entry.variable}" if entry.variable else ""
    return f"{entry.path}: {entry.rule}{variable}{function}"


def replay_command(finding: Finding) -> str:
    return shlex.join(["pytest", f"--atomicity-replay={finding.replay}"])


def remarks(finding: Finding) -> list[str]:
    """The tests that saw a finding, unless a note names them, and its notes."""
    tests = [test for test in finding.tests if not any(test in note for note in finding.notes)]
    if not tests:
        return list(finding.notes)
    seen = "seen in" if len(tests) == len(finding.tests) else "also seen in"
    more = f" and {count(len(tests) - _TESTS_SHOWN, 'more test')}" if len(tests) > _TESTS_SHOWN else ""
    line = f"{seen} {', '.join(tests[:_TESTS_SHOWN])}{more}"
    return [line, *finding.notes] if seen == "seen in" else [*finding.notes, line]


def _why_unchecked(report: Report) -> str:
    """Empty for a report that checked something, or does not tell."""
    stats = report.stats
    if report.scope.files or report.findings or report.baselined or stats.get("threaded_tests"):
        return ""
    if stats.get("withdrawn"):
        return str(stats["withdrawn"])
    if "tests" in stats:
        return "no test used a second task"
    if "tasks" in stats:
        return "" if stats["tasks"] else "the program used no second task"
    return "every file was left out" if stats.get("left_out") else ""


def summary(report: Report, view: View) -> str:
    """One line on the whole report."""
    shown = Counter(finding.severity for finding in view.visible(report))
    counts = [count(shown[severity], severity) for severity in reversed(SEVERITIES) if shown[severity]]
    line = f"Found {', '.join(counts)}" if counts else "No findings"
    if not counts and (why := _why_unchecked(report)):
        line = f"Nothing was checked, since {why}"
    elif report.scope.files and not report.scope.tests:
        line += f" in {count(len(report.scope.files), 'file')}"
    asides = []
    if hidden := len(report.findings) - shown.total():
        asides.append(f"{count(hidden, 'note')} hidden")
    if report.baselined:
        asides.append(f"{len(report.baselined)} in the baseline")
    if before := report.stats.get("before_change"):
        asides.append(f"{before} from before the change")
    if asides:
        line += f" ({', '.join(asides)})"
    if report.problems:
        return f"Incomplete: {count(len(report.problems), 'problem')}. {line}."
    return f"{line}."
