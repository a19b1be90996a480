"""Waits for a busy lock without queueing for it, for as long as its holder keeps coming back.

Probes make sections long enough to be pre-empted. Threads that queue would then hand the lock to and fro at
every use, and pay for a switch each time.
"""

from __future__ import annotations

from typing import Any, Protocol

from atomicity.core import real
from atomicity.core.tasks import Hold

_SHORTEST_PAUSE = 0.0002
_PAUSE_PER_WAITER = 0.004
_LONGEST_PAUSE = 0.1
_PATIENCE_PER_USE = 0.0001
_LONGEST_DEFERRAL = 1.0
_SLOWEST = 5


class Waiters:
    """Those who wait for one lock, and what they have seen of it. A race here costs only time."""

    def __init__(self) -> None:
        self.members: set[Backoff] = set()
        self.handovers = 0
        self.last_use = 0, 0.0  # the lock's count of uses, and when that was first seen


class Contended(Protocol):
    raw: Any
    uses: int
    hold: Hold | None
    waiters: Waiters | None


class Backoff:
    def __init__(self, lock: Contended, tenure: float) -> None:
        self._lock = lock
        self._hold = lock.hold  # its task may not be filled in yet
        self._waiters = waiters = lock.waiters = lock.waiters or Waiters()
        # Each of the others gets a tenure first. It is in time spent working, or a loaded machine would do
        # little but change hands.
        deferral = min(tenure * (len(waiters.members) + 1), _LONGEST_DEFERRAL)
        self._worked = real.process_time() + deferral
        self._until = real.monotonic() + min(_SLOWEST * deferral, 2 * _LONGEST_DEFERRAL)
        # On a loaded machine a holder that is still at work can stand still for a while. The longer that
        # holders have kept the lock, the longer it must lie unused; so idling stays in step with its uses.
        waiters.handovers += 1
        self._quiet = min(tenure / 5, _PATIENCE_PER_USE * lock.uses / waiters.handovers)

    def attempt(self, seconds: float | None) -> bool:
        self._waiters.members.add(self)
        try:
            return self._take_when_quiet() or self._lock.raw.acquire(True, -1 if seconds is None else seconds)
        finally:
            self._waiters.members.discard(self)

    def _take_when_quiet(self) -> bool:
        lock, waiters, pause = self._lock, self._waiters, _SHORTEST_PAUSE
        while (now := real.monotonic()) < self._until and real.process_time() < self._worked:
            uses, since = waiters.last_use
            if lock.uses != uses:
                waiters.last_use = lock.uses, now
            elif (now - since >= self._quiet or self._is_deserted()) and lock.raw.acquire(False):
                waiters.last_use = uses, now
                return True
            real.sleep(pause)
            pause = min(2 * pause, _PAUSE_PER_WAITER * len(waiters.members), _LONGEST_PAUSE)
        return False

    def _is_deserted(self) -> bool:
        holder = getattr(self._hold, "task", None)
        return holder is not None and holder.ended and len(self._waiters.members) == 1
