"""Notices a real deadlock among the program's own locks, and ends it with an exception."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING

from atomicity import _real, _tasks
from atomicity._errors import DeadlockError
from atomicity._run import Run, state
from atomicity._sites import Stack, capture_stack
from atomicity._tasks import Hold, Task

if TYPE_CHECKING:
    from atomicity._waiting.seam import Wait

__tracebackhide__ = True  # for pytest: a `DeadlockError` is about the program's frames

# A plain lock may be released by any thread, so a wait for one that was taken without `with` can still
# end. These are the seconds that such a wait gets: when nothing else can run, and when something can.
_GRACE_WHEN_ALL_STUCK = 0.5
_GRACE_IN_CYCLE = 1.0
_GRACE_FOR_SELF = 10.0

# Threads that ran before we were installed. They belong to the test runner.
older_threads: set[int] = set()


@dataclass(frozen=True)
class Link:
    """`task` waits at `stack`: for the lock of `hold`, or else for what `kind` names."""

    task: Task
    kind: str
    stack: Stack
    hold: Hold | None
    holds: tuple[Hold, ...]


@dataclass(frozen=True)
class ProgramDeadlock:
    """Each link waits for the task of the next. If not `is_cycle`, the last can never go on."""

    links: tuple[Link, ...]
    is_cycle: bool


Chain = list[tuple[Task, "Wait", Hold | None]]


def chain_from(task: Task) -> tuple[Chain, Task | None]:
    """The waits without a time limit that lead on from `task`, and the task at which they stop."""
    chain: Chain = []
    following: Task | None = task
    while following is not None and all(following is not member for member, _, _ in chain):
        wait = following.waiting
        if wait is None or wait.timeout is not None or wait.kind == "policy" or following.ended:
            break
        hold = wait.subject.hold if wait.kind == "lock" else None
        chain.append((following, wait, hold))
        following = hold.task if hold is not None else wait.awaited
    return chain, following


def describe(chain: Chain, is_cycle: bool) -> ProgramDeadlock:
    frames = sys._current_frames()
    links = []
    for task, wait, hold in chain:
        stack = capture_stack(frames[task.ident]) if task.ident in frames else Stack(())
        links.append(Link(task, wait.kind, stack, hold, task.held()))
    return ProgramDeadlock(tuple(links), is_cycle)


def _is_certain(hold: Hold | None) -> bool:
    return hold is None or hold.scoped or hold.lock.is_reentrant


def _releases_itself(hold: Hold | None) -> bool:
    return hold is None or (hold.lock.is_mutex and "release" in hold.code.co_names)


def _everything_stuck() -> tuple[Wait, ...]:
    """Every task's wait, if none of them can end by itself."""
    tasks = [task for task in list(_tasks.live) if task.kind != "tool"]
    busy_workers = {task.ident for task in tasks if task.kind == "job"}
    waits = [task.waiting for task in tasks if task.kind != "worker" or task.ident not in busy_workers]
    if any(wait is None or wait.timeout is not None or wait.kind == "policy" for wait in waits):
        return ()
    known = older_threads.union(task.ident for task in list(_tasks.live))
    return tuple(filter(None, waits)) if known.issuperset(sys._current_frames()) else ()


class Watch:
    """Looks again and again at one wait. Only a picture that has stood still is believed."""

    def __init__(self, task: Task, wait: Wait) -> None:
        self._task = task
        self._wait = wait
        self._chain: Chain = []
        self._stuck: tuple[Wait, ...] = ()
        self._chain_since = self._stuck_since = 0.0

    def look(self) -> None:
        now = _real.monotonic()
        chain, last = chain_from(self._task)
        stuck = _everything_stuck()
        if stuck != self._stuck:
            self._stuck, self._stuck_since = stuck, now
        if chain != self._chain:
            self._chain, self._chain_since = chain, now
            return
        run = state.run
        all_stuck = bool(stuck) and now - self._stuck_since >= _GRACE_WHEN_ALL_STUCK
        if self._wait.kind != "lock":
            # What it waits for was probably the work of a task that we stopped.
            stopped = run is not None and any(isinstance(event, ProgramDeadlock) for event in run.events)
            if all_stuck and stopped and all(wait.kind != "lock" for wait in stuck):
                raise DeadlockError("no task is left that could end this wait, after a deadlock")
            return
        is_cycle = last is self._task
        if is_cycle:
            # One member raises; that frees the rest.
            first = min(member.number for member, wait, _ in chain if wait.kind == "lock")
            doomed = first == self._task.number and (all_stuck or now - self._chain_since >= _grace(chain))
        else:
            in_other_cycle = any(last is member for member, _, _ in chain)
            nearest = all(wait.kind != "lock" for _, wait, _ in chain[1:])
            doomed = all_stuck and nearest and not in_other_cycle and chain[0][2] is not None
        if doomed:
            if run is not None:
                run.events.append(describe(chain, is_cycle))
            raise DeadlockError(_explain(chain, is_cycle))


def _grace(cycle: Chain) -> float:
    holds = [hold for _, _, hold in cycle]
    if all(map(_is_certain, holds)):
        return 0.0
    if not all(hold is None or hold.lock.is_mutex for hold in holds):
        return float("inf")
    if sum(hold is not None for hold in holds) > 1:
        return _GRACE_IN_CYCLE
    return _GRACE_FOR_SELF if all(map(_releases_itself, holds)) else float("inf")


def _explain(chain: Chain, is_cycle: bool) -> str:
    parts = [
        f"{task.name} waits for {hold.lock.label}, held by {hold.task.name}"
        if hold is not None
        else f"{task.name} waits in a {wait.kind}"
        for task, wait, hold in chain
    ]
    return f"deadlock: {'; '.join(parts)}" + ("" if is_cycle else "; no task can go on")


def report_stuck(run: Run) -> None:
    """At the end of a run: cycles that were still in their grace when the test gave up on them."""
    for task in list(_tasks.live):
        wait = task.waiting
        if wait is not None and wait.kind == "lock" and wait.began >= run.began:
            chain, last = chain_from(task)
            if chain and last is task and _grace(chain) < float("inf"):
                run.events.append(describe(chain, True))
