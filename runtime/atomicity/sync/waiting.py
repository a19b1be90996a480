"""Every wait goes through `block`, so the detector, the policy and the scheduler agree on who waits."""

from __future__ import annotations

from atomicity.core import real, shadow_memory
from atomicity.core.delay import tool_delay
from atomicity.core.run import state
from atomicity.core.stacks import user_frame
from atomicity.core.tasks import Task, Wait
from atomicity.sync import deadlocks

__tracebackhide__ = True  # for pytest: a `DeadlockError` is about the program's frames

# A time limit this long is a safety net, so it is stretched by the time that we held a task up. A
# shorter one is usually meant to expire.
_SAFETY_NET = 0.5
_LONGEST_STRETCH = 60.0
_FIRST_LOOK = 0.03
_LONGEST_LOOK = 0.25


def block(task: Task, wait: Wait) -> bool:
    """Wait, and return False on a time-out. Raises `DeadlockError` instead of waiting forever."""
    run = state.run
    outer, task.waiting = task.waiting, wait
    try:
        if run is None:
            return wait_for_real(task, wait)
        task.sleeps += wait.kind == "sleep"
        if wait.kind != "policy":
            shadow_memory.sweep_if_cheap()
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
        with tool_delay:
            while not wait.attempt(_FIRST_LOOK):
                pass
        return True
    if wait.timeout is not None:
        return _wait_with_limit(wait, wait.timeout)
    if wait.kind != "lock" and task.kind != "main":
        return wait.attempt(None)
    watch = deadlocks.DeadlockCheck(task, wait)
    seconds = _FIRST_LOOK
    while not wait.attempt(seconds):
        watch.look()
        seconds = min(1.5 * seconds, _LONGEST_LOOK)
    return True


def _wait_with_limit(wait: Wait, limit: float) -> bool:
    if wait.kind == "sleep" or limit < _SAFETY_NET:
        return wait.attempt(limit)
    counted = tool_delay.seconds()
    while not wait.attempt(limit):
        limit = tool_delay.seconds() - counted
        counted += limit
        if limit < 0.001 or real.monotonic() - wait.began > (wait.timeout or 0) + _LONGEST_STRETCH:
            return False
    return True


def scheduling_point(task: Task, subject: object, verb: str) -> None:
    """Before a use of a primitive: a place where the scheduler may switch tasks."""
    run = state.run
    if run is not None and run.scheduler is not None:
        run.scheduler.point(task, None, subject, verb)


def ordered(task: Task, kind: str, *, blocking: bool) -> None:
    """After a use of an ordering primitive. `kind` is its column in the counts."""
    run = state.run
    if run is not None and task.kind != "tool":
        if run.mode != "detect":  # only the policies report these counts
            frame = user_frame()
            run.count(kind, frame.f_code.co_filename, frame.f_lineno)
        if kind != "run":
            run.saw(task)
        run.policy.ordered(task, kind, blocking)


def polled(task: Task) -> None:
    run = state.run
    if run is not None:
        run.policy.polled(task)
