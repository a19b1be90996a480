"""Runs each test, with its fixtures, as one run, and sends what it showed along with the test's report."""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import Any

import pytest

from atomicity.modes import ModeRun
from atomicity_harness.session import Session
from atomicity_report.merge import merge
from atomicity_report.model import Report, Scope, UserError
from atomicity_report.storage import from_data, to_data
from atomicity_rules.settings import MODES, Settings, unknown
from pytest_atomicity.reporting import Reporting

_EMPTY = Report()


class Observing:
    def __init__(self, session: Session, reporting: Reporting, is_test: Callable[[str], bool]) -> None:
        self.session = session
        self.reporting = reporting
        self.run: ModeRun | None = None
        self._settings = session.settings
        self._test = ""
        self._is_test = is_test
        self._unsent: list[Report] = []
        self._unlogged: pytest.TestReport | None = None

    def settings_for(self, item: pytest.Item) -> Settings | None:
        """None for a test that is switched off. Nearer markers win, setting by setting."""
        settings, mode = self.session.settings, self.session.settings.mode
        for marker in reversed(list(item.iter_markers("atomicity"))):
            changes = dict(marker.kwargs)
            mode = changes.pop("mode", marker.args[0] if marker.args else mode)
            if len(marker.args) > 1 or mode not in (*MODES, "off"):
                wrong = unknown("mode", str(marker.args[-1] if marker.args else mode), (*MODES, "off"))
                raise UserError(f"{wrong} (in the atomicity marker of {item.nodeid})")
            settings = settings.derive(changes, f"in the atomicity marker of {item.nodeid}")
        if mode == "off" or self.session.withdrawn:
            return None
        return settings if mode == settings.mode else settings.derive({"mode": mode})

    def pytest_collection_finish(self, session: pytest.Session) -> None:
        try:
            self.session.check_sources()
            for item in session.items:
                self.settings_for(item)
        except UserError as error:
            if hasattr(session.config, "workerinput"):  # raising would only crash the worker
                self._unsent.append(Report(problems=[str(error)]))
            else:
                self.reporting.silence()
                raise pytest.UsageError(f"atomicity: {error}") from None

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_setup(self, item: pytest.Item) -> Generator[None, None, None]:
        if self.run is not None:  # another plugin skipped the last test's teardown
            self._unsent.append(self.finish())
        self._recover_unlogged()
        self._test = item.nodeid
        try:
            settings = self.settings_for(item)
        except UserError:  # reported at collection
            settings = None
        if settings is not None:
            self._settings = settings
            self.run = self.session.new_run(settings)
            self.run.__enter__()
        else:
            reason = self.session.withdrawn or 'its atomicity marker says "off"'
            self._unsent.append(Report(stats={"unobserved_tests": {item.nodeid: reason}}))
        return (yield)

    def send_later(self, report: Report) -> None:
        self._unsent.append(report)

    def _recover_unlogged(self) -> None:
        """A plugin that runs a test again may drop the reports of the attempt before."""
        report, self._unlogged = self._unlogged, None
        if report is not None and "atomicity" in vars(report):
            self._unsent.append(from_data(Report, vars(report).pop("atomicity")))

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report is self._unlogged:
            self._unlogged = None

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self, call: pytest.CallInfo[None]) -> Generator[None, Any, Any]:
        report = yield
        if call.when == "teardown":
            # As plain data on the report, it reaches the controller at once, also from an xdist worker.
            report.atomicity = to_data(self.finish())
            self._unlogged = report
        return report

    def finish(self) -> Report:
        """End the run in hand, if any, and return all that has not been reported yet."""
        run, self.run = self.run, None
        report = self.session.progress()
        if self._unsent:
            report, self._unsent = merge([report, *self._unsent]), []
        if run is None:
            return report
        run.__exit__()
        if self.session.withdrawn:
            return merge([report, Report(stats={"unobserved_tests": {self._test: self.session.withdrawn}})])
        of_test = self.session.report_of_test(run, self._settings, self._test)
        return of_test if report == _EMPTY else merge([report, of_test])

    @pytest.hookimpl(tryfirst=True)
    def pytest_sessionfinish(self, session: pytest.Session) -> None:
        # After an interrupt a run is still open.
        self._recover_unlogged()
        rest = merge([self.finish(), self.session.closing(self._is_test)])
        rest.scope = Scope()
        if hasattr(session.config, "workeroutput"):
            session.config.workeroutput["atomicity"] = to_data(rest)
        else:
            self.reporting.add(rest)
