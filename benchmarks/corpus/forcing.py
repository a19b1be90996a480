"""What several cases' prove.py use to hold one thread at a chosen point."""

import sys
import threading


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
