"""Park one loader while it reads the JSON file and let a second thread load as well."""

import sys
import threading

import pycountry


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


def codes():
    return [currency.alpha_3 for currency in pycountry.currencies]


def reading_the_file(frame, event, arg):
    return event == "call" and frame.f_code.co_name == "load" and frame.f_back.f_code.co_name == "_load"


results = race(codes, codes, reading_the_file)
final = codes()
print("records:", len(final), "distinct:", len(set(final)))
sys.exit(0 if len(final) == len(set(final)) and results == [final, final] else 1)
