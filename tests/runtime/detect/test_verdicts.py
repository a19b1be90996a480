"""The three answers of the judge in a run, what limits them, and how a finding is worded."""

import sys

import pytest

from programs import observe, run_pytest, write

PREAMBLE = """
import array, contextlib, contextvars, functools, queue, sqlite3, threading
from unittest import mock
from schedules import Gate, apart, together, twice

class Box:
    def __init__(self):
        self.n, self.m, self.ready, self.note, self.made, self.lock = 0, 0, False, "", None, threading.Lock()
"""


@pytest.fixture
def shown(runtime, tmp_path):
    def run(program):
        lines = (line.removeprefix(" " * 8) for line in program.splitlines())
        path = write(tmp_path, {"program.py": PREAMBLE + "\n".join(lines)}) / "program.py"
        return [finding for finding in observe(path).findings if finding.severity != "note"]

    return run


def verdicts(findings):
    return [(finding.rule, finding.severity) for finding in findings]


@pytest.mark.parametrize(
    ("value", "use", "severities"),
    [
        ("[]", ".append(1)", ["error"]),
        ("threading.Lock()", "", ["error"]),
        ("Shelf()", "", ["warning"]),
        ("Label()", "", []),
        ("'a b'.split()", "", []),
    ],
    ids=["contents are lost", "two locks", "it could change", "nothing can change", "a complete list"],
)
def test_an_entry_that_is_filled_twice(shown, value, use, severities):
    findings = shown(f"""
        class Shelf:
            def __init__(self):
                self.boxes = {{}}
        class Label:
            def __init__(self):
                self.wording = "fragile"
        def main():
            table = {{}}
            def fill(key="k"):
                if key not in table:
                    table[key] = {value}
                table[key]{use}
            twice(fill)
    """)
    assert [finding.severity for finding in findings] == severities


@pytest.mark.parametrize(
    ("second", "expected"),
    [("str(box.note)\n                box.n += 1", ["lost-update"]), ("if box.note: box.n += 1", [])],
    ids=["independent", "dependent"],
)
def test_a_read_orders_only_what_depends_on_it(shown, second, expected):
    findings = shown(f"""
        def main():
            box = Box()
            def first():
                box.n += 1
                box.note = "done"
            def second():
                {second}
            apart(first, second)
    """)
    assert {finding.rule for finding in findings} == set(expected)


@pytest.mark.parametrize(
    ("take", "severity"),
    [
        ("fcntl.flock(file, fcntl.LOCK_EX)", "warning"),
        ("sqlite3.connect(':memory:').execute('BEGIN IMMEDIATE')", "warning"),
        ("file.seek(0)", "error"),
    ],
)
def test_exclusion_that_a_run_cannot_see_leaves_it_undecided(shown, take, severity):
    pytest.importorskip("fcntl")
    findings = shown(f"""
        import fcntl
        @contextlib.contextmanager
        def alone():
            with open(__file__) as file:
                {take}
                yield
        def main():
            box = Box()
            def bump():
                with alone():
                    box.n += 1
            twice(bump)
    """)
    assert verdicts(findings) == [("lost-update", severity)]


def test_a_mock_that_was_entered_before_the_second_task_began_counts_as_a_lock(shown):
    findings = shown("""
        def main():
            box, guard, done = Box(), mock.MagicMock(), Gate()
            def leave():
                done.wait()
                with guard:
                    box.n -= 1
            worker = threading.Thread(target=leave)
            with guard:
                worker.start()
                box.n += 1
            done.open()
            worker.join()
    """)
    assert findings == []


@pytest.mark.parametrize(("storage", "rules"), [("own.get()", []), ("common", ["lost-update"])])
def test_a_proxy_is_not_its_storage(shown, storage, rules):
    findings = shown(f"""
        own, common = contextvars.ContextVar("own"), {{"steps": 0}}
        class Proxy:
            def __getattr__(self, name):
                return {storage}[name]
            def __setattr__(self, name, value):
                {storage}[name] = value
        def main():
            proxy = Proxy()
            def step():
                own.set({{"steps": 0}})
                proxy.steps = proxy.steps + 1
            twice(step)
    """)
    assert [finding.rule for finding in findings] == rules


@pytest.mark.parametrize(("other", "names"), [(0, ["cells"]), (1, [])])
def test_an_element_of_an_array_is_a_variable(shown, other, names):
    findings = shown(f"""
        def main():
            cells = array.array("i", [0, 0])
            def bump(index):
                cells[index] += 1
            apart(lambda: bump(0), lambda: bump({other}))
            assert sum(cells) == 2 and cells[-1:].tolist() == [{other}]
    """)
    assert [finding.variable for finding in findings] == names


@pytest.mark.skipif(sys.version_info < (3, 12), reason="a cached property holds a lock of its own")
def test_a_cached_property_stores_its_result(shown):
    findings = shown("""
        class Depot:
            @functools.cached_property
            def inbox(self):
                return queue.Queue()
        def main():
            depot = Depot()
            twice(lambda: depot.inbox)
    """)
    assert [(finding.variable, finding.severity) for finding in findings] == [("Depot.inbox", "error")]


@pytest.mark.parametrize(("other", "names"), [("a", ["inbox"]), ("b", [])])
def test_two_calls_miss_one_entry_of_an_lru_cache(shown, other, names):
    findings = shown(f"""
        both = threading.Barrier(2)
        @functools.lru_cache
        def inbox(name):
            both.wait(20)
            return queue.Queue()
        def main():
            together(lambda: inbox("a"), lambda: inbox("{other}"))
    """)
    assert [finding.variable for finding in findings] == names


def test_a_class_pattern_reads_attributes(shown):
    findings = shown("""
        def main():
            box = Box()
            def claim():
                match box:
                    case Box(made=None):
                        box.made = threading.Lock()
            twice(claim)
    """)
    assert verdicts(findings) == [("check-then-act", "error")]


def test_a_flag_that_vouches_for_another_variable(shown):
    findings = shown("""
        def main():
            box = Box()
            box.made = "text"
            def use():
                if not box.ready:
                    return box.made.upper()
            def close():
                box.ready = True
                box.made = None
            apart(use, close)
    """)
    assert verdicts(findings) == [("check-then-act", "warning")]


def test_a_write_that_an_older_check_overrules(shown):
    findings = shown("""
        def main():
            box = Box()
            box.note = "running"
            def finish():
                if box.note == "running":
                    box.note = "done"
            def cancel():
                box.note = "cancelled"
            apart(finish, cancel)
    """)
    assert verdicts(findings) == [("check-then-act", "warning")]


def test_an_unlocked_reset_is_one_finding(shown):
    [finding] = shown("""
        def main():
            box = Box()
            def record():
                with box.lock:
                    box.n += 3
                    box.m += 1
            def mean():
                with box.lock:
                    return box.n / box.m
            def reset():
                box.n = 0
                box.m = 0
            apart(record, mean, reset)
    """)
    assert (finding.rule, finding.function) == ("unguarded-access", "main.reset")
    assert f"over lines {finding.line}-{finding.line + 1}" in finding.fix.message


def test_advice_covers_the_read_back(shown):
    [finding] = shown("""
        def main():
            box = Box()
            def draw():
                box.n += 1
                return box.n
            twice(draw)
    """)
    assert finding.region == (finding.line, finding.line + 1)
    assert "`Box.n`" in finding.message


def test_a_conflict_is_never_shown_as_two_reads(shown):
    [finding] = shown("""
        def main():
            box = Box()
            def make():
                if box.made is None:
                    box.made = threading.Lock()
            twice(make)
    """)
    assert sorted(stack.title.split()[-1] for stack in finding.stacks) == ["reads", "writes"]


@pytest.mark.parametrize(("keyword", "rules"), [("else", ["lock-leak"]), ("finally", [])])
def test_a_permit_that_a_failed_task_never_gives_back(shown, keyword, rules):
    findings = shown(f"""
        from concurrent.futures import ThreadPoolExecutor
        seats = threading.BoundedSemaphore(2)
        def work():
            try:
                1 / 0
            except KeyError:
                pass
            {keyword}:
                seats.release()
        def main():
            seats.acquire(), seats.acquire()
            with ThreadPoolExecutor(1) as pool:
                pool.submit(work)
    """)
    assert [finding.rule for finding in findings] == rules


def test_a_race_inside_the_helpers_of_tests_is_a_warning(tmp_path):
    test = """
        from concurrent.futures import ThreadPoolExecutor
        import library

        def test_calls():
            calls = [0]
            def spy():
                calls[0] += 1
            with ThreadPoolExecutor(2) as pool:
                pool.submit(library.call, spy), pool.submit(library.call, spy)
    """
    write(tmp_path, {"library.py": "def call(function):\n    function()\n", "test_it.py": test})
    finished = run_pytest(tmp_path, "--atomicity=detect")
    assert (finished.status, [finding["severity"] for finding in finished.findings]) == (0, ["warning"])
