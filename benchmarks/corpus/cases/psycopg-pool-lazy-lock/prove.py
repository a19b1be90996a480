"""Have one thread replace the lazily made lock while another thread holds the first one.

Exit status: 1 = bug seen, 0 = not seen, 2 = the schedule could not be set up.
"""

import linecache
import os
import sys
import traceback

from forcing import Gate, Worker
from psycopg_pool import ConnectionPool


def about_to_get_a_lock(frame, event):
    code = frame.f_code
    if code.co_name == "_ensure_lock":
        return event == "exception"  # it has just found that no lock exists
    text = linecache.getline(code.co_filename, frame.f_lineno)
    return code.co_name == "open" and event == "line" and text.split()[:1] == ["with"]


def main():
    # With min_size=0 and no checkout, the pool never tries to reach a server.
    pool = ConnectionPool(min_size=0, max_size=1, num_workers=1, open=False)
    outside = Gate(about_to_get_a_lock)
    inside = Gate(lambda f, e: e == "call" and f.f_code.co_name == "_check_open")

    first = Worker(pool.open, outside)
    outside.expect()
    second = Worker(pool.open, inside)
    inside.expect()
    outside.opened.set()
    first.done(1)
    inside.opened.set()
    assert first.done(2) and second.done(2) and not first.error
    if isinstance(second.error, AssertionError):
        return "both threads ran the start-up code; the second hit AssertionError"
    assert not second.error and not pool.closed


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
