"""`Lock` and `RLock`. They wrap the real ones, so they keep working after the run that made them."""

from __future__ import annotations

import itertools
import math
import sys
import threading
from types import FrameType
from typing import Any

from atomicity.core import real
from atomicity.core.run import Run, state
from atomicity.core.stacks import PROBES, capture_stack
from atomicity.core.tasks import Context, Hold, SyncClock, Task, Wait, current, local
from atomicity.sync import waiting
from atomicity.sync.backoff import Backoff, Waiters
from atomicity.sync.library_locks import LibraryClock
from atomicity_model import tasks as records
from atomicity_model.paths import is_standard_library

__tracebackhide__ = True  # for pytest: a `DeadlockError` is about the program's frames

_DETAILED_USES = 32
_THREADING = vars(threading)
DETAILED_PER_LINE = 128
_HOT_USES = 100
_frame = sys._getframe
_get_ident = real.get_ident


class Mutex(records.Lock):
    __slots__ = (
        "depth", "elided", "hold", "is_familiar", "is_wrapped", "raw", "sync_clock", "uses", "waiters",
    )  # fmt: skip
    _type: Any = real.LockType

    def __init__(self, raw: Any, maker: FrameType | None = None) -> None:
        made_at = (maker.f_code.co_filename, maker.f_lineno) if maker else None
        # Not through the base's initializer, since some programs make a lock for each small object.
        self.name, self.made_at, self.is_mutex = "", made_at, maker is not None
        self.is_own = maker is not None and PROBES in maker.f_globals
        self.raw = raw
        self.hold: Hold | None = None
        self.depth = 0
        self.uses = 0
        self.waiters: Waiters | None = None
        self.is_familiar = False  # used often enough for its acquires to take the fast path
        self.is_wrapped = False  # in a condition or a reentrant lock, through whose code it is taken
        self.elided: list[int] = []  # the threads inside it while it does nothing
        # The standard library's locks, such as logging's, hand nothing over.
        is_library = made_at is not None and not self.is_own and not _is_standard(made_at[0])
        # None for a lock that only excludes, and adds no happens-before edge.
        self.sync_clock: SyncClock | None = LibraryClock() if is_library else None

    def order_every_use(self, clock: SyncClock | None = None) -> None:
        """For a lock through which tasks signal: each release happens before every later acquire."""
        if clock is not None or type(self.sync_clock) is not SyncClock:
            self.sync_clock, self.is_familiar = clock or SyncClock(), False

    @property
    def orders(self) -> bool:
        return self.sync_clock is not None

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._type  # type: ignore[no-any-return]

    def __repr__(self) -> str:
        return repr(self.raw)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.raw.__reduce_ex__(protocol)

    def acquire(self, blocking: bool = True, timeout: float = -1) -> bool:
        return self._take(sys._getframe(1), False, blocking, timeout)

    def __enter__(self) -> bool:
        return self._take(_frame(1), True, True, -1)

    def _take(self, frame: FrameType, scoped: bool, blocking: bool, timeout: float) -> bool:
        try:
            task = local.task
        except AttributeError:
            task = current()
        run = state.run
        if run is not None and not run.plain_locks and self._is_elided(task, run, frame):
            return True
        if self.is_reentrant and self.raw._is_owned():
            self.raw.acquire(blocking, timeout)
            self.depth += 1
            return True
        inner = task.context.inner.get(self)
        detailed = is_spent = False
        if self.uses < _DETAILED_USES:
            # Where each object has a lock, only the first of those from one line are worth the cost.
            spent = task.budget[self.made_at] = task.budget.get(self.made_at, 0) + 1
            is_spent = spent > DETAILED_PER_LINE and run is not None and run.plain_locks
            detailed = not is_spent
        if (detailed or (inner is None and (task.holds or not is_spent))) and run is not None:
            self._observe(task, run, frame, blocking and timeout == -1)
        if timeout != -1 or not self.raw.acquire(False):
            if not self._wait(task, blocking, timeout):
                return False
            inner = None
        if self.sync_clock is not None and self._is_ordering(run):
            self.sync_clock.acquire(task)
            inner = None

        self.hold = hold = Hold()
        self.depth = 1
        self.uses += 1
        self.is_familiar = (
            not detailed and self.sync_clock is None and self.made_at is not None and not self.is_wrapped
        )
        if self.is_wrapped and frame.f_globals is _THREADING and frame.f_back is not None:
            frame, scoped = frame.f_back, True
        hold.lock, hold.task, hold.scoped, hold.released = self, task, scoped, False
        hold.code, hold.offset = frame.f_code, frame.f_lasti
        hold.stack = capture_stack(frame) if detailed and run is not None and run.on else None
        hold.outer = context = task.context
        task.holds += (hold,)
        hold.inner = task.context = inner or context.inner.get(self) or context.holding(self)
        if run is not None and self.is_own:
            run.lock_uses += 1
        return True

    def _is_elided(self, task: Task, run: Run, frame: FrameType) -> bool:
        if run.elides_locks and self.is_own and not self.is_wrapped:
            self.elided.append(real.get_ident())
            run.count("elided", frame.f_code.co_filename, frame.f_lineno)
            return True
        waiting.scheduling_point(task, self, "acquire")
        return False

    def _observe(self, task: Task, run: Run, frame: FrameType, may_hang: bool) -> None:
        if self.is_own:
            run.places.setdefault("locks", set()).add((frame.f_code.co_filename, frame.f_lineno))
        if may_hang and run.on and run.observes and task.kind != "tool":
            run.lock_order.acquiring(task, self)

    def _wait(self, task: Task, blocking: bool, timeout: float) -> bool:
        raw = self.raw
        if not blocking or not isinstance(timeout, int | float) or not (timeout == -1 or 0 < timeout < 1e9):
            # It cannot block, or the real lock rejects the arguments in its own words.
            taken: bool = raw.acquire(blocking, timeout)
            if not taken:
                waiting.polled(task)
            return taken
        if raw.acquire(False):
            return True
        limit = None if timeout == -1 else timeout
        run = state.run
        # A condition's waiters expect to be let in soon, so its lock must be far hotter.
        is_hot = self.uses > (
            _HOT_USES if self.is_familiar else _HOT_USES**2 if self.is_wrapped else math.inf
        )
        if limit is None and is_hot and run is not None and run.plain_locks and (run.on or run.disengaged):
            return waiting.block(task, Wait("lock", self, Backoff(self, run.policy.lock_tenure).attempt))
        return waiting.block(task, Wait("lock", self, lambda seconds: raw.acquire(True, seconds), limit))

    def release(self) -> None:
        self.__exit__()

    def __exit__(self, *exception: object) -> None:
        if self.elided and real.get_ident() in self.elided:
            self.elided.remove(real.get_ident())
            return
        if self.is_reentrant and (self.depth > 1 or not self.raw._is_owned()):
            self.raw.release()
            self.depth -= 1
            return
        try:
            task = local.task
        except AttributeError:
            task = current()
        hold = self.hold
        self.hold = None
        holds = task.holds
        if holds and holds[-1] is hold and self.sync_clock is None and task.context is hold.inner:
            hold.released = True
            task.holds = holds[:-1]
            task.context = hold.outer
        else:
            self._give_up(task, hold)
        self.raw.release()

    def _give_up(self, task: Task, hold: Hold | None) -> None:
        if hold is not None:
            hold.released = True
            if hold.task is not task and not self.is_reentrant:
                self.is_mutex = False
                self.order_every_use()
        task.holds = tuple(held for held in task.held() if held.lock is not self)
        if self.sync_clock is not None and self._is_ordering(state.run):
            self.sync_clock.release(task)
        task.refresh()

    def _is_ordering(self, run: Run | None) -> bool:
        # Looking at a library's frames is dear, and pointless while no access is being recorded.
        return type(self.sync_clock) is SyncClock or (run is not None and run.on and run.observes)

    def _at_fork_reinit(self) -> None:
        self.raw._at_fork_reinit()
        if self.hold is not None:
            self.hold.released = True
        self.hold, self.depth = None, 0


class Section(Hold):
    """What `with` is given for a familiar lock that `probes.enter` has taken. It is reused until recorded."""

    __slots__ = ("holds", "outer_holds", "run")

    lock: Mutex
    run: Run
    # The task's holds within it, and around it.
    holds: tuple[Hold, ...]
    outer_holds: tuple[Hold, ...]

    __enter__ = itertools.repeat(True).__next__

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        lock, task = self.lock, self.task
        if (
            task.context is self.inner
            and task.holds is self.holds
            and lock.hold is self
            and lock.depth == 1
            and lock.is_familiar
            and task.ident == _get_ident()  # a generator may be resumed by another thread
        ):
            self.released = True
            lock.hold = None
            task.holds = self.outer_holds
            task.context = self.outer
            lock.raw.release()
        else:
            self.is_reusable = False
            lock.__exit__()


def new_section(task: Task, inner: Context, frame: FrameType) -> Section | None:
    run = state.run
    # A policy that is always on may follow each critical section by its identity.
    if run is None or not run.plain_locks or run.policy.always_on:
        return None
    section = Section()
    section.task, section.run = task, run
    section.scoped = section.is_reusable = section.released = True
    section.code, section.offset, section.stack = frame.f_code, frame.f_lasti, None
    section.outer, section.inner = task.context, inner
    section.outer_holds, section.holds = task.holds, (*task.holds, section)
    return section


class Lock(Mutex):
    __slots__ = ()

    def locked(self) -> bool:
        return bool(self.elided) or self.raw.locked()

    acquire_lock, release_lock, locked_lock = Mutex.acquire, Mutex.release, locked


class RLock(Mutex):
    __slots__ = ()
    is_reentrant = True
    _type = real.RLockType

    def __getattr__(self, name: str) -> Any:
        # `locked` and `_recursion_count`, in the versions that have them.
        return getattr(object.__getattribute__(self, "raw"), name)

    def _is_owned(self) -> bool:
        return real.get_ident() in self.elided or self.raw._is_owned()

    def _release_save(self) -> tuple[Any, int]:
        if not self.raw._is_owned():
            raise RuntimeError("cannot release un-acquired lock")
        depth, hold, self.hold = self.depth, self.hold, None
        self._give_up(current(), hold)
        return self.raw._release_save(), depth

    def _acquire_restore(self, saved: tuple[Any, int]) -> None:
        (count, _), depth = saved
        self._take(sys._getframe(1), True, True, -1)
        for _ in range(count - 1):
            self.raw.acquire()
        self.depth = depth


_standard: dict[str, bool] = {}


def _is_standard(path: str) -> bool:
    known = _standard.get(path)
    if known is None:
        known = _standard[path] = is_standard_library(path)
    return known


_adopted: dict[int, Mutex] = {}
_next_sweep = 256


def adopt(raw: Any) -> Mutex:
    """The wrapper through which instrumented code uses a lock that was made without our knowing."""
    global _next_sweep
    lock = _adopted.get(id(raw))
    if lock is None:
        if len(_adopted) > _next_sweep:
            for address, other in list(_adopted.items()):
                if sys.getrefcount(other.raw) <= 2:
                    _adopted.pop(address, None)
            _next_sweep = max(256, 2 * len(_adopted))
        lock = _adopted.setdefault(id(raw), (Lock if type(raw) is real.LockType else RLock)(raw))
    return lock


def name_lock(value: Any, name: str) -> None:
    """Call a lock by the first variable in which it is seen."""
    if issubclass(type(value), threading.Condition):
        value = vars(value).get("_lock")
    if type(value) is real.LockType or type(value) is real.RLockType:
        value = adopt(value)
    if issubclass(type(value), Mutex) and not value.name:
        value.name = name
