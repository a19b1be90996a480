"""Run a short timed call near the end of a long one.

Exit status: 1 = bug seen, 0 = not seen, 2 = the schedule could not be set up.
"""

import os
import sys
import threading
import time
import traceback

from prometheus_client import CollectorRegistry, Summary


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
    registry = CollectorRegistry()
    latency = Summary("job_seconds", "Time spent per job", registry=registry)
    running, finish = threading.Event(), threading.Event()

    @latency.time()
    def job(slow):
        began = time.perf_counter()
        if slow:
            running.set()
            finish.wait(8)
        return time.perf_counter() - began

    long_call = Worker(lambda: job(True))
    assert running.wait(3)
    time.sleep(0.5)
    short_call = Worker(lambda: job(False))
    assert short_call.done(2)
    finish.set()
    assert long_call.done(2)
    spent = long_call.result + short_call.result
    recorded = registry.get_sample_value("job_seconds_sum")
    if recorded < spent:
        return f"recorded {recorded:.3f} s for {spent:.3f} s of work"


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
