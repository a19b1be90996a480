"""Park one parse between iter() and next() on the memo while another parse starts."""

import sys
import threading

import pyparsing as pp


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

    def run(slot, func):
        if slot == 0:
            sys.setprofile(hook)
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


pp.ParserElement.enable_packrat(cache_size_limit=2)


def parser_for(text):
    grammar = pp.Word(pp.alphas) + "=" + pp.Word(pp.nums)
    return lambda: grammar.parse_string(text).as_list()


def picking_the_oldest_key(frame, event, arg):
    return event == "c_call" and arg is next and frame.f_code.co_name == "set_"


results = race(parser_for("width=80"), parser_for("height=24"), picking_the_oldest_key)
print(results)
sys.exit(0 if results == [["width", "=", "80"], ["height", "=", "24"]] else 1)
