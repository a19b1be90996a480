"""Stop one inc() between its read and its write, and run a second inc() in the gap.

Exit status: 1 = bug seen, 0 = not seen, 2 = the schedule could not be set up.
"""

import os
import sys
import traceback

from cachelib import SimpleCache
from forcing import Gate, Worker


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
