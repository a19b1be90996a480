from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_report.model import Finding, Fix
from atomicity_rules.catalog.check_then_act import CheckThenAct
from atomicity_rules.catalog.lost_update import LostUpdate
from atomicity_rules.harm.answers import Consequence, Words
from atomicity_rules.rule import Rule
from atomicity_rules.source import colors, races, wording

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
    two holds is harmless, and is at most a note. With `--mode colorama` and `colorama.enforce = false`, the
    two ends need only have the same explicit color, and it is a note if nothing flows from one to the other.
    """

    name = "split-critical-section"
    family = "atomicity"
    explains = {
        Consequence.SAME_NUMBER: Words(
            "the lock is released midway, so two threads can get the same `{name}`",
            "advanced",
            "read back",
            "read it back while the lock is still held",
            locks=False,
            at_last=True,
        ),
    }

    def check(self, project: Project) -> Iterator[Finding]:
        yield from colors.split_sections(self, project)
        yield from races.findings(self, project)
        for rule in (LostUpdate(), CheckThenAct()):
            for race, words in races.explained_by(rule, project, is_split=True):
                first, last = race.first, races.access_of(race.harm.region.last)
                lock = next(hold for hold in first.holds if hold.lock in race.harm.region.last.locks).spelling
                lines = wording.lines(*wording.span(first, last))
                fix = Fix(f"keep one hold of `{lock}` over {lines}, or check again under the second")
                message = (
                    f"`{lock}` is released midway, so ".replace("{", "{{").replace("}", "}}") + words.message
                )
                yield races.report(self, project, race, words._replace(message=message), fix)
