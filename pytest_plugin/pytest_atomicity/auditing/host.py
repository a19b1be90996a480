"""Runs pytest's items for the audit, in forks that report to nobody."""

from __future__ import annotations

import inspect
import os
from pathlib import Path
from typing import Any

import pytest

from atomicity_harness.audit.calls import Test
from atomicity_harness.audit.recording import literal
from pytest_atomicity.exploring.execution import leave_the_terminal

_OURS = ("atomicity-observing", "atomicity-threads", "atomicity-explore", "atomicity-replay", "timeout")


class ItemHost:
    def __init__(self, session: pytest.Session, items: list[pytest.Item]) -> None:
        self._config = session.config
        self._items = {item.nodeid: item for item in items}

    def detach(self) -> None:
        leave_the_terminal(self._config)
        # Or a pipe that reads pytest's output would stay open for as long as this process does.
        capture: Any = self._config.pluginmanager.getplugin("capturemanager")
        saved = (
            getattr(getattr(getattr(capture, "_global_capturing", None), name, None), "targetfd_save", None)
            for name in ("in_", "out", "err")
        )
        nowhere = os.open(os.devnull, os.O_RDWR)
        for descriptor in (0, 1, 2, *filter(None, saved)):
            os.dup2(nowhere, descriptor)

    def isolate(self, scratch: str) -> None:
        manager = self._config.pluginmanager
        for name in _OURS:
            if manager.has_plugin(name):
                manager.unregister(name=name)
        if factory := getattr(self._config, "_tmp_path_factory", None):
            factory._basetemp = Path(scratch).resolve()

    def run(self, test: str) -> None:
        item = self._items[test]
        item.ihook.pytest_runtest_setup(item=item)
        item.ihook.pytest_runtest_call(item=item)


def described(item: pytest.Item, seconds: float = 0.0) -> Test | None:
    """None for a test whose calls cannot be found again by running it again."""
    if not isinstance(item, pytest.Function) or getattr(item.function, "is_hypothesis_test", False):
        return None
    code = getattr(inspect.unwrap(item.function), "__code__", None)
    if code is None or not os.path.isfile(code.co_filename):
        return None
    given = getattr(getattr(item, "callspec", None), "params", {})
    values = {name: text for name, value in given.items() if (text := literal(value)) is not None}
    is_indirect = any(mark.kwargs.get("indirect") for mark in item.iter_markers("parametrize"))
    parameters = values if len(values) == len(given) and not is_indirect else None
    owner = item.cls.__qualname__ if item.cls else ""
    return Test(item.nodeid, str(item.path), code.co_qualname, code.co_filename, seconds, parameters, owner)
