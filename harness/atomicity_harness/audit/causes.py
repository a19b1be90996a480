"""Gathers the witnesses of all pairs by their causes, and words each cause as one finding."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path

from atomicity_harness.audit.calls import Pair
from atomicity_harness.audit.searching import Witness
from atomicity_model.schedule import Line
from atomicity_report.merge import kin, same_cause, short_name
from atomicity_report.model import Finding
from atomicity_report.thread_safety import ATOMIC, COMPATIBLE, INCOMPATIBLE, ON_DISTINCT


@dataclass
class Cause:
    finding: Finding
    # The highest level of thread safety that it leaves possible.
    level: int
    # The source of a test that shows it.
    test: str = ""
    files: list[str] = field(default_factory=list)
    # None if it comes from the cache.
    pair: Pair | None = None
    witness: Witness | None = None
    lines: set[Line] = field(default_factory=set)


def level_of(pair: Pair, witness: Witness) -> int:
    if witness.sharing.is_doubted:
        return ATOMIC
    if not pair.others:  # no lock of the caller's would help
        return INCOMPATIBLE
    return COMPATIBLE if witness.sharing.is_process_wide else ON_DISTINCT


def worded(witness: Witness, introduction: list[str], test: str, token: str) -> Finding:
    finding, sharing = witness.finding, witness.sharing
    return replace(
        finding,
        severity="error" if sharing.is_promised else "note",
        notes=(*introduction, *finding.notes, sharing.reason),
        tests=(test,),
        replay=token,
    )


class Causes:
    def __init__(self, root: Path) -> None:
        self.all: list[Cause] = []
        self._root = root

    def by_line(self) -> dict[Line, int]:
        return {line: number for number, cause in enumerate(self.all) for line in cause.lines}

    def find(self, finding: Finding) -> int | None:
        return next((n for n, cause in enumerate(self.all) if _is_same(cause.finding, finding)), None)

    def add(self, cause: Cause) -> int:
        finding = cause.finding
        first, last = finding.region or (finding.line, finding.line)
        cause.lines.update((str(self._root / finding.path), line) for line in range(first, last + 1))
        number = self.find(finding)
        if number is None:
            self.all.append(cause)
            return len(self.all) - 1
        known = self.all[number]
        lines, level = known.lines | cause.lines, min(known.level, cause.level)
        is_outer = _is_within(known.finding, finding) and finding.severity == known.finding.severity
        if is_outer or (known.finding.severity == "note" and finding.severity == "error"):
            known = self.all[number] = cause
        known.lines, known.level = lines, level
        return number


def _is_same(one: Finding, other: Finding) -> bool:
    """One lock around a function's body would mend all its races."""
    if kin(one.rule) != kin(other.rule):
        return False
    if one.path == other.path and (
        one.line == other.line or (one.function and one.function == other.function)
    ):
        return True
    if _is_within(one, other) or _is_within(other, one):
        return True
    is_named = short_name(one.variable) == short_name(other.variable)
    return same_cause(one, other) or (is_named and _points_at(one, other) and _points_at(other, one))


def _is_within(inner: Finding, outer: Finding) -> bool:
    """Whether the one's region was broken in a call from the other's, which has to be atomic anyway."""
    first, last = outer.region or (0, 0)
    callers = [place for stack in inner.stacks[:1] for place in stack.frames[1:]]
    is_another = (inner.path, inner.function) != (outer.path, outer.function)
    return is_another and any(place.path == outer.path and first <= place.line <= last for place in callers)


def _points_at(one: Finding, other: Finding) -> bool:
    first, last = other.region or (other.line, other.line)
    return any(place.path == other.path and first <= place.line <= last for place in one.related)
