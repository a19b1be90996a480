"""Waits for a busy lock without queueing for it, for as long as its holder keeps coming back.

Probes make sections long enough to be pre-empted. Two threads that queue would then hand the lock to and
fro at every use, and pay for a switch each time.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from atomicity import _real

if TYPE_CHECKING:
    from atomicity._waiting.locks import Mutex

_SHORTEST_PAUSE = 0.0002
_LONGEST_PAUSE = 0.004
_PATIENCE_PER_USE = 0.0001
_SLOWEST = 5


class Deferring:
    def __init__(self, lock: Mutex, tenure: float) -> None:
        self._lock = lock
        # The tenure is in time spent working, or a loaded machine would do little but change hands.
        self._worked = _real.process_time() + tenure
        self._until = _real.monotonic() + _SLOWEST * tenure
        # On a loaded machine a holder that is still at work can stand still for a while. The longer that
        # holders have kept the lock, the longer it must lie unused; so idling stays in step with its uses.
        lock.handovers += 1
        self._quiet = min(tenure / 5, _PATIENCE_PER_USE * lock.uses / lock.handovers)

    def attempt(self, seconds: float | None) -> bool:
        lock, pause = self._lock, _SHORTEST_PAUSE
        uses, since = lock.uses, _real.monotonic()
        while _real.monotonic() < self._until and _real.process_time() < self._worked:
            _real.sleep(pause)
            if lock.uses != uses:
                uses, since = lock.uses, _real.monotonic()
            elif _real.monotonic() - since >= self._quiet and lock.raw.acquire(False):
                return True
            pause = min(2 * pause, _LONGEST_PAUSE)
        taken: bool = lock.raw.acquire(True, -1 if seconds is None else seconds)
        return taken
