from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_report.model import Finding
from atomicity_rules.rule import Rule
from atomicity_rules.source import races

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


class CheckThenAct(Rule):
    """Code checks a shared variable and acts on the answer, which another thread can change in between.

    ## Why it matters
    Two threads both find a lock, pool or singleton missing and each makes its own. Both find a flag
    unset and both start up. One finds a key, the other removes it, and the first raises `KeyError`.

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
