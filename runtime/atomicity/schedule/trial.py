"""One run under one plan, from its first step to its outcome."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

from atomicity.core import real
from atomicity.modes import ModeRun
from atomicity.schedule.backtracks import find_backtracks
from atomicity.schedule.failures import Aborted
from atomicity.schedule.guards import Guards
from atomicity.schedule.plans import Outcome, Plan
from atomicity.schedule.scheduler import Scheduler
from atomicity.schedule.watchdog import Overdue

# Seconds for threads whose waits we have ended to let go of their locks.
_UNWINDING = 1.0


class Trial:
    """Give `scheduler` to a new run, `begin` it, run the test, tell `failed` if it does, and `end`."""

    def __init__(self, scheduler: Scheduler) -> None:
        plan = self.plan = scheduler.control.plan
        self.scheduler = scheduler
        self.run: ModeRun | None = None
        # Whether an exception that ends a thread is a failure.
        self.minds_exceptions = True
        self._guards = Guards(plan.guards, self.scheduler.undisturbed) if plan.guards else None
        self._excepthook = threading.excepthook
        self._is_over = False

    def begin(self, run: ModeRun, is_judged: bool) -> None:
        self.run = run
        if not is_judged and run.mode == "detect":
            run.observes = False  # only the outcome counts
        run.__enter__()
        if self._guards is not None:
            self._guards.apply()
        threading.excepthook = self._thread_failed
        if self.plan.is_free:
            self.scheduler.release()

    @contextlib.contextmanager
    def catching_again(self) -> Iterator[None]:
        """While the test runner has put its own hook for threads' exceptions in the place of ours."""
        outer, self._excepthook = self._excepthook, threading.excepthook
        threading.excepthook = self._thread_failed
        try:
            yield
        finally:
            threading.excepthook, self._excepthook = self._excepthook, outer

    def _thread_failed(self, arguments: Any) -> None:
        error = arguments.exc_value
        if isinstance(error, Aborted) or (self.scheduler.control.failures.is_aborted and not self._is_over):
            return
        if isinstance(error, SystemExit) or self._is_over or not self.minds_exceptions:
            self._excepthook(arguments)
        else:
            self.scheduler.control.failures.raised(
                "exception", error, getattr(arguments.thread, "name", "a thread")
            )

    def failed(self, error: BaseException) -> None:
        self.scheduler.control.failures.raised("test", error, "the test")
        self.scheduler.follow_usual_order()

    def end(self) -> Outcome:
        """The run itself stays open, for whoever judges it."""
        scheduler, control = self.scheduler, self.scheduler.control
        dispatcher, failures = control.dispatcher, control.failures
        try:
            scheduler.close()
            if self.plan.verdict is not None:
                failures.impose(self.plan.verdict)
        finally:
            # After a failure it stays, for the threads that we are ending.
            self._is_over = True
            if threading.excepthook == self._thread_failed and not failures.failure:
                threading.excepthook = self._excepthook
            if self._guards is not None:
                self._guards.remove()
        if self.run is not None:
            self.run.events += failures.deadlocks
        outcome = Outcome(failures.failure, switches=tuple(dispatcher.switches), missed=scheduler.missed())
        outcome.steps, outcome.leftovers = dispatcher.steps, frozenset(failures.leftovers)
        if self._guards is not None and not self._guards.are_in_place:
            outcome.doubt = "the lines could not be put under a lock"
        elif failures.failure is not None or not scheduler.control.has_kept_control:
            outcome.doubt, outcome.cut_a_wait_short = dispatcher.doubt, dispatcher.cut_a_wait_short
            outcome.was_stopped = scheduler.watchdog.has_interrupted
        if failures.failure is None or not self.plan.switches:
            outcome.backtracks, outcome.contested = find_backtracks(dispatcher.trace)
        return outcome

    def await_aborted(self) -> None:
        give_up = real.monotonic() + _UNWINDING
        while any(not task.ended for task in self.scheduler.control.aborted) and real.monotonic() < give_up:
            real.sleep(0.0005)

    def stuck_threads(self) -> list[threading.Thread]:
        """After a run that went wrong: its threads that may never end, and that the interpreter waits for."""
        scheduler = self.scheduler
        if scheduler.control.failures.failure is None and scheduler.control.has_kept_control:
            return []
        left = [
            thread
            for thread in tuple(scheduler.control.dispatcher.threads)
            if thread.is_ours and thread.task.kind != "worker"
        ]
        idents = {thread.ident for thread in left if not thread.is_daemon or thread.task.kind == "job"}
        return [other for other in threading.enumerate() if other.ident in idents]


def try_function(function: Callable[[], object], plan: Plan, patience: float = 20.0) -> Outcome:
    """Run a function under a plan in this process. Its module counts as the test's."""
    path = function.__code__.co_filename
    trial = Trial(Scheduler(plan, {path}, path, patience))
    trial.scheduler.blocking.expects_tasks = True
    run = ModeRun("detect", scheduler=trial.scheduler)
    trial.begin(run, is_judged=False)
    try:
        function()
    except (Exception, Overdue) as error:
        trial.failed(error)
    finally:
        outcome = trial.end()
        trial.await_aborted()
        run.__exit__()
    return outcome
