"""Hold a good lookup back until a failing one has finished. Nothing is contacted."""

import os
import sys
import tempfile
import threading

import pygeoip
from pygeoip import const


def damaged_database():
    """One tree node: low addresses resolve, high ones point past the end of the file."""
    country = const.COUNTRY_BEGIN + const.COUNTRY_CODES.index("SE")
    missing_node = 5000
    return country.to_bytes(3, "little") + missing_node.to_bytes(3, "little") + bytes(100)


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


def before_the_tree_walk(frame, event, arg):
    return event == "call" and frame.f_code.co_name == "_seek_country"


with tempfile.TemporaryDirectory() as folder:
    path = os.path.join(folder, "countries.dat")
    with open(path, "wb") as file:
        file.write(damaged_database())
    database = pygeoip.GeoIP(path, pygeoip.MMAP_CACHE)
    results = race(
        lambda: database.country_code_by_addr("127.0.0.1"),
        lambda: database.country_code_by_addr("203.0.113.1"),
        before_the_tree_walk,
    )
print(results)
sys.exit(0 if results[0] == "SE" and isinstance(results[1], ValueError) else 1)
