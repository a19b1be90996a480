"""Notices a real deadlock among the program's own locks, and ends it with an exception."""

from __future__ import annotations

import sys

from atomicity.core import tasks
from atomicity.core.errors import DeadlockError
from atomicity.core.run import Run, state
from atomicity.core.stacks import capture_stack
from atomicity.core.tasks import Hold, Task, Wait
from atomicity.sync.stalls import Steady
from atomicity.sync.wait_for import Edge, all_blocked, chain_from, cycle_through
from atomicity_model.locking import Link, ProgramDeadlock
from atomicity_model.sites import Stack

__tracebackhide__ = True  # for pytest: a `DeadlockError` is about the program's frames

# A plain lock may be released by any thread, so a wait for one that was taken without `with` can still
# end. These are the seconds that such a wait gets: when nothing else can run, and when something can.
_GRACE_WHEN_ALL_STUCK = 0.5
_GRACE_IN_CYCLE = 1.0
_GRACE_FOR_SELF = 10.0


def describe(chain: list[Edge], is_cycle: bool) -> ProgramDeadlock:
    frames = sys._current_frames()
    links = []
    for edge in chain:
        task = edge.task
        stack = capture_stack(frames[task.ident]) if task.ident in frames else Stack(())
        links.append(Link(task, edge.wait.kind, stack, edge.hold, task.held()))
    return ProgramDeadlock(tuple(links), is_cycle)


def _is_certain(hold: Hold | None) -> bool:
    return hold is None or hold.scoped or hold.lock.is_reentrant


def _releases_itself(hold: Hold | None) -> bool:
    return hold is None or (hold.lock.is_mutex and "release" in hold.code.co_names)


class DeadlockCheck:
    """Looks again and again at the wait-for graph from one wait."""

    def __init__(self, task: Task, wait: Wait) -> None:
        self._task = task
        self._wait = wait
        self._chain = Steady[list[Edge]]([])
        self._stuck = Steady[tuple[Wait, ...]](())

    def look(self) -> None:
        chain, last = chain_from(self._task)
        stuck = all_blocked()
        all_stuck = (self._stuck.seconds(stuck) or 0) >= _GRACE_WHEN_ALL_STUCK and bool(stuck)
        still = self._chain.seconds(chain)
        if still is None:
            return
        run = state.run
        if self._wait.kind != "lock":
            # What it waits for was probably the work of a task that we stopped.
            stopped = run is not None and any(isinstance(event, ProgramDeadlock) for event in run.events)
            if all_stuck and stopped and all(wait.kind != "lock" for wait in stuck):
                raise DeadlockError("no task is left that could end this wait, after a deadlock")
            return
        is_cycle = last is self._task
        if is_cycle:
            # One member raises; that frees the rest.
            first = min(edge.task.number for edge in chain if edge.wait.kind == "lock")
            doomed = first == self._task.number and (all_stuck or still >= _grace(chain))
        else:
            in_other_cycle = any(last is edge.task for edge in chain)
            nearest = all(edge.wait.kind != "lock" for edge in chain[1:])
            doomed = all_stuck and nearest and not in_other_cycle and chain[0].hold is not None
        if doomed:
            if run is not None:
                run.events.append(describe(chain, is_cycle))
            raise DeadlockError(_explain(chain, is_cycle))


def _grace(cycle: list[Edge]) -> float:
    holds = [edge.hold for edge in cycle]
    if all(map(_is_certain, holds)):
        return 0.0
    if not all(hold is None or hold.lock.is_mutex for hold in holds):
        return float("inf")
    if sum(hold is not None for hold in holds) > 1:
        return _GRACE_IN_CYCLE
    return _GRACE_FOR_SELF if all(map(_releases_itself, holds)) else float("inf")


def _explain(chain: list[Edge], is_cycle: bool) -> str:
    parts = [
        f"{task.name} waits for {hold.lock.label}, held by {hold.task.name}"
        if hold is not None
        else f"{task.name} waits in a {wait.kind}"
        for task, wait, _, hold in chain
    ]
    return f"deadlock: {'; '.join(parts)}" + ("" if is_cycle else "; no task can go on")


def report_stuck(run: Run) -> None:
    """At the end of a run: cycles that were still in their grace when the test gave up on them."""
    for task in list(tasks.live):
        wait = task.waiting
        if wait is not None and wait.kind == "lock" and wait.began >= run.began:
            cycle = cycle_through(task)
            if cycle and _grace(cycle) < float("inf"):
                run.events.append(describe(cycle, True))
