"""Register a provider after a resolver has been compiled but before it is memoized.

Exit status: 1 = bug seen, 0 = not seen, 2 = the schedule could not be set up.
"""

import os
import sys
import threading
import traceback

from modern_di import Container, Group, providers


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


class Audit:
    pass


class Service:
    def __init__(self, audit: Audit | None = None):
        self.audit = audit


def main():
    class Wiring(Group):
        service = providers.Factory(creator=Service)

    container = Container(groups=[Wiring])
    gate = Gate(lambda f, e: e == "return" and f.f_code.co_name == "compile_resolver")

    resolving = Worker(lambda: container.resolve(Service), gate)
    gate.expect()
    adding = Worker(lambda: container.add_providers(providers.Factory(creator=Audit)))
    adding.done(1)
    gate.opened.set()
    assert resolving.done(2) and adding.done(2) and not resolving.error and not adding.error
    if container.resolve(Service).audit is None:
        return "a resolve made after the registration still ignores it"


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
