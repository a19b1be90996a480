"""Other plugins that take over the running of a test, as searching and replaying do."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import pytest

# pytest-rerunfailures, flaky and pytest-retry, by their options.
_RERUN_OPTIONS = ("reruns", "force_reruns", "force_flaky", "retries")


def forks(item: pytest.Item) -> bool:
    """Whether pytest-forked must keep the test out of this process."""
    option = item.config.option
    return hasattr(option, "forked") and bool(option.forked or item.get_closest_marker("forked"))


def would_run_again(item: pytest.Item, reports: Sequence[pytest.TestReport]) -> bool:
    """Whether the test has failed, and a plugin is there that would give it another try."""
    config = item.config
    present = [name for name in _RERUN_OPTIONS if hasattr(config.option, name)]
    if not present or not any(report.failed for report in reports):
        return False
    decorated = (getattr(item, "obj", None), getattr(item, "cls", None))
    if item.get_closest_marker("flaky") or any(hasattr(each, "_flaky_max_runs") for each in decorated):
        return True
    chosen = [getattr(config.option, name) for name in present]
    for name in present:
        with contextlib.suppress(ValueError):  # not each option is also a setting
            chosen.append(config.getini(name))
    return any(value and value != "0" for value in chosen)
