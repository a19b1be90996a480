"""The ways in which a run can fail besides the test's own verdict, and what shows why."""

from __future__ import annotations

import os
import sys
import traceback
from typing import Any

from atomicity.core.stacks import PROBES, capture_stack
from atomicity.core.tasks import Hold, Task, Wait, current
from atomicity.instrument.loader import finder
from atomicity.schedule.dispatcher import Dispatcher
from atomicity.schedule.plans import Plan
from atomicity.schedule.threads import ControlledThread
from atomicity.sync import deadlocks
from atomicity.sync.wait_for import Edge, chain_from
from atomicity_model import tasks as records
from atomicity_model.locking import ProgramDeadlock
from atomicity_model.schedule import BlockedTask, Failure, FailureKind, ImportEdge, ScheduleTrace
from atomicity_model.sites import Stack

_WAITS = {
    "join": "waits for a thread to end",
    "event": "waits for an event",
    "queue": "waits on a queue",
    "import": "waits for an import",
}


class Aborted(SystemExit):
    """Ends a thread whose wait never would. As a SystemExit, it passes `except Exception` and is silent."""

    __module__ = "atomicity"


class Failures:
    def __init__(self, dispatcher: Dispatcher, plan: Plan) -> None:
        self.failure: Failure | None = None
        # The exception behind it, if any, and the number of steps before it.
        self.error: BaseException | None = None
        self.failed_at = 0
        self.raiser = ""
        self.is_aborted = False
        self.leftovers: set[str] = set()
        self.deadlocks: list[ProgramDeadlock] = []
        self.blocked_tasks: list[BlockedTask] = []
        self.import_cycle: list[ImportEdge] = []
        self.leaks: list[Hold] = []
        self._dispatcher = dispatcher
        self._plan = plan
        self._holds: list[Hold] = []
        self._futures: dict[Task, Any] = {}
        self._asked: set[int] = set()
        self._waits: dict[records.Task, Wait] = {}

    def fail(self, kind: FailureKind, mark: str, text: str, error: BaseException | None = None) -> None:
        """The first failure counts, since the rest may follow from it."""
        if self.failure is None:
            self.failure, self.error, self.failed_at = (
                Failure(kind, mark, text),
                error,
                self._dispatcher.steps,
            )
            self.raiser = current().name

    def impose(self, verdict: Failure) -> None:
        if self.failure is None:
            self.failure, self.failed_at = verdict, self._dispatcher.steps

    def raised(self, kind: FailureKind, error: BaseException, subject: str) -> None:
        """The test, or one of its threads, ended with `error`."""
        if self.failure is None and kind == "test":
            self.blocked_tasks = [blocked for blocked in self.blocked_tasks if self._still_waits(blocked)]
        lines = traceback.format_exception_only(type(error), error)[0].strip().splitlines()
        self.fail(kind, mark_of(error), f"{subject} raised {lines[0][:200]}", error)

    def future_used(self, task: Task, future: Any, verb: str) -> None:
        if verb == "complete" and task.kind == "job":
            self._futures[task] = future
        elif verb in ("result", "add_done_callback"):
            self._asked.add(id(future))

    def task_ended(self, task: Task) -> None:
        self._holds += task.held()
        if task in self._futures and getattr(self._futures[task], "_exception", None) is None:
            del self._futures[task]

    def abandoned_holds(self) -> list[Hold]:
        """The locks that tasks still held when they ended, and that nobody has released since."""
        return [hold for hold in self._holds if not hold.released and hold.lock.is_mutex]

    def closes_cycle(self, thread: ControlledThread) -> bool:
        """Whether the thread's new wait completes a deadlock that no other task could undo."""
        if thread.wait is None or (thread.wait.kind != "lock" and thread.wait.awaited is None):
            return False
        chain, last = chain_from(thread.task)
        holds = [edge.hold for edge in chain if edge.hold is not None]
        if (
            last is not thread.task
            or not holds
            or not all(hold.scoped or hold.lock.is_reentrant for hold in holds)
        ):
            return False
        self._deadlock(chain, is_cycle=True)
        return True

    def _deadlock(self, chain: list[Edge], is_cycle: bool) -> None:
        found = deadlocks.describe(chain, is_cycle)
        self.deadlocks.append(found)
        parts = [
            f"{link.task.name} {_doing(wait)} at {_place(link.stack)}"
            + (f", which {link.hold.task.name} holds" if link.hold and is_cycle else "")
            + (f", which {link.hold.task.name} never releases" if link.hold and not is_cycle else "")
            for link, (_, wait, _, _) in zip(found.links, chain, strict=True)
        ]
        mark = " ".join(sorted({_place(link.stack) for link in found.links if link.hold}))
        self.fail("deadlock", mark, f"deadlock: {'; '.join(parts)}")

    def _blocked(self) -> list[ControlledThread]:
        return [
            thread
            for thread in self._dispatcher.threads
            if thread.wait is not None
            and thread.wait.timeout is None
            and thread.wait.subject is not self._dispatcher
            if thread.task.kind != "worker" and not thread.can_run(self._dispatcher.steps)
        ]

    def _blocked_tasks(self, waiter: ControlledThread) -> list[BlockedTask]:
        awaited = {edge.task for edge in chain_from(waiter.task, lambda wait: True)[0]}
        frames = sys._current_frames()
        found = []
        for thread in self._blocked():
            task, wait = thread.task, thread.wait
            if wait is not None and thread.ident in frames:
                self._waits[task] = wait
                stack = capture_stack(frames[thread.ident])
                found.append(BlockedTask(task, wait.kind, wait.awaited, stack, task in awaited))
        return found

    def _still_waits(self, blocked: BlockedTask) -> bool:
        return any(thread.wait is self._waits[blocked.task] for thread in self._dispatcher.threads)

    def note_blocked_tasks(self) -> None:
        """If the test has just given up on a wait, those who are stuck may be why it fails next."""
        while self._dispatcher.given_up:
            waiter = self._dispatcher.given_up.pop()
            if self.failure is None:
                before = [
                    blocked
                    for blocked in self.blocked_tasks
                    if blocked.is_awaited and self._still_waits(blocked)
                ]
                known = {blocked.task for blocked in before}
                self.blocked_tasks = [
                    *before,
                    *(blocked for blocked in self._blocked_tasks(waiter) if blocked.task not in known),
                ]

    def _find_deadlock(self) -> bool:
        for thread in self._blocked():
            if thread.wait is not None and thread.wait.kind == "lock":
                chain, last = chain_from(thread.task)
                hold = chain[0].hold
                if last is thread.task or (hold is not None and hold.task.ended and hold.lock.is_mutex):
                    self._deadlock(chain if last is thread.task else chain[:1], last is thread.task)
                    return True
        return False

    def note_standstill(self) -> None:
        """Nothing can run, now or later."""
        if not self._find_deadlock() and self.failure is None:
            self.blocked_tasks = self._blocked_tasks(self._dispatcher.threads[0])
            parts = [
                f"{blocked.task.name} {_doing(self._waits[blocked.task])} at {_place(blocked.stack)}"
                for blocked in self.blocked_tasks
            ]
            mark = " ".join(sorted({_place(blocked.stack) for blocked in self.blocked_tasks}))
            self.fail("hang", mark, f"no task is left to end these waits: {'; '.join(parts)}")

    def check_leftovers(self) -> list[ControlledThread]:
        """After the test. Returns the threads that must be ended, or they would keep the process alive."""
        self._find_deadlock()
        for hold in self.abandoned_holds():
            stack = hold.taken_at
            text = f"{hold.task.name} ended while it held {hold.lock.label}, taken at {_place(stack)}"
            # A function that only acquires may leave the lock held on purpose.
            codes = (frame.code for frame in stack.frames if frame.path in finder.loaded)
            if self._leftover("leak", _place(stack), text, any("release" in code.co_names for code in codes)):
                self.leaks.append(hold)
        for task, future in self._futures.items():
            error = future._exception
            if error is not None and id(future) not in self._asked:
                text = f"{task.name} raised {error!r:.200}, and nobody asked for its result"
                self._leftover("exception", mark_of(error), text, error=error)
        self._futures.clear()
        stuck = [thread for thread in self._blocked() if thread.is_ours]
        for thread in stuck:
            if not thread.is_daemon and thread.wait is not None and self.failure is None:
                blocked_tasks = [
                    blocked for blocked in self._blocked_tasks(thread) if blocked.task is thread.task
                ]
                doing = f"{_doing(thread.wait)} at {_place(blocked_tasks[0].stack)}"
                text = f"{thread.task.name} {doing}, and nobody will end that"
                if self._leftover("hang", f"started at {_place(thread.task.started_at)}", text):
                    self.blocked_tasks = blocked_tasks
        if self.failure is None:
            return []
        return [
            thread for thread in stuck if not thread.is_daemon or (thread.wait and thread.wait.kind == "lock")
        ]

    def record(self) -> ScheduleTrace:
        dispatcher = self._dispatcher
        return ScheduleTrace(
            steps=dispatcher.trace,
            switches=dispatcher.switches,
            early_time_outs=dispatcher.early,
            failure=self.failure,
            error=self.error,
            failed_at=self.failed_at,
            raiser=self.raiser,
            main=dispatcher.threads[0].task.name if dispatcher.threads else "",
            deadlocks=self.deadlocks,
            blocked_tasks=self.blocked_tasks,
            import_cycle=self.import_cycle,
            leaks=self.leaks,
            unseen_writes=dispatcher.unseen_writes.found,
            remedy=self._plan.remedy,
        )

    def _leftover(
        self,
        kind: FailureKind,
        mark: str,
        text: str,
        is_certain: bool = False,
        error: BaseException | None = None,
    ) -> bool:
        """Something that is a failure unless the test leaves it behind in its usual order too."""
        self.leftovers.add(f"{kind} {mark}")
        tolerated = self._plan.tolerated
        counts = is_certain or (tolerated is not None and f"{kind} {mark}" not in tolerated)
        if counts:
            self.fail(kind, mark, text, error)
        return counts


def mark_of(error: BaseException) -> str:
    """Its type, and the innermost line of instrumented code that it passed."""
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if PROBES in frame.f_globals:
            place = f" at {os.path.basename(frame.f_code.co_filename)}:{line}"
    # Where the stack runs out depends on how deep it was to begin with.
    return type(error).__name__ + ("" if isinstance(error, RecursionError) else place)


def _doing(wait: Wait) -> str:
    if wait.kind == "lock":
        return f"waits for {wait.subject.label}"
    return _WAITS.get(wait.kind, f"waits on a {wait.kind}")


def _place(stack: Stack | None) -> str:
    frames = stack.frames if stack else ()
    frame = next((frame for frame in frames if frame.path in finder.loaded), frames[0] if frames else None)
    return f"{os.path.basename(frame.path)}:{frame.line}" if frame else "an unknown place"
