"""Tasks, and the vector clocks that say which of their events are ordered."""

from __future__ import annotations

import _thread
import itertools
from collections import deque
from types import CodeType
from typing import TYPE_CHECKING, Any, Literal

from atomicity import _real
from atomicity._sites import Site, Stack

if TYPE_CHECKING:
    from atomicity._memory import Variable
    from atomicity._observe.accesses import Access
    from atomicity._waiting.locks import Mutex
    from atomicity._waiting.seam import Wait

# A "worker" is an executor's thread between jobs; a "tool" is a thread of the test runner.
TaskKind = Literal["main", "thread", "job", "worker", "foreign", "tool"]

_MOST_INNER_CONTEXTS = 256
_NO_LOCKS: frozenset[Mutex] = frozenset()
_slots = itertools.count()


class Stamp:
    """A moment in a task, with all that the task knew then. Never changed."""

    __slots__ = ("clock", "slot", "time")

    def __init__(self, slot: int, time: int, clock: dict[int, int]) -> None:
        self.slot = slot
        self.time = time
        self.clock = clock


class Channel:
    """The stamps left on one variable or primitive, for whoever receives from it."""

    __slots__ = ("stamps",)

    def __init__(self) -> None:
        self.stamps: dict[int, Stamp] = {}

    def send(self, task: Task) -> None:
        self.stamps[task.slot] = task.release()

    def receive(self, task: Task) -> None:
        task.acquire(*self.stamps.copy().values())


class Context:
    """A stretch of one task with one set of locks and no synchronization within it.

    Repeating an access in the same context teaches nothing, so probes skip it. Replacing a task's
    context therefore makes it look at everything afresh.
    """

    __slots__ = ("inner", "task")

    def __init__(self, task: Task) -> None:
        self.task = task
        self.inner: dict[Mutex, Context] = {}

    def holding(self, lock: Mutex) -> Context:
        if len(self.inner) > _MOST_INNER_CONTEXTS:
            self.inner.clear()
        context = self.inner[lock] = Context(self.task)
        return context


class Token:
    """Stands in the shadow table for objects that a task has made and cannot yet have shared."""

    __slots__ = ("task",)
    # Always empty: they let a probe treat a token as it does a shadow.
    passes: dict[str, Context] = {}
    shortcuts: dict[str, Any] = {}

    def __init__(self, task: Task | None) -> None:
        self.task = task


class Hold:
    """One holding of one of the program's locks, from its outermost acquire to its release."""

    __slots__ = ("began", "code", "inner", "lock", "offset", "outer", "released", "scoped", "stack", "task")

    lock: Mutex
    task: Task
    code: CodeType
    offset: int
    scoped: bool  # taken by `with`, so no other task is meant to release it
    stack: Stack | None
    released: bool
    began: int  # the task's time at the first access recorded inside; unset until there is one
    # The task's context around the hold, and within it.
    outer: Context
    inner: Context


class Task:
    """A thread, or one job of an executor. Only its own thread changes it, unless a field says otherwise."""

    __slots__ = (
        "budget", "children", "clock", "clock_is_shared", "clock_under", "context", "ended", "era", "final",
        "holds", "ident", "kind", "last_access_time", "log", "muted", "name", "number", "policy_state",
        "purpose", "scheduler_state", "slot", "stamp", "standing_at", "started_at", "time", "token",
        "unheard", "waiting", "__weakref__",
    )  # fmt: skip

    def __init__(self, name: str, kind: TaskKind, started_at: Stack | None = None) -> None:
        self.name = name
        self.kind = kind
        self.started_at = started_at
        self.ident = 0
        self.number = self.slot = next(_slots)
        self.time = 1
        self.clock: dict[int, int] = {}
        self.clock_is_shared = False
        # What it knew when it last read or learned something inside each lock.
        self.clock_under: dict[Mutex, dict[int, int]] = {}
        # Reused until the task records an access or learns something; None when a new one is due.
        self.stamp: Stamp | None = None
        self.last_access_time = 0
        self.era = 0  # counts synchronizations
        self.children: deque[Task] | None = None
        self.holds: tuple[Hold, ...] = ()
        self.context = Context(self)
        self.token = Token(self)
        # An attribute is read after its probe returns, so a write may slip in between. This is the
        # last read that may have been overtaken so. Writers set it too.
        self.unheard: tuple[Site, Variable] | None = None
        self.waiting: Wait | None = None
        # What a wait inside a primitive of the standard library is for: kind, primitive, awaited task.
        self.purpose: tuple[str, Any, Task | None] | None = None
        # Above zero inside the runtime, where finalizers may re-enter, and while a module is imported.
        self.muted = 0
        # The stack of the access being shown to the observer, if that happened earlier than now.
        self.standing_at: Stack | None = None
        self.ended = False
        self.final: Stamp | None = None
        self.budget: dict[str, int] = {}
        self.log: list[Access] = []
        self.policy_state: Any = None
        self.scheduler_state: Any = None

    def __repr__(self) -> str:
        return f"<task {self.name}>"

    def refresh(self) -> None:
        """Forget which accesses may be skipped. Any thread may call this."""
        self.context = Context(self)

    def held(self) -> tuple[Hold, ...]:
        """Its holds, less any that another task has released."""
        return tuple(hold for hold in self.holds if not hold.released)

    def locks(self) -> frozenset[Mutex]:
        return frozenset([hold.lock for hold in self.holds if not hold.released]) if self.holds else _NO_LOCKS

    def now(self) -> Stamp:
        stamp = self.stamp
        if stamp is None:
            stamp = self.stamp = Stamp(self.slot, self.time, self.clock)
            self.clock_is_shared = True
            self.time += 1
        return stamp

    def learn(self, stamp: Stamp) -> bool:
        """Order what follows after `stamp`. False if it was already."""
        clock = self.clock
        if stamp.slot == self.slot or clock.get(stamp.slot, 0) >= stamp.time:
            return False
        if self.clock_is_shared:
            clock = clock.copy()
        for slot, time in stamp.clock.items():
            if clock.get(slot, 0) < time:
                clock[slot] = time
        clock[stamp.slot] = stamp.time
        self.clock, self.clock_is_shared, self.stamp = clock, False, None
        self.note_clock()
        # The other task may have handed over an object at an address that was ours.
        self.token = Token(self)
        return True

    def note_clock(self) -> None:
        for hold in self.holds:
            if len(self.clock_under) > _MOST_INNER_CONTEXTS:
                self.clock_under.clear()
            self.clock_under[hold.lock], self.clock_is_shared = self.clock, True

    def release(self) -> Stamp:
        """The sending half of a synchronization."""
        self.stamp = None
        self.era += 1
        self.token = Token(self)
        self.refresh()
        return self.now()

    def acquire(self, *stamps: Stamp) -> None:
        """The receiving half of a synchronization."""
        self.era += 1
        if sum(map(self.learn, stamps)):
            self.refresh()

    def follows(self, slot: int, time: int) -> bool:
        return slot == self.slot or self.clock.get(slot, 0) >= time

    def fork(self, name: str, kind: TaskKind, started_at: Stack | None) -> Task:
        """A new task, ordered after all that this one has done."""
        child = Task(name, kind, started_at)
        if self.children is None:
            self.children = deque(maxlen=16)
        for elder in tuple(self.children):
            # Carrying on a finished child's slot keeps clocks short however many tasks come and go.
            if elder.ended and self.follows(elder.slot, max(elder.last_access_time, 1)):
                self.children.remove(elder)
                child.slot, child.time = elder.slot, elder.time + 1
                break
        self.children.append(child)
        child.learn(self.release())
        return child


# `local.task` is the thread's current task. It is missing in a thread that we did not see start.
local = _thread._local()
# Tasks that have been started and have not ended.
live: dict[Task, None] = {}


def current() -> Task:
    try:
        task: Task = local.task
    except AttributeError:
        task = local.task = Task(f"thread {_real.get_ident()}", "foreign")
        task.ident = _real.get_ident()
        # Its start went unseen, so order it after everything so far rather than raise false alarms.
        for other in list(live):
            task.learn(Stamp(other.slot, other.time, other.clock.copy()))
    return task


def become_main() -> Task:
    task = current()
    if task.kind == "foreign":
        task.kind, task.name = "main", "the main thread"
        live[task] = None
    return task
