"""Warm-up: time spent once, on compiling clones and on solving. It extends the program's waits."""

from __future__ import annotations

import os

from atomicity.core import real
from atomicity.core.delay import tool_delay
from atomicity.core.tasks import Wait, current

_LONGEST_WAIT = 10.0
_PAUSE = 0.002


class _Warmup:
    """One task warms up at a time, which also keeps two from doing the same work."""

    def __init__(self) -> None:
        self.seconds = self._began = 0.0
        self.reset()

    def reset(self) -> None:
        self._mutex = real.allocate_rlock()
        self.depth = 0

    def __enter__(self) -> None:
        tool_delay.__enter__()
        current().ignoring += 1  # a finalizer must not wait for the commit lock in here
        self._mutex.acquire()
        self.depth += 1
        if self.depth == 1:
            self._began = real.monotonic()

    def __exit__(self, *exception: object) -> None:
        if self.depth == 1:
            self.seconds += real.monotonic() - self._began
        self.depth -= 1
        self._mutex.release()
        current().ignoring -= 1
        tool_delay.__exit__()

    def wait_until_idle(self) -> None:
        end = real.monotonic() + _LONGEST_WAIT
        while self.depth and real.monotonic() < end:
            real.sleep(_PAUSE)

    def extend(self, wait: Wait) -> None:
        """A short time limit, or a sleep, must not be used up by our compiling or solving."""
        if wait.timeout is None:
            return
        attempt = wait.attempt

        def extended(seconds: float | None) -> bool:
            counted = self.seconds
            while not attempt(seconds):
                self.wait_until_idle()
                seconds, counted = min(self.seconds - counted, wait.timeout or 0), self.seconds
                if not seconds:
                    return False
            return True

        wait.attempt = extended


warmup = _Warmup()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=warmup.reset)
