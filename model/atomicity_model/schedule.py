"""The record of one controlled run: its steps, the preemptions among them, and how it failed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from atomicity_model.effects import Operation
from atomicity_model.locking import ProgramDeadlock
from atomicity_model.sites import Site, Stack
from atomicity_model.tasks import Hold, Task

# The steps at which a thread cannot go on.
BLOCK, END = "block", "end"
# The step before a task's first line, where a host asks for one.
BEGIN = "begin"
# Uses of a primitive whose order decides nothing.
_INDEPENDENT = frozenset({BEGIN, BLOCK, END, "join", "result", "clock"})

Line = tuple[str, int]


class Switch(NamedTuple):
    """A departure from the usual order: when `task` comes to `location` for the `visit`th time, run `to`.

    Tasks are named by descent ("0.t2" is the second thread that the main one started), and moments by
    place, so that a switch means the same in another process and after other switches are dropped.
    """

    task: str
    location: str
    visit: int
    to: str


class Guard(NamedTuple):
    """Lines to run under `lock`, an expression. Without one, no other task runs meanwhile."""

    path: str
    first: int
    last: int
    lock: str | None = None
    # The program has no such lock, so the trial supplies it.
    is_new: bool = False


# "order" is an outcome that no serial order of the tasks has.
FailureKind = Literal["test", "exception", "deadlock", "hang", "leak", "order"]


@dataclass(frozen=True)
class Failure:
    """Two failures are the same if kind and mark are."""

    kind: FailureKind
    mark: str
    text: str = field(default="", compare=False)
    details: tuple[str, ...] = field(default=(), compare=False)


class Location(NamedTuple):
    """The place of a scheduling point. Its label is the same on any machine."""

    label: str
    path: str
    line: int
    site: Site | None


class ScheduledTask:
    """A task as a schedule knows it."""

    __slots__ = ("born", "children", "key", "task", "visits")

    def __init__(self, task: Task, key: str, born: int) -> None:
        self.task = task
        self.key = key
        self.born = born  # the number of steps before it was created
        self.children: Counter[str] = Counter()
        self.visits: dict[str, int] = {}


class Step:
    """A scheduling point. If its task is suspended here, `resumed` says when it went on and took the step."""

    __slots__ = (
        "address", "after", "detail", "group", "has_alternative", "holds", "is_whole", "location", "member",
        "number", "operation", "resumed", "spins", "stack", "subject", "timer", "visit", "was_preempted",
        "writes",
    )  # fmt: skip

    member: ScheduledTask
    location: Location
    visit: int
    number: int
    # A variable, or the id of a primitive, which must not be kept alive.
    subject: Any
    group: object  # equal for all steps that might conflict
    is_whole: bool  # it may conflict with every step of its group
    operation: Operation | str
    writes: bool
    holds: tuple[Hold, ...]
    after: int  # the number of switches before it
    has_alternative: bool  # another thread could have run
    timer: str  # the thread whose wait could have timed out here
    spins: bool
    was_preempted: bool
    resumed: int
    # Only in a run that explains.
    stack: Stack | None
    detail: str
    address: int  # the id of the object that holds the variable


def conflicts(one: Step, other: Step) -> bool:
    """The dependence relation: whether the order of two steps matters."""
    if one.member is other.member or not (one.writes or other.writes) or one.group != other.group:
        return False
    if one.operation in _INDEPENDENT or other.operation in _INDEPENDENT:
        return False
    return one.subject is other.subject or one.is_whole or other.is_whole


@dataclass(frozen=True)
class BlockedTask:
    """A task in a wait without a limit, at a moment when nothing could run."""

    task: Task
    kind: str
    # The task whose end it waits for, if that is known.
    awaited: Task | None
    stack: Stack
    # The test waits for it, directly or through others.
    is_awaited: bool


@dataclass(frozen=True)
class ImportEdge:
    """`task` asks for the lock of the module `wanted`, in a cycle of imports."""

    task: Task
    wanted: str
    stack: Stack


@dataclass
class ScheduleTrace:
    """All that the rules see of a controlled run that has failed."""

    steps: Sequence[Step] = ()
    switches: Sequence[Switch] = ()
    # Waits that timed out while others could run: the number of steps before, the task and its limit.
    early_time_outs: Sequence[tuple[int, ScheduledTask, float]] = ()
    failure: Failure | None = None
    # The exception behind the failure, the number of steps before it, and the task that raised it.
    error: BaseException | None = None
    failed_at: int = 0
    raiser: str = ""
    main: str = ""
    deadlocks: Sequence[ProgramDeadlock] = ()
    blocked_tasks: Sequence[BlockedTask] = ()
    import_cycle: Sequence[ImportEdge] = ()
    leaks: Sequence[Hold] = ()
    # By preemption: the variables that code without probes changed before the task went on.
    unseen_writes: Mapping[Step, Collection[object]] = field(default_factory=dict)
    # For a failure of the usual order: the switches that avert it.
    remedy: Sequence[Switch] = ()
