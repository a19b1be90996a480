"""Stop the throttle thread right after its stop-flag test and shut down in that gap.

Exit status: 1 = bug seen, 0 = not seen, 2 = the schedule could not be set up.
"""

import linecache
import os
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

from more_executors.throttle import ThrottleExecutor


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


def inside_loop_body(frame, event):
    if event != "line" or frame.f_code.co_name != "_submit_loop":
        return False
    text = linecache.getline(frame.f_code.co_filename, frame.f_lineno)
    return text.split()[:1] != ["while"]


def main():
    loop = Gate(inside_loop_body)
    threading.settrace(loop.trace)
    executor = ThrottleExecutor(ThreadPoolExecutor(1), count=1)
    loop.expect()
    threading.settrace(None)

    # By the time shutdown() joins the loop thread, it has sent its signal.
    joining = Gate(lambda f, e: e == "call" and f.f_code.co_name == "join")
    stopper = Worker(lambda: executor.shutdown(wait=True), joining)
    joining.expect()
    joining.opened.set()
    loop.opened.set()
    if not stopper.done(2):
        return "shutdown() hangs because its wake-up was cleared"
    assert not stopper.error, stopper.error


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
