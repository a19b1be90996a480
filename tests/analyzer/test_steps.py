from types import SimpleNamespace

import pytest

from atomicity_analyzer.steps import Region


def step(lock, withs):
    site = SimpleNamespace(event=SimpleNamespace(context=SimpleNamespace(withs=withs)))
    return SimpleNamespace(
        chain=(site,), holds={object(): lock}, locks={lock}, is_sampled=False, is_observed=True
    )


@pytest.mark.parametrize(
    ("first", "last", "kept"),
    [
        (step("a", (0,)), step("b", (0,)), {"b"}),  # the check of this run of the `with` was sampled out
        (step("a", (0,)), step("b", (5,)), set()),
        (step("a", (0,)), step("a", (0,)), set()),  # a wait on a condition gave the lock up
    ],
)
def test_one_with_under_two_locks_is_two_runs_of_it_and_no_split_region(first, last, kept):
    assert Region(first, last, SimpleNamespace(depth=0)).locks == kept
