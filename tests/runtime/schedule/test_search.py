"""The scheduler by itself, in this process."""

import functools
import math
import threading
from dataclasses import replace

import pytest

from atomicity.core import real
from atomicity.schedule.plans import Pct, Plan
from atomicity.schedule.search import Search, shorten
from atomicity.schedule.trial import try_function
from programs import FIXTURES, load


@pytest.fixture
def small(runtime):
    return load(FIXTURES / "explore" / "small_bugs.py")


def runner(small, bug):
    return functools.partial(try_function, lambda: small.run(bug))


def test_aimed_schedules_find_each_bug_at_once_and_it_replays_twenty_times(small):
    for bug in small.BUGS:
        run = runner(small, bug)
        first = run(Plan())
        assert first.has_passed
        search = Search(run, first, Plan())
        failing = next(outcome for outcome in search.outcomes(12, math.inf) if outcome.has_failed)
        assert search.random == 0
        repeats = [run(Plan(failing.switches)) for _ in range(20)]
        assert {(again.failure, again.switches, again.missed) for again in repeats} == {
            (failing.failure, failing.switches, ())
        }


def test_a_random_schedule_is_repeatable_and_is_cut_down_to_one_switch(small):
    run = runner(small, small.OneUnguardedAmongMany)
    steps = run(Plan()).steps
    plans = (Plan(pct=Pct(seed, 3, steps, None)) for seed in range(500))
    plan, failing = next((plan, outcome) for plan in plans if (outcome := run(plan)).has_failed)
    assert run(plan).switches == failing.switches and len(failing.switches) > 1
    assert run(Plan(failing.switches)).failure == failing.failure
    assert len(shorten(run, failing, Plan(), math.inf).switches) == 1


def test_a_thread_that_is_slow_to_come_up_does_not_deschedule_its_starter(small, monkeypatch):
    run = runner(small, small.LostUpdate)
    usual, set_ident = run(Plan()), threading.Thread._set_ident
    monkeypatch.setattr(threading.Thread, "_set_ident", lambda thread: (real.sleep(0.2), set_ident(thread)))
    assert run(Plan()).backtracks == usual.backtracks


def test_a_predicted_line_is_tried_first(small):
    run = runner(small, small.OneUnguardedAmongMany)
    first = run(Plan())
    last = min(first.backtracks, key=lambda backtrack: backtrack.priority)
    backtracks = [backtrack._replace(priority=0) for backtrack in first.backtracks]
    tried = [
        next(
            Search(run, replace(first, backtracks=backtracks), Plan(), predicted=lines).outcomes(1, math.inf)
        ).switches[0]
        for lines in ((), last.lines[:1])
    ]
    line = f"small_bugs.py:{last.lines[0][1]}:"
    assert [switch.location.startswith(line) for switch in tried] == [False, True]
