"""The oracle, over runs that are made up, so that no thread is needed."""

import dataclasses
import itertools
import threading

import pytest

from atomicity.schedule.plans import Outcome, Plan
from atomicity_harness.oracle.judging import Oracle
from atomicity_harness.oracle.outcomes import Observations
from atomicity_model.schedule import Failure


def observed(results, order=None):
    observations = Observations()
    for key in order or results:
        observations.task_began(key, key)
        if order:
            observations.task_ended(key)
    for key, result in results.items():
        if isinstance(result, Exception):
            observations.raised(key, key, result)
        else:
            observations.returned(key, key, result)
    return observations.finish()


def verdict(serially, interleaved, is_strict=False):
    """`serially` gives the first and the second task's results, and `interleaved` those of A and B."""

    def run(plan):
        if not plan.serial:
            return Outcome(observed=observed(dict(zip("AB", interleaved(), strict=True))))
        results = serially(plan.serial)
        if results is None:
            return Outcome(Failure("hang", ""))
        return Outcome(observed=observed(dict(zip(plan.serial, results, strict=True)), plan.serial))

    return Oracle(run, is_strict).run(Plan()).failure


@pytest.mark.parametrize("results", [(1, 2), (2, 1)])
def test_the_outcome_of_either_order_passes(results):
    assert verdict(lambda order: (1, 2), lambda: results) is None


def test_an_outcome_of_neither_fails_with_all_three_side_by_side():
    assert verdict(lambda order: (1, 2), lambda: (1, 1)).details == (
        "A, then B: A returns 1; B returns 2",
        "B, then A: A returns 2; B returns 1",
        "interleaved: A returns 1; B returns 1",
    )


def test_noise_hides_only_its_own_part_of_a_result():
    tick = itertools.count()

    def stamped(*numbers):
        return [{"at": next(tick), "number": number, "ids": {next(tick): 0}} for number in numbers]

    assert verdict(lambda order: stamped(1, 2), lambda: stamped(2, 1)) is None
    assert verdict(lambda order: stamped(1, 2), lambda: stamped(1, 1)) is not None
    assert verdict(lambda order: stamped(1, 2), lambda: [KeyError(), *stamped(1)]).mark == "A raises KeyError"


def test_an_address_is_no_difference():
    assert verdict(lambda order: ("at 0x7f0000000010",) * 2, lambda: ("at 0x7f0000000050",) * 2) is None


@dataclasses.dataclass
class Price:
    amount: int = 1


class Parsed:
    def __init__(self):
        self.tree, self.options = ("field", 1), {}

    def search(self):
        return self._compiled()

    def _compiled(self):
        self._code = 1


class Registry(Parsed):
    def register(self, name):
        self.last = name


@pytest.mark.parametrize(
    ("make", "matters"),
    [(Price, False), (Parsed, False), (lambda: [1], False), (list, True), (Registry, True), (object, True),
     (threading.Lock, True)],
)  # fmt: skip
def test_two_objects_for_one_matter_unless_they_are_a_value_computed_twice(make, matters):
    one, two = make(), make()
    assert (verdict(lambda order: (one, one), lambda: (one, two)) is not None) == matters


def test_a_tests_own_tasks_get_no_verdict_if_an_order_cannot_be_run():
    def serially(order):
        return (1, 2) if order == ("A", "B") else None

    assert verdict(serially, lambda: (1, 1), is_strict=True) is None
    assert verdict(serially, lambda: (1, 1), is_strict=False) is not None
