"""How much was explored: as statistics that merge across workers, and as lines for the terminal."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from atomicity_harness.exploration import Conclusion, Exploration
from atomicity_report.formats.view import count

_MOST_LISTED = 20


def of_search(
    test: str, exploration: Exploration, conclusion: Conclusion, lost: str, began: float
) -> dict[str, Any]:
    search = exploration.search
    entry = {
        "result": conclusion.result,
        "cause": conclusion.cause,
        "schedules": 1 + search.aimed + search.random,
        "aimed": search.aimed,
        "random": search.random,
        "exhausted": search.is_exhausted,
        "unforked": lost,
    }
    if exploration.failed_at:
        entry["seconds_to_failure"] = round(exploration.failed_at - began, 5)
    notices = [f"inconclusive: {test}: {conclusion.cause}"] if conclusion.result == "inconclusive" else []
    return {"explore": {"tests": {test: entry}}, "notices": notices}


def verdict(conclusion: Conclusion, exploration: Exploration) -> str:
    """For the report of a test that has failed."""
    if conclusion.result == "fails anyway":
        tried = count(1 + exploration.search.aimed + exploration.search.random, "schedule")
        return f"It fails under every schedule that was tried ({tried}), so no race is blamed."
    if conclusion.result == "witnessed":
        return "It fails under a controlled schedule, the same way every time."
    return f"The search is inconclusive: {conclusion.cause}."


def lines(stats: Mapping[str, Any]) -> Iterator[str]:
    yield from _copies(stats.get("threads", {}))
    explored = stats.get("explore", {})
    yield from (f"replay: {line}" for line in explored.get("replayed", ()))
    if tests := explored.get("tests"):
        yield from _searches(tests)


def _searches(tests: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    def total(key: str) -> int:
        return sum(entry[key] for entry in tests.values())

    def having(key: str, value: object) -> list[str]:
        return sorted(test for test, entry in tests.items() if entry[key] == value)

    yield (
        f"explored {count(total('schedules'), 'schedule')} of {count(len(tests), 'test')}: "
        f"{len(tests)} in the usual order, {total('aimed')} aimed, {total('random')} random"
    )
    if witnessed := having("result", "witnessed"):
        yield f"{count(len(witnessed), 'test')} failed under a schedule that can be replayed"
    if clean := having("result", "clean"):
        schedules = count(sum(tests[test]["schedules"] for test in clean), "schedule")
        yield f"{count(len(clean), 'test')} passed under {schedules}; others were not tried, and may fail"
    for test in having("result", "fails anyway"):
        yield f"{test} fails under every schedule that was tried, so no race is blamed"
    for test in clean:
        if tests[test]["cause"]:
            yield f"{test} got only {count(tests[test]['schedules'], 'schedule')}: {tests[test]['cause']}"
    for cause in sorted({entry["unforked"] for entry in tests.values()} - {""}):
        unforked = count(len(having("unforked", cause)), "test")
        yield (
            f"the schedules of {unforked} shared one process, since {cause}: "
            "each inherited the module state of the last, so bugs of first use may be missed"
        )


def _copies(threads: Mapping[str, Any]) -> Iterator[str]:
    if not threads:
        return
    left_out = sorted(threads.get("left_out", {}).items())
    copied = count(threads.get("tests", 0), "test")
    yield f"ran {copied} in {threads['max_tasks']} tasks each; {len(left_out)} left out"
    yield from (f"  {test}: {reason}" for test, reason in left_out[:_MOST_LISTED])
    if len(left_out) > _MOST_LISTED:
        yield f"  and {len(left_out) - _MOST_LISTED} more, which the JSON report lists under stats.threads"
