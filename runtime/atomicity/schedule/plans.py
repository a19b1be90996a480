"""What goes into one controlled run and what comes out. Plain data, so that it can cross processes."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

# As the target of a switch: whichever thread is next in line.
NEXT = ""

Line = tuple[str, int]


class Switch(NamedTuple):
    """A departure from the usual order: when `task` comes to `spot` for the `visit`th time, run `to`.

    Tasks are named by descent ("0.t2" is the second thread that the main one started), and moments by
    place, so that a switch means the same in another process and after other switches are dropped.
    """

    task: str
    spot: str
    visit: int
    to: str


class Dice(NamedTuple):
    """A random schedule: `changes` drops of priority among `steps` steps at `spots`, or anywhere if None."""

    seed: int
    changes: int
    steps: int
    spots: frozenset[str] | None


class Guard(NamedTuple):
    """Lines to run under `lock`, an expression. Without one, no other task runs meanwhile."""

    path: str
    first: int
    last: int
    lock: str | None = None
    # The program has no such lock, so the trial supplies it.
    is_new: bool = False


@dataclass(frozen=True)
class Plan:
    switches: tuple[Switch, ...] = ()
    dice: Dice | None = None
    guards: tuple[Guard, ...] = ()
    # The loose ends that the test leaves anyway. None accepts all.
    tolerated: frozenset[str] | None = None
    # Keep every step with its stack, and say what a failure comes from.
    explains: bool = False
    # For explaining a failure of the usual order: the switches that avert it.
    remedy: tuple[Switch, ...] = ()
    # Waits take their real time, for a test with work that goes on out of our sight.
    keeps_real_time: bool = False
    # No control and real time, as a second opinion on a test that fails under every schedule.
    is_free: bool = False


FailureKind = Literal["test", "exception", "deadlock", "hang", "leak"]


@dataclass(frozen=True)
class Failure:
    """Two failures are the same if kind and mark are."""

    kind: FailureKind
    mark: str
    text: str = field(default="", compare=False)


class Lead(NamedTuple):
    """A switch that would put a conflicting step of another task first."""

    # How many of the schedule's own switches come before it.
    after: int
    switch: Switch
    rival: str
    # The lines of the step, of the task's last contested step before it, and of the rival.
    lines: tuple[Line, ...]
    # Higher for the shapes that bugs tend to have.
    promise: int


@dataclass
class Outcome:
    failure: Failure | None = None
    # Why the run proves nothing, if so.
    doubt: str = ""
    # The doubt is of a kind that real time would lift, or the run was stopped for standing still.
    was_hasty: bool = False
    was_stopped: bool = False
    # The switches that were made. They replay the run, whatever strategy chose them.
    switches: tuple[Switch, ...] = ()
    # The plan's switches that could not be made.
    missed: tuple[Switch, ...] = ()
    leads: list[Lead] = field(default_factory=list)
    # The spots where tasks contend, with the number of steps at each.
    contested: dict[str, int] = field(default_factory=dict)
    steps: int = 0
    loose_ends: frozenset[str] = frozenset()
    # What the host adds for a plan that `explains` or `is_free`: the cause, and the test runner's reports.
    explanation: Any = None
    reports: Any = None

    @property
    def has_failed(self) -> bool:
        return self.failure is not None and not self.doubt

    @property
    def has_passed(self) -> bool:
        return self.failure is None and not self.doubt
