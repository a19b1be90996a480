"""The records of a run under Colorama. They hold places and names, never frames or the program's objects."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from atomicity_model.sites import Frame, Site, Stack
from atomicity_model.tasks import Hold, Task
from atomicity_model.trace import PolicyRecord
from atomicity_model.variables import SharedObject, Variable

# They work on an object that no other task has yet, or has any more.
BUILDERS = frozenset({"__init__", "__post_init__", "__new__", "__setstate__", "__del__"})
# Of each kind of record in one run.
MOST_RECORDS = 5000

# Where a section began: at an access, or else at a colorcheck.
Entry = Site | Frame
StallCause = Literal["polling", "loop", "blocked", "stalled", "event loop"]


class Color:
    """The runtime's palette extends it."""

    __slots__ = ("home", "inferred", "name", "__weakref__")

    def __init__(self, name: str, *, inferred: bool = False) -> None:
        self.name = name  # for messages
        self.inferred = inferred
        # For an inferred color: the file, scope, owner and name of its group.
        self.home: tuple[str, ...] = ()


class Coloring(NamedTuple):
    """The colors of one object. A field's own color goes before the object's."""

    whole: Color | None
    fields: Mapping[str, Color]


# Sections that would not have ended (sections 4.3 and 5.2)


@dataclass(frozen=True)
class Held:
    """`task` has had `color` since `entry`, and had got as far as `stack`."""

    color: Color
    task: Task
    entry: Entry
    stack: Stack
    last_use: Site | None


@dataclass(frozen=True)
class Contention:
    """`waiter` asks, at `stack`, for the color that is `held`."""

    held: Held
    waiter: Task
    stack: Stack

    def __str__(self) -> str:
        held = self.held
        since = f"{os.path.basename(held.entry.path)}:{held.entry.line}"
        return (
            f"{self.waiter.name} waits for {held.color.name}, which {held.task.name} has held since {since}"
        )


@dataclass(frozen=True)
class ColorDeadlock:
    """If it `happened`, the first holder lost its color. `locks` are the program's own in the cycle."""

    contentions: tuple[Contention, ...]
    locks: tuple[str, ...] = ()
    happened: bool = True

    def __str__(self) -> str:
        return f"Colorama deadlock: {'; '.join(map(str, self.contentions))}"


@dataclass(frozen=True)
class Stall:
    """The holder did not reach the end of its section, and lost its color."""

    cause: StallCause
    contention: Contention
    loop: Site | None

    def __str__(self) -> str:
        return f"Colorama section without an end: {self.contention}"


# The debugging aids of section 6.1


@dataclass(frozen=True)
class Reentry:
    """A section ended in the call `first`, and the caller entered the color again at `second`."""

    color: Color
    first: Frame
    second: Frame
    first_entry: Entry
    second_entry: Entry
    # The calls from `first` down to the subroutine that exited, innermost first and without `first`.
    returned_through: tuple[Frame, ...]
    # Where the first section read its data.
    reads: frozenset[Site]


@dataclass
class Usage:
    """How the program used one explicit color."""

    is_named: bool
    # For each site, the variable's name and whether it was written there.
    sites: dict[Site, tuple[str, bool]] = field(default_factory=dict)
    first_object: int = 0
    spans_objects: bool = False


# Lock-based code, checked against its colors (section 6.2) and the exit policy (section 8)


@dataclass(frozen=True)
class Unmatched:
    """A lock of the program was taken in one subroutine and released in another."""

    lock: str
    taken: Frame
    released: Frame


class Use(NamedTuple):
    color: Color
    site: Site
    name: str


@dataclass(frozen=True)
class Unlocked:
    """Rule 1. `is_setup` if a test, or what starts the tasks, did it while no other task was running."""

    use: Use
    function: str
    is_setup: bool


@dataclass(frozen=True)
class Mixed:
    """Rule 3: one hold of a lock covered two colors."""

    lock: str
    taken: Frame
    uses: tuple[Use, Use]


@dataclass(frozen=True)
class Split:
    """Rule 4: one run of a subroutine used a color under two holds."""

    lock: str
    first: Frame
    second: Frame
    first_uses: tuple[Use, ...]
    second_uses: tuple[Use, ...]


@dataclass
class Measurements:
    """The program's own critical sections. `places` has those of each kind, by where the lock is taken."""

    counts: Counter[str] = field(default_factory=Counter)
    places: dict[str, set[Frame]] = field(
        default_factory=lambda: {"sections": set(), "unmatched": set(), "combined": set()}
    )
    # By `section_key`, the colors that were used under a lock.
    colors_under: dict[tuple[object, ...], set[Color]] = field(default_factory=dict)


def section_key(hold: Hold) -> tuple[object, ...]:
    """The same for all of a task's holds of one lock that began at one place."""
    return hold.task, hold.lock, id(hold.code), hold.offset


@dataclass(frozen=True)
class ColoramaRecord(PolicyRecord):
    # Of the objects that are part of some conflict.
    colorings: Mapping[SharedObject, Coloring] = field(default_factory=dict)
    usages: Mapping[Color, Usage] = field(default_factory=dict)
    is_colored: bool = False  # the program has colors of its own
    sections: int = 0
    waits: int = 0
    # Colors that were taken from a section in the middle of its work.
    broken: Collection[Color] = ()
    # Accesses to one variable, one after the other in a task, that fell into different sections.
    gaps: Collection[tuple[Site, Site]] = ()
    # The summaries of variables that the back end could not protect.
    unprotected: Collection[Variable] = ()
    # Only if the colors enforced nothing.
    measurements: Measurements | None = None

    def color_of(self, variable: Variable) -> Color | None:
        whole, fields = self.colorings.get(variable.shadow) or Coloring(None, {})
        return fields.get(variable.key, whole) if type(variable.key) is str else whole

    def protected(self, variable: Variable, sites: Sequence[Site]) -> bool:
        color = self.color_of(variable)
        if color is None or self.measurements is not None or variable.summary in self.unprotected:
            return False
        return color not in self.broken and tuple(sites[:2]) not in self.gaps
