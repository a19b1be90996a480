"""`--atomicity-threads`: the body of an ordinary test in several tasks, each with fixtures of its own."""

from __future__ import annotations

import copy
import functools
import threading
import unittest
from collections.abc import Callable, Generator
from typing import Any

import pytest

from atomicity.sync.patching import existing_state
from atomicity_report.merge import merge
from atomicity_report.model import Report
from atomicity_report.storage import from_data, to_data
from pytest_atomicity.exploring.hazards import ambient_fixtures, reason_to_leave_out

_Body = Callable[[], object]


class Copying:
    def __init__(self, config: pytest.Config, tasks: int) -> None:
        config.addinivalue_line(
            "markers", "thread_unsafe(reason): --atomicity-threads runs this test only once"
        )
        self._tasks = tasks
        self._reasons: dict[pytest.Item, str | None] = {}
        self._bodies: list[_Body] = []

    def pytest_runtest_logstart(self) -> None:
        self._bodies = []

    # Innermost, so that the copies' fixtures are captured and observed like the test's own.
    @pytest.hookimpl(wrapper=True, trylast=True)
    def pytest_runtest_setup(self, item: pytest.Item) -> Generator[None, None, None]:
        self._bodies = []
        yield
        if item not in self._reasons:
            self._reasons[item] = reason_to_leave_out(item)
        if self._reasons[item] is None and isinstance(item, pytest.Function):
            self._bodies = [_body(item, item.instance, item.funcargs)]
            # A fixture may clear its entry in the stash at teardown, which its copies expect there too.
            stash, saved = item.stash._storage, dict(item.stash._storage)
            for _ in range(self._tasks - 1):
                item.addfinalizer(lambda: stash.update(saved | stash))
                self._bodies.append(_copy(item))
            item.addfinalizer(lambda: saved.update(stash))

    @pytest.hookimpl(wrapper=True, trylast=True)
    def pytest_runtest_call(self, item: pytest.Item) -> Generator[None, None, None]:
        bodies, self._bodies = self._bodies, []
        if bodies:
            vars(item)["runtest"] = functools.partial(_run_together, bodies)
        try:
            return (yield)
        finally:
            if bodies:
                del vars(item)["runtest"]

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_makereport(
        self, item: pytest.Item, call: pytest.CallInfo[None]
    ) -> Generator[None, Any, Any]:
        report = yield
        if call.when == "teardown" and item in self._reasons and hasattr(report, "atomicity"):
            reason = self._reasons[item]
            stats = {
                "max_tasks": self._tasks,
                **({"left_out": {item.nodeid: reason}} if reason else {"tests": 1}),
            }
            report.atomicity = to_data(
                merge([from_data(Report, report.atomicity), Report(stats={"threads": stats})])
            )
        return report


def _copy(item: Any) -> _Body:
    """Set up the function-scoped fixtures once more. They are torn down with the test's own."""
    own, ambient = vars(item).copy(), ambient_fixtures(item)
    try:
        if isinstance(item.parent, pytest.Class):
            vars(item).pop("_instance", None)
            item._obj = None
        if hasattr(item, "callspec"):
            item.callspec = copy.copy(item.callspec)
            memo: dict[int, object] = {}
            params = {name: _unshared(value, memo) for name, value in item.callspec.params.items()}
            object.__setattr__(item.callspec, "params", params)
        item._initrequest()
        request = item._request
        request._arg2fixturedefs = {
            name: [_unused(definition) for definition in definitions]
            for name, definitions in request._arg2fixturedefs.items()
        }
        # A wider fixture is the same for all, and its parameter must stay the very same object.
        request._fixture_defs.update(
            (name, definition)
            for name, definition in own["_request"]._fixture_defs.items()
            if definition.scope != "function" or name in ambient
        )
        request._fillfixtures()
        return _body(item, item.instance, item.funcargs)
    finally:
        names = ("_instance", "_obj", "callspec", "_request", "funcargs")
        vars(item).update({name: own[name] for name in names if name in own})


def _unused(definition: Any) -> Any:
    if definition.scope == "function":
        definition = copy.copy(definition)
        definition.cached_result, definition._finalizers = None, []
    return definition


def _unshared(value: Any, memo: dict[int, Any]) -> Any:
    """Tests often change the lists and dicts that `parametrize` gives them."""
    if id(value) not in memo:
        memo[id(value)] = value
        if type(value) is dict:
            memo[id(value)] = {key: _unshared(item, memo) for key, item in value.items()}
        elif type(value) in (list, tuple):
            memo[id(value)] = type(value)(_unshared(item, memo) for item in value)
        elif type(value) in (set, bytearray):
            memo[id(value)] = value.copy()
    return memo[id(value)]


def _body(item: Any, instance: object, values: dict[str, object]) -> _Body:
    if isinstance(instance, unittest.TestCase):
        return functools.partial(_run_case, instance)
    return functools.partial(item.obj, **{name: values[name] for name in item._fixtureinfo.argnames})


def _run_case(case: unittest.TestCase) -> None:
    __tracebackhide__ = True
    result = _Result()
    case.run(result)
    if result.raised:
        raise result.raised[0]


class _Result(unittest.TestResult):
    def __init__(self) -> None:
        super().__init__()
        self.raised: list[BaseException] = []

    def addError(self, test: object, err: Any) -> None:
        self.raised.append(err[1])

    addFailure = addError

    def addSubTest(self, test: object, subtest: object, err: Any) -> None:
        self.raised += [err[1]] if err else []

    def addSkip(self, test: object, reason: str) -> None:
        self.raised.append(pytest.skip.Exception(reason, _use_item_location=True))


def _run_together(bodies: list[_Body]) -> None:
    __tracebackhide__ = True
    raised: list[BaseException] = []
    go = threading.Event()

    def run(body: _Body) -> None:
        try:
            go.wait()
            body()
        except BaseException as error:
            raised.append(error)

    threads = [
        threading.Thread(target=run, args=(body,), name=f"copy {number}", daemon=True)
        for number, body in enumerate(bodies, 1)
    ]
    try:
        for thread in threads:
            thread.start()
            if task := existing_state(thread):
                task.started_at = None  # this line would mean nothing in a finding
    finally:
        go.set()
    for thread in threads:
        thread.join()
    if raised:
        raise min(raised, key=lambda error: isinstance(error, pytest.skip.Exception))
