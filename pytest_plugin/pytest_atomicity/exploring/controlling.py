"""What searching and replaying share: they take over the running of each test."""

from __future__ import annotations

import atexit
import contextlib
import os
import sys
import threading
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import Any

import pytest

from atomicity.schedule.forking import Snapshot
from atomicity.schedule.plans import Outcome, Plan
from atomicity.schedule.watchdog import LONGEST
from atomicity_report.formats.view import primary, printable
from atomicity_report.merge import kin, merge, same_cause
from atomicity_report.model import Finding, Report, UserError
from atomicity_report.storage import from_data, to_data
from atomicity_rules.settings import Settings
from pytest_atomicity.exploring import other_runners
from pytest_atomicity.exploring.execution import Execution
from pytest_atomicity.observing import Observing


class Controlling:
    def __init__(self, config: pytest.Config, observing: Observing) -> None:
        self.config = config
        self.observing = observing
        self.tests_run = 0
        self._current: Execution | None = None
        self._stuck: list[threading.Thread] = []

    def control(
        self, item: pytest.Item, nextitem: pytest.Item | None, settings: Settings
    ) -> list[pytest.TestReport]:
        raise NotImplementedError

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_protocol(self, item: pytest.Item, nextitem: pytest.Item | None) -> bool | None:
        try:
            settings = self.observing.settings_for(item)
        except UserError:  # reported at collection
            settings = None
        is_ours = settings is not None and self._run(item, nextitem, settings)
        self.tests_run += 1
        return is_ours or None

    def _run(self, item: pytest.Item, nextitem: pytest.Item | None, settings: Settings) -> bool:
        """False leaves the test to the plugin that would have run it without us."""
        if other_runners.forks(item):
            notice = "Tests that pytest-forked runs were observed, but not under controlled schedules."
            self.observing.send_later(Report(stats={"notices": [notice]}))
            return False
        item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
        reports = self.control(item, nextitem, settings)
        if other_runners.would_run_again(item, reports):
            seen = seen_in(reports)
            if not any(finding.replay for finding in seen.findings):
                self.observing.send_later(seen)
                return False
            attach(reports, seen, Report())  # a failure that can be replayed is not flaky
        for report in reports:
            item.ihook.pytest_runtest_logreport(report=report)
        item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
        return True

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_fixture_setup(self, fixturedef: Any) -> Generator[None, object, object]:
        if self._current is not None and fixturedef.scope == "function":
            self._current.begin()
        return (yield)

    @pytest.hookimpl(wrapper=True, trylast=True)
    def pytest_runtest_call(self) -> Generator[None, object, object]:
        """Before 8.4, pytest sets its hook for threads' exceptions anew in each phase."""
        trial = self._current.trial if self._current else None
        is_displaced = getattr(threading.excepthook, "__module__", "") == "_pytest.threadexception"
        with trial.catching_again() if trial and is_displaced else contextlib.nullcontext():
            return (yield)

    @pytest.hookimpl(wrapper=True, trylast=True)
    def pytest_runtest_teardown(self) -> Generator[None, object, object]:
        return (yield from self.pytest_runtest_call())

    def pytest_enter_pdb(self) -> None:
        if self._current is not None:
            self._current.pause(True)

    def pytest_leave_pdb(self) -> None:
        if self._current is not None:
            self._current.pause(False)

    def execute(
        self, execution: Execution, nextitem: pytest.Item | None, may_be_repeated: bool = False
    ) -> Outcome:
        outer, self._current = self._current, execution
        try:
            return execution.run(nextitem, may_be_repeated)
        finally:
            self._current = outer
            self._stuck += execution.trial.stuck_threads() if execution.trial else ()

    @contextlib.contextmanager
    def snapshot_for(self, settings: Settings) -> Iterator[Snapshot | None]:
        if not (settings.explore_fork and Snapshot.is_possible()):
            yield None
            return
        # Or each fork would make a base of its own, and with --basetemp wipe the parent's.
        if factory := getattr(self.config, "_tmp_path_factory", None):
            factory.getbasetemp()
        snapshot = Snapshot()
        try:
            yield snapshot
        finally:
            snapshot.discard()

    @pytest.hookimpl(trylast=True)
    def pytest_sessionfinish(self, session: pytest.Session) -> None:
        if self._stuck and not hasattr(session.config, "workerinput"):
            # This kind of handler runs before the interpreter waits for its threads.
            threading._register_atexit(self._leave_the_stuck, session)  # type: ignore[attr-defined]

    def _leave_the_stuck(self, session: pytest.Session) -> None:
        """A thread cannot be killed, and one that a failed schedule left would keep the process for ever."""
        self._stuck[0].join(0.5)
        if any(thread.is_alive() for thread in self._stuck):
            atexit._run_exitfuncs()
            for stream in (sys.stdout, sys.stderr):
                with contextlib.suppress(OSError, ValueError):
                    stream.flush()
            os._exit(session.exitstatus)


def run_in_fork(snapshot: Snapshot, settings: Settings, plan: Plan) -> Outcome:
    """The limit is a last resort, for a schedule whose own watchdog cannot act."""
    return snapshot.run(plan, (2 if plan.is_free else LONGEST + 2) * settings.explore_patience)


def announce(config: pytest.Config, finding: Finding, token: str) -> None:
    """Show a witness at once, since checking repairs can take far longer than finding it did."""
    terminal = config.pluginmanager.getplugin("terminalreporter")
    if terminal is not None and not hasattr(config, "workerinput"):
        terminal.write("\n")
        terminal.write_line(
            printable(f"atomicity: witnessed {finding.rule} at {finding.path}:{finding.line}"), red=True
        )
        terminal.write_line(f"  pytest --atomicity-replay={token}")
        terminal.flush()


def seen_in(reports: Sequence[pytest.TestReport]) -> Report:
    """Takes off the reports what the detector has put there."""
    data = vars(reports[-1]).pop("atomicity", None)
    return Report() if data is None else from_data(Report, data)


def attach(reports: Sequence[pytest.TestReport], seen: Report, added: Report) -> None:
    """A witness takes the place of the predictions that it proves."""
    witnesses: list[Finding] = []
    for witness in added.findings:
        proven = [finding for finding in seen.findings if same_cause(finding, witness)]
        seen.findings = [finding for finding in seen.findings if finding not in proven]
        predicted = [finding for finding in proven if finding.severity == "error"]
        is_worded = "predicted" in witness.evidence or kin(witness.rule) != "race"
        witnesses.append(witness if is_worded or not predicted else _in_the_words_of(predicted[0], witness))
    vars(reports[-1])["atomicity"] = to_data(merge([seen, replace(added, findings=witnesses)]))


def _in_the_words_of(prediction: Finding, witness: Finding) -> Finding:
    """The detector knows more patterns than the steps of one schedule show."""
    known = {(place.path, place.line) for place in (primary(prediction), *prediction.related)}
    added = [place for place in (primary(witness), *witness.related) if (place.path, place.line) not in known]
    return replace(
        prediction,
        evidence=("predicted", "witnessed"),
        related=(*prediction.related, *added),
        notes=(*prediction.notes, *witness.notes),
        witness=witness.witness,
        replay=witness.replay,
        fix=witness.fix if witness.fix and witness.fix.verified else prediction.fix,
    )
