"""What the judge can say of a region."""

from __future__ import annotations

import enum
from typing import NamedTuple

from atomicity_analyzer.steps import Region, Step


class Answer(enum.IntEnum):
    HARMLESS = 0  # it has a proof
    POSSIBLE = 1  # undecided, and nothing points to harm
    LIKELY = 2  # undecided
    HARMFUL = 3  # it can name the consequence


class Consequence(enum.Enum):
    """How an interleaving ends unlike both serial orders, or why it cannot."""

    LOST_UPDATE = enum.auto()
    LOST_WRITE = enum.auto()
    SAME_SIZE = enum.auto()
    DROPPED_ITEMS = enum.auto()
    ABSORBED = enum.auto()

    REMOVED = enum.auto()
    SET_TO_NONE = enum.auto()
    EVICTED = enum.auto()
    USED_UP = enum.auto()
    HANDLED = enum.auto()
    ADDED_TWICE = enum.auto()
    PAST_THE_BOUND = enum.auto()
    WRONG_WINNER = enum.auto()
    CLAIMED_TWICE = enum.auto()
    TAKEN_TWICE = enum.auto()
    DONE_TWICE = enum.auto()
    TWO_SYNCHRONIZERS = enum.auto()
    LOST_CONTENTS = enum.auto()
    TWO_OBJECTS = enum.auto()
    TWO_VALUES = enum.auto()
    OVERRULED = enum.auto()
    STALE_ENTRY = enum.auto()
    INTERCHANGEABLE = enum.auto()

    SAME_NUMBER = enum.auto()

    OVERWRITTEN = enum.auto()
    NOT_RESTORED = enum.auto()
    FOREIGN_MARK = enum.auto()

    HALF_BUILT = enum.auto()
    EARLY_MARK = enum.auto()
    HALF_FILLED = enum.auto()
    EMPTIED = enum.auto()
    TORN = enum.auto()

    BROKEN_LOOP = enum.auto()
    SKIPPED_ITEMS = enum.auto()
    LOOP_SURVIVES = enum.auto()


class Harm(NamedTuple):
    answer: Answer
    consequence: Consequence
    region: Region
    remote: Step
    # Further steps of the same call that a repair must cover.
    also: tuple[Step, ...] = ()
    # The step on a second variable that the message names.
    other: Step | None = None

    @property
    def is_split(self) -> bool:
        """Whether the other task gets in between two critical sections, though it takes their lock."""
        region = self.region
        is_stale = not region.first.writes and region.first.variable == region.last.variable
        return (
            is_stale
            and region.is_split
            and (bool(region.last.locks & self.remote.locks) or not region.last.is_observed)
        )


class Words(NamedTuple):
    """How a rule explains a consequence."""

    # With `{name}` for the variable, and `{other}` for a second one.
    message: str
    # What happens at the two ends of the region, as in "checked here".
    first: str = "checked"
    last: str = "acted on"
    # What to do instead of holding a lock; or, if not `locks`, rather than that.
    advice: str = ""
    locks: bool = True
    # Whether the finding stands at the region's end.
    at_last: bool = False

    def about(self, harm: Harm) -> str:
        return self.message.format(name=harm.region.first.name, other=(harm.other or harm.region.first).name)


def if_sure(is_sure: bool, otherwise: Answer = Answer.LIKELY) -> Answer:
    return Answer.HARMFUL if is_sure else otherwise
