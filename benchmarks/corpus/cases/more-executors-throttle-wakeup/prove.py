"""Stop the throttle thread right after its stop-flag test and shut down in that gap.

Exit status: 1 = bug seen, 0 = not seen, 2 = the schedule could not be set up.
"""

import linecache
import os
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

from forcing import Gate, Worker
from more_executors.throttle import ThrottleExecutor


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
