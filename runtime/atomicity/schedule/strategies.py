"""Who runs next. A strategy only names departures from the usual order, which are recorded as switches."""

from __future__ import annotations

import random
from collections.abc import Sequence
from typing import Protocol

from atomicity.schedule.plans import NEXT, Pct, Plan
from atomicity.schedule.threads import ControlledThread
from atomicity_model.schedule import BEGIN, BLOCK, END, Step, Switch

_MOST_EXPIRIES = 3
# A task that sleeps more often than this is polling, perhaps for the task that comes after it.
_MOST_SLEEPS = 200


class Choices(Protocol):
    def runnable(self) -> list[ControlledThread]:
        """The other threads that can run, in the usual order."""

    def next_timer(self) -> ControlledThread | None:
        """The thread whose wait may time out now, although others can run."""


class Strategy(Protocol):
    def choose(self, thread: ControlledThread, step: Step, choices: Choices) -> ControlledThread | None:
        """Called at every step. None leaves it to the usual order."""

    def missed(self) -> tuple[Switch, ...]:
        """Afterwards: what it was meant to do and could not."""


def strategy_for(plan: Plan) -> Strategy:
    if plan.serial:
        return Serial(plan.serial)
    return Replay(plan.switches) if plan.pct is None else PctStrategy(plan.pct)


class Replay:
    """Makes the given switches. This is replay, and also how a task is preempted inside a region."""

    def __init__(self, switches: Sequence[Switch]) -> None:
        self._pending = {switch[:3]: switch for switch in switches}

    def choose(self, thread: ControlledThread, step: Step, choices: Choices) -> ControlledThread | None:
        moment = step.member.key, step.location.label, step.visit
        switch = self._pending.get(moment)
        if switch is None:
            return None
        candidates = (*choices.runnable(), *filter(None, [choices.next_timer()]))
        chosen = next((other for other in candidates if switch.to in (NEXT, other.key)), None)
        if chosen is not None:
            del self._pending[moment]
        return chosen

    def missed(self) -> tuple[Switch, ...]:
        return tuple(self._pending.values())


class Serial:
    """Each of the named tasks stays at its `BEGIN` until those before it have ended or wait for another."""

    def __init__(self, order: Sequence[str]) -> None:
        self._ranks = {key: rank for rank, key in enumerate(order)}
        self._deferred: dict[ControlledThread, int] = {}
        self._sleeps = 0

    def choose(self, thread: ControlledThread, step: Step, choices: Choices) -> ControlledThread | None:
        rank = self._ranks.get(step.member.key)
        if step.operation == BEGIN and rank is not None:
            self._deferred[thread] = rank
            return self._first([*choices.runnable(), thread])
        if step.operation not in (BLOCK, END):
            return None
        if rank is not None and thread.wait is not None and thread.wait.kind == "sleep":
            self._sleeps += 1
            if self._sleeps <= _MOST_SLEEPS:
                return thread
        return self._first(choices.runnable())

    def _first(self, threads: list[ControlledThread]) -> ControlledThread | None:
        # Any other thread may be about to create or to begin a task that comes earlier.
        chosen = min(threads, key=lambda thread: self._deferred.get(thread, -1), default=None)
        if chosen is not None:
            self._deferred.pop(chosen, None)
        return chosen

    def missed(self) -> tuple[Switch, ...]:
        return ()


class PctStrategy:
    """Probabilistic concurrency testing (Burckhardt et al., ASPLOS 2010).

    Threads get random priorities, the highest runs, and at a few random steps the running one drops to
    the bottom. Counting only the steps where tasks contend makes each of those likelier.
    """

    def __init__(self, pct: Pct) -> None:
        self._random = random.Random(pct.seed)
        self._locations = pct.locations
        self._changes = {self._random.randint(1, max(pct.steps, 1)) for _ in range(pct.changes)}
        self._expiries = self._random.randint(0, _MOST_EXPIRIES)
        self._priorities: dict[ControlledThread, float] = {}
        self._steps = 0
        self._bottom = 0.0

    def choose(self, thread: ControlledThread, step: Step, choices: Choices) -> ControlledThread | None:
        stops = step.operation in (BLOCK, END)
        counts = not stops and (self._locations is None or step.location.label in self._locations)
        self._steps += counts
        drops = step.spins or (counts and self._steps in self._changes)
        if drops:
            self._bottom = self._priorities[thread] = self._bottom - 1
        elif not (stops or counts):
            return None
        timer = choices.next_timer() if self._expiries and (stops or drops) else None
        if timer is not None and self._random.random() < 0.5:
            self._expiries -= 1
            return timer
        if step.spins:
            return None
        return max((*choices.runnable(), *([] if stops else [thread])), key=self._priority, default=None)

    def _priority(self, thread: ControlledThread) -> float:
        if thread not in self._priorities:
            self._priorities[thread] = self._random.random()
        return self._priorities[thread]

    def missed(self) -> tuple[Switch, ...]:
        return ()
