"""Runs each test, with its fixtures, as one run, and sends what it showed along with the test's report."""

from __future__ import annotations

import contextlib
from collections.abc import Generator, Iterator
from typing import Any

import pytest

from atomicity.instrument.loader import finder
from atomicity.modes import ModeRun
from atomicity_report.merge import merge
from atomicity_report.model import Report, Scope, UserError
from atomicity_report.storage import to_data
from atomicity_rules.runs.judge import judge
from atomicity_rules.runs.session import Session
from atomicity_rules.settings import MODES, Settings, load_settings, unknown
from pytest_atomicity.plugin import SCHEDULING_OPTIONS
from pytest_atomicity.reporting import Reporting
from pytest_atomicity.rewriting import TestModules


@contextlib.contextmanager
def usage_errors() -> Iterator[None]:
    try:
        yield
    except UserError as error:
        raise pytest.UsageError(f"atomicity: {error}") from None


def start(config: pytest.Config, options: Any) -> Observing:
    mode = options.atomicity
    if any(getattr(options, name) is not None for name in SCHEDULING_OPTIONS):
        from pytest_atomicity.exploring import prepare

        with usage_errors():
            prepare(config, options)
        mode = options.atomicity or "detect"
    with usage_errors():
        if mode not in MODES:
            raise UserError(unknown("mode", mode, MODES))
        settings = load_settings(config.rootpath, options.atomicity_config).derive({"mode": mode})
        session = Session(settings, options.atomicity_source, config.invocation_params.dir)
        reporting = Reporting(config, settings, options.atomicity_report)
    tests = TestModules(config, session)
    finder.selectors.append(tests.select)
    finder.preparer = tests.prepare
    session.install()
    config.add_cleanup(session.uninstall)
    return Observing(session, reporting)


class Observing:
    def __init__(self, session: Session, reporting: Reporting) -> None:
        self.session = session
        self.reporting = reporting
        self.run: ModeRun | None = None
        self._settings = session.settings
        self._test = ""
        self._unsent: list[Report] = []

    def register(self, config: pytest.Config) -> None:
        config.pluginmanager.register(self, "atomicity-observing")
        if not hasattr(config, "workerinput"):
            config.pluginmanager.register(self.reporting, "atomicity-reporting")
        if any(getattr(config.option, name) is not None for name in SCHEDULING_OPTIONS):
            from pytest_atomicity.exploring import register

            with usage_errors():
                register(config, self)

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
        if mode == "off":
            return None
        return settings if mode == settings.mode else settings.derive({"mode": mode})

    @pytest.hookimpl(tryfirst=True)
    def pytest_collection(self) -> None:
        finder.install()  # in front again, should a plugin have put a finder of its own there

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
        self._test = item.nodeid
        try:
            settings = self.settings_for(item)
        except UserError:  # reported at collection
            settings = None
        if settings is not None:
            self._settings = settings
            self.run = self.session.new_run(settings)
            self.run.__enter__()
        return (yield)

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self, call: pytest.CallInfo[None]) -> Generator[None, Any, Any]:
        report = yield
        if call.when == "teardown":
            # As plain data on the report, it reaches the controller at once, also from an xdist worker.
            report.atomicity = to_data(self.finish())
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
        threaded = bool(run.task_count or any(inner.task_count for inner in run.inner_runs))
        stats = {"tests": 1, "threaded_tests": int(threaded), "tasks": run.task_count}
        report = merge([report, Report(stats=stats, scope=Scope(tests=[self._test], modes=[run.mode]))])
        if not (threaded or run.events or run.failures or run.inner_runs or run.policy.always_on):
            return report
        return merge(
            [report, judge(run.trace(), self._settings, self._test, frozenset(self.session.test_paths))]
        )

    @pytest.hookimpl(tryfirst=True)
    def pytest_sessionfinish(self, session: pytest.Session) -> None:
        # After an interrupt a run is still open.
        rest = self.finish()
        rest.scope = Scope()
        if hasattr(session.config, "workeroutput"):
            session.config.workeroutput["atomicity"] = to_data(rest)
        else:
            self.reporting.add(rest)
