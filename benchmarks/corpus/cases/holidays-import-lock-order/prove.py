"""Park one thread between its country's import lock and the parent package's."""

import datetime
import sys
import threading

import holidays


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
    one.join(4)
    two.join(4)
    return results


def new_year_in(code):
    return lambda: datetime.date(2020, 1, 1) in holidays.country_holidays(code, years=2020)


def about_to_import_the_parent(frame, event, arg):
    if event == "call" and frame.f_code.co_name == "_find_and_load":
        if frame.f_locals["name"] == "holidays.countries":
            sys.settrace(None)  # the imports that follow need no tracing
            return True
    return False


results = race(new_year_in("AT"), new_year_in("BE"), about_to_import_the_parent, grace=1.0)
print(results)
sys.exit(0 if results == [True, True] else 1)
