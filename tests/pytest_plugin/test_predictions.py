"""Predictions that need real imports or the static pass, and so a process of their own."""

import sys

import pytest

from programs import run_pytest, write

PACKAGE = {
    "shapes/__init__.py": "from .circle import Circle\nfrom shapes import square\n",
    "shapes/circle.py": "class Circle: ...\n",
    "shapes/square.py": "",
    "shapes/extra.py": "",
}
IMPORTING = """
    import contextlib, importlib, threading
    from concurrent.futures import ThreadPoolExecutor
    {preamble}

    guard = {guard}

    def by_statement():
        with guard:
            import shapes.circle

    def by_name():
        with guard:
            importlib.import_module("shapes.{second}")

    def test_first_use():
        with ThreadPoolExecutor(2) as pool:
            jobs = [pool.submit(by_statement)]
            while not jobs[0]._state == "FINISHED":  # waits without ordering the two
                pass
            jobs.append(pool.submit(by_name))
        assert [job.result() for job in jobs] == [None, None]
"""


@pytest.mark.parametrize(
    ("changes", "rules"),
    [
        ({}, ["lock-order"] if sys.version_info < (3, 15) else []),
        ({"guard": "threading.Lock()"}, []),
        ({"preamble": "import shapes"}, []),
        ({"second": "circle"}, []),
        ({"second": "extra"}, []),
    ],
    ids=["two parts", "under a lock", "imported before", "the same part", "a part that it does not import"],
)
def test_first_imports_from_a_package(tmp_path, changes, rules):
    holes = {"preamble": "", "guard": "contextlib.nullcontext()", "second": "square", **changes}
    finished = run_pytest(
        write(tmp_path, {**PACKAGE, "test_it.py": IMPORTING.format(**holes)}), "--atomicity=detect"
    )
    assert ("1 passed" in finished.output, finished.rules) == (True, rules)


TICKER = """
    import threading

    class Ticker:
        def __init__(self):
            self.lock, self.done, self.ticks = threading.Lock(), threading.Event(), 0
            self.thread = threading.Thread(target=self.run)
            self.thread.start()

        def run(self):
            while not self.done.wait(60):
                {tick}

        def stop(self):
            with self.lock:
                self.done.set()
                self.thread.join()
"""


@pytest.mark.parametrize(
    ("tick", "expected"),
    [
        ("with self.lock: self.ticks += 1", ("warning", ["static", "predicted"])),
        ("print()", ("note", ["predicted"])),
    ],
)
def test_a_join_under_a_lock_that_the_thread_did_not_reach_in_this_run(tmp_path, tick, expected):
    test = "from ticker import Ticker\n\ndef test_stop():\n    Ticker().stop()\n"
    write(tmp_path, {"ticker.py": TICKER.format(tick=tick), "test_it.py": test})
    [finding] = run_pytest(tmp_path, "--atomicity=detect").report["findings"]
    assert (finding["rule"], finding["severity"], finding["evidence"]) == ("wait-holding-lock", *expected)
