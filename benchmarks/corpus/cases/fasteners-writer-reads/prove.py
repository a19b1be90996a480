"""Let a second writer queue up before the current writer asks for the read lock.

Exit status: 1 = bug seen, 0 = not seen, 2 = the schedule could not be set up.
"""

import os
import sys
import threading
import time
import traceback

import fasteners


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
    lock = fasteners.ReaderWriterLock()
    writing, proceed = threading.Event(), threading.Event()

    def write_then_read():
        with lock.write_lock():
            writing.set()
            proceed.wait(8)
            with lock.read_lock():
                pass

    def write_only():
        with lock.write_lock():
            pass

    owner = Worker(write_then_read)
    assert writing.wait(3)
    rival = Worker(write_only)
    deadline = time.monotonic() + 3
    while not lock.has_pending_writers:
        assert time.monotonic() < deadline, "second writer never queued"
        time.sleep(0.005)
    proceed.set()
    if not owner.done(2):
        return "the write owner is stuck asking for the read lock"
    assert rival.done(1) and not owner.error and not rival.error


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
