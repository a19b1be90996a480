"""What Colorama tells the rules. Events hold places and names, never frames or the program's objects."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Literal

from atomicity.core.stacks import capture_stack
from atomicity.core.tasks import Task
from atomicity.policies.colorama.palette import Color
from atomicity.policies.colorama.sections import Entry, Section, running_frame
from atomicity_model.sites import Frame, Site, Stack

# "idle" is no stall that anyone hears of: an inferred color, held outside the lines that it is for.
StallCause = Literal["idle", "polling", "loop", "blocked", "stalled"]
# Of each kind of event in one run.
MOST_RECORDS = 5000


@dataclass(frozen=True)
class Held:
    """`task` has had `color` since `entry`, and had got as far as `stack`."""

    color: Color
    task: Task
    entry: Entry
    stack: Stack
    last_use: Site | None

    @classmethod
    def of(cls, section: Section) -> Held:
        task = section.holder.task
        frame = running_frame(task)
        return cls(
            section.color, task, section.entry, capture_stack(frame) if frame else Stack(()), section.site
        )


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


@dataclass(frozen=True)
class Unmatched:
    """A lock of the program was taken in one subroutine and released in another."""

    lock: str
    taken: Frame
    released: Frame
