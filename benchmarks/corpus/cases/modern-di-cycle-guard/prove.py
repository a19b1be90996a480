"""Resolve a provider while another thread is in the middle of compiling it.

Exit status: 1 = bug seen, 0 = not seen, 2 = the schedule could not be set up.
"""

import os
import sys
import traceback

from forcing import Gate, Worker
from modern_di import Container, Group, providers


class Service:
    pass


def main():
    class Wiring(Group):
        service = providers.Factory(creator=Service)

    container = Container(groups=[Wiring], validate=True)
    gate = Gate(lambda f, e: e == "call" and f.f_code.co_name == "compile_resolver")

    first = Worker(lambda: container.resolve(Service), gate)
    gate.expect()
    second = Worker(lambda: container.resolve(Service))
    second.done(2)
    gate.opened.set()
    assert first.done(2) and second.done(2) and isinstance(first.result, Service)
    if isinstance(second.error, RecursionError):
        return "RecursionError on a graph without cycles"
    assert isinstance(second.result, Service), second.error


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
