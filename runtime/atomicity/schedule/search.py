"""Which schedule to try next, and how to cut a failing one down."""

from __future__ import annotations

import heapq
import itertools
import random
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

from atomicity.core import real
from atomicity.schedule.plans import NEXT, Backtrack, Outcome, Pct, Plan
from atomicity_model.schedule import Line, Switch

Runner = Callable[[Plan], Outcome]

# So many schedules are aimed before random ones get every third run.
_AIMED_FIRST = 40
# So many are tried before slow predictions are worth their time.
_UNADVISED = 5
_DEEPEST = 5
# The search is over when this many random schedules in a row were ones that it had run before.
_MOST_REPEATS = 25
_MOST_DOUBTS = 3
_MOST_CUTS = 60


class Aim(NamedTuple):
    """How far a search goes, for a host that makes many small ones."""

    # The preemption bound of aimed schedules.
    deepest: int = _DEEPEST
    goes_on_at_random: bool = True
    # Added to the cost of a backtrack point, as when another search has tried it.
    surcharge: Callable[[Backtrack], int] = lambda backtrack: 0


_UNBOUNDED = Aim()


class Search:
    """Aimed schedules first, each a known one with one more switch, and then random ones.

    `predicted` holds the lines of findings. `more_predictions` is asked once, when the backtracks through
    those have been tried, since it may be slow.
    """

    def __init__(
        self,
        run: Runner,
        first: Outcome,
        base: Plan,
        seed: int = 0,
        predicted: Collection[Line] = (),
        more_predictions: Callable[[set[str]], Collection[Line]] | None = None,
        aim: Aim = _UNBOUNDED,
    ) -> None:
        self._bounds = aim
        self.aimed = self.random = 0
        self.doubts: list[str] = []
        self.is_exhausted = False
        self._run = run
        self._base = base
        self._seed = seed
        self._predicted = set(predicted)
        self._more_predictions = more_predictions
        self._queue: list[tuple[int, int, tuple[Switch, ...], Backtrack]] = []
        self._order = itertools.count()
        self.tried: Counter[tuple[str, str]] = Counter()
        self._planned: set[tuple[Switch, ...]] = set()
        self._known: set[tuple[tuple[Switch, ...], Switch, str]] = set()
        self._seen = {first.switches}
        self._contested: dict[str, int] = {}
        self._steps = 0
        self._repeats = 0 if aim.goes_on_at_random else _MOST_REPEATS
        self._learn(first)

    def outcomes(self, most: int, deadline: float) -> Iterator[Outcome]:
        """Run schedules until there have been `most`, or the real clock reaches `deadline`."""
        while self.aimed + self.random < most and real.monotonic() < deadline:
            is_random = self.aimed >= _AIMED_FIRST and (self.aimed + self.random) % 3 == 0
            plan = (
                None
                if is_random and self._repeats < _MOST_REPEATS
                else self._aim(most - self.aimed - self.random)
            )
            if plan is None and self._repeats >= _MOST_REPEATS:
                self.is_exhausted = True
                return
            outcome = self._run(plan or self._random_plan())
            if plan is None:
                self.random += 1
                self._repeats = self._repeats + 1 if outcome.switches in self._seen else 0
            else:
                self.aimed += 1
            if outcome.switches not in self._seen:
                self._seen.add(outcome.switches)
                self._learn(outcome, is_aimed=plan is not None)
            yield outcome
            if outcome.doubt:
                self.doubts.append(outcome.doubt)
                if len(self.doubts) >= _MOST_DOUBTS and 2 * len(self.doubts) > self.aimed + self.random:
                    return

    def _learn(self, outcome: Outcome, is_aimed: bool = True) -> None:
        is_novel = bool(self._contested) and not self._contested.keys() >= outcome.contested.keys()
        # A write that now happens more often, as when two tasks initialize one thing, may take a second
        # preemption to do harm.
        repeats_a_write = self._bounds is not _UNBOUNDED and any(
            location.endswith("w") and count > self._contested.get(location, count)
            for location, count in outcome.contested.items()
        )
        for location, count in outcome.contested.items():
            self._contested[location] = max(count, self._contested.get(location, 0))
        self._steps = max(self._steps, outcome.steps)
        for backtrack in outcome.backtracks:
            before = outcome.switches[: backtrack.after]
            known = before, backtrack.switch, backtrack.remote
            if (
                backtrack.after < (max(self._bounds.deepest, 2 * repeats_a_write) if is_aimed else 2)
                and known not in self._known
            ):
                self._known.add(known)
                # A switch that led somewhere new is worth building on.
                self._push(
                    before, backtrack._replace(priority=backtrack.priority + is_novel + 2 * repeats_a_write)
                )

    def _push(self, before: tuple[Switch, ...], backtrack: Backtrack) -> None:
        heapq.heappush(self._queue, (self._cost(before, backtrack), next(self._order), before, backtrack))

    def _cost(self, before: tuple[Switch, ...], backtrack: Backtrack) -> int:
        location, predicted = backtrack.switch.location, [line in self._predicted for line in backtrack.lines]
        # Several tasks past one check are often what it takes.
        holds = len({switch.location for switch in before} | {location}) - 1
        tried = 2 * self.tried[location, backtrack.remote] + self.tried[location, ""]
        if before and before[-1].location == location and before[-1].task != backtrack.switch.task:
            tried //= 3
        tried += self._bounds.surcharge(backtrack)
        return (
            2 * holds
            + len(before)
            + tried
            - backtrack.priority
            - (3 if any(predicted[:2]) else any(predicted))
        )

    def _aim(self, left: int) -> Plan | None:
        while self._queue:
            cost, _, before, backtrack = heapq.heappop(self._queue)
            switches = (*before, backtrack.switch)
            if switches in self._planned:
                continue
            if self._cost(before, backtrack) > cost:
                self._push(before, backtrack)
            elif self._more_predictions and self._needs_advice(before, backtrack, left):
                self._push(before, backtrack)
                self._consult(self._more_predictions)
            else:
                self._planned.add(switches)
                self.tried.update(
                    [(backtrack.switch.location, backtrack.remote), (backtrack.switch.location, "")]
                )
                return replace(self._base, switches=switches)
        return None

    def _needs_advice(self, before: tuple[Switch, ...], backtrack: Backtrack, left: int) -> bool:
        """The order of the backtrack points matters only if there are too many to try them all."""
        is_predicted = not before and not self._predicted.isdisjoint(backtrack.lines)
        return (
            not is_predicted
            and self.aimed >= _UNADVISED
            and sum(not entry[2] for entry in self._queue) > left // 2
        )

    def _consult(self, more_predictions: Callable[[set[str]], Collection[Line]]) -> None:
        self._more_predictions = None
        entries, self._queue = sorted(self._queue), []
        self._predicted.update(
            more_predictions({path for *_, backtrack in entries for path, _ in backtrack.lines if path})
        )
        for _, _, before, backtrack in entries:
            self._push(before, backtrack)

    def _random_plan(self) -> Plan:
        chance = random.Random(f"{self._seed}/{self.random}")
        # Some go anywhere, since tasks may contend for what we cannot see, such as a file.
        anywhere = not self._contested or self.random % 4 == 3
        locations = None if anywhere else frozenset(self._contested)
        steps = self._steps if anywhere else sum(self._contested.values())
        return replace(
            self._base, pct=Pct(chance.getrandbits(32), chance.choice((1, 1, 2, 2, 3)), steps, locations)
        )


def shorten(run: Runner, failing: Outcome, base: Plan, deadline: float) -> Outcome:
    """Drop switches for as long as the run still ends in the same way."""
    tried = {failing.switches}
    improved = True
    while improved:
        improved = False
        for switches in _shorter(failing.switches):
            if switches in tried:
                continue
            if len(tried) > _MOST_CUTS or real.monotonic() > deadline:
                return failing
            tried.add(switches)
            outcome = run(replace(base, switches=switches))
            is_same = not outcome.doubt and outcome.failure == failing.failure
            if is_same and len(outcome.switches) < len(failing.switches):
                failing, improved = outcome, True
                break
    return failing


def _shorter(switches: tuple[Switch, ...]) -> Iterator[tuple[Switch, ...]]:
    if len(switches) > 1:
        # Alone, a switch may preempt its task as well as it did with the help of the others.
        yield from ((switch._replace(to=NEXT),) for switch in reversed(switches[-8:]))
    size = len(switches) // 2
    while size:
        for start in reversed(range(0, len(switches), size)):
            yield switches[:start] + switches[start + size :]
        size //= 2
