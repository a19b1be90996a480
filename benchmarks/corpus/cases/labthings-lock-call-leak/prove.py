"""Raise inside the locked block on one thread, then take the lock on another.

Exit status: 1 = bug seen, 0 = not seen, 2 = the schedule could not be set up.
"""

import os
import sys
import threading
import traceback

from labthings import StrictLock
from labthings.sync.lock import LockError


class Worker(threading.Thread):
    """A daemon thread that starts at once and keeps its result or exception."""

    def __init__(self, fn):
        super().__init__(daemon=True)
        self.fn = fn
        self.result = self.error = None
        self.start()

    def run(self):
        try:
            self.result = self.fn()
        except BaseException as exc:
            self.error = exc

    def done(self, timeout):
        self.join(timeout)
        return not self.is_alive()


def main():
    lock = StrictLock()

    def use_lock():
        with lock(timeout=1):
            return True

    # The main thread stays alive, so its id cannot be recycled for the worker.
    try:
        with lock(timeout=1):
            raise ValueError("job failed")
    except ValueError:
        pass

    later = Worker(use_lock)
    assert later.done(4)
    if isinstance(later.error, LockError):
        return "the lock is still held after the block raised"
    assert later.result is True, later.error


if __name__ == "__main__":
    try:
        problem = main()
        print(f"BUG: {problem}" if problem else "ok")
        status = 1 if problem else 0
    except BaseException:
        traceback.print_exc()
        status = 2
    sys.stdout.flush()
    os._exit(status)
