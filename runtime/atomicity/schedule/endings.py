"""The ways in which a run can fail besides the test's own verdict, and what shows why."""

from __future__ import annotations

import os
import sys
import traceback
from dataclasses import dataclass
from typing import Any

from atomicity.core.stacks import PROBES, capture_stack
from atomicity.core.tasks import Hold, Task, Wait, current
from atomicity.instrument.loader import finder
from atomicity.schedule.actors import Actor
from atomicity.schedule.plans import Failure, FailureKind, Plan
from atomicity.schedule.turns import Turns
from atomicity.sync import deadlocks
from atomicity.sync.wait_for import Edge, chain_from
from atomicity_model.locking import ProgramDeadlock
from atomicity_model.sites import Stack

_WAITS = {
    "join": "waits for a thread to end",
    "event": "waits for an event",
    "queue": "waits on a queue",
    "import": "waits for an import",
}


class Abandoned(SystemExit):
    """Ends a thread whose wait never would. As a SystemExit, it passes `except Exception` and is silent."""

    __module__ = "atomicity"


@dataclass(frozen=True)
class Stall:
    """A task in a wait without a limit, at a moment when nothing could run."""

    task: Task
    wait: Wait
    stack: Stack
    is_awaited: bool


@dataclass(frozen=True)
class ImportEdge:
    """`task` asks for the lock of the module `wanted`, in a cycle of imports."""

    task: Task
    wanted: str
    stack: Stack


class Endings:
    def __init__(self, turns: Turns, plan: Plan) -> None:
        self.failure: Failure | None = None
        # The exception behind it, if any, and the number of steps before it.
        self.error: BaseException | None = None
        self.failed_at = 0
        self.raiser = ""
        self.is_abandoned = False
        self.loose_ends: set[str] = set()
        self.deadlocks: list[ProgramDeadlock] = []
        self.stalls: list[Stall] = []
        self.import_cycle: list[ImportEdge] = []
        self.leaks: list[Hold] = []
        self._turns = turns
        self._plan = plan
        self._holds: list[Hold] = []
        self._futures: dict[Task, Any] = {}
        self._asked: set[int] = set()

    def fail(self, kind: FailureKind, mark: str, text: str, error: BaseException | None = None) -> None:
        """The first failure counts, since the rest may follow from it."""
        if self.failure is None:
            self.failure, self.error, self.failed_at = Failure(kind, mark, text), error, self._turns.steps
            self.raiser = current().name

    def raised(self, kind: FailureKind, error: BaseException, subject: str) -> None:
        """The test, or one of its threads, ended with `error`."""
        if self.failure is None and kind == "test":
            self.stalls = [stall for stall in self.stalls if stall.task.waiting is stall.wait]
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

    def closes_cycle(self, actor: Actor) -> bool:
        """Whether the actor's new wait completes a deadlock that no other task could undo."""
        if actor.wait is None or (actor.wait.kind != "lock" and actor.wait.awaited is None):
            return False
        chain, last = chain_from(actor.task)
        holds = [edge.hold for edge in chain if edge.hold is not None]
        if (
            last is not actor.task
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

    def _blocked(self) -> list[Actor]:
        return [
            actor
            for actor in self._turns.actors
            if actor.wait is not None and actor.wait.timeout is None and actor.wait.subject is not self._turns
            if actor.task.kind != "worker" and not actor.can_run(self._turns.steps)
        ]

    def _stalls(self, waiter: Actor) -> list[Stall]:
        awaited = {edge.task for edge in chain_from(waiter.task, lambda wait: True)[0]}
        frames = sys._current_frames()
        return [
            Stall(actor.task, actor.wait, capture_stack(frames[actor.ident]), actor.task in awaited)
            for actor in self._blocked()
            if actor.wait is not None and actor.ident in frames
        ]

    def note_stalls(self) -> None:
        """If the test has just given up on a wait, those who are stuck may be why it fails next."""
        while self._turns.given_up:
            waiter = self._turns.given_up.pop()
            if self.failure is None:
                before = [
                    stall for stall in self.stalls if stall.is_awaited and stall.task.waiting is stall.wait
                ]
                known = {stall.task for stall in before}
                self.stalls = [*before, *(stall for stall in self._stalls(waiter) if stall.task not in known)]

    def _find_deadlock(self) -> bool:
        for actor in self._blocked():
            if actor.wait is not None and actor.wait.kind == "lock":
                chain, last = chain_from(actor.task)
                hold = chain[0].hold
                if last is actor.task or (hold is not None and hold.task.ended and hold.lock.is_mutex):
                    self._deadlock(chain if last is actor.task else chain[:1], last is actor.task)
                    return True
        return False

    def note_standstill(self) -> None:
        """Nothing can run, now or later."""
        if not self._find_deadlock() and self.failure is None:
            self.stalls = self._stalls(self._turns.actors[0])
            parts = [
                f"{stall.task.name} {_doing(stall.wait)} at {_place(stall.stack)}" for stall in self.stalls
            ]
            mark = " ".join(sorted({_place(stall.stack) for stall in self.stalls}))
            self.fail("hang", mark, f"no task is left to end these waits: {'; '.join(parts)}")

    def take_stock(self) -> list[Actor]:
        """After the test. Returns the threads that must be ended, or they would keep the process alive."""
        self._find_deadlock()
        for hold in self.abandoned_holds():
            stack = hold.taken_at
            text = f"{hold.task.name} ended while it held {hold.lock.label}, taken at {_place(stack)}"
            # A function that only acquires may leave the lock held on purpose.
            codes = (frame.code for frame in stack.frames if frame.path in finder.loaded)
            if self._loose_end(
                "leak", _place(stack), text, any("release" in code.co_names for code in codes)
            ):
                self.leaks.append(hold)
        for task, future in self._futures.items():
            error = future._exception
            if error is not None and id(future) not in self._asked:
                text = f"{task.name} raised {error!r:.200}, and nobody asked for its result"
                self._loose_end("exception", mark_of(error), text, error=error)
        self._futures.clear()
        stuck = [actor for actor in self._blocked() if actor.is_ours]
        for actor in stuck:
            if not actor.is_daemon and actor.wait is not None and self.failure is None:
                stalls = [stall for stall in self._stalls(actor) if stall.task is actor.task]
                doing = f"{_doing(actor.wait)} at {_place(stalls[0].stack)}"
                text = f"{actor.task.name} {doing}, and nobody will end that"
                if self._loose_end("hang", f"started at {_place(actor.task.started_at)}", text):
                    self.stalls = stalls
        if self.failure is None:
            return []
        return [actor for actor in stuck if not actor.is_daemon or (actor.wait and actor.wait.kind == "lock")]

    def _loose_end(
        self,
        kind: FailureKind,
        mark: str,
        text: str,
        is_certain: bool = False,
        error: BaseException | None = None,
    ) -> bool:
        """Something that is a failure unless the test leaves it behind in its usual order too."""
        self.loose_ends.add(f"{kind} {mark}")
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
