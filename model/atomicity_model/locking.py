"""What a run shows of the program's own locks and signals."""

from __future__ import annotations

from dataclasses import dataclass, field

from atomicity_model.sites import Frame, Stack
from atomicity_model.tasks import Hold, Lock, Task, Timestamp
from atomicity_model.variables import Access


@dataclass(frozen=True, eq=False)
class Moment:
    """A task at a point that may block, with the locks that it held there."""

    task: Task
    stamp: Timestamp
    holds: tuple[Hold, ...]
    stack: Stack
    # The task's recorded accesses, of which the first `log_length` came before.
    log: list[Access]
    log_length: int

    @property
    def lockset(self) -> frozenset[Lock]:
        return frozenset(hold.lock for hold in self.holds)

    def precedes(self, other: Moment) -> bool:
        return self.stamp.happens_before(other.stamp)

    def overlaps(self, other: Moment) -> bool:
        return self.task is not other.task and not self.precedes(other) and not other.precedes(self)


@dataclass(frozen=True, eq=False)
class Acquisition(Moment):
    lock: Lock


@dataclass(frozen=True, eq=False)
class HeldWait(Moment):
    """A wait without a time limit for another task to end."""

    kind: str
    awaited: Task


@dataclass(frozen=True, eq=False)
class Signal(Moment):
    """A use of an event or a condition: `verb` is its method's name."""

    verb: str
    primitive: object


@dataclass(frozen=True, eq=False)
class Import(Moment):
    """A function asks for a module, which may be there already."""

    module: str


@dataclass(frozen=True)
class Link:
    """`task` waits at `stack`: for the lock of `hold`, or else for what `kind` names."""

    task: Task
    kind: str
    stack: Stack
    hold: Hold | None
    holds: tuple[Hold, ...]


@dataclass(frozen=True)
class ProgramDeadlock:
    """Each link waits for the task of the next. If not `is_cycle`, the last can never go on."""

    links: tuple[Link, ...]
    is_cycle: bool


@dataclass(frozen=True)
class Unwound:
    """An exception that ended a task left `frame`, which names a semaphore of which a permit is out."""

    task: Task
    frame: Frame
    semaphore: str


@dataclass
class LockEvents:
    # By the lock that was asked for and the lockset at that moment: the edges of the lock-order graph.
    acquisitions: dict[object, list[Acquisition]] = field(default_factory=dict)
    waits: list[HeldWait] = field(default_factory=list)
    signals: list[Signal] = field(default_factory=list)
    # Locks that a task still held when it ended, and that nobody released afterwards.
    leaks: list[Hold] = field(default_factory=list)
    unwound: list[Unwound] = field(default_factory=list)
    # Each task's first request for each module.
    imports: dict[tuple[Task, str], Import] = field(default_factory=dict)
    # By module: the request for which it was loaded.
    loads: dict[str, Import] = field(default_factory=dict)
