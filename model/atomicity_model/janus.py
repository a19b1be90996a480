"""The records of a run under JANUS. Nothing here keeps an object of the program alive."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from atomicity_model.sites import Frame, Site
from atomicity_model.trace import PolicyRecord
from atomicity_model.variables import Variable

Pattern = Literal["identity", "reduction", "shared-as-local", "equal-writes", "spurious-reads"]


@dataclass
class Overlap:
    """Two transactions that overlapped on a variable. With no `pattern`, the first was retried for it."""

    variable: str
    pattern: Pattern | None
    site: Site | None
    mine: str
    other_site: Site | None
    theirs: str  # empty if the change was not made by a speculative transaction
    count: int = 0


@dataclass
class IrrevocableEffect:
    """What made a transaction irrevocable."""

    frame: Frame
    what: str
    count: int = 0


@dataclass
class Statistics:
    """Of one engine: that of the run's threads and jobs, or that of one call of `janus.run`."""

    counts: Counter[str] = field(default_factory=Counter)
    # Distinct queries of the cache, as the paper counts them.
    queries: set[Hashable] = field(default_factory=set)
    misses: set[Hashable] = field(default_factory=set)
    overlaps: dict[object, Overlap] = field(default_factory=dict)
    effects: dict[object, IrrevocableEffect] = field(default_factory=dict)
    # Threads and jobs that used shared state outside any transaction, each with the reason.
    nontransactional: list[str] = field(default_factory=list)
    damage: str = ""  # why the cache's file was ignored
    notices: list[str] = field(default_factory=list)

    def notice(self, text: str) -> None:
        if text and text not in self.notices:
            self.notices.append(text)


@dataclass(frozen=True)
class Collision:
    """Transactions with no color in common overlapped on a variable, and one wrote it (Colorama, 3.5)."""

    variable: Variable
    sites: tuple[Site, Site]
    colors: tuple[tuple[str, ...], tuple[str, ...]]
    is_inferred: bool  # one of the two had no declared color


@dataclass(frozen=True)
class JanusRecord(PolicyRecord):
    isolates: bool = False  # threads and jobs were transactions to the end of the run
    # The summaries of the variables that were used across a commit, or written outside any transaction.
    unprotected: frozenset[Variable] = frozenset()

    def protected(self, variable: Variable, sites: Sequence[Site]) -> bool:
        return self.isolates and variable.summary not in self.unprotected


def same_scalar(first: object, second: object) -> bool:
    """Unlike `==`, it tells 1 from 1.0 and 0.0 from -0.0."""
    if type(first) is float and type(second) is float and math.copysign(1, first) != math.copysign(1, second):
        return False
    return first is second or (type(first) is type(second) and first == second)
