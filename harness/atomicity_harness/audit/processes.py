"""Runs tests in forks of this process: to record one, or to search the schedules of a pair."""

from __future__ import annotations

import gc
import itertools
import os
import shutil
from collections.abc import Callable
from typing import Any, NoReturn, Protocol

from atomicity.core import real
from atomicity.schedule import hooks
from atomicity.schedule.branches import Branch, Ended
from atomicity.schedule.plans import Outcome, Plan
from atomicity.schedule.watchdog import LONGEST
from atomicity_harness.audit.calls import Recording, Test
from atomicity_harness.audit.context import Context
from atomicity_harness.audit.effects import Confinement
from atomicity_harness.audit.overlapping import Overlapper
from atomicity_harness.audit.package import Package
from atomicity_harness.audit.recording import Footprints, Recorder
from atomicity_harness.audit.searching import Job, PairSearch, Result
from atomicity_harness.audit.sites import Sites
from atomicity_harness.session import Session

# Seconds past its deadline in which a process may finish what it has begun.
_GRACE = 8.0


class Host(Protocol):
    """The test runner. Its methods are called only in a fork."""

    def detach(self) -> None:
        """From now on, print nothing and report nothing."""

    def isolate(self, scratch: str) -> None:
        """From now on, keep temporary files under `scratch`."""

    def run(self, test: str) -> None:
        """Set the test up and run its body. Nothing need be torn down."""


class _InChild(BaseException):
    """Unwinds the search in a new fork, back to the place in the test from which it was started."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan


class Processes:
    """The process that makes this has collected the tests and run none. It stays that way."""

    def __init__(self, session: Session, host: Host, scratch: str) -> None:
        hooks.install()
        gc.unfreeze()
        settings = session.settings
        cache = settings.ensure_cache_dir()
        package = Package(session.test_paths, settings.root)
        self.context = Context(
            session,
            Sites(settings.root, package.modules),
            package,
            Confinement(str(cache) if cache else None),
        )
        self._host = host
        self._scratch = scratch
        self._numbers = itertools.count()

    def intercept(self, test: Test) -> None:
        """The test's own files, and those that may serve any test."""
        own = {path for path in self.context.session.test_paths if not path.endswith("conftest.py")}
        for path in {test.path, test.source, *(self.context.package.test_code - own)}:
            self.context.sites.intercept(path)

    def record(self, test: Test, seconds: float) -> Recording:
        def work(branch: Branch, scratch: str) -> None:
            context = self.context
            footprints = Footprints(context.package, test.path, context.patience(Plan()))
            deadline = real.monotonic() + seconds
            recorder = Recorder(test.id, context.sites, context.package, footprints, deadline, branch.answer)
            context.confinement.enter(scratch, branch.descriptors, recorder.stop)
            recorder.install()
            run = context.begin(footprints).run
            assert run is not None
            run.keep_on()
            run.skips = True  # a repeat adds nothing to a footprint
            try:
                self._host.run(test.id)
            finally:
                recorder.stop("")

        try:
            recording: Recording = self._in_fork(work, seconds + _GRACE)
        except Ended as ended:
            return Recording(stopped=str(ended))
        return recording

    def search(self, test: Test, job: Job) -> Result:
        recipes = (*job.pair.others, *job.pair.later)
        self.context.sites.warm([job.pair.first.site, *(recipe.moment.site for recipe in recipes)])

        def work(branch: Branch, scratch: str) -> None:
            def choose_plan() -> Plan:
                try:
                    with confinement.lifted():
                        branch.answer(PairSearch(run, job).result())
                except _InChild as child:
                    assert Branch.own is not None
                    confinement.enter(
                        f"{scratch}/{os.getpid()}", Branch.own.descriptors, overlapper.on_effect
                    )
                    return child.plan

            def run(plan: Plan) -> Outcome:
                schedule = Branch()
                if schedule.is_child:
                    schedule.die_with_parent()
                    raise _InChild(plan)
                try:
                    outcome: Outcome = schedule.receive(LONGEST * self.context.patience(plan))
                except Ended as ended:
                    outcome = Outcome(doubt=str(ended))
                schedule.end()
                return outcome

            def finish(outcome: Outcome) -> NoReturn:
                assert Branch.own is not None
                Branch.own.answer(Result(doubt=outcome.doubt) if Branch.own is branch else outcome)

            confinement = self.context.confinement
            overlapper = Overlapper(self.context, test, job.pair, choose_plan, finish)
            confinement.enter(scratch, branch.descriptors, overlapper.on_effect)
            overlapper.start()
            try:
                self._host.run(test.id)
            finally:
                overlapper.end()

        try:
            result: Result = self._in_fork(work, 1.5 * job.seconds + _GRACE)
        except Ended as ended:
            return Result(doubt=str(ended))
        return result

    def _in_fork(self, work: Callable[[Branch, str], None], seconds: float) -> Any:
        scratch = os.path.join(self._scratch, str(next(self._numbers)))
        branch = Branch()
        if branch.is_child:
            try:
                branch.die_with_parent()
                self._host.isolate(scratch)
                work(branch, scratch)
            except BaseException as error:
                assert Branch.own is not None
                Branch.own.fail(error)
            finally:  # whatever happens, this copy must not go on as the audit
                os._exit(1)
        try:
            return branch.receive(seconds)
        finally:
            branch.end()
            shutil.rmtree(scratch, ignore_errors=True)
