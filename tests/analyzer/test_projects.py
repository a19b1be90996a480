"""What takes several files to see, what settings say, and that none of the checked code runs."""

import sys

import pytest

from linting import checker_for, lint, warnings, write

COUNTER = """\
    class Counter:
        def __init__(self):
            self.value = 0
        def add(self):
            self.value += 1
    """


@pytest.mark.parametrize(
    "spelling",
    [
        "from .counter import Counter",
        "from app.counter import Counter",
        "from . import counter; Counter = counter.Counter",
        "import app.counter as c; Counter = c.Counter",
        "from app import Tally as Counter",
        "from .counter import *",
    ],
)
def test_an_object_reaches_threads_in_another_module(tmp_path, spelling):
    user = f"""\
        from concurrent.futures import ThreadPoolExecutor
        {spelling}
        def main():
            tally = Counter()
            with ThreadPoolExecutor() as pool:
                for _ in range(9):
                    pool.submit(tally.add)
        """
    files = {"app/__init__.py": "from .counter import Counter as Tally", "app/counter.py": COUNTER}
    report = lint(tmp_path, files | {"app/user.py": user})

    assert warnings(report) == [("lost-update", "app/counter.py", 5)]
    assert report.findings[0].notes == (
        "shared: add() runs in jobs of an executor (app/user.py:7)",
        "one role: jobs of an executor submitted at app/user.py:7, in add()",
        "the other: jobs of an executor submitted at app/user.py:7, in add()",
    )


def test_without_evidence_of_sharing_there_is_no_finding(tmp_path):
    assert lint(tmp_path, {"counter.py": COUNTER}).findings == []


@pytest.mark.parametrize("name", ["counter", "counter.Counter", "*.Counter.value"])
def test_a_setting_is_evidence(tmp_path, name):
    report = lint(tmp_path, {"counter.py": COUNTER}, shared=(name,))

    assert warnings(report) == [("lost-update", "counter.py", 5)]
    assert report.findings[0].notes[0] == f"shared: the `shared` setting has `{name}`"


def test_a_setting_rules_threads_out(tmp_path):
    files = {"counter.py": COUNTER + "TOTAL = Counter()\n"}

    assert warnings(lint(tmp_path, files)) == [("lost-update", "counter.py", 5)]
    assert warnings(lint(tmp_path, files, single_threaded=("counter",))) == []


def test_locks_are_ordered_across_modules(tmp_path):
    one = """\
        import threading, two
        lock = threading.Lock()
        def outer():
            with lock:
                two.inner()
        def inner():
            with lock:
                pass
        """
    report = lint(tmp_path, {"one.py": one, "two.py": one.replace("two", "one")})

    assert [(rule, line) for rule, _, line in warnings(report)] == [("lock-order", 5)]
    assert {wait.place.path for wait in report.findings[0].cycle} == {"one.py", "two.py"}


def test_a_lock_is_inherited_through_super_from_another_module(tmp_path):
    base = """\
        from threading import Lock as Mutex
        class Base:
            def __init__(self):
                self._guard = Mutex()
            def close(self):
                with self._guard:
                    pass
        """
    child = """\
        from base import Base
        class Child(Base):
            def close(self):
                with self._guard:
                    super().close()
        """

    assert warnings(lint(tmp_path, {"base.py": base, "child.py": child})) == [
        ("self-deadlock", "child.py", 5)
    ]


@pytest.mark.parametrize(
    ("factory", "expected"), [("Lock", [("self-deadlock", "user.py", 8)]), ("RLock", [])]
)
def test_unchecked_code_is_read_for_lock_types_and_never_run(tmp_path, monkeypatch, factory, expected):
    trap = f"open({str(tmp_path / 'ran')!r}, 'w').close()\n"
    package = f"vendored_{factory.lower()}"
    library = (
        f"import threading\nclass Base:\n    def __init__(self):\n        self.m = threading.{factory}()\n"
    )
    write(tmp_path, {f"{package}/__init__.py": trap, f"{package}/base.py": library + trap})
    monkeypatch.syspath_prepend(tmp_path)
    user = (
        f"from {package}.base import Base\n"
        "class User(Base):\n"
        "    def inner(self):\n"
        "        with self.m:\n"
        "            pass\n"
        "    def outer(self):\n"
        "        with self.m:\n"
        "            self.inner()\n"
    )

    assert warnings(lint(tmp_path, {"user.py": user + trap})) == expected
    assert not (tmp_path / "ran").exists()
    assert not {"user", package} & set(sys.modules)


def test_a_name_like_a_lock_is_not_one(tmp_path):
    text = """\
        class Lock:
            def __enter__(self): pass
            def __exit__(self, *error): pass
        lock = Lock()
        def nested():
            with lock:
                with lock:
                    pass
        """

    assert warnings(lint(tmp_path, {"module.py": text})) == []


def ordering(first, second):
    return f"""\
        import threading
        class Pair:
            def __init__(self, size, mode):
                self.a, self.b, self.gate = threading.Lock(), threading.Lock(), threading.Lock()
                self.size, self.mode, self.level = size, mode, 0
            def change(self):
                self.level = 9
            def forward(self):
                if {first}:
                    with self.a, self.b:
                        pass
            def backward(self):
                if {second}:
                    with self.b, self.a:
                        pass
        """


@pytest.mark.parametrize(
    ("first", "second", "can_meet"),
    [
        ("self.size > 10", "self.size < 5", False),
        ("self.size > 10", "self.size < 50", True),
        ("self.mode == 'r'", "self.mode == 'w'", False),
        ("self.mode != 'r'", "self.mode != 'w'", True),
        ("self.mode is None", "self.mode", False),
        ("self.size > 1 and self.mode", "not self.mode or self.size <= 0", False),
        # This one changes after construction, so each thread may see another value.
        ("self.level > 5", "self.level < 5", True),
        ("ask()", "not ask()", True),
    ],
)
def test_guards_that_cannot_hold_together_discard_a_report(tmp_path, first, second, can_meet):
    report = lint(tmp_path, {"pair.py": ordering(first, second)})

    assert [rule for rule, _, _ in warnings(report)] == ["lock-order"] * can_meet


def test_a_cycle_under_a_common_outer_lock_is_none(tmp_path):
    text = ordering("True", "True").replace("with self.", "with self.gate, self.")

    assert warnings(lint(tmp_path, {"pair.py": text})) == []


@pytest.mark.parametrize(("argument", "deadlocks"), [("", True), ("True", True), ("False", False)])
def test_an_argument_can_rule_a_path_out(tmp_path, argument, deadlocks):
    text = f"""\
        import threading
        lock = threading.Lock()
        def flush(locking=True):
            if locking:
                with lock:
                    pass
        def close():
            with lock:
                flush({argument})
        """

    assert warnings(lint(tmp_path, {"module.py": text})) == [("self-deadlock", "module.py", 9)] * deadlocks


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("class Counter:", "class Counter:  # atomicity: {}"),
        ("add(self):", "add(self):  # atomicity: {}"),
        ("value = 0", "value = 0  # atomicity: {}"),
        ("class Counter:", "# atomicity: {}\n\n    class Counter:"),
    ],
    ids=["class", "function", "variable", "module"],
)
def test_a_comment_says_whether_threads_share(tmp_path, old, new):
    shared = COUNTER.replace(old, new.format("shared"))
    alone = COUNTER.replace(old, new.format("single-threaded")) + "TOTAL = Counter()\n"

    assert [rule for rule, _, _ in warnings(lint(tmp_path, {"counter.py": shared}))] == ["lost-update"]
    assert warnings(lint(tmp_path, {"counter.py": alone})) == []


COUNTING = "count = 0\ndef add():\n    global count\n    count += 1\n"


@pytest.mark.parametrize(
    "path", ["tests/helpers.py", "examples/tally.py", "app/test_tally.py", "conftest.py"]
)
def test_tests_and_examples_get_notes_unless_asked(tmp_path, path):
    assert [finding.severity for finding in lint(tmp_path, {path: COUNTING}).findings] == ["note"]
    assert warnings(lint(tmp_path, {path: COUNTING}, warn_in_tests=True)) == [("lost-update", path, 4)]


def test_a_folder_above_the_project_makes_no_test_of_it(tmp_path):
    assert warnings(lint(tmp_path / "tests", {"tally.py": COUNTING})) == [("lost-update", "tally.py", 4)]


@pytest.mark.parametrize(
    ("threads", "expected"), [("", []), ("for _ in 'ab': ", [("lost-update", "app.py", 3)])]
)
def test_a_test_shows_sharing_only_with_several_threads(tmp_path, threads, expected):
    files = {
        "app.py": "class Tally:\n    def add(self):\n        self.count += 1\n",
        "test_app.py": f"""
            import threading, app
            def test_add():
                tally = app.Tally()
                {threads}threading.Thread(target=tally.add).start()
                tally.add()
            """,
    }

    assert warnings(lint(tmp_path, files)) == expected


OUTSIDE = """
    import collections, threading
    from concurrent.futures import ThreadPoolExecutor
    class Worker(threading.Thread): pass
    class Pool(ThreadPoolExecutor): pass
    class Table(collections.OrderedDict): pass
    table_lock = threading.Lock()
    """
ADD = "class Tally:\n    def add(self, *_):\n        self.count += 1\ndef go():\n    tally = Tally()\n    "


@pytest.mark.parametrize(
    ("source", "rule"),
    [
        (ADD + "for _ in 'ab': outside.Worker(target=tally.add).start()", "lost-update"),
        (ADD + "outside.Pool().map(tally.add, 'ab')", "lost-update"),
        ("def twice():\n    with outside.table_lock, outside.table_lock: pass", "self-deadlock"),
        (
            "table = outside.Table()\ndef trim(): table.popitem()\ndef show(): return [key for key in table]",
            "mutation-during-iteration",
        ),
    ],
    ids=["thread", "executor", "lock", "container"],
)
def test_astroid_reads_what_is_not_being_checked(tmp_path, source, rule):
    _, path = write(
        tmp_path, {"outside_of_it.py": OUTSIDE, "app.py": f"import outside_of_it as outside\n{source}\n"}
    )

    assert [found for found, _, _ in warnings(checker_for(tmp_path).check([path]))] == [rule]
