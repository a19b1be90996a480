"""`--atomicity-replay`: one test under the schedule of a token, in this process, where a debugger can be."""

from __future__ import annotations

import functools
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import pytest

from atomicity.core import real
from atomicity.schedule.forking import Snapshot
from atomicity.schedule.plans import Outcome, Plan
from atomicity.schedule.search import Runner, Search, shorten
from atomicity_harness.oracle.judging import Oracle
from atomicity_harness.tokens import Token
from atomicity_report.merge import merge
from atomicity_report.model import Report
from atomicity_rules.runs.witnesses.digests import digest_of
from atomicity_rules.settings import Settings
from pytest_atomicity.exploring.controlling import Controlling, attach, run_in_fork, seen_in
from pytest_atomicity.exploring.execution import Execution, annotate, leave_the_terminal
from pytest_atomicity.observing import Observing

_MOST_ADAPTATIONS = 200


class Replaying(Controlling):
    def __init__(self, config: pytest.Config, observing: Observing, token: Token) -> None:
        super().__init__(config, observing)
        self._token = token
        self._plan = Plan(
            token.switches, tolerated=frozenset(token.tolerated), keeps_real_time=token.keeps_real_time
        )
        root = observing.session.settings.root
        self._changed = [path for path, digest in token.files.items() if digest_of(root / path) != digest]
        self._earlier: list[pytest.Item] = []
        self._remarks: list[str] = []
        if hasattr(config.option, "dist"):  # one test needs no workers, and a debugger cannot have them
            vars(config.option).update(dist="no", tx=[], numprocesses=0)
        if config.args_source is not pytest.Config.ArgsSource.ARGS:
            paths = [config.rootpath / path for path in token.arguments or [token.test.partition("::")[0]]]
            if all(path.with_name(path.name.partition("::")[0]).exists() for path in paths):
                config.args = [str(path) for path in paths]

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, session: pytest.Session, items: list[pytest.Item]) -> None:
        index = next((index for index, item in enumerate(items) if item.nodeid == self._token.test), None)
        if index is None and session.testsfailed:  # the error of the collection says more
            return
        if index is None or self.observing.settings_for(items[index]) is None:
            self.observing.reporting.silence()
            cause = "was not collected" if index is None else "is switched off by its marker"
            raise pytest.UsageError(
                f"atomicity: the replay diverged: its test, {self._token.test!r}, {cause}"
            )
        self._earlier = items[:index] if self._token.arguments else []
        self.config.hook.pytest_deselected(items=items[:index] + items[index + 1 :])
        items[:] = [items[index]]

    @pytest.hookimpl(wrapper=True)
    def pytest_runtestloop(self, session: pytest.Session) -> Generator[None, object, object]:
        is_due = self._earlier and not (
            self._changed or self.config.option.collectonly or session.testsfailed
        )
        if is_due and not self._fails_alone(session.items[0]):
            session.items[:0] = self._earlier
            session.testscollected = len(session.items)
            self._remarks.append("the tests before it were run first, since it depends on what they leave")
        return (yield)

    def _fails_alone(self, item: pytest.Item) -> bool:
        settings = self.observing.settings_for(item)
        assert settings is not None
        with self.snapshot_for(settings) as snapshot:
            try:
                plan = snapshot.take(functools.partial(leave_the_terminal, self.config)) if snapshot else None
            except OSError:
                return False
            if snapshot is not None and plan is not None:
                self.execute(Execution(item, self.observing, settings, plan, snapshot, is_repeat=True), None)
            return snapshot is not None and self._is_same(self._runner(snapshot, settings)(self._plan))

    def _is_same(self, outcome: Outcome) -> bool:
        failure = outcome.failure
        return (
            failure is not None and not outcome.doubt and (failure.kind, failure.mark) == self._token.failure
        )

    def control(
        self, item: pytest.Item, nextitem: pytest.Item | None, settings: Settings
    ) -> list[pytest.TestReport]:
        if item.nodeid != self._token.test:
            execution = Execution(item, self.observing, settings, Plan())
            self.execute(execution, nextitem)
            return execution.reports
        with self.snapshot_for(settings) as snapshot:
            execution = Execution(item, self.observing, settings, self._plan, snapshot)
            execution.choose_plan = lambda: replace(self._fitted(execution), explains=True)
            outcome = self.execute(execution, nextitem)
        attach(execution.reports, merge([seen_in(execution.reports), execution.early]), self._judge(outcome))
        for report in execution.reports:
            if report.failed and self._is_same(outcome):
                annotate(report, "It failed under the replayed schedule.")
        return execution.reports

    def _fitted(self, execution: Execution) -> Plan:
        """In a new process the same code may take other steps, as when the order of a set differs."""
        if execution.snapshot is None or (self._changed and self._token.failure[0] != "order"):
            return self._plan
        settings, base = execution.settings, replace(self._plan, switches=())
        run = self._runner(execution.snapshot, settings)
        if self._is_same(outcome := run(self._plan)):
            return _with_verdict(self._plan, outcome)
        if self._changed:
            return self._plan
        first, deadline = run(base), real.monotonic() + settings.explore_seconds
        locations = {switch.location for switch in self._token.switches}
        lines = {
            backtrack.lines[0] for backtrack in first.backtracks if backtrack.switch.location in locations
        }
        outcomes = Search(run, first, base, settings.seed, lines).outcomes(_MOST_ADAPTATIONS, deadline)
        found = first if self._is_same(first) else next(filter(self._is_same, outcomes), None)
        if found is None:
            return self._plan
        self._remarks.append("its switches were found anew, since the test takes other steps in this process")
        return _with_verdict(replace(base, switches=shorten(run, found, base, deadline).switches), found)

    def _runner(self, snapshot: Snapshot, settings: Settings) -> Runner:
        run = functools.partial(run_in_fork, snapshot, settings)
        return Oracle(run, is_strict=True).run if self._token.failure[0] == "order" else run

    def _judge(self, outcome: Outcome) -> Report:
        changes = f"{' and '.join(self._changed)} changed since the token was made" if self._changed else ""
        report = Report(problems=list(outcome.explanation.problems if outcome.explanation else ()))
        finding = outcome.explanation and outcome.explanation.finding
        if finding:
            token = self.config.option.atomicity_replay if self._is_same(outcome) else None
            report.findings.append(replace(finding, tests=(self._token.test,), replay=token))
        if self._is_same(outcome):
            remarks = "".join(f"; {remark}" for remark in (*self._remarks, changes) if remark)
            stats: dict[str, Any] = {"replayed": [f"{self._token.test} failed as recorded{remarks}"]}
            report.stats["explore"] = stats
            return report
        if outcome.missed:
            place = outcome.missed[0].location.rpartition(":")[0] or "the same place"
            what = f"it could not switch tasks at {place}"
        else:
            what = outcome.doubt or ("it failed in another way" if outcome.failure else "it did not fail")
        why = changes or "the test depends on something besides the schedule, such as time or chance"
        report.problems.append(f"the replay of {self._token.test} diverged: {what}; {why}")
        return report


def _with_verdict(plan: Plan, outcome: Outcome) -> Plan:
    """Only forks can run the serial orders, so the run in this process is told what they showed."""
    return (
        replace(plan, verdict=outcome.failure)
        if outcome.failure and outcome.failure.kind == "order"
        else plan
    )
