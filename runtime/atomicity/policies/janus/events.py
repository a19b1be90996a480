"""What an engine has to report. Nothing here keeps an object of the program alive."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from atomicity_model.sites import Frame, Site

if TYPE_CHECKING:
    from atomicity.policies.janus.relations import Question

Pattern = Literal["identity", "reduction", "shared-as-local", "equal-writes", "spurious-reads"]


@dataclass
class Overlap:
    """Two transactions that met on a variable. With no `pattern`, the first was retried for it."""

    variable: str
    pattern: Pattern | None
    site: Site | None
    mine: str
    other_site: Site | None
    theirs: str  # empty if the change was not made by a speculative transaction
    count: int = 0


@dataclass
class Effect:
    """What made a transaction irrevocable."""

    frame: Frame
    what: str
    count: int = 0


@dataclass
class Tally:
    counts: Counter[str] = field(default_factory=Counter)
    # Distinct ones, as the paper counts them.
    queries: set[Question] = field(default_factory=set)
    misses: set[Question] = field(default_factory=set)
    overlaps: dict[object, Overlap] = field(default_factory=dict)
    effects: dict[object, Effect] = field(default_factory=dict)
    damage: str = ""  # why the cache's file was ignored
    notices: list[str] = field(default_factory=list)

    def notice(self, text: str) -> None:
        if text and text not in self.notices:
            self.notices.append(text)
