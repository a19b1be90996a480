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
# "napping": the test itself slept, to let others get on.
# "downgrade": tasks went ahead on a write that was taken to be the only one, and that proved wrong.
Cause = Literal["upgrade", "cycle", "polling", "blocked", "stalled", "napping", "downgrade"]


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
    """An unsafe deadlock. The first contention's holder lost its lock, unless `raised`."""

    cause: Cause
    contentions: tuple[Contention, ...]
    raised: bool = False
    # Where that holder was, if it was not waiting for MAMA itself.
    holder_stack: Stack | None = None

    def __str__(self) -> str:
        kind = "upgrade" if self.cause == "upgrade" else "liveness"
        return f"MAMA {kind} deadlock: {'; '.join(map(str, self.contentions))}"


@dataclass
class Serialization:
    """All the waiting for the locks last used at one site, with the longest single wait."""

    longest: Contention
    longest_seconds: float = 0.0
    seconds: float = 0.0
    waits: int = 0


@dataclass(frozen=True)
class MamaRecord(PolicyRecord):
    lost: frozenset[Variable]  # the summaries of the variables whose lock a holder lost
    disengaged: bool = False

    def protected(self, variable: Variable, sites: Sequence[Site]) -> bool:
        return not self.disengaged and variable.summary not in self.lost
