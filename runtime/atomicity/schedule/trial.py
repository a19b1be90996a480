"""One run under one plan, from its first step to its outcome."""

from __future__ import annotations

import threading
from collections.abc import Callable, Container
from typing import Any

from atomicity.core import real
from atomicity.modes import ModeRun
from atomicity.schedule.endings import Abandoned
from atomicity.schedule.guards import Guards
from atomicity.schedule.leads import find_leads
from atomicity.schedule.plans import Outcome, Plan
from atomicity.schedule.scheduler import Scheduler
from atomicity.schedule.watchdog import Overdue

# Seconds for threads whose waits we have ended to let go of their locks.
_UNWINDING = 1.0


class Trial:
    """Give `scheduler` to a new run, `begin` it, run the test, tell `failed` if it does, and `end`."""

    def __init__(self, plan: Plan, tests: Container[str], test_path: str, patience: float) -> None:
        self.plan = plan
        self.scheduler = Scheduler(plan, tests, test_path, patience)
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

    def _thread_failed(self, arguments: Any) -> None:
        error = arguments.exc_value
        if isinstance(error, Abandoned) or (self.scheduler.endings.is_abandoned and not self._is_over):
            return
        if isinstance(error, SystemExit) or self._is_over or not self.minds_exceptions:
            self._excepthook(arguments)
        else:
            self.scheduler.endings.raised("exception", error, getattr(arguments.thread, "name", "a thread"))

    def failed(self, error: BaseException) -> None:
        self.scheduler.endings.raised("test", error, "the test")
        self.scheduler.follow_usual_order()

    def end(self) -> Outcome:
        """The run itself stays open, for whoever judges it."""
        scheduler, turns, endings = self.scheduler, self.scheduler.turns, self.scheduler.endings
        try:
            scheduler.close()
        finally:
            # After a failure it stays, for the threads that we are ending.
            self._is_over = True
            if threading.excepthook == self._thread_failed and not endings.failure:
                threading.excepthook = self._excepthook
            if self._guards is not None:
                self._guards.remove()
        if self.run is not None:
            self.run.events += endings.deadlocks
        outcome = Outcome(endings.failure, switches=tuple(turns.switches), missed=scheduler.missed())
        outcome.steps, outcome.loose_ends = turns.steps, frozenset(endings.loose_ends)
        if self._guards is not None and not self._guards.are_in_place:
            outcome.doubt = "the lines could not be put under a lock"
        elif endings.failure is not None or not scheduler.has_kept_control:
            outcome.doubt, outcome.was_hasty = turns.doubt, turns.was_hasty
            outcome.was_stopped = scheduler.watchdog.has_interrupted
        if endings.failure is None or not self.plan.switches:
            outcome.leads, outcome.contested = find_leads(turns.trace)
        return outcome

    def await_the_doomed(self) -> None:
        give_up = real.monotonic() + _UNWINDING
        while any(not task.ended for task in self.scheduler.doomed) and real.monotonic() < give_up:
            real.sleep(0.0005)

    def stuck_threads(self) -> list[threading.Thread]:
        """After a run that went wrong: its threads that may never end, and that the interpreter waits for."""
        scheduler = self.scheduler
        if scheduler.endings.failure is None and scheduler.has_kept_control:
            return []
        left = [
            actor for actor in tuple(scheduler.turns.actors) if actor.is_ours and actor.task.kind != "worker"
        ]
        idents = {actor.ident for actor in left if not actor.is_daemon or actor.task.kind == "job"}
        return [thread for thread in threading.enumerate() if thread.ident in idents]


def try_function(function: Callable[[], object], plan: Plan, patience: float = 20.0) -> Outcome:
    """ModeRun a function under a plan in this process. Its module counts as the test's."""
    path = function.__code__.co_filename
    trial = Trial(plan, {path}, path, patience)
    trial.scheduler.expects_tasks = True
    run = ModeRun("detect", scheduler=trial.scheduler)
    trial.begin(run, is_judged=False)
    try:
        function()
    except (Exception, Overdue) as error:
        trial.failed(error)
    finally:
        outcome = trial.end()
        trial.await_the_doomed()
        run.__exit__()
    return outcome
