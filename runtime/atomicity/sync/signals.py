"""`Event`, `Semaphore`, `Barrier` and `time.sleep`."""

from __future__ import annotations

import threading
import time
from collections import deque
from typing import Any

from atomicity.core import real
from atomicity.core.run import state
from atomicity.core.stacks import PROBES
from atomicity.core.tasks import SyncClock, Task, Wait, current
from atomicity.core.type_info import info_of
from atomicity.sync import waiting
from atomicity.sync.conditions import UNSEEN, WaitReason, note_signal
from atomicity.sync.patching import around, existing_state, replace, state_of
from atomicity_model.locking import Unwound
from atomicity_model.sites import Frame
from atomicity_model.tasks import Timestamp

# The state of a primitive inside a thread or an executor, whose order we model ourselves.
INTERNAL = "internal"
_MOST_FAILURES = 100


@around(threading.Event, "set")
def _set(original: Any, event: threading.Event) -> None:
    if existing_state(event) is INTERNAL:
        original(event)
        return
    task = current()
    waiting.scheduling_point(task, event, "set")
    note_signal(task, "set", event)
    state_of(event, SyncClock).release(task)
    original(event)
    waiting.ordered(task, "notify", blocking=False)


@around(threading.Event, "clear")
def _clear(original: Any, event: threading.Event) -> None:
    task = current()
    waiting.scheduling_point(task, event, "clear")
    note_signal(task, "clear", event)
    original(event)


@around(threading.Event, "is_set")
def _is_set(original: Any, event: threading.Event) -> Any:
    if existing_state(event) is INTERNAL:
        return original(event)
    task = current()
    waiting.scheduling_point(task, event, "is_set")
    answer = original(event)
    if answer:
        state_of(event, SyncClock).acquire(task)
    else:
        waiting.polled(task)
    return answer


@around(threading.Event, "wait")
def _wait(original: Any, event: threading.Event, timeout: float | None = None) -> Any:
    task = current()
    if existing_state(event) is INTERNAL:
        with WaitReason(task, UNSEEN, event):
            return original(event, timeout)
    waiting.scheduling_point(task, event, "wait")
    note_signal(task, "wait" if timeout is None else "timed wait", event)
    with WaitReason(task, "event", event):
        signalled = original(event, timeout)
    if signalled:
        state_of(event, SyncClock).acquire(task)
    waiting.ordered(task, "wait", blocking=True)
    return signalled


class _Permits:
    """Each acquire is ordered after the one release that made its permit, first in, first out."""

    def __init__(self, initial: int) -> None:
        self.size = self.initial = initial
        self.released: deque[Timestamp] = deque(maxlen=4096)


@around(threading.Semaphore, "acquire", "__enter__")
def _acquire(original: Any, semaphore: Any, blocking: bool = True, timeout: float | None = None) -> Any:
    task = current()
    permits = state_of(semaphore, lambda: _Permits(semaphore._value))
    if permits is INTERNAL:  # type: ignore[comparison-overlap]
        with WaitReason(task, UNSEEN, semaphore):
            return original(semaphore, blocking, timeout)
    waiting.scheduling_point(task, semaphore, "acquire")
    with WaitReason(task, "semaphore", semaphore):
        taken = original(semaphore, blocking, timeout)
    if not taken:
        waiting.polled(task)
        return taken
    with semaphore._cond:
        permits.initial -= 1
        stamps = [permits.released.popleft()] if permits.initial < 0 and permits.released else []
    task.acquire(*stamps)
    waiting.ordered(task, "wait", blocking=True)
    return taken


@around(threading.Semaphore, "release")
@around(threading.BoundedSemaphore, "release")
def _release(original: Any, semaphore: Any, n: int = 1) -> None:
    permits = state_of(semaphore, lambda: _Permits(semaphore._value))
    if permits is INTERNAL:  # type: ignore[comparison-overlap]
        original(semaphore, n)
        return
    task = current()
    waiting.scheduling_point(task, semaphore, "release")
    if type(n) is int:
        permits.released.extend([task.release()] * min(n, 4096))
    original(semaphore, n)
    waiting.ordered(task, "notify", blocking=False)


def note_failure(task: Task, error: BaseException) -> None:
    """An exception ends a task. Record each function that it left with a semaphore's permit still out."""
    run, entry = state.run, error.__traceback__
    while run is not None and entry is not None and len(run.lock_order.events.unwound) < _MOST_FAILURES:
        frame, code = entry.tb_frame, entry.tb_frame.f_code
        if "release" in code.co_names and PROBES in frame.f_globals:
            names = dict(frame.f_locals)
            receiver = names.get(code.co_varnames[0]) if code.co_argcount else None
            fields = info_of(receiver).dictionary
            for name, value in {**frame.f_globals, **(fields(receiver) if fields else {}), **names}.items():
                permits = existing_state(value) if issubclass(type(value), threading.Semaphore) else None
                if isinstance(permits, _Permits) and value._value < permits.size:
                    run.lock_order.events.unwound.append(Unwound(task, Frame(code, entry.tb_lasti), name))
        entry = entry.tb_next


class _Meeting:
    def __init__(self) -> None:
        self.arrivals = SyncClock()
        self.opened: Timestamp | None = None


@around(threading.Barrier, "wait")
def _meet(original: Any, barrier: threading.Barrier, timeout: float | None = None) -> Any:
    task = current()
    meeting = state_of(barrier, _Meeting)
    waiting.scheduling_point(task, barrier, "wait")
    meeting.arrivals.release(task)
    # First, so that the barrier's action finds the phase already over for every party.
    waiting.ordered(task, "barrier", blocking=True)
    with WaitReason(task, "barrier", barrier):
        index = original(barrier, timeout)
    if meeting.opened is not None:
        task.acquire(meeting.opened)
    return index


@around(threading.Barrier, "_release")
def _open(original: Any, barrier: threading.Barrier) -> None:
    # Runs in the last task to arrive, with the barrier's lock held, and calls the action.
    task = current()
    meeting = state_of(barrier, _Meeting)
    meeting.arrivals.acquire(task)
    original(barrier)
    meeting.opened = task.release()


class _Sleep:
    """An object, because a function would bind when a class keeps it, as the built-in one does not."""

    __name__ = __qualname__ = "sleep"
    __module__ = "time"
    __doc__ = real.sleep.__doc__

    def __call__(self, seconds: float, /) -> None:
        if state.run is None or not isinstance(seconds, int | float) or not 0 <= seconds < 1e9:
            real.sleep(seconds)
        else:
            waiting.block(current(), Wait("sleep", None, _doze, seconds))

    def __reduce__(self) -> str:
        return "sleep"

    def __repr__(self) -> str:
        return repr(real.sleep)


def _doze(seconds: float | None) -> bool:
    real.sleep(seconds or 0)
    return False


replace(time, "sleep", _Sleep())
