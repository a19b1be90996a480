"""The commit lock and the global version clock: `lock` and `Clock` of the paper's Figure 7.

A commit holds the lock for its replay. It is also the irrevocability token: an irrevocable transaction holds
it until it ends.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from atomicity.core import real
from atomicity.core.tasks import Task, Wait
from atomicity.sync import waiting
from atomicity.sync.stalls import Watch

TICK = 0.01
UNORDERED = -1


class Abort(BaseException):
    """Unwinds an attempt. Whatever it touches on the way out raises this again."""


class Contender:
    """What the lock knows of a transaction."""

    def __init__(self, task: Task, ticket: int = UNORDERED) -> None:
        self.task = task
        self.ticket = ticket  # its place in the commit order
        self.commits = 0  # more than one if it has had to commit early
        self.is_committing = self.is_waiting = False


Holder = TypeVar("Holder", bound=Contender)


class CommitLock(Generic[Holder]):
    """Invariant: while `mutex` is held and there is no holder, shared state is as the last commit left it."""

    def __init__(self, should_preempt: Callable[[Holder, Watch], bool]) -> None:
        self.mutex = real.allocate_rlock()
        self.holder: Holder | None = None
        self.clock = 1
        self.is_cancelled = False
        self._next_ticket = 0
        self._should_preempt = should_preempt
        # In order of arrival: what each waiter sleeps on, and whether it wants the lock or only to read.
        self._waiters: dict[Holder, tuple[Any, bool]] = {}
        self._watcher: Holder | None = None

    def acquire(self, contender: Holder, to_commit: bool = False, while_cancelled: bool = True) -> None:
        """A holder that takes the lock `to_commit` is not preempted before its replay is over."""

        def claim() -> bool:
            if not self._is_next(contender):
                return False
            self.holder, contender.is_committing = contender, to_commit
            return True

        self._when_free(contender, claim, while_cancelled, acquires=True)

    def when_free(self, contender: Holder, action: Callable[[], bool]) -> None:
        """The paper's read lock: call `action` under the mutex and with no holder, until it returns True."""
        self._when_free(contender, action, False, acquires=False)

    def _when_free(
        self, contender: Holder, action: Callable[[], bool], while_cancelled: bool, acquires: bool
    ) -> None:
        watched: tuple[Holder, Watch] | None = None
        is_done = False

        def attempt(seconds: float | None) -> bool:
            nonlocal watched, is_done
            with self.mutex:
                if is_done or (self.is_cancelled and not while_cancelled):
                    return True
                holder = self.holder
                if holder is not None and contender.is_waiting and not holder.is_committing:
                    if watched is None or watched[0] is not holder:
                        watched = holder, Watch(holder.task)
                    if self._should_preempt(*watched):
                        self.release(holder, True)
                is_done = self.holder is None and action()
                if is_done or seconds == 0:
                    return is_done
                wakeup = real.allocate_lock()
                wakeup.acquire()
                self._waiters[contender] = wakeup, acquires
                # One waiter is enough to watch the holder closely.
                self._watcher = self._watcher or contender
                pause = TICK if self._watcher is contender else 10 * TICK
            wakeup.acquire(True, pause)
            return False

        if not attempt(0):
            contender.is_waiting = True
            try:
                waiting.block(contender.task, Wait("policy", self, attempt, blockers=self._blockers))
            finally:
                with self.mutex:
                    contender.is_waiting = False
                    self._waiters.pop(contender, None)
                    if self._watcher is contender:
                        self._watcher = None
        if not is_done:
            raise Abort

    def _blockers(self) -> list[tuple[Task, Holder]]:
        holder = self.holder
        return [] if holder is None else [(holder.task, holder)]

    def _is_next(self, contender: Holder) -> bool:
        return contender.ticket in (UNORDERED, self._next_ticket)

    def release(self, contender: Holder, has_committed: bool) -> None:
        with self.mutex:
            if self.holder is not contender:
                return
            self.holder, contender.is_committing = None, False
            if has_committed:
                self.clock += 1
                contender.commits += 1
                if contender.ticket != UNORDERED:
                    self._next_ticket, contender.ticket = contender.ticket + 1, UNORDERED
            self._wake()

    def cancel(self) -> None:
        """No attempt commits from here on."""
        with self.mutex:
            self.is_cancelled = True
            self._wake()

    def _wake(self) -> None:
        """All readers, and one waiter that may acquire the lock. Should that one not, the others time out."""
        has_successor = False
        for contender, (wakeup, acquires) in tuple(self._waiters.items()):
            is_successor = acquires and not has_successor and self._is_next(contender)
            if is_successor or not acquires or self.is_cancelled:
                has_successor |= is_successor
                del self._waiters[contender]
                wakeup.release()
