"""Programs with no color of their own behave, and are judged, as they are without the mode."""

import functools
import re
import sys
import types
from pathlib import Path

import pytest

from atomicity.instrument.loader import Loaded, finder
from atomicity.modes import ModeRun
from atomicity_analyzer.hints import hints_for
from atomicity_rules.runs.judge import judge
from atomicity_rules.settings import Settings
from programs import FIXTURES, load, write

FILES = sorted((FIXTURES / "runs").glob("*.py"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_no_bug_is_hidden_and_no_alarm_added(figures, path):
    names = re.findall(r"^def (\w+_(?:bad|ok))\(", path.read_text(), re.MULTILINE)
    settings = Settings(root=path.parent, mode="colorama", colorama_patience=0.05)
    hints = functools.cache(lambda source: hints_for(Path(source), None))
    loaded, found = Loaded(path.stem, str(path), path.read_bytes(), None), {}
    for name in names:
        with ModeRun("colorama", settings.flat(), hints) as run:
            namespace = {"__name__": path.stem, "__file__": str(path)}
            exec(finder.code_for(loaded), namespace)
            namespace[name]()
        report = judge(run.trace(), settings)
        assert report.problems == []
        found[name] = [finding for finding in report.findings if finding.severity != "note"]
    assert {name for name in names if found[name]} == {name for name in names if name.endswith("_bad")}


TRAPS = FIXTURES / "instrument/traps.py"


@pytest.mark.parametrize("enforce", [True, False])
def test_the_rewriter_falls_into_none_of_the_traps(figures, monkeypatch, enforce):
    monkeypatch.setitem(sys.modules, "traps", types.ModuleType("traps"))
    plain = vars(sys.modules["traps"])
    exec(compile(TRAPS.read_bytes(), str(TRAPS), "exec"), plain)
    cases = [name for name in plain if name.startswith("case_")]
    expected = {name: repr(plain[name]()) for name in cases}
    with ModeRun("colorama", {"colorama.enforce": enforce}) as run:
        run.keep_on()
        module = load(TRAPS)
        actual = {name: repr(getattr(module, name)()) for name in cases}
    assert (actual, run.failures) == (expected, [])


COUNTER = """
        class Counter:
            def __init__(self):
                self.count = 0
            def bump(self):
                self.count += 1
"""


def test_a_loop_that_polls_an_inferred_color_lets_its_partner_in(program):
    outcome = program(
        COUNTER
        + """
        def play(counter, parity):
            for _ in range(20):
                while counter.count % 2 != parity:
                    pass
                counter.bump()
        def main():
            counter = Counter()
            together(lambda: play(counter, 0), lambda: play(counter, 1))
            return counter.count
    """
    )
    assert outcome.result == 40
    assert "color-held-in-loop" not in outcome.rules


def test_a_caller_that_blocks_outside_python_loses_an_inferred_color_quietly(program):
    outcome = program(
        COUNTER
        + """
        import socket
        def play(counter, line, serves):
            for _ in range(20):
                if not serves:
                    line.recv(1)
                counter.bump()
                line.send(b"x")
                if serves:
                    line.recv(1)
        def main():
            counter, (one, other) = Counter(), socket.socketpair()
            with one, other:
                together(lambda: play(counter, one, True), lambda: play(counter, other, False))
            return counter.count
    """
    )
    assert outcome.result == 40
    assert [finding.rule for finding in outcome.findings if "color-" in finding.rule] == []


def test_a_test_that_sleeps_between_two_calls_holds_nobody_up(program):
    source = """
        class Jobs:
            def __init__(self):
                self.done = 0
            def count(self):
                return self.done
            def finish(self):
                self.done += 1
            def more_than(self, count):
                return self.done > count
        def test_jobs(jobs):
            other = threading.Thread(target=list)
            other.start()
            before = jobs.count()
            inside = held()
            time.sleep(0.001)
            after = held()
            jobs.more_than(before)
            other.join()
            return inside, after
        def main():
            return test_jobs(Jobs())
    """
    assert program(source).result == (["Jobs.done"], [])
    assert program(source.replace("test_jobs", "poll_jobs")).result == (["Jobs.done"], ["Jobs.done"])


@pytest.mark.parametrize(("setup", "is_enforced"), [("pass", False), ("colorama.color(counter)", True)])
def test_past_the_limit_of_accesses_only_explicit_colors_go_on(program, setup, is_enforced):
    source = f"""{COUNTER}
        def work(counter):
            for _ in range(20):
                counter.bump()
            colorama.color_release()
            counter.bump()
            return held()
        def main():
            counter = Counter()
            {setup}
            return apart(lambda: work(counter))
    """
    assert bool(program(source, max_accesses=5).result[0]) is is_enforced


ENDINGS = """
    def branches(n):
        if n == 1:
            n += 1
        elif n == 2:
            n += 2

    def loops(n):
        for index in range(n):
            if index == 1:
                break
        else:
            while n:
                n -= 1

    def handles(n):
        try:
            with open(__file__):
                1 / n
        except ZeroDivisionError:
            pass
        finally:
            n = 0

    def matches(n):
        match n:
            case 1:
                return 1
            case 2:
                n = 0

    def yields(n):
        if n:
            yield n

    def main():
        for n in range(4):
            branches(n), loops(n), handles(n), matches(n), list(yields(n))
"""


def steps_of(main):
    """The steps from line to line, as a coverage tool sees them."""
    steps, last = set(), {}

    def trace(frame, event, argument):
        if frame.f_code.co_filename != main.__code__.co_filename:
            return None
        line = frame.f_lineno if event == "line" else event
        if event in ("line", "return") and last.get(frame) != line:
            steps.add((frame.f_code.co_name, last.get(frame), line))
            last[frame] = line
        return trace

    outer = sys.gettrace()
    sys.settrace(trace)
    try:
        main()
    finally:
        sys.settrace(outer)
    return steps


def test_the_exits_of_subroutines_add_no_line_and_no_branch(figures, tmp_path):
    path = write(tmp_path, {"endings.py": ENDINGS}) / "endings.py"
    plain = {"__file__": str(path)}
    exec(compile(path.read_text(), str(path), "exec"), plain)
    with ModeRun("colorama") as run:
        run.keep_on()
        assert steps_of(load(path).main) == steps_of(plain["main"])
