"""`Condition`, in whose `wait` every event, semaphore, barrier, queue and future really blocks."""

from __future__ import annotations

import contextlib
import threading
from typing import Any

from atomicity.core import real
from atomicity.core.run import state
from atomicity.core.tasks import Task, Wait, current
from atomicity.sync import waiting
from atomicity.sync.locks import Mutex
from atomicity.sync.patching import around
from atomicity_model.tasks import Timestamp

# The purpose of a wait that is the interpreter's own business, such as for a new thread to come up.
UNSEEN = "unseen"


class WaitReason:
    """Says, for the length of a `with`, which primitive the waits inside it belong to."""

    __slots__ = ("_outer", "_reason", "_task")

    def __init__(self, task: Task, kind: str, subject: object, awaited: Task | None = None) -> None:
        self._task = task
        self._reason = kind, subject, awaited

    def __enter__(self) -> None:
        self._outer, self._task.reason = self._task.reason, self._reason

    def __exit__(self, *exception: object) -> None:
        self._task.reason = self._outer


class _Waiter:
    """What `Condition.notify` releases. It carries the notifier's stamp to the one task that it wakes."""

    __slots__ = ("lock", "stamp", "wants_stamp")

    def __init__(self, wants_stamp: bool) -> None:
        self.lock = real.allocate_lock()
        self.lock.acquire()
        self.wants_stamp = wants_stamp
        self.stamp: Timestamp | None = None

    def release(self) -> None:
        if self.wants_stamp:
            self.stamp = current().release()
        self.lock.release()

    def attempt(self, seconds: float | None) -> bool:
        return self.lock.acquire(True, -1 if seconds is None else seconds)


def note_signal(task: Task, verb: str, primitive: object) -> None:
    run = state.run
    if run is not None and run.on and run.observes:
        run.lock_order.signalling(task, verb, primitive)


@around(threading.Condition, "__init__")
def _initialize(original: Any, condition: Any, *arguments: Any, **keywords: Any) -> None:
    original(condition, *arguments, **keywords)
    if issubclass(type(condition._lock), Mutex):
        condition._lock.is_wrapped = True
        if condition._lock.orders:  # a library's, whose waiters may find their condition true at once
            condition._lock.order_every_use()


@around(threading.Condition, "wait")
def _wait(original: Any, condition: Any, timeout: float | None = None) -> Any:
    task = current()
    kind, subject, awaited = task.reason or ("condition", condition, None)
    if kind == UNSEEN or not condition._is_owned():
        return original(condition, timeout)
    if timeout is not None and not timeout > 0:
        waiting.polled(task)
        return original(condition, timeout)
    is_own = kind == "condition"
    if is_own:
        note_signal(task, "wait" if timeout is None else "timed wait", condition)
    waiter = _Waiter(is_own)
    condition._waiters.append(waiter)
    saved = condition._release_save()
    notified = False
    try:
        notified = waiting.block(task, Wait(kind, subject, waiter.attempt, timeout, awaited))  # type: ignore[arg-type]
        return notified
    finally:
        condition._acquire_restore(saved)
        if not notified:
            with contextlib.suppress(ValueError):
                condition._waiters.remove(waiter)
        if waiter.stamp is not None:
            task.acquire(waiter.stamp)
        if is_own:
            waiting.ordered(task, "wait", blocking=True)


@around(threading.Condition, "notify")
def _notify(original: Any, condition: Any, n: int = 1) -> None:
    original(condition, n)
    if issubclass(type(condition._lock), Mutex):
        task = current()
        note_signal(task, "notify", condition)
        waiting.ordered(task, "notify", blocking=False)
