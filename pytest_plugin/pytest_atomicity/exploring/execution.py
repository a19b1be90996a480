"""One pass of a test through setup, call and teardown, under one plan."""

from __future__ import annotations

import bdb
import contextlib
import functools
import os
import pdb
import random
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Literal

import pytest

from atomicity.schedule.forking import Snapshot
from atomicity.schedule.plans import Outcome, Plan
from atomicity.schedule.scheduler import Scheduler
from atomicity.schedule.trial import Trial
from atomicity_harness.oracle.tasks import TaskResults
from atomicity_model.schedule import Failure
from atomicity_report.model import Report
from atomicity_rules.runs.case import Case
from atomicity_rules.runs.witnesses.causes import explain
from atomicity_rules.settings import Settings
from pytest_atomicity.observing import Observing

_Phase = Literal["setup", "call", "teardown"]
_THREAD_WARNING = pytest.PytestUnhandledThreadExceptionWarning


class Execution:
    """Control begins once the fixtures of wider scopes are there, which all schedules of a test share.

    With a `snapshot`, that is also where each further schedule starts: in a fork, as a repeat of this very
    execution, which then answers the parent instead of returning.
    """

    def __init__(
        self,
        item: pytest.Item,
        observing: Observing,
        settings: Settings,
        plan: Plan,
        snapshot: Snapshot | None = None,
        is_repeat: bool = False,
    ) -> None:
        self.item, self.settings, self.plan, self.snapshot = item, settings, plan, snapshot
        # Asked for the plan after all, when the snapshot has been taken.
        self.choose_plan: Callable[[], Plan] | None = None
        self.reports: list[pytest.TestReport] = []
        self.trial: Trial | None = None
        # What the detector saw while the wider fixtures were set up.
        self.early = Report()
        # Whether the wider fixtures are left for `tear_down_the_rest`.
        self.keeps_fixtures = False
        self._observing = observing
        self._is_repeat = is_repeat
        self._has_begun = False
        # Such a repeat must never tear down what the first execution has set up.
        self._shares_fixtures = is_repeat and snapshot is None
        self._cleanup = contextlib.ExitStack()
        self._outcome: Outcome | None = None
        self._results: TaskResults | None = None

    @property
    def is_threaded(self) -> bool:
        return self.trial is not None and self.trial.scheduler.control.is_engaged

    def run(self, nextitem: Any, may_be_repeated: bool = False) -> Outcome:
        try:
            outcome = self._run(nextitem, may_be_repeated)
        except BaseException as error:
            if self.snapshot is not None and self.snapshot.is_child:
                self.snapshot.answer(Outcome(doubt=f"a schedule was ended by {error!r:.200}"))
            raise
        if self.snapshot is not None and self.snapshot.is_child:
            self.snapshot.answer(outcome)
        return outcome

    def _run(self, nextitem: Any, may_be_repeated: bool) -> Outcome:
        item: Any = self.item
        if getattr(item, "_request", True) is False:
            _renew(item)
        with self._cleanup:
            self._cleanup.callback(self._forget_arguments)
            if self._is_repeat:
                self._keep_quiet()
            if self._phase("setup").passed and not item.config.getoption("setuponly", False):
                self.begin()
                self._phase("call")
            self.keeps_fixtures = self._shares_fixtures or (self.is_threaded and may_be_repeated)
            if item.session.shouldfail or item.session.shouldstop:
                nextitem = None
            self._phase("teardown", nextitem=item.parent if self.keeps_fixtures else nextitem)
            return self._conclude()

    def begin(self) -> None:
        """Before the first fixture of the test's own, or else before its body."""
        if self._has_begun:
            return
        self._has_begun = True
        observing, item = self._observing, self.item
        run, observing.run = observing.run, None
        if run is not None:
            run.__exit__()
            if run.task_count or run.events or run.failures:
                self.early = observing.session.judged(run, self.settings, item.nodeid)
        if self.snapshot is not None and not self.snapshot.is_child:
            self._take_snapshot(self.snapshot)
        if self.choose_plan is not None and not self._is_repeat:
            self.plan = self.choose_plan()
        if self._is_repeat or self.choose_plan is not None:
            self._cleanup.callback(random.setstate, random.getstate())
            random.seed(f"{self.settings.seed}/{item.nodeid}")
        trial = Trial(
            Scheduler(self.plan, observing.session.test_paths, str(item.path), self.settings.explore_patience)
        )
        trial.scheduler.blocking.expects_tasks = self._is_repeat or self.choose_plan is not None
        trial.minds_exceptions = not _ignores_thread_exceptions()
        if self.settings.mode == "detect":
            self._results = TaskResults(trial.scheduler, observing.session.test_paths)
        run = observing.session.new_run(self.settings, trial.scheduler)
        trial.begin(run, is_judged=self.plan.explains or not self._is_repeat)
        self.trial = trial
        self._cleanup.callback(self._let_go)

    def _take_snapshot(self, snapshot: Snapshot) -> None:
        try:
            plan = snapshot.take(functools.partial(leave_the_terminal, self.item.config))
        except OSError:
            self.snapshot = None
            return
        if plan is not None:
            self.plan, self._is_repeat, self._shares_fixtures = plan, True, True
            self._keep_quiet()
            self._cleanup.enter_context(_finishing_late_fixtures(self.item))

    def _keep_quiet(self) -> None:
        """Nothing of a repeat reaches the session but through its outcome."""
        item: Any = self.item
        self._cleanup.enter_context(_reports_diverted(item.config, self._note_failure))
        self._cleanup.enter_context(warnings.catch_warnings(record=True))
        self._cleanup.callback(setattr, item, "user_properties", item.user_properties)
        item.user_properties = list(item.user_properties)
        if not (self.plan.explains or self.plan.is_free):
            # Wording a failure takes longer than most schedules.
            vars(item).update(repr_failure=_unworded, _repr_failure_py=_unworded)
            self._cleanup.callback(
                lambda: [vars(item).pop(name) for name in ("repr_failure", "_repr_failure_py")]
            )

    def _phase(self, when: _Phase, **arguments: Any) -> pytest.TestReport:
        item, hook = self.item, getattr(self.item.ihook, f"pytest_runtest_{when}")
        stops = (
            pytest.exit.Exception,
            *([] if item.config.getoption("usepdb", False) else [KeyboardInterrupt]),
        )
        call = pytest.CallInfo.from_call(lambda: hook(item=item, **arguments), when, stops)
        if self.trial is not None and call.excinfo is not None:
            if not call.excinfo.errisinstance((pytest.skip.Exception, pytest.xfail.Exception)):
                self.trial.failed(call.excinfo.value)
        if self.trial is not None and when == "teardown":
            self._end_trial(self.trial)
        report: pytest.TestReport = item.ihook.pytest_runtest_makereport(item=item, call=call)
        self.reports.append(report)
        if report.failed:
            self._note_failure(report, call)
            self._interact(call, report)
        return report

    def _note_failure(self, report: pytest.TestReport, call: pytest.CallInfo[None] | None = None) -> None:
        """For what shows only in a report, as the failure of a `TestCase` or of a subtest does."""
        if self.trial is not None and report.failed:
            message = getattr(getattr(report.longrepr, "reprcrash", None), "message", "")
            subtest = AssertionError(f"a subtest failed: {message}")
            self.trial.failed(call.excinfo.value if call and call.excinfo else subtest)

    def _interact(self, call: pytest.CallInfo[None], report: pytest.TestReport) -> None:
        if not self._is_repeat and call.excinfo is not None and not call.excinfo.errisinstance(bdb.BdbQuit):
            self.pause(True)
            try:
                self.item.ihook.pytest_exception_interact(node=self.item, call=call, report=report)
            finally:
                self.pause(False)

    def pause(self, is_paused: bool) -> None:
        """A debugger may take all the time that it likes."""
        if self.trial is not None:
            self.trial.scheduler.watchdog.is_paused = is_paused

    def _end_trial(self, trial: Trial) -> None:
        self._outcome = trial.end()
        self._outcome.observed = self._results and self._results.finish()
        if self.snapshot is None or not self.snapshot.is_child:
            trial.await_aborted()
        assert trial.run is not None
        if self._is_repeat:
            trial.run.__exit__()
        else:  # it is judged and reported like any other run
            self._observing.run = trial.run

    def _let_go(self) -> None:
        if self.trial is not None and self._outcome is None:  # as after an interrupt
            self.trial.scheduler.release()
            self._end_trial(self.trial)

    def _forget_arguments(self) -> None:
        if hasattr(self.item, "_request"):
            vars(self.item).update(_request=False, funcargs=None)

    def _conclude(self) -> Outcome:
        trial, outcome = self.trial, self._outcome
        if trial is None or trial.run is None or outcome is None:
            return Outcome(doubt="the test did not get as far as its own fixtures")
        if any(report.skipped for report in self.reports):
            return replace(outcome, failure=None)
        # The failure of a subtest is in none of these reports, and a repeat has not logged it.
        if outcome.failure is not None and (outcome.failure.kind != "test" or self._is_repeat):
            self._fail(trial, outcome.failure)
        if self.plan.explains and outcome.has_failed:
            case = Case(trial.run.trace(), self.settings, frozenset(self._observing.session.test_paths))
            outcome.explanation = explain(
                case, trial.scheduler.control.failures.record(), proposes=self._is_repeat
            )
        if self._is_repeat and (self.plan.explains or self.plan.is_free):
            hook, config = self.item.ihook.pytest_report_to_serializable, self.item.config
            outcome.reports = [hook(config=config, report=report) for report in self.reports]
        return outcome

    def _fail(self, trial: Trial, failure: Failure) -> None:
        """Fail the test for what happened in its threads, though its own body may not have noticed."""
        failed = next((report for report in self.reports if report.failed), None)
        error, text = trial.scheduler.control.failures.error, "\n  ".join((failure.text, *failure.details))
        if failed is not None or len(self.reports) < 3:
            if failed is not None and failure.kind != "test" and text not in failed.longreprtext:
                annotate(failed, text)
            return

        def fail() -> None:
            __tracebackhide__ = error is not None
            raise error or pytest.fail.Exception(text, pytrace=False)

        call, passed = pytest.CallInfo.from_call(fail, "call"), self.reports[1]
        report = self.reports[1] = pytest.TestReport.from_item_and_call(self.item, call)
        report.duration, report.sections = passed.duration, passed.sections
        if error is not None:
            annotate(report, text)
        self._interact(call, report)

    def tear_down_the_rest(self, nextitem: pytest.Item | None) -> pytest.TestReport | None:
        """The report of the wider fixtures' teardown, if that fails."""
        item = self.item
        capture = item.config.pluginmanager.getplugin("capturemanager")
        with capture.item_capture("teardown", item) if capture else contextlib.nullcontext():
            finish = functools.partial(item.session._setupstate.teardown_exact, nextitem)
            call = pytest.CallInfo.from_call(finish, "teardown", (pytest.exit.Exception, KeyboardInterrupt))
        return pytest.TestReport.from_item_and_call(item, call) if call.excinfo else None


def annotate(report: pytest.TestReport, text: str) -> None:
    """Add a few lines below a failure's traceback."""
    sections = getattr(report.longrepr, "sections", None)
    if sections is None:
        report.sections.append(("atomicity", text))
    elif sections and sections[-1][0] == "atomicity":
        sections[-1] = "atomicity", f"{sections[-1][1]}\n{text}", "-"
    else:
        sections.append(("atomicity", text, "-"))


def leave_the_terminal(config: pytest.Config) -> None:
    """In a snapshot: its schedules print nothing, read nothing and enter no debugger."""
    capture = config.pluginmanager.getplugin("capturemanager")
    nowhere = os.open(os.devnull, os.O_RDWR)
    is_captured = capture is not None and config.getoption("capture") == "fd"
    for descriptor in () if is_captured else (0, 1, 2):
        os.dup2(nowhere, descriptor)
    with contextlib.suppress(AssertionError):  # there is no terminal
        config.get_terminal_writer()._file = open(nowhere, "w")
    sys.breakpointhook = pdb.set_trace = lambda *arguments, **keywords: None
    for name in ("trace", "usepdb"):
        setattr(config.option, name, False)
    if tracer := config.pluginmanager.getplugin("pdbtrace"):
        config.pluginmanager.unregister(tracer)
    # A schedule's own temporary folder is removed at its teardown.
    if factory := getattr(config, "_tmp_path_factory", None):
        factory._retention_policy = "failed"


def _renew(item: Any) -> None:
    item._initrequest()
    item._report_sections = []
    if isinstance(item, pytest.Function) and isinstance(item.parent, pytest.Class):
        vars(item).pop("_instance", None)
        item._obj = None


def _unworded(*arguments: object, **keywords: object) -> str:
    return "failed"


def _ignores_thread_exceptions() -> bool:
    """Whether the test, or the project, says that its threads are meant to raise."""
    return any(action == "ignore" and kind is _THREAD_WARNING for action, _, kind, _, _ in warnings.filters)


@contextlib.contextmanager
def _reports_diverted(config: pytest.Config, receive: Callable[[pytest.TestReport], None]) -> Iterator[None]:
    """Subtests log their reports themselves, which pluggy has no public way to intercept."""
    manager: Any = config.pluginmanager
    original = manager._inner_hookexec

    def call(name: str, methods: Any, arguments: Any, firstresult: bool, /) -> Any:
        if name == "pytest_runtest_logreport":
            receive(arguments["report"])
        elif name != "pytest_exception_interact":
            return original(name, methods, arguments, firstresult)
        return []

    manager._inner_hookexec = call
    try:
        yield
    finally:
        manager._inner_hookexec = original


@contextlib.contextmanager
def _finishing_late_fixtures(item: pytest.Item) -> Iterator[None]:
    """In a fork: a wider fixture that the test asks for by name is this process's to tear down."""
    stack = item.session._setupstate.stack
    known = [(finalizers, len(finalizers)) for node, (finalizers, _) in stack.items() if node is not item]
    yield
    for finalizers, length in reversed(known):
        while len(finalizers) > length:
            with contextlib.suppress(Exception):
                finalizers.pop()()
