from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_report.model import Finding
from atomicity_rules.harm.answers import Consequence, Words
from atomicity_rules.rule import Rule
from atomicity_rules.source import races

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


class TornUpdate(Rule):
    """Two variables must agree, and another thread can see one changed and the other not yet.

    ## Why it matters
    A total without its count gives a wrong average, and money that has left one account has not reached
    the other. Locking each access alone does not help. The writer and the reader must each hold the lock
    across both variables.

    ## Reported
        def record(self, value):
            with self._lock:
                self.total += value
                self.count += 1

        def mean(self):
            return self.total / self.count

    ## Instead
        def mean(self):
            with self._lock:
                return self.total / self.count

    ## Limits
    From source, two variables are taken to belong together when one function always changes both and
    another computes one result from both, or when one is the last argument and the other its result.
    `__repr__` and `__str__` are not counted as readers.
    """

    name = "torn-update"
    family = "atomicity"
    explains = {
        Consequence.TORN: Words(
            "`{name}` and `{other}` change together, and a thread can see one changed and the other not yet",
            "the first is used",
            "the second is used",
        ),
    }

    def check(self, project: Project) -> Iterator[Finding]:
        return races.findings(self, project)
