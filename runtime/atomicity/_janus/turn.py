"""The turn: the right to change shared state. A commit needs it, and an irrevocable task keeps it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from atomicity import _real
from atomicity._waiting import seam

if TYPE_CHECKING:
    from atomicity._janus.attempt import Attempt
    from atomicity._janus.engine import Engine
    from atomicity._memory import Variable
    from atomicity._tasks import Task

TICK = 0.01


class Abort(BaseException):
    """Unwinds an attempt. Whatever it touches on the way out raises this again."""


class Member:
    """One task of an engine, through all its attempts."""

    def __init__(self, engine: Engine, task: Task, place: int = -1) -> None:
        self.engine = engine
        self.task = task
        self.place = place  # in the order of commits, or -1 if any place will do
        self.attempt: Attempt | None = None
        self.is_committing = False
        self.is_waiting = False
        self.is_loose = False  # it lost the turn for good, and runs unprotected
        self.parked: seam.Wait | None = None
        # What it has been seen to do while irrevocable. Waiters read these to tell work from waiting.
        self.steps = self.sleeps = self.loop_tests = 0
        self.polls = self.signals = self.uses_locks = False
        # By variable, the stretch between two waits in which it was last used, and whether it was written.
        self.stretch = 0
        self.used: dict[Variable, tuple[int, bool]] = {}


class Watch:
    """What one waiter has seen of one holder."""

    def __init__(self, holder: Member) -> None:
        self.holder = holder
        self.began = self.active = _real.monotonic()
        self.sleeps, self.loop_tests = holder.sleeps, holder.loop_tests
        self.idle_looks = 0
        self._steps = holder.steps

    def look(self) -> None:
        self.idle_looks += 1
        if self.holder.steps != self._steps:
            self._steps, self.active, self.idle_looks = self.holder.steps, _real.monotonic(), 0


class Turn:
    """Invariant: while `mutex` is held and there is no holder, shared state is as the last commit left it."""

    def __init__(self, should_yield: Callable[[Watch], bool]) -> None:
        self.mutex = _real.allocate_rlock()
        self.holder: Member | None = None
        self.clock = 1
        self.is_cancelled = False
        self._next_place = 0
        self._should_yield = should_yield
        self._sleepers: list[Any] = []

    def take(self, member: Member, while_cancelled: bool = True) -> None:
        """An attempt is left committing, which nobody may interrupt."""

        def claim() -> bool:
            if member.place not in (-1, self._next_place):
                return False
            self.holder, member.is_committing = member, member.attempt is not None
            return True

        self.when_free(member, claim, while_cancelled)

    def when_free(self, member: Member, action: Callable[[], bool], while_cancelled: bool = False) -> None:
        """Call `action` under the mutex and with no holder, until it returns True."""
        watch: Watch | None = None
        is_done = False

        def attempt(seconds: float | None) -> bool:
            nonlocal watch, is_done
            with self.mutex:
                if is_done or (self.is_cancelled and not while_cancelled):
                    return True
                holder = self.holder
                if holder is not None and member.is_waiting and not holder.is_committing:
                    watch = watch if watch is not None and watch.holder is holder else Watch(holder)
                    if self._should_yield(watch):
                        self.give(holder, True)
                is_done = self.holder is None and action()
                if is_done or seconds == 0:
                    return is_done
                sleeper = _real.allocate_lock()
                sleeper.acquire()
                self._sleepers.append(sleeper)
            if not sleeper.acquire(True, TICK):
                with self.mutex, contextlib.suppress(ValueError):
                    self._sleepers.remove(sleeper)
                if watch is not None:
                    watch.look()
            return False

        if not attempt(0):
            member.is_waiting = True
            try:
                seam.block(member.task, seam.Wait("policy", self, attempt))
            finally:
                member.is_waiting = False
        if not is_done:
            raise Abort

    def give(self, member: Member, has_committed: bool) -> None:
        with self.mutex:
            if self.holder is not member:
                return
            self.holder, member.is_committing = None, False
            if has_committed:
                self.clock += 1
                member.stretch += 1
                if member.place != -1:
                    self._next_place, member.place = member.place + 1, -1
            self._wake()

    def cancel(self) -> None:
        """No attempt commits from here on."""
        with self.mutex:
            self.is_cancelled = True
            self._wake()

    def _wake(self) -> None:
        while self._sleepers:
            self._sleepers.pop().release()
