from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Op
from atomicity_analyzer.refs import COMPUTED
from atomicity_report.model import Finding, Fix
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
        ),
    }

    def check(self, project: Project) -> Iterator[Finding]:
        yield from colors.split_sections(self, project)
        yield from self._read_back(project)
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

    def _read_back(self, project: Project) -> Iterator[Finding]:
        """A counter is advanced under the lock, and its new value is fetched once the lock is gone."""
        for region in project.all_regions():
            _, write, guard = region
            if guard or not region.holds or write.op is not Op.STORE or write.event.value != COMPUTED:
                continue
            if write.event.context.guards:
                # A value that is worked out once, on demand, is the same for all.
                continue
            function = write.function
            returned = {index for event in function.events if event.op is Op.RETURN for index in event.copies}
            for read in project.bodies[function].accesses:
                if (
                    read.event.index not in returned
                    or read.place != write.place
                    or write.deps - {region.read.event.index}
                ):
                    continue
                if write.event.reaches(read.event) and not set(read.holds) & set(region.holds):
                    if project.callers.locks(function) or not (roles := project.sharing.roles(read)):
                        continue
                    lock = region.holds[0].spelling
                    yield wording.finding(
                        self,
                        read.origin,
                        f"`{lock}` is released midway, so two threads can return the same `{read.variable}`",
                        variable=read.variable,
                        label=f"read back here, {wording.holding(read.holds)}",
                        region=wording.span(write, read),
                        related=[wording.place(write.origin, f"advanced here, holding `{lock}`")],
                        reason=roles[0].reason,
                        fix=Fix(f"return it while `{lock}` is still held"),
                    )
