"""Blocks, loops, decorated functions, calls of two tests, and a third call."""

from programs import write
from pytest_plugin.exploring.support import run_pytest

CODE = """
    import contextlib, functools, threading

    _level, _plugins = "info", {"a": 1}

    @contextlib.contextmanager
    def level(new):
        global _level
        old, _level = _level, new
        try:
            yield
        finally:
            _level = old

    def current_level():
        return _level

    def register(name):
        _plugins[name] = 1

    class Bag:  # atomicity: shared
        def __init__(self):
            self._items = {"a": 1, "b": 2}

        def __iter__(self):
            for key in self._items:
                yield key

        def __setitem__(self, key, value):
            self._items[key] = value

    def listing():
        return [name for name in _plugins]

    def counted(function):
        calls = 0

        @functools.wraps(function)
        def counting():
            nonlocal calls
            calls += 1
            return calls
        return counting

    class Spares:
        "It is not 100% thread-safe."

        def __init__(self):
            self._lock, self._free = threading.Lock(), [1, 2]

        def take(self):
            if len(self._free) > 0:
                return self._free.pop()
"""
TESTS = """
    import kinds

    @kinds.counted
    def visit():
        pass

    def test_block():
        with kinds.level("debug"):
            assert kinds.current_level() == "debug"

    def test_loop():
        bag = kinds.Bag()
        assert all([key for key in bag]) and [key for key in bag]
        for key in bag:
            assert key
        bag["c"] = 3

    def test_register():
        kinds.register("b")

    def test_listing():
        assert "a" in kinds.listing()

    def test_decorated():
        assert visit() == 1

    def test_spares():
        assert kinds.Spares().take() == 2
"""


def test_each_kind_of_call_is_paired(tmp_path):
    write(tmp_path, {"kinds.py": CODE, "test_it.py": TESTS})
    finished = run_pytest(
        tmp_path, "--atomicity-audit", "--atomicity-config=audit.seconds=600", plugins=["without_repairs"]
    )
    findings = {finding["function"].rpartition(".")[2]: finding for finding in finished.report["findings"]}
    assert {name: finding["severity"] for name, finding in findings.items()} == {
        "level": "error",
        "__iter__": "error",
        "listing": "error",
        "counting": "error",
        "take": "note",
    }, finished.output
    assert "C is the same call, in another thread" in findings["take"]["notes"]
    assert "Spares says that it is not thread-safe" in findings["take"]["notes"]
    assert "6 passed" in finished.output
