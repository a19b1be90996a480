from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Event
from atomicity_analyzer.linking.objects import Site, Sync
from atomicity_analyzer.local import control_deps
from atomicity_analyzer.refs import show
from atomicity_analyzer.sharing.reach import is_outer
from atomicity_analyzer.sharing.roles import Reason
from atomicity_report.model import Finding, Fix
from atomicity_rules.rule import Rule
from atomicity_rules.source import races, wording
from atomicity_rules.source.signals import syncs_by_variable

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


class CheckThenAct(Rule):
    """Code checks a shared variable and acts on the answer, which another thread can change in between.

    ## Why it matters
    Two threads both find a lock, pool or singleton missing and each makes its own. Both find a flag
    unset and both start up. One finds a key, the other removes it, and the first raises `KeyError`.
    Two workers both find a queue not empty, and one then waits in `get()` forever.

    ## Reported
        def worker(self):
            if self._pool is None:
                self._pool = ThreadPoolExecutor()
            return self._pool

    ## Instead
        def worker(self):
            with self._lock:
                if self._pool is None:
                    self._pool = ThreadPoolExecutor()
            return self._pool

    One step often needs no lock: `table.setdefault(key, [])`, `table.pop(key, None)`, or catching the
    error instead of checking.

    ## Limits
    Filling a cache twice with equal values is harmless, and is at most a note. So is a check that is
    repeated under the lock. Source cannot tell whether a function from another package returns
    something whose identity matters.
    """

    name = "check-then-act"
    family = "atomicity"

    def check(self, project: Project) -> Iterator[Finding]:
        for race in races.races(project):
            if race.hazard.kind == "check" and not race.is_split:
                yield races.report(self, project, race, race.hazard.harm.format(race.region.read.variable))
        for syncs in project.derived(syncs_by_variable).values():
            for take in syncs:
                if (check := _emptiness_check(take)) and (reason := _several_consumers(project, take)):
                    yield wording.finding(
                        self,
                        Site(take.function, check),
                        "another thread can take the last item first, and then `get()` blocks forever",
                        variable=take.variable or show(take.ref),
                        label="checked here",
                        region=(check.line, take.event.end_line),
                        related=[wording.place(take.chain[0], "relied on here")],
                        reason=reason,
                        fix=Fix("call `get_nowait()` and catch `queue.Empty`"),
                    )


def _emptiness_check(take: Sync) -> Event | None:
    """The `empty()` or `qsize()` on the strength of which a `get()` is made, with no lock over both."""
    if take.kind != "queue" or take.event.ref[-1] != "get" or take.bounded or take.holds:
        return None
    events = (take.function.events[index] for index in control_deps(take.function, take.event) if index >= 0)
    return next((e for e in events if e.ref in ((*take.ref, "empty"), (*take.ref, "qsize"))), None)


def _several_consumers(project: Project, take: Sync) -> Reason | None:
    function = take.function
    for path, role, *_ in project.sharing.reaches.of.get(function, ()):
        is_shared = take.ref[: len(path)] == path if path else is_outer(function, take.ref)
        if is_shared and role.many == "loop" and not project.callers.locks(function):
            return role.reason
    return None
