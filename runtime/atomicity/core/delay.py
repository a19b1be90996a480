"""The time that we cost the program, by which its time limits are stretched."""

import os

from atomicity.core import real


class _ToolDelay:
    """Measures the time during which at least one task is delayed by us and not by the program."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._mutex = real.allocate_rlock()
        self._tasks = 0
        self._since = self._total = 0.0

    def __enter__(self) -> None:
        with self._mutex:
            if not self._tasks:
                self._since = real.monotonic()
            self._tasks += 1

    def __exit__(self, *exception: object) -> None:
        with self._mutex:
            self._tasks = max(self._tasks - 1, 0)
            if not self._tasks:
                self._total += real.monotonic() - self._since

    def seconds(self) -> float:
        with self._mutex:
            return self._total + (real.monotonic() - self._since if self._tasks else 0.0)


tool_delay = _ToolDelay()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=tool_delay.reset)
