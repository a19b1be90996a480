"""Live tasks, and the vector clocks that give the happens-before order of their events."""

from __future__ import annotations

import _thread
import itertools
from collections import deque
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Literal

from atomicity.core import real
from atomicity_model import tasks as records
from atomicity_model.sites import Site, Stack
from atomicity_model.tasks import Lock, TaskKind, Timestamp, VectorClock
from atomicity_model.variables import Access

# "policy" is a wait that we impose. The last three exist only under a scheduler.
WaitKind = Literal[
    "lock", "join", "condition", "event", "semaphore", "barrier", "queue", "future", "sleep", "policy",
    "import", "io", "drain",
]  # fmt: skip

_MOST_INNER_CONTEXTS = 256
_NO_LOCKS: frozenset[Lock] = frozenset()
_slots = itertools.count()


class _Revision(Timestamp):
    __slots__ = ()


class SyncClock:
    """A primitive's vector clock: each release happens before every later acquire."""

    __slots__ = ("stamps",)

    def __init__(self) -> None:
        self.stamps: dict[int, Timestamp] = {}

    def release(self, task: Task) -> None:
        self.stamps[task.slot] = task.release()

    def acquire(self, task: Task) -> None:
        task.acquire(*self.stamps.copy().values())


class Context:
    """A stretch of one task with one lockset and no synchronization within it.

    A repeat of an access in the same context can show no new race, so it takes the fast path. Replacing a
    task's context therefore sends all its accesses through the slow path again.
    """

    __slots__ = ("inner", "latest", "task")

    def __init__(self, task: Task) -> None:
        self.task = task
        self.inner: dict[Hashable, Context] = {}
        # An inline cache. By site: the `FastEntry` of the last object there, or the last critical section.
        self.latest: dict[str, Any] = {}

    def holding(self, lock: Hashable) -> Context:
        if len(self.inner) > _MOST_INNER_CONTEXTS:
            self.inner.clear()
        context = self.inner[lock] = Context(self.task)
        return context


# In a shadow's `fast_path`: the variable has not been written in this run, so any task may read it.
EVERY_CONTEXT = Context(None)  # type: ignore[arg-type]


class Exclusive:
    """Eraser's exclusive state: the shadow of all objects that a task has made and cannot yet have shared."""

    __slots__ = ("task",)
    # Always empty: they let a probe treat it like any other shadow.
    fast_path: dict[str, Context] = {}
    fast_entries: dict[str, Any] = {}

    def __init__(self, task: Task | None) -> None:
        self.task = task


class Hold(records.Hold):
    __slots__ = ("began", "inner", "is_reusable", "outer")

    task: Task
    is_reusable: bool  # no record refers to it, so it may stand for the next holding too
    began: int  # the task's epoch at the first access recorded inside; unset until there is one
    # The task's context around the critical section, and within it.
    outer: Context
    inner: Context


class Wait:
    """`attempt(seconds)` blocks that long at most, or for good if None, and says if the wait is over."""

    __slots__ = ("attempt", "awaited", "began", "blockers", "kind", "subject", "timeout")

    def __init__(
        self,
        kind: WaitKind,
        subject: Any,
        attempt: Callable[[float | None], bool],
        timeout: float | None = None,
        awaited: Task | None = None,
        blockers: Callable[[], Iterable[tuple[Task, Any]]] | None = None,
    ) -> None:
        self.kind = kind
        self.subject = subject
        self.attempt = attempt
        self.timeout = timeout
        self.awaited = awaited  # the task whose end it waits for, if that is known
        # Of a policy's wait: the tasks that stand in its way now, each with what it holds.
        self.blockers = blockers
        self.began = real.monotonic()

    @property
    def is_ordering(self) -> bool:
        return self.kind not in ("lock", "sleep", "policy")


class Task(records.Task):
    """Only its own thread changes it, unless a field says otherwise."""

    __slots__ = (
        "before_reads", "budget", "children", "clock", "clock_is_shared", "clock_under", "context", "ended",
        "epoch", "exclusive", "final", "holds", "ignoring", "job", "last_access_epoch", "log", "loop_tests",
        "pending_read", "policy_state", "reason", "revisions", "scheduler_state", "sleeps", "slot", "stamp",
        "standing_at", "steps", "sync_count", "unsampled", "waiting", "withheld",
    )  # fmt: skip

    def __init__(self, name: str, kind: TaskKind, started_at: Stack | None = None) -> None:
        super().__init__(name, kind, started_at, next(_slots))
        self.slot = self.number
        self.epoch = 1
        self.clock: VectorClock = {}
        self.clock_is_shared = False
        # Its vector clock at its last read or acquire inside each lock.
        self.clock_under: dict[Lock, VectorClock] = {}
        # Reused until the task records an access or its clock grows; None when a new one is due.
        self.stamp: Timestamp | None = None
        # Of an event loop: the older clock entries that its releases pass on in place of its own.
        self.withheld: Callable[[], VectorClock] | None = None
        self.last_access_epoch = 0
        # Its vector clock before its logged reads ordered it, with `sync_count` and its log's length then.
        self.before_reads: tuple[VectorClock, int, int] | None = None
        self.revisions: dict[int, Timestamp] = {}  # by slot, the last that it has joined
        self.sync_count = 0  # counts synchronizations
        self.children: deque[Task] | None = None
        self.holds: tuple[Hold, ...] = ()
        self.context = Context(self)
        self.exclusive = Exclusive(self)
        # An attribute is read after its probe returns, so a write may slip in between. This is the
        # site and variable of the last read that may have been overtaken so. Writers set it too.
        self.pending_read: tuple[Site, Any] | None = None
        self.waiting: Wait | None = None
        self.job: Task | None = None  # of a worker: the job that it is running
        # Signs of progress, for the stall detector. Each policy counts the steps and loop tests that it sees.
        self.steps = self.loop_tests = self.sleeps = 0
        # What a wait inside a primitive of the standard library is for: kind, primitive, awaited task.
        self.reason: tuple[str, Any, Task | None] | None = None
        # Above zero inside the runtime, where finalizers may re-enter, and while a module is imported.
        self.ignoring = 0
        # The stack of the access being shown to the detector, if that happened earlier than now.
        self.standing_at: Stack | None = None
        self.ended = False
        self.final: Timestamp | None = None
        self.budget: dict[object, int] = {}  # records, by site or by where a lock was made
        self.unsampled: dict[str, int] = {}  # by hot site, the accesses since its last record
        self.log: list[Access] = []
        self.policy_state: Any = None
        self.scheduler_state: Any = None

    def refresh(self) -> None:
        """Send its next accesses through the slow path. Any thread may call this."""
        self.context = Context(self)

    def held(self) -> tuple[Hold, ...]:
        """Its holds, less any that another task has released."""
        for hold in self.holds:
            hold.is_reusable = False
        return tuple([hold for hold in self.holds if not hold.released])

    def lockset(self) -> frozenset[Lock]:
        return frozenset([hold.lock for hold in self.holds if not hold.released]) if self.holds else _NO_LOCKS

    def now(self) -> Timestamp:
        stamp = self.stamp
        if stamp is None:
            # With nothing recorded since the last one, it keeps that epoch. Otherwise two tasks that read
            # each other's writes would give each other a new epoch for ever, and never stay on the fast path.
            is_new = self.last_access_epoch == self.epoch or self.epoch == 1
            self.epoch += is_new
            stamp = self.stamp = (Timestamp if is_new else _Revision)(self.slot, self.epoch - 1, self.clock)
            self.clock_is_shared = True
        return stamp

    def join_clock(self, stamp: Timestamp) -> bool:
        """Make `stamp` happen before all that follows. False if it did already."""
        clock = self.clock
        if stamp.slot == self.slot:
            return False
        known = clock.get(stamp.slot, 0)
        if known > stamp.epoch:
            return False
        # One epoch can have several timestamps, with growing clocks; see `now`.
        if known == stamp.epoch and (type(stamp) is not _Revision or self.revisions.get(stamp.slot) is stamp):
            return False
        if type(stamp) is _Revision:
            self.revisions[stamp.slot] = stamp
        newer = {slot: epoch for slot, epoch in stamp.clock.items() if clock.get(slot, 0) < epoch}
        newer.pop(self.slot, None)
        if known < stamp.epoch:
            newer[stamp.slot] = stamp.epoch
        elif not newer:
            return False
        if self.clock_is_shared:
            clock = clock.copy()
        clock.update(newer)
        self.clock, self.clock_is_shared, self.stamp = clock, False, None
        self.note_clock()
        # The other task may have handed over an object at an address that was ours.
        self.exclusive = Exclusive(self)
        return True

    def note_clock(self) -> None:
        for hold in self.holds:
            if len(self.clock_under) > _MOST_INNER_CONTEXTS:
                self.clock_under.clear()
            self.clock_under[hold.lock], self.clock_is_shared = self.clock, True

    def release(self) -> Timestamp:
        """The release half of a synchronization: what came before it happens before the matching acquire."""
        self.sync_count += 1
        self.exclusive = Exclusive(self)
        self.refresh()
        stamp = self.stamp = Timestamp(self.slot, self.epoch, self.clock)
        self.clock_is_shared = True
        self.epoch += 1
        if self.withheld is not None and (entries := self.withheld()):
            return Timestamp(stamp.slot, stamp.epoch, stamp.clock | entries)
        return stamp

    def acquire(self, *stamps: Timestamp) -> None:
        """The acquire half of a synchronization."""
        self.sync_count += 1
        if sum(map(self.join_clock, stamps)):
            self.refresh()

    def happens_after(self, slot: int, epoch: int) -> bool:
        return slot == self.slot or self.clock.get(slot, 0) >= epoch

    def fork(self, name: str, kind: TaskKind, started_at: Stack | None) -> Task:
        """A new task, ordered after all that this one has done."""
        stamp = self.release()
        child = Task(name, kind, started_at)
        if self.children is None:
            self.children = deque(maxlen=16)
        for elder in tuple(self.children):
            # Carrying on a finished child's slot keeps clocks short however many tasks come and go.
            if elder.ended and stamp.clock.get(elder.slot, 0) >= max(elder.last_access_epoch, 1):
                self.children.remove(elder)
                child.slot, child.epoch = elder.slot, elder.epoch + 1
                break
        self.children.append(child)
        child.join_clock(stamp)
        return child


# `local.task` is the thread's current task. It is missing in a thread that we did not see start.
local = _thread._local()
# Tasks that have been started and have not ended.
live: dict[Task, None] = {}


def current() -> Task:
    try:
        task: Task = local.task
    except AttributeError:
        task = local.task = Task(f"thread {real.get_ident()}", "foreign")
        task.ident = real.get_ident()
        # Its start went unseen, so order it after everything so far rather than raise false alarms.
        for other in list(live):
            task.join_clock(Timestamp(other.slot, other.epoch, other.clock.copy()))
    return task


def become_main() -> Task:
    task = current()
    if task.kind == "foreign":
        task.kind, task.name = "main", "the main thread"
        live[task] = None
    return task
