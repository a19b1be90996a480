"""What only a schedule needs to see: import locks, selectors, other processes and threads' exceptions."""

from __future__ import annotations

import importlib._bootstrap
import os
import selectors
import subprocess
import sys
from collections.abc import Callable
from typing import Any

from atomicity.core import tasks
from atomicity.core.run import state
from atomicity.core.stacks import capture_stack
from atomicity.core.tasks import Wait
from atomicity.schedule import clock
from atomicity.schedule.scheduler import Scheduler
from atomicity_model.schedule import ImportEdge

_bootstrap: Any = importlib._bootstrap
_SELECTORS = ("SelectSelector", "PollSelector", "EpollSelector", "DevpollSelector", "KqueueSelector")
_undo: list[Callable[[], None]] = []


def scheduler_in_charge() -> Scheduler | None:
    scheduler = state.run and state.run.scheduler
    return scheduler if isinstance(scheduler, Scheduler) else None


def _in_control() -> Scheduler | None:
    scheduler = scheduler_in_charge()
    return (
        scheduler
        if scheduler and scheduler.control.is_engaged and not scheduler.control.is_released
        else None
    )


def _wait(scheduler: Scheduler, wait: Wait) -> bool:
    task = tasks.current()
    outer, task.waiting = task.waiting, wait
    try:
        return scheduler.block(task, wait)
    finally:
        task.waiting = outer


class _Wakeup:
    """Replaces the plain lock on which importers of one module queue."""

    def __init__(self, raw: Any, name: str) -> None:
        self.raw, self.name = raw, name
        self.locked, self.release = raw.locked, raw.release

    def acquire(self, blocking: bool = True) -> Any:
        scheduler = _in_control()
        if scheduler is None or not blocking:
            return self.raw.acquire(blocking)
        return _wait(scheduler, Wait("import", self, self._attempt))

    def _attempt(self, seconds: float | None) -> Any:
        return self.raw.acquire(True, -1 if seconds is None else seconds)


def _import(original: Any, lock: Any) -> Any:
    scheduler = _in_control()
    if scheduler is None:
        return original(lock)
    task = tasks.current()
    if type(lock.wakeup) is not _Wakeup:
        lock.wakeup = _Wakeup(lock.wakeup, lock.name)
    # By name, since the lock itself is made anew whenever nobody holds it.
    scheduler.point(task, None, sys.intern(lock.name), "import")
    try:
        return original(lock)
    except _bootstrap._DeadlockError:
        # The import system itself gets over this where it only waits for a module to be finished.
        if sys._getframe(2).f_code.co_name != "_lock_unlock_module":
            frames = sys._current_frames()
            scheduler.control.failures.import_cycle = [
                ImportEdge(task, lock.name, capture_stack()),
                *(
                    ImportEdge(thread.task, thread.wait.subject.name, capture_stack(frames[thread.ident]))
                    for thread in scheduler.control.dispatcher.threads
                    if thread.wait is not None and type(thread.wait.subject) is _Wakeup
                ),
            ]
        raise


def _select(original: Any, selector: Any, timeout: float | None = None) -> Any:
    scheduler = _in_control()
    if scheduler is None or (timeout is not None and timeout <= 0):
        return original(selector, timeout)

    def attempt(seconds: float | None) -> bool:
        try:
            return bool(original(selector, seconds))
        except (OSError, ValueError):  # for the waiter to meet
            return True

    _wait(scheduler, Wait("io", None, attempt, timeout))
    return original(selector, 0)


def _spawn(original: Any, /, *arguments: Any, **keywords: Any) -> None:
    _note_process()
    original(*arguments, **keywords)


def _note_process() -> None:
    scheduler = scheduler_in_charge()
    if scheduler is not None:
        scheduler.control.keeps_real_time = True


def _patch(owner: type, name: str, patch: Callable[..., Any]) -> None:
    original, own = getattr(owner, name), vars(owner).get(name)

    def patched(*arguments: Any, **keywords: Any) -> Any:
        return patch(original, *arguments, **keywords)

    patched.__name__, patched.__doc__, vars(patched)["__wrapped__"] = name, original.__doc__, original
    setattr(owner, name, patched)
    _undo.append(lambda: delattr(owner, name) if own is None else setattr(owner, name, own))


def install() -> None:
    """Outside a schedule these change nothing. Call it before the program is imported."""
    if _undo:
        return
    clock.install()
    _undo.append(clock.uninstall)
    _patch(_bootstrap._ModuleLock, "acquire", _import)
    _patch(subprocess.Popen, "__init__", _spawn)
    for name in _SELECTORS:
        if hasattr(selectors, name):
            _patch(getattr(selectors, name), "select", _select)


def uninstall() -> None:
    while _undo:
        _undo.pop()()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_parent=_note_process, after_in_child=clock.resume)
