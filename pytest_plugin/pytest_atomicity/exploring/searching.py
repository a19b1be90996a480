"""`--atomicity-explore`: each test runs once in this process, and if it used tasks, again and again."""

from __future__ import annotations

import faulthandler
import functools
from dataclasses import replace
from typing import Any

import pytest

from atomicity.core import real
from atomicity.schedule.plans import Outcome, Plan
from atomicity.schedule.search import Runner
from atomicity_harness.exploration import Conclusion, Exploration
from atomicity_harness.oracle.judging import Oracle
from atomicity_harness.static_pass import Linter
from atomicity_harness.tokens import Token
from atomicity_report.files import relative_path
from atomicity_report.merge import merge
from atomicity_report.model import Finding, Report
from atomicity_rules.runs.findings import lines_of
from atomicity_rules.settings import Settings
from pytest_atomicity.exploring import summary
from pytest_atomicity.exploring.controlling import Controlling, announce, attach, run_in_fork, seen_in
from pytest_atomicity.exploring.execution import Execution, annotate
from pytest_atomicity.observing import Observing

_LONGEST_ARGUMENTS = 300


class Searching(Controlling):
    def __init__(self, config: pytest.Config, observing: Observing, schedules: int, threads: int) -> None:
        super().__init__(config, observing)
        self._schedules, self._threads = schedules, threads
        self._recorded: list[Finding] = []
        self._linter = Linter(observing.session.settings)

    def control(
        self, item: pytest.Item, nextitem: pytest.Item | None, settings: Settings
    ) -> list[pytest.TestReport]:
        began = real.monotonic()
        with self.snapshot_for(settings) as snapshot:
            execution = Execution(item, self.observing, settings, Plan(), snapshot)
            first = self.execute(execution, nextitem, may_be_repeated=True)
            reports = execution.reports
            seen, added = merge([seen_in(reports), execution.early]), Report()
            # A test that is expected to fail has no outcome that a schedule could change.
            if execution.keeps_fixtures and not any(r.skipped or hasattr(r, "wasxfail") for r in reports):
                self._stop_timers(item)
                run, lost = self._runner(execution, first)
                if not lost:
                    oracle = Oracle(run, is_strict=True)
                    run, first = oracle.run, oracle.judged(Plan(tolerated=first.leftovers), first)
                self._recorded += seen.findings
                predicted = lines_of(seen.findings, settings.root)
                exploration = Exploration(
                    run, first, self._schedules, settings, predicted, self._linter.suspects
                )
                conclusion = exploration.conclude()
                added.stats = summary.of_search(item.nodeid, exploration, conclusion, lost, began)
                reports = self._reports_of(conclusion, reports)
                self._tell(item, exploration, conclusion, reports, added)
        if execution.keeps_fixtures:
            reports[-1] = execution.tear_down_the_rest(nextitem) or reports[-1]
        attach(reports, seen, added)
        return reports

    def _stop_timers(self, item: pytest.Item) -> None:
        """A time limit is meant for one run of a test. The search has limits of its own."""
        if cancel := getattr(self.config.hook, "pytest_timeout_cancel_timer", None):
            cancel(item=item)
        faulthandler.cancel_dump_traceback_later()

    def _runner(self, execution: Execution, first: Outcome) -> tuple[Runner, str]:
        """What runs a plan, and why that is not a fork, if so."""
        item, settings, snapshot = execution.item, execution.settings, execution.snapshot

        def run_here(plan: Plan) -> Outcome:
            if any(thread.is_alive() for thread in self._stuck[stuck:]) or plan.is_free:
                return Outcome(doubt="a thread of an earlier schedule is stuck in this process")
            return self.execute(Execution(item, self.observing, settings, plan, is_repeat=True), None)

        stuck = len(self._stuck)
        if snapshot is None:
            return run_here, "there is no fork here" if settings.explore_fork else "explore.fork is off"
        run = functools.partial(run_in_fork, snapshot, settings)
        if (
            execution.trial is not None
            and execution.trial.scheduler.control.had_older_tasks
            and not first.doubt
        ):
            # Threads do not survive a fork. Most tests never miss those that are older than they are.
            again = run(Plan())
            if again.doubt or again.failure != first.failure:
                return run_here, "a fork would lack threads that they need"
        return run, ""

    def _reports_of(self, conclusion: Conclusion, first: list[pytest.TestReport]) -> list[pytest.TestReport]:
        if conclusion.outcome is None or conclusion.outcome.reports is None:
            return first
        hook = self.config.hook.pytest_report_from_serializable
        return [hook(config=self.config, data=data) for data in conclusion.outcome.reports]

    def _tell(
        self,
        item: pytest.Item,
        exploration: Exploration,
        conclusion: Conclusion,
        reports: list[pytest.TestReport],
        added: Report,
    ) -> None:
        failed = next((report for report in reports if report.failed), None)
        text = summary.verdict(conclusion, exploration)
        if conclusion.result == "witnessed" and conclusion.outcome is not None:
            token = str(self._token(item, exploration.base, conclusion.outcome))
            added.problems += conclusion.outcome.explanation.problems
            if conclusion.finding is not None:
                if conclusion.outcome.explanation.repairs:
                    announce(self.config, conclusion.finding, token)
                finding = exploration.repaired(conclusion.finding, conclusion.outcome, self._recorded)
                added.findings.append(replace(finding, tests=(item.nodeid,), replay=token))
            text += f"\nreplay: pytest --atomicity-replay={token}"
        if failed is not None:
            annotate(failed, text)

    def _token(self, item: pytest.Item, base: Plan, witness: Outcome) -> Token:
        assert witness.failure is not None
        config = self.config
        options: Any = config.option
        arguments = [
            relative_path(config.invocation_params.dir / path, config.rootpath) for path in config.args
        ]
        if len("".join(arguments)) > _LONGEST_ARGUMENTS or getattr(options, "pyargs", False):
            arguments = [item.nodeid.partition("::")[0]]
        return Token(
            item.nodeid,
            witness.switches,
            (witness.failure.kind, witness.failure.mark),
            witness.explanation.files,
            tuple(sorted(base.tolerated or ())),
            self.observing.session.settings.mode,
            tuple(options.atomicity_source),
            tuple(options.atomicity_config),
            self._threads,
            tuple(arguments) if self.tests_run else (),
            base.keeps_real_time,
        )
