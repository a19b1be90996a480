"""Forces a schedule by means that the runtime cannot see, so that it orders nothing for the detector."""

import threading

from atomicity.core import real

LIMIT = 20


class Gate:
    """Like an event. Under MAMA a wait here looks like a call that blocks outside Python."""

    def __init__(self):
        self._lock = real.allocate_lock()
        self._lock.acquire()

    def open(self):
        if self._lock.locked():
            self._lock.release()

    def wait(self):
        assert self._lock.acquire(timeout=LIMIT), "the gate was never opened"
        self._lock.release()


def until(condition):
    deadline = real.monotonic() + LIMIT
    while not condition():
        assert real.monotonic() < deadline, "the condition never held"
        real.sleep(0.001)


class _Worker(threading.Thread):
    def __init__(self, function):
        super().__init__(daemon=True)
        self.function, self.result, self.done = function, None, Gate()

    def run(self):
        try:
            self.result = self.function()
        except Exception as error:
            self.result = error
        finally:
            self.done.open()


def _run(functions, overlap):
    workers = [_Worker(function) for function in functions]
    for worker in workers:
        worker.start()
        if not overlap:
            worker.done.wait()
    for worker in workers:
        worker.join(LIMIT)
        assert worker.done._lock.acquire(timeout=1), "a thread is stuck"
    return [worker.result for worker in workers]


def apart(*functions):
    """Each in a thread of its own that ends before the next begins. Returns results or exceptions."""
    return _run(functions, overlap=False)


def twice(function):
    return apart(function, function)


def together(*functions):
    return _run(functions, overlap=True)
