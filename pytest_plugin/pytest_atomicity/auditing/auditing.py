"""`--atomicity-audit`: the tests run as usual, and the audit follows."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import pytest

from atomicity.core import real
from atomicity_harness.audit.auditor import Audit, Request
from atomicity_harness.audit.causes import Cause, Causes
from atomicity_harness.audit.service import Service
from atomicity_harness.audit.writing import write_tests
from atomicity_harness.tokens import Token
from atomicity_report.files import relative_path
from atomicity_report.merge import merge
from atomicity_report.model import Finding, Report, UserError
from atomicity_report.storage import from_data, to_data
from atomicity_report.thread_safety import table_of
from pytest_atomicity.auditing.host import ItemHost, described
from pytest_atomicity.exploring.controlling import announce
from pytest_atomicity.observing import Observing

# The budget, a little under the two minutes and the ten times that are promised: observed tests run slower
# than plain ones, and a schedule that has begun is finished.
_LEAST_SECONDS, _TIMES = 110.0, 8
_BAR, _REDRAW_SECONDS = 24, 0.2


class Auditing:
    def __init__(self, config: pytest.Config, observing: Observing) -> None:
        self._config, self._observing = config, observing
        self._is_worker = hasattr(config, "workerinput")
        self._terminal: Any = config.pluginmanager.getplugin("terminalreporter")
        self._seconds: dict[str, float] = defaultdict(float)
        self._unfit: set[str] = set()
        self._audits: list[Audit] = []
        self._claims: str | None = None
        self._drawn = 0.0
        # What is reported if the audit does not finish.
        self._so_far: list[Finding] = []

    @pytest.hookimpl(optionalhook=True)
    def pytest_configure_node(self, node: Any) -> None:
        if self._claims is None:
            claims = self._claims = tempfile.mkdtemp(prefix="atomicity-")
            self._config.add_cleanup(lambda: shutil.rmtree(claims, ignore_errors=True))
        node.workerinput["atomicity_claims"] = self._claims

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self, node: Any) -> None:
        for data, sources in getattr(node, "workeroutput", {}).pop("atomicity_audit", ()):
            report = from_data(Report, data)
            self._audits.append(Audit(report, list(zip(report.findings, sources, strict=True))))

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        self._seconds[report.nodeid] += report.duration
        if not report.passed or hasattr(report, "wasxfail"):
            self._unfit.add(report.nodeid)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtestloop(self, session: pytest.Session) -> Generator[None, object, object]:
        is_controller = self._config.pluginmanager.has_plugin("dsession")
        if is_controller or not session.items or self._config.option.collectonly:
            return (yield)
        service = Service(self._observing.session, ItemHost(session, session.items))
        try:
            result = yield
            if not (session.shouldfail or session.shouldstop):
                self._audit(session, service)
            return result
        finally:
            service.close()

    def _audit(self, session: pytest.Session, service: Service) -> None:
        ran = [item for item in session.items if item.nodeid in self._seconds and self._is_on(item)]
        fit = (item for item in ran if item.nodeid not in self._unfit)
        tests = [test for item in fit if (test := described(item, self._seconds[item.nodeid]))]
        settings, options = self._observing.session.settings, self._config.option
        seconds = settings.audit_seconds or max(_LEAST_SECONDS, _TIMES * sum(self._seconds.values()))
        overrides = (each for each in options.atomicity_config if not each.lstrip().startswith("audit"))
        token = Token("", (), (), sources=tuple(options.atomicity_source), overrides=tuple(overrides))
        claims = getattr(self._config, "workerinput", {}).get("atomicity_claims")
        with tempfile.TemporaryDirectory(prefix="atomicity-", ignore_cleanup_errors=True) as scratch:
            try:
                audit = service.audit(
                    Request(tests, seconds, token, scratch, claims), self._draw, self._announce
                )
            finally:
                service.close()
                self._erase()
        if "audit" in audit.report.stats:
            audit.report.stats["audit"]["left_out"] = len(ran) - len(tests)
            self._so_far = []
        self._audits.append(audit)

    def _is_on(self, item: pytest.Item) -> bool:
        try:
            return self._observing.settings_for(item) is not None
        except UserError:  # reported at collection
            return False

    def _draw(self, phase: str, done: int, total: int) -> None:
        if self._is_worker or self._terminal is None or not self._terminal.isatty():
            return
        if real.monotonic() - self._drawn > _REDRAW_SECONDS:
            filled = _BAR * done // max(total, 1)
            start = "\r\x1b[K" if self._drawn else "\n"
            self._terminal.write(
                f"{start}audit: {phase} [{'#' * filled}{'-' * (_BAR - filled)}] {done}/{total}", flush=True
            )
            self._drawn = real.monotonic()

    def _erase(self) -> None:
        if self._drawn:
            self._terminal.write("\r\x1b[K\x1b[A", flush=True)
        self._drawn = 0.0

    def _announce(self, finding: Finding) -> None:
        self._so_far.append(finding)
        if finding.severity == "error" and finding.replay:
            self._erase()
            announce(self._config, finding, finding.replay)

    @pytest.hookimpl(tryfirst=True)
    def pytest_sessionfinish(self) -> None:
        if self._so_far:
            self._audits.append(Audit(Report(self._so_far), [(finding, "") for finding in self._so_far]))
        if self._is_worker:
            data = [(to_data(audit.report), [source for _, source in audit.tests]) for audit in self._audits]
            self._config.workeroutput["atomicity_audit"] = data  # type: ignore[attr-defined]
        elif self._audits:
            self._observing.reporting.add(self._united())

    def _united(self) -> Report:
        settings = self._observing.session.settings
        causes = Causes(settings.root)
        for finding, source in sorted(
            (pair for audit in self._audits for pair in audit.tests), key=lambda pair: pair[0].tests
        ):
            causes.add(Cause(finding, 0, source))
        report = merge([replace(audit.report, findings=[]) for audit in self._audits])
        report.findings = [cause.finding for cause in causes.all]
        if "audit" not in report.stats:
            return report
        # Rows that are equal are still the work of two workers.
        rows = [row for audit in self._audits for row in audit.report.stats.get("audit", {}).get("table", ())]
        report.stats["audit"]["table"] = to_data(table_of({"audit": {"table": rows}}))
        if settings.audit_write_tests is not None:
            try:
                paths = write_tests(
                    [(cause.finding, cause.test) for cause in causes.all if cause.test],
                    settings.audit_write_tests,
                )
                report.stats["audit"]["written"] = [
                    relative_path(path, self._config.invocation_params.dir) for path in paths
                ]
            except (OSError, UserError) as error:
                report.problems.append(
                    f"cannot write tests to {os.fspath(settings.audit_write_tests)}: {error}"
                )
        return report
