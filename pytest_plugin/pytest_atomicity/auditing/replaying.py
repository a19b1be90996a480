"""`--atomicity-replay` for a finding of the audit: first in forks, then here, where a debugger can be."""

from __future__ import annotations

import tempfile
from collections.abc import Generator
from typing import NoReturn

import pytest

from atomicity.schedule.plans import Outcome
from atomicity_harness.audit.causes import worded
from atomicity_harness.audit.overlapping import Overlapper
from atomicity_harness.audit.processes import Processes
from atomicity_harness.audit.replaying import Diverged, rederived
from atomicity_harness.audit.searching import Witness
from atomicity_harness.audit.spelling import introduction
from atomicity_harness.tokens import Token
from atomicity_report.model import Report
from atomicity_rules.runs.witnesses.digests import digest_of
from pytest_atomicity.auditing.host import ItemHost, described
from pytest_atomicity.observing import Observing


class _Finished(BaseException):
    """Leaves the test at the end of the derived one."""


class ReplayingAudit:
    def __init__(self, config: pytest.Config, observing: Observing, token: Token) -> None:
        assert token.derivation is not None
        self._config, self._observing, self._token = config, observing, token
        self._needed = list(dict.fromkeys([token.test, *(test for test, _, _ in token.derivation.moments)]))
        self._items: list[pytest.Item] = []
        self._overlapper: Overlapper | None = None
        self._witness: Witness | None = None
        self._scratch = tempfile.TemporaryDirectory(prefix="atomicity-", ignore_cleanup_errors=True)
        config.add_cleanup(self._scratch.cleanup)
        if hasattr(config.option, "dist"):  # one test needs no workers, and a debugger cannot have them
            vars(config.option).update(dist="no", tx=[], numprocesses=0)
        paths = list(dict.fromkeys(config.rootpath / test.partition("::")[0] for test in self._needed))
        if config.args_source is not pytest.Config.ArgsSource.ARGS and all(path.exists() for path in paths):
            config.args = [str(path) for path in paths]

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, session: pytest.Session, items: list[pytest.Item]) -> None:
        self._items = [item for item in items if item.nodeid in self._needed and described(item)]
        missing = set(self._needed) - {item.nodeid for item in self._items}
        if missing and not session.testsfailed:
            self._observing.reporting.silence()
            raise pytest.UsageError(
                f"atomicity: the replay diverged: its test, {min(missing)!r}, was not collected"
            )
        self._config.hook.pytest_deselected(items=[item for item in items if item.nodeid != self._token.test])
        items[:] = [item for item in items if item.nodeid == self._token.test]

    @pytest.hookimpl(wrapper=True)
    def pytest_runtestloop(self, session: pytest.Session) -> Generator[None, object, object]:
        if session.items and not session.testsfailed and not self._config.option.collectonly:
            self._observing.reporting.add(self._prepare(session))
        return (yield)

    def _prepare(self, session: pytest.Session) -> Report:
        token, root = self._token, self._observing.session.settings.root
        changed = [path for path, digest in token.files.items() if digest_of(root / path) != digest]
        changes = f"{' and '.join(changed)} changed since the token was made" if changed else ""
        tests = {item.nodeid: test for item in self._items if (test := described(item))}
        processes = Processes(self._observing.session, ItemHost(session, self._items), self._scratch.name)
        try:
            pair, witness = rederived(processes, tests, token, bool(changed))
        except Diverged as error:
            session.items.clear()  # their code now calls a hook that nobody has installed
            why = changes or "the test depends on something besides the schedule, such as time or chance"
            return Report(
                stats={"audit_replay": True},
                problems=[f"the replay of {token.test} diverged: {error}; {why}"],
            )
        self._witness, context = witness, processes.context
        self._overlapper = Overlapper(context, tests[token.test], pair, lambda: witness.plan, _finish)
        finding = worded(
            witness, introduction(pair, context.sites), token.test, self._config.option.atomicity_replay
        )
        remark = f"{token.test} failed as recorded{f'; {changes}' if changes else ''}"
        return Report([finding], {"audit_replay": True, "explore": {"replayed": [remark]}})

    @pytest.hookimpl(wrapper=True, trylast=True)
    def pytest_runtest_setup(self) -> Generator[None, None, None]:
        if self._overlapper is not None:
            self._overlapper.start()
        try:
            return (yield)
        except _Finished:  # the calls were a fixture's
            self._fail()

    @pytest.hookimpl(wrapper=True, trylast=True)
    def pytest_runtest_call(self) -> Generator[None, None, None]:
        __tracebackhide__ = True
        if self._overlapper is None:
            return (yield)
        try:
            try:
                yield
            except _Finished:
                raise
            except BaseException:  # a consequence, which the failure's own words explain
                pass
            self._overlapper.end()
        except _Finished:
            pass
        self._fail()

    def _fail(self) -> NoReturn:
        __tracebackhide__ = True
        assert self._overlapper is not None and self._witness is not None
        failure = self._witness.failure
        for error in self._overlapper.errors():
            if failure.mark.endswith(f"raises {type(error).__name__}"):
                raise error  # with the frames of its thread, for the debugger
        pytest.fail("\n  ".join((failure.text, *failure.details)), pytrace=False)


def _finish(outcome: Outcome) -> NoReturn:
    raise _Finished
