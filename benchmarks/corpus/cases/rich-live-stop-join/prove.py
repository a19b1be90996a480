"""Hold the refresh thread between its timer and the lock, until stop() owns the lock."""

import io
import linecache
import os
import sys
import threading

from rich.console import Console
from rich.live import Live


def finish(code, message):
    """Leave at once, even with stuck threads. 0: fine, 1: bug shown, 2: inconclusive."""
    os.write(1, (message + "\n").encode())
    os._exit(code)


sys.excepthook = lambda kind, exc, tb: finish(2, f"script error: {exc!r}")
threading.excepthook = lambda args: finish(2, f"thread error: {args.exc_value!r}")

timer_ran_out = threading.Event()
stop_has_lock = threading.Event()


def refresher_lines(frame, event, arg):
    source = linecache.getline(frame.f_code.co_filename, frame.f_lineno)
    if event == "line" and "_lock" in source and not timer_ran_out.is_set():
        timer_ran_out.set()
        stop_has_lock.wait(3)
    return refresher_lines


def trace(frame, event, arg):
    if type(frame.f_locals.get("self")).__name__ == "_RefreshThread":
        if frame.f_code.co_name == "run":
            return refresher_lines
        if frame.f_code.co_name == "stop":
            stop_has_lock.set()


os.environ["TERM"] = "xterm"
live = Live(
    console=Console(file=io.StringIO(), force_terminal=True, width=40),
    refresh_per_second=100,
    redirect_stdout=False,
    redirect_stderr=False,
)


def show():
    with live:
        live.update("finished")
        timer_ran_out.wait(3)


threading.settrace(trace)
thread = threading.Thread(target=show, daemon=True)
thread.start()
thread.join(3)
if not (timer_ran_out.is_set() and stop_has_lock.is_set()):
    finish(2, "the schedule was not reached")
if thread.is_alive():
    finish(1, "deadlock: stop() joins a thread that waits for the lock stop() holds")
finish(0, "stop() returned")
