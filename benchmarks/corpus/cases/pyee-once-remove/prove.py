"""Stop one emit() after it has picked the one-shot listener, and let another emit() consume it.

Exit status: 1 = bug seen, 0 = not seen, 2 = the schedule could not be set up.
"""

import os
import sys
import traceback

from forcing import Gate, Worker
from pyee import EventEmitter


def main():
    emitter = EventEmitter()
    received = []
    emitter.once("ready", lambda sender: received.append(sender))
    gate = Gate(lambda f, e: e == "call" and f.f_code.co_name == "_emit_run")

    slow = Worker(lambda: emitter.emit("ready", "slow"), gate)
    gate.expect()
    fast = Worker(lambda: emitter.emit("ready", "fast"))
    fast.done(1)
    gate.opened.set()
    assert slow.done(2) and fast.done(2) and not fast.error
    if isinstance(slow.error, KeyError):
        return "emit() raised KeyError"
    assert not slow.error and len(received) == 1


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
