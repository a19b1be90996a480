"""Waits for a busy lock without queueing for it, for as long as its holder keeps coming back.

Probes make sections long enough to be pre-empted. Threads that queue would then hand the lock to and fro at
every use, and pay for a switch each time.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from atomicity import _real

if TYPE_CHECKING:
    from atomicity._waiting.locks import Mutex

_SHORTEST_PAUSE = 0.0002
_PAUSE_PER_WAITER = 0.004
_LONGEST_PAUSE = 0.1
_PATIENCE_PER_USE = 0.0001
_LONGEST_DEFERRAL = 1.0
_SLOWEST = 5


class Crowd:
    """Those who wait for one lock, and what they have seen of it. A race here costs only time."""

    def __init__(self) -> None:
        self.members: set[Deferring] = set()
        self.handovers = 0
        self.last_use = 0, 0.0  # the lock's count of uses, and when that was first seen


class Deferring:
    def __init__(self, lock: Mutex, tenure: float) -> None:
        self._lock = lock
        self._hold = lock.hold  # its task may not be filled in yet
        self._crowd = crowd = lock.crowd = lock.crowd or Crowd()
        # Each of the others gets a tenure first. It is in time spent working, or a loaded machine would do
        # little but change hands.
        deferral = min(tenure * (len(crowd.members) + 1), _LONGEST_DEFERRAL)
        self._worked = _real.process_time() + deferral
        self._until = _real.monotonic() + min(_SLOWEST * deferral, 2 * _LONGEST_DEFERRAL)
        # On a loaded machine a holder that is still at work can stand still for a while. The longer that
        # holders have kept the lock, the longer it must lie unused; so idling stays in step with its uses.
        crowd.handovers += 1
        self._quiet = min(tenure / 5, _PATIENCE_PER_USE * lock.uses / crowd.handovers)

    def attempt(self, seconds: float | None) -> bool:
        self._crowd.members.add(self)
        try:
            return self._take_when_quiet() or self._lock.raw.acquire(True, -1 if seconds is None else seconds)
        finally:
            self._crowd.members.discard(self)

    def _take_when_quiet(self) -> bool:
        lock, crowd, pause = self._lock, self._crowd, _SHORTEST_PAUSE
        while (now := _real.monotonic()) < self._until and _real.process_time() < self._worked:
            uses, since = crowd.last_use
            if lock.uses != uses:
                crowd.last_use = lock.uses, now
            elif (now - since >= self._quiet or self._is_deserted()) and lock.raw.acquire(False):
                crowd.last_use = uses, now
                return True
            _real.sleep(pause)
            pause = min(2 * pause, _PAUSE_PER_WAITER * len(crowd.members), _LONGEST_PAUSE)
        return False

    def _is_deserted(self) -> bool:
        holder = getattr(self._hold, "task", None)
        return holder is not None and holder.ended and len(self._crowd.members) == 1
