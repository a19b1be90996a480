"""Hold Live.start just before it lists the tasks, until update() begins its redraw."""

import io
import os
import sys
import threading

from rich.console import Console
from rich.progress import Progress


def finish(code, message):
    """Leave at once, even with stuck threads. 0: fine, 1: bug shown, 2: inconclusive."""
    os.write(1, (message + "\n").encode())
    os._exit(code)


sys.excepthook = lambda kind, exc, tb: finish(2, f"script error: {exc!r}")
threading.excepthook = lambda args: finish(2, f"thread error: {args.exc_value!r}")

os.environ["TERM"] = "xterm"
progress = Progress(
    "{task.description}",
    console=Console(file=io.StringIO(), force_terminal=True, width=60),
    auto_refresh=False,
    redirect_stdout=False,
    redirect_stderr=False,
)
task = progress.add_task("copy", total=2)
display_has_lock = threading.Event()
worker_redraws = threading.Event()


def trace_display(frame, event, arg):
    if frame.f_code.co_name == "tasks" and not display_has_lock.is_set():
        display_has_lock.set()
        worker_redraws.wait(3)


def trace_worker(frame, event, arg):
    if frame.f_code.co_name == "refresh":
        worker_redraws.set()


def display():
    sys.settrace(trace_display)
    progress.start()
    progress.stop()


def work():
    display_has_lock.wait(3)
    sys.settrace(trace_worker)
    progress.update(task, advance=1, refresh=True)


threads = [threading.Thread(target=job, daemon=True) for job in (display, work)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join(2)
if not (display_has_lock.is_set() and worker_redraws.is_set()):
    finish(2, "the schedule was not reached")
if all(thread.is_alive() for thread in threads):
    finish(1, "deadlock: start() and update() each wait for the other's lock")
finish(0, "both threads finished")
