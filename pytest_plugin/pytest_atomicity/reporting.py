"""On the controller: gathers the tests' findings, shows them, writes the reports and sets the exit status."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pytest

from atomicity_harness import accounting
from atomicity_harness.session import summary
from atomicity_harness.static_pass import corroborate
from atomicity_report import formats
from atomicity_report.baseline import read_baseline
from atomicity_report.formats.releases import is_release
from atomicity_report.formats.view import count, printable
from atomicity_report.merge import merge
from atomicity_report.model import Report, Scope, UserError
from atomicity_report.storage import from_data
from atomicity_rules.last_run import save_last_run
from atomicity_rules.releases import how_to_apply
from atomicity_rules.review import exit_code, review, view_for
from atomicity_rules.settings import Settings, unknown

_PARTS_PER_MERGE = 2000
_STOPPED = "the test run stopped early, so these are the findings so far"
_UNFINISHED = (pytest.ExitCode.INTERRUPTED, pytest.ExitCode.INTERNAL_ERROR)


class Reporting:
    def __init__(self, config: pytest.Config, settings: Settings, outputs: Sequence[str]) -> None:
        self._settings = settings
        self._directory = config.invocation_params.dir
        self._outputs = [self._output(text) for text in outputs]
        self._fail_on = settings.fail_on or "error"
        self._parts = [Report(stats={"tests": 0, "threaded_tests": 0}, scope=Scope(modes=[settings.mode]))]
        self._report: Report | None = None
        self._written: list[Path] = []
        self._saved: set[object] = set()
        self._silent = self._interrupted = self._stopped = self._fails_run = False
        # Lines that other parts of the plugin want below the findings, from the merged statistics.
        self.summaries = [summary]
        if settings.baseline is not None:
            read_baseline(settings.baseline)  # a bad one should not cost a whole run

    def _output(self, text: str) -> tuple[str, Path]:
        name, _, file = text.partition(":")
        if name not in formats.FORMATS:
            raise UserError(
                f"{unknown('report format', name, formats.FORMATS)} (in --atomicity-report={text})"
            )
        if not file or (self._directory / file).is_dir():
            raise UserError(f"--atomicity-report={text} needs a file, as in --atomicity-report={name}:FILE")
        return name, self._directory / file

    def silence(self) -> None:
        self._silent = True

    def add(self, part: Report) -> None:
        self._parts.append(part)
        if len(self._parts) >= _PARTS_PER_MERGE:
            self._parts = [merge(self._parts)]
        causes = {(finding.rule, finding.path, finding.line, finding.severity) for finding in part.findings}
        if not causes <= self._saved:
            self._saved |= causes
            self._checkpoint()

    def _checkpoint(self) -> None:
        """A run that is killed leaves this behind, and not an earlier run's report."""
        if self._outputs:
            self._write(self._reviewed(merge([*self._parts, Report(problems=[_STOPPED])])))

    def _reviewed(self, raw: Report) -> Report:
        try:
            return review(raw, self._settings)
        except UserError as error:
            report = review(raw, replace(self._settings, baseline=None))
            report.problems.append(str(error))
            return report

    def pytest_sessionstart(self, session: pytest.Session) -> None:
        if not session.config.option.collectonly:
            self._checkpoint()

    def pytest_report_header(self) -> str:
        return f"atomicity: {self._settings.mode}"

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        data = vars(report).pop("atomicity", None)
        if data is not None:
            self.add(from_data(Report, data))

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self, node: Any, error: object) -> None:
        data = getattr(node, "workeroutput", {}).pop("atomicity", None)
        if data is not None:
            self.add(from_data(Report, data))
        if error:
            self.add(Report(problems=[f"worker {node.gateway.id} crashed, and its last test was not judged"]))

    def pytest_keyboard_interrupt(self, excinfo: pytest.ExceptionInfo[BaseException]) -> None:
        self._stopped = True  # `pytest.exit` comes this way too
        self._interrupted = excinfo.type is KeyboardInterrupt

    @pytest.hookimpl(trylast=True)
    def pytest_sessionfinish(self, session: pytest.Session) -> None:
        if self._silent or session.config.option.collectonly:
            return
        raw = merge(self._parts)
        accounting.settle(raw)
        if session.exitstatus in _UNFINISHED or session.shouldfail or self._stopped:
            raw.problems.append(_STOPPED)
        if not self._interrupted:
            raw = corroborate(raw, self._settings)
        raw.stats["notices"] = [*raw.stats.get("notices", ()), *_blind_spots(raw.stats)]
        report = self._reviewed(raw)
        self._write(report)
        save_last_run(report, self._settings)
        self._report = report
        if session.exitstatus == pytest.ExitCode.OK:
            session.exitstatus = pytest.ExitCode(exit_code(report, self._fail_on))
            self._fails_run = session.exitstatus != pytest.ExitCode.OK

    def _write(self, report: Report) -> None:
        self._written = []
        view = view_for(self._settings, self._fail_on, cwd=self._directory)
        for name, path in self._outputs:
            try:
                formats.write(report, name, path, view)
                self._written.append(path)
            except UserError as error:
                report.problems.append(str(error))

    def pytest_terminal_summary(self, terminalreporter: pytest.TerminalReporter) -> None:
        report = self._report
        if report is None:
            return
        stats = report.stats
        terminalreporter.section(f"atomicity ({self._settings.mode})")
        if stats["threaded_tests"] or report.findings or report.problems:
            view = view_for(
                self._settings, self._fail_on, color=terminalreporter.hasmarkup, cwd=self._directory
            )
            terminalreporter.write(formats.render(report, "text", view))
        tests = (
            f"{stats['threaded_tests']} of {count(stats['tests'], 'test', 'tests')} used more than one task"
        )
        lines = [f"{tests}; {accounting.describe_modules(stats)} besides the tests"]
        lines += accounting.left_out(stats)
        lines += [line for lines_of in self.summaries for line in lines_of(stats)]
        lines += self._how_to_fix(report)
        for line in (*lines, *(f"wrote {path}" for path in self._written)):
            terminalreporter.line(printable(line))
        for notice in stats["notices"]:
            terminalreporter.line(printable(notice), yellow=True, bold=True)
        if self._fails_run:
            cause = "the report is incomplete" if report.problems else f"fail-on is {self._fail_on}"
            terminalreporter.line(
                f"atomicity fails this run, though no test failed: {cause}", red=True, bold=True
            )

    def _how_to_fix(self, report: Report) -> Iterator[str]:
        shown = view_for(self._settings, self._fail_on).visible(report)
        fixes = [
            finding.fix for finding in shown if finding.fix and finding.fix.edits and not is_release(finding)
        ]
        saved = next((path for name, path in self._outputs if name == "json"), None)
        yield from how_to_apply(report, self._settings, saved, self._directory)
        if fixes:
            first = "" if saved else "add --atomicity-report=json:FILE, then "
            flags = "--fix --unsafe-fixes" if any(fix.unsafe for fix in fixes) else "--fix"
            command = f"atomicity report {saved or 'FILE'} {flags}"
            yield f"to apply {count(len(fixes), 'fix', 'fixes')}: {first}{command}"


def _blind_spots(stats: dict[str, Any]) -> Iterator[str]:
    if stats.get("withdrawn"):  # that has a notice of its own
        return
    if not stats["instrumented"]:
        yield (
            "Nothing was instrumented but the test modules, so no other code was checked. "
            "Name it with --atomicity-source=NAME_OR_PATH."
        )
    if not stats["threaded_tests"] and not ("audit" in stats or "audit_replay" in stats):
        yield "No test used a second task (a thread or an executor's job), so no race was looked for."
