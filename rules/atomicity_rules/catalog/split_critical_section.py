from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_report.model import Finding, Fix
from atomicity_rules.rule import Rule
from atomicity_rules.source import races, wording

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


class SplitCriticalSection(Rule):
    """A value is read under one hold of a lock, and relied on under the next.

    ## Why it matters
    Every access is locked, so there is no data race, and the code is still wrong: another thread can
    take the lock between the two holds. Calling two locked methods in a row has the same gap.

    ## Reported
        def add(self, amount):
            self.set(self.get() + amount)  # get() and set() each take self._lock

    ## Instead
        def add(self, amount):
            with self._lock:
                self._value += amount

    Where the work in between is slow, take the lock again and repeat the check before acting.

    ## Limits
    Both ends must concern the same variable, at most three calls deep. Computing a cache entry between
    two holds is harmless, and is at most a note.
    """

    name = "split-critical-section"
    family = "atomicity"

    def check(self, project: Project) -> Iterator[Finding]:
        for race in races.races(project):
            if race.is_split:
                read, act, _ = race.region
                lock = next(hold for hold in read.holds if hold.lock in {other.lock for other in act.holds})
                harm = race.hazard.harm.format(read.variable)
                lines = wording.lines(*wording.span(read, act))
                fix = Fix(f"keep one hold of `{lock.spelling}` over {lines}, or check again under the second")
                yield races.report(
                    self, project, race, f"`{lock.spelling}` is released midway, so {harm}", fix
                )
