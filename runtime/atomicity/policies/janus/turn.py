"""The turn: the right to change shared state. A commit needs it, and an irrevocable task keeps it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from atomicity.core import real
from atomicity.core.tasks import Wait
from atomicity.sync import waiting

if TYPE_CHECKING:
    from atomicity.core.shadow_memory import Variable
    from atomicity.core.tasks import Task
    from atomicity.policies.janus.attempt import Attempt
    from atomicity.policies.janus.engine import Engine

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
        self.parked: Wait | None = None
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
        self.began = self.active = real.monotonic()
        self.sleeps, self.loop_tests = holder.sleeps, holder.loop_tests
        self.idle_looks = 0
        self._steps = holder.steps

    def look(self) -> None:
        self.idle_looks += 1
        if self.holder.steps != self._steps:
            self._steps, self.active, self.idle_looks = self.holder.steps, real.monotonic(), 0


class Turn:
    """Invariant: while `mutex` is held and there is no holder, shared state is as the last commit left it."""

    def __init__(self, should_yield: Callable[[Watch], bool]) -> None:
        self.mutex = real.allocate_rlock()
        self.holder: Member | None = None
        self.clock = 1
        self.is_cancelled = False
        self._next_place = 0
        self._should_yield = should_yield
        # In order of arrival: each waiter's lock, and whether it wants the turn or only a look.
        self._sleepers: dict[Member, tuple[Any, bool]] = {}
        self._watcher: Member | None = None

    def take(self, member: Member, while_cancelled: bool = True) -> None:
        """An attempt is left committing, which nobody may interrupt."""

        def claim() -> bool:
            if member.place not in (-1, self._next_place):
                return False
            self.holder, member.is_committing = member, member.attempt is not None
            return True

        self._when_free(member, claim, while_cancelled, claims=True)

    def when_free(self, member: Member, action: Callable[[], bool]) -> None:
        """Call `action` under the mutex and with no holder, until it returns True."""
        self._when_free(member, action, False, claims=False)

    def _when_free(
        self, member: Member, action: Callable[[], bool], while_cancelled: bool, claims: bool
    ) -> None:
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
                sleeper = real.allocate_lock()
                sleeper.acquire()
                self._sleepers[member] = sleeper, claims
                # One waiter is enough to watch the holder.
                self._watcher = self._watcher or member
                pause = TICK if self._watcher is member else 10 * TICK
            if not sleeper.acquire(True, pause) and watch is not None:
                watch.look()
            return False

        if not attempt(0):
            member.is_waiting = True
            try:
                waiting.block(member.task, Wait("policy", self, attempt))
            finally:
                with self.mutex:
                    member.is_waiting = False
                    self._sleepers.pop(member, None)
                    if self._watcher is member:
                        self._watcher = None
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
        """All who want a look, and one who may take the turn. Should that one not, the others time out."""
        has_heir = False
        for member, (sleeper, claims) in tuple(self._sleepers.items()):
            is_heir = claims and not has_heir and member.place in (-1, self._next_place)
            if is_heir or not claims or self.is_cancelled:
                has_heir |= is_heir
                del self._sleepers[member]
                sleeper.release()
