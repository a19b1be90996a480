"""Register a provider after a resolver has been compiled but before it is memoized.

Exit status: 1 = bug seen, 0 = not seen, 2 = the schedule could not be set up.
"""

import os
import sys
import traceback

from forcing import Gate, Worker
from modern_di import Container, Group, providers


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
