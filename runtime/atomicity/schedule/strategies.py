"""Who runs next. A strategy only names departures from the usual order, which are recorded as switches."""

from __future__ import annotations

import random
from collections.abc import Sequence
from typing import Protocol

from atomicity.schedule.actors import BLOCK, END, Actor, Step
from atomicity.schedule.plans import NEXT, Dice, Plan, Switch

_MOST_EXPIRIES = 3


class Choices(Protocol):
    def waiting_in_line(self) -> list[Actor]:
        """The other threads that can run, in the usual order."""

    def next_timer(self) -> Actor | None:
        """The thread whose wait may time out now, although others can run."""


class Strategy(Protocol):
    def choose(self, actor: Actor, step: Step, choices: Choices) -> Actor | None:
        """Called at every step. None leaves it to the usual order."""

    def missed(self) -> tuple[Switch, ...]:
        """Afterwards: what it was meant to do and could not."""


def strategy_for(plan: Plan) -> Strategy:
    return Script(plan.switches) if plan.dice is None else Priorities(plan.dice)


class Script:
    """Makes the given switches. This is replay, and also how a task is held inside a region."""

    def __init__(self, switches: Sequence[Switch]) -> None:
        self._pending = {switch[:3]: switch for switch in switches}

    def choose(self, actor: Actor, step: Step, choices: Choices) -> Actor | None:
        moment = step.member.key, step.spot.label, step.visit
        switch = self._pending.get(moment)
        if switch is None:
            return None
        candidates = (*choices.waiting_in_line(), *filter(None, [choices.next_timer()]))
        chosen = next((other for other in candidates if switch.to in (NEXT, other.key)), None)
        if chosen is not None:
            del self._pending[moment]
        return chosen

    def missed(self) -> tuple[Switch, ...]:
        return tuple(self._pending.values())


class Priorities:
    """Probabilistic concurrency testing (Burckhardt et al., ASPLOS 2010).

    Threads get random priorities, the highest runs, and at a few random steps the running one drops to
    the bottom. Counting only the steps where tasks contend makes each of those likelier.
    """

    def __init__(self, dice: Dice) -> None:
        self._random = random.Random(dice.seed)
        self._spots = dice.spots
        self._changes = {self._random.randint(1, max(dice.steps, 1)) for _ in range(dice.changes)}
        self._expiries = self._random.randint(0, _MOST_EXPIRIES)
        self._priorities: dict[Actor, float] = {}
        self._steps = 0
        self._bottom = 0.0

    def choose(self, actor: Actor, step: Step, choices: Choices) -> Actor | None:
        stops = step.operation in (BLOCK, END)
        counts = not stops and (self._spots is None or step.spot.label in self._spots)
        self._steps += counts
        drops = step.spins or (counts and self._steps in self._changes)
        if drops:
            self._bottom = self._priorities[actor] = self._bottom - 1
        elif not (stops or counts):
            return None
        timer = choices.next_timer() if self._expiries and (stops or drops) else None
        if timer is not None and self._random.random() < 0.5:
            self._expiries -= 1
            return timer
        if step.spins:
            return None
        return max(
            (*choices.waiting_in_line(), *([] if stops else [actor])), key=self._priority, default=None
        )

    def _priority(self, actor: Actor) -> float:
        if actor not in self._priorities:
            self._priorities[actor] = self._random.random()
        return self._priorities[actor]

    def missed(self) -> tuple[Switch, ...]:
        return ()
