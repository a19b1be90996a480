"""Stop one inc() between its read and its write, and run a second inc() in the gap.

Exit status: 1 = bug seen, 0 = not seen, 2 = the schedule could not be set up.
"""

import os
import sys
import threading
import traceback

from cachelib import SimpleCache


class Gate:
    """Parks a traced thread the first time `when(frame, event)` is true."""

    def __init__(self, when):
        self.when = when
        self.reached = threading.Event()
        self.opened = threading.Event()

    def trace(self, frame, event, arg):
        if self.reached.is_set():
            return None
        if self.when(frame, event):
            self.reached.set()
            self.opened.wait(8)
            return None
        return self.trace

    def expect(self):
        assert self.reached.wait(3), "pause point was never reached"


class Worker(threading.Thread):
    """A daemon thread that starts at once and keeps its result or exception."""

    def __init__(self, fn, gate=None):
        super().__init__(daemon=True)
        self.fn, self.gate = fn, gate
        self.result = self.error = None
        self.start()

    def run(self):
        if self.gate:
            sys.settrace(self.gate.trace)
        try:
            self.result = self.fn()
        except BaseException as exc:
            self.error = exc

    def done(self, timeout):
        self.join(timeout)
        return not self.is_alive()


def main():
    cache = SimpleCache()
    cache.set("visits", 0)
    gate = Gate(lambda f, e: e == "call" and f.f_code.co_name == "set" and f.f_back.f_code.co_name == "inc")

    first = Worker(lambda: cache.inc("visits"), gate)
    gate.expect()
    second = Worker(lambda: cache.inc("visits"))
    second.done(1)
    gate.opened.set()
    assert first.done(2) and second.done(2) and not first.error and not second.error
    if cache.get("visits") != 2:
        return "two increments gave {!r}".format(cache.get("visits"))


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
