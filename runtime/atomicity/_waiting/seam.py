"""Every wait goes through `block`, so the observer, the policy and the scheduler agree on who waits."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

from atomicity import _memory, _real
from atomicity._run import state
from atomicity._sites import user_frame
from atomicity._tasks import Task
from atomicity._waiting import deadlocks

__tracebackhide__ = True  # for pytest: a `DeadlockError` is about the program's frames

WaitKind = Literal[
    "lock", "join", "condition", "event", "semaphore", "barrier", "queue", "future", "sleep", "policy"
]

# A time limit this long is a safety net, so it is stretched by the time that we held a task up. A
# shorter one is usually meant to expire.
_SAFETY_NET = 0.5
_LONGEST_STRETCH = 60.0
_FIRST_LOOK = 0.03
_LONGEST_LOOK = 0.25


class Wait:
    """`attempt(seconds)` blocks that long at most, or for good if None, and says if the wait is over."""

    __slots__ = ("attempt", "awaited", "began", "kind", "subject", "timeout")

    def __init__(
        self,
        kind: WaitKind,
        subject: Any,
        attempt: Callable[[float | None], bool],
        timeout: float | None = None,
        awaited: Task | None = None,
    ) -> None:
        self.kind = kind
        self.subject = subject
        self.attempt = attempt
        self.timeout = timeout
        self.awaited = awaited  # the task whose end it waits for, if that is known
        self.began = _real.monotonic()

    @property
    def is_ordering(self) -> bool:
        return self.kind not in ("lock", "sleep", "policy")


class _HeldUp:
    """Measures the time during which at least one task is delayed by us and not by the program."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._mutex = _real.allocate_rlock()
        self._tasks = 0
        self._since = self._total = 0.0

    def __enter__(self) -> None:
        with self._mutex:
            if not self._tasks:
                self._since = _real.monotonic()
            self._tasks += 1

    def __exit__(self, *exception: object) -> None:
        with self._mutex:
            self._tasks = max(self._tasks - 1, 0)
            if not self._tasks:
                self._total += _real.monotonic() - self._since

    def seconds(self) -> float:
        with self._mutex:
            return self._total + (_real.monotonic() - self._since if self._tasks else 0.0)


held_up = _HeldUp()


def block(task: Task, wait: Wait) -> bool:
    """Wait, and return False on a time-out. Raises `DeadlockError` instead of waiting forever."""
    run = state.run
    outer, task.waiting = task.waiting, wait
    try:
        if run is None:
            return wait_for_real(task, wait)
        if wait.kind != "policy":
            _memory.sweep_if_cheap()
            run.policy.waits(task, wait)
        if run.scheduler is not None:
            return run.scheduler.block(task, wait)
        return wait_for_real(task, wait)
    finally:
        task.waiting = outer
        if run is not None and wait.kind != "policy":
            run.policy.resumed(task, wait)
        if state.run is not None and not task.ended:
            state.run.saw(task)


def wait_for_real(task: Task, wait: Wait) -> bool:
    if wait.kind == "policy":
        with held_up:
            while not wait.attempt(_FIRST_LOOK):
                pass
        return True
    if wait.timeout is not None:
        return _wait_with_limit(wait, wait.timeout)
    if wait.kind != "lock" and task.kind != "main":
        return wait.attempt(None)
    watch = deadlocks.Watch(task, wait)
    seconds = _FIRST_LOOK
    while not wait.attempt(seconds):
        watch.look()
        seconds = min(1.5 * seconds, _LONGEST_LOOK)
    return True


def _wait_with_limit(wait: Wait, limit: float) -> bool:
    if wait.kind == "sleep" or limit < _SAFETY_NET:
        return wait.attempt(limit)
    counted = held_up.seconds()
    while not wait.attempt(limit):
        limit = held_up.seconds() - counted
        counted += limit
        if limit < 0.001 or _real.monotonic() - wait.began > (wait.timeout or 0) + _LONGEST_STRETCH:
            return False
    return True


def about_to(task: Task, subject: object, verb: str) -> None:
    """Before a use of a primitive: a place where the scheduler may switch tasks."""
    run = state.run
    if run is not None and run.scheduler is not None:
        run.scheduler.point(task, None, subject, verb)


def ordered(task: Task, kind: str, *, blocking: bool) -> None:
    """After a use of an ordering primitive. `kind` is its column in the counts."""
    run = state.run
    if run is not None and task.kind != "tool":
        frame = user_frame()
        run.count(kind, frame.f_code.co_filename, frame.f_lineno)
        if kind != "run":
            run.saw(task)
        run.policy.ordered(task, kind, blocking)


def polled(task: Task) -> None:
    run = state.run
    if run is not None:
        run.policy.polled(task)
