"""Park the thread that builds the default lexer just before it fills the tables."""

import sys
import threading

import sqlparse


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


def shout():
    return sqlparse.format("select x from t1", keyword_case="upper")


def before_tables_are_filled(frame, event, arg):
    return event == "call" and frame.f_code.co_name == "default_initialization"


results = race(shout, shout, before_tables_are_filled)
print(results)
sys.exit(0 if results == ["SELECT x FROM t1"] * 2 else 1)
