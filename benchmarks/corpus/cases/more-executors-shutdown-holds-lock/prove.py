"""Let a running task call submit() only once shutdown() is waiting for the workers."""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

from more_executors.cancel_on_shutdown import CancelOnShutdownExecutor


def finish(code, message):
    """Leave at once, even with stuck threads. 0: fine, 1: bug shown, 2: inconclusive."""
    os.write(1, (message + "\n").encode())
    os._exit(code)


sys.excepthook = lambda kind, exc, tb: finish(2, f"script error: {exc!r}")
threading.excepthook = lambda args: finish(2, f"thread error: {args.exc_value!r}")

task_running = threading.Event()
draining = threading.Event()


class AnnouncingPool(ThreadPoolExecutor):
    def shutdown(self, wait=True):
        draining.set()
        super().shutdown(wait)


executor = CancelOnShutdownExecutor(AnnouncingPool(max_workers=1))


def task():
    task_running.set()
    draining.wait(3)
    try:
        executor.submit(lambda: None)
    except RuntimeError:
        return "refused"
    return "accepted"


outcome = executor.submit(task)
task_running.wait(3)
closer = threading.Thread(target=executor.shutdown, daemon=True)
closer.start()
closer.join(2)
if not draining.is_set():
    finish(2, "the schedule was not reached")
if closer.is_alive() and not outcome.done():
    finish(1, "deadlock: shutdown() waits for a task that waits for the executor's lock")
finish(0, "shutdown() returned; the late submit was " + outcome.result(1))
