"""Park ls() in the first turn of its loop while another thread creates a file."""

import sys
import threading

import fsspec


def race(first, second, stop_here, grace=2.0):
    """Park first() where stop_here says, run second(), then let first() go on.

    If second() is still blocked after `grace` seconds (a lock now keeps it
    out), first() is released anyway. Returns both results; an exception
    counts as a result.
    """
    parked, resume = threading.Event(), threading.Event()
    results = ["never finished", "never finished"]

    def hook(frame, event, arg):
        if not parked.is_set() and stop_here(frame, event, arg):
            parked.set()
            resume.wait(8)
        return hook

    def run(slot, func):
        if slot == 0:
            sys.settrace(hook)
        try:
            results[slot] = func()
        except Exception as exc:
            results[slot] = exc

    one = threading.Thread(target=run, args=(0, first), daemon=True)
    two = threading.Thread(target=run, args=(1, second), daemon=True)
    one.start()
    if not parked.wait(3):
        print("inconclusive: the pause point was not reached", results)
        sys.exit(2)
    two.start()
    two.join(grace)
    resume.set()
    one.join(2)
    two.join(2)
    return results


fs = fsspec.filesystem("memory")
fs.pipe_file("/job/in/a", b"1")
fs.pipe_file("/job/in/b", b"2")


def inside_the_loop(frame, event, arg):
    return event == "line" and frame.f_code.co_name == "ls" and "p2" in frame.f_locals


results = race(
    lambda: fs.ls("/job/in", detail=False),
    lambda: fs.pipe_file("/job/out/c", b"3"),
    inside_the_loop,
)
print(results)
sys.exit(0 if results == [["/job/in/a", "/job/in/b"], None] else 1)
