"""The records of a run under MAMA."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from atomicity_model.sites import Site, Stack
from atomicity_model.tasks import Task
from atomicity_model.trace import PolicyRecord
from atomicity_model.variables import Variable

Scope = Literal["variable", "item", "container"]
Cause = Literal[
    "upgrade",
    "cycle",
    "polling",
    "blocked",
    "stalled",
    "downgrade",  # tasks went ahead on a write that was taken to be the only one, and that proved wrong
    # The holder was in no deadlock of MAMA's making, as far as could be seen:
    "slow",
    "signalled",  # it had used the program's own synchronization since, and went on
    "lock",  # it waited for one of the program's locks, or the waiter had the one that guards the variable
    "napping",  # the test itself slept, to let others get on
    "idle",  # its event loop had nothing to run
    "event loop",  # the waiter runs one, and must not block
]


@dataclass(frozen=True)
class Contention:
    """`waiter` wanted, at `site`, a lock that `holder` took at `first_site` and used at `last_site`."""

    name: str
    variable: Variable
    scope: Scope
    waiter: Task
    site: Site
    stack: Stack
    wants_write: bool
    holder: Task
    first_site: Site
    last_site: Site
    holds_write: bool

    def __str__(self) -> str:
        return (
            f"{self.waiter.name} waits at {_place(self.site)} for {self.name}, "
            f"which {self.holder.name} has held since {_place(self.first_site)}"
        )


def _place(site: Site) -> str:
    return f"{os.path.basename(site.path)}:{site.line}"


@dataclass(frozen=True)
class Break:
    """The first contention's holder lost its lock where it did not wait, unless `raised`."""

    cause: Cause
    contentions: tuple[Contention, ...]
    raised: bool = False
    # Where that holder was, if it was not waiting for MAMA itself.
    holder_stack: Stack | None = None
    managed: bool = False
    # The program's own synchronization came between that holder's last use and the loss.
    moved_on: bool = False
    # None of the holders had lost a lock so before, and none of their places was known to stall.
    is_first: bool = True

    @property
    def is_serious(self) -> bool:
        """Whether it calls for a change: the code relies on MAMA, or cannot run under it as it stands."""
        if self.raised:
            return True
        if self.managed:
            return not (self.cause in ("napping", "idle") or (self.cause == "lock" and self.moved_on))
        is_deadlock = self.cause in ("upgrade", "cycle", "polling", "blocked", "stalled", "downgrade")
        return is_deadlock and self.is_first and not self.moved_on

    def __str__(self) -> str:
        kind = "upgrade" if self.cause == "upgrade" else "liveness"
        return f"MAMA {kind} deadlock: {'; '.join(map(str, self.contentions))}"


@dataclass
class Serialization:
    """All the waiting for the locks last used at one site, with the longest single wait."""

    longest: Contention
    longest_seconds: float = 0.0
    seconds: float = 0.0  # summed over the waiters
    elapsed: float = 0.0  # on the clock
    waits: int = 0


@dataclass(frozen=True)
class MamaRecord(PolicyRecord):
    lost: frozenset[Variable]  # the summaries of the variables whose lock a holder lost
    disengaged: bool = False

    def protected(self, variable: Variable, sites: Sequence[Site]) -> bool:
        return not self.disengaged and variable.summary not in self.lost
