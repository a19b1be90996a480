"""Which schedule to try next, and how to cut a failing one down."""

from __future__ import annotations

import heapq
import itertools
import random
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

from atomicity.core import real
from atomicity.schedule.plans import NEXT, Dice, Lead, Line, Outcome, Plan, Switch

Runner = Callable[[Plan], Outcome]

# So many schedules are aimed before random ones get every third turn.
_AIMED_FIRST = 40
# So many are tried before slow predictions are worth their time.
_UNADVISED = 5
_DEEPEST = 5
# The search is over when this many random schedules in a row were ones that it had run before.
_MOST_REPEATS = 25
_MOST_DOUBTS = 3
_MOST_CUTS = 60


class Search:
    """Aimed schedules first, each a known one with one more switch, and then random ones.

    `predicted` holds the lines of findings. `more_predictions` is asked once, when the leads through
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
    ) -> None:
        self.aimed = self.random = 0
        self.doubts: list[str] = []
        self.is_exhausted = False
        self._run = run
        self._base = base
        self._seed = seed
        self._predicted = set(predicted)
        self._more_predictions = more_predictions
        self._queue: list[tuple[int, int, tuple[Switch, ...], Lead]] = []
        self._order = itertools.count()
        self._tried: Counter[tuple[str, str]] = Counter()
        self._planned: set[tuple[Switch, ...]] = set()
        self._known: set[tuple[tuple[Switch, ...], Switch, str]] = set()
        self._seen = {first.switches}
        self._contested: dict[str, int] = {}
        self._steps = self._repeats = 0
        self._learn(first)

    def outcomes(self, most: int, deadline: float) -> Iterator[Outcome]:
        """Run schedules until there have been `most`, or the real clock reaches `deadline`."""
        while self.aimed + self.random < most and real.monotonic() < deadline:
            is_random_turn = self.aimed >= _AIMED_FIRST and (self.aimed + self.random) % 3 == 0
            plan = (
                None
                if is_random_turn and self._repeats < _MOST_REPEATS
                else self._aim(most - self.aimed - self.random)
            )
            if plan is None and self._repeats >= _MOST_REPEATS:
                self.is_exhausted = True
                return
            outcome = self._run(plan or self._throw_dice())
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
        for spot, count in outcome.contested.items():
            self._contested[spot] = max(count, self._contested.get(spot, 0))
        self._steps = max(self._steps, outcome.steps)
        for lead in outcome.leads:
            before = outcome.switches[: lead.after]
            known = before, lead.switch, lead.rival
            if lead.after < (_DEEPEST if is_aimed else 2) and known not in self._known:
                self._known.add(known)
                # A switch that led somewhere new is worth building on.
                self._push(before, lead._replace(promise=lead.promise + 1) if is_novel else lead)

    def _push(self, before: tuple[Switch, ...], lead: Lead) -> None:
        heapq.heappush(self._queue, (self._cost(before, lead), next(self._order), before, lead))

    def _cost(self, before: tuple[Switch, ...], lead: Lead) -> int:
        spot, foretold = lead.switch.spot, [line in self._predicted for line in lead.lines]
        # Several tasks past one check are often what it takes.
        holds = len({switch.spot for switch in before} | {spot}) - 1
        tried = 2 * self._tried[spot, lead.rival] + self._tried[spot, ""]
        if before and before[-1].spot == spot and before[-1].task != lead.switch.task:
            tried //= 3
        return 2 * holds + len(before) + tried - lead.promise - (3 if any(foretold[:2]) else any(foretold))

    def _aim(self, left: int) -> Plan | None:
        while self._queue:
            cost, _, before, lead = heapq.heappop(self._queue)
            switches = (*before, lead.switch)
            if switches in self._planned:
                continue
            if self._cost(before, lead) > cost:
                self._push(before, lead)
            elif self._more_predictions and self._needs_advice(before, lead, left):
                self._push(before, lead)
                self._consult(self._more_predictions)
            else:
                self._planned.add(switches)
                self._tried.update([(lead.switch.spot, lead.rival), (lead.switch.spot, "")])
                return replace(self._base, switches=switches)
        return None

    def _needs_advice(self, before: tuple[Switch, ...], lead: Lead, left: int) -> bool:
        """The order of the leads matters only if there are too many to try them all."""
        is_foretold = not before and not self._predicted.isdisjoint(lead.lines)
        return (
            not is_foretold
            and self.aimed >= _UNADVISED
            and sum(not entry[2] for entry in self._queue) > left // 2
        )

    def _consult(self, more_predictions: Callable[[set[str]], Collection[Line]]) -> None:
        self._more_predictions = None
        entries, self._queue = sorted(self._queue), []
        self._predicted.update(
            more_predictions({path for *_, lead in entries for path, _ in lead.lines if path})
        )
        for _, _, before, lead in entries:
            self._push(before, lead)

    def _throw_dice(self) -> Plan:
        chance = random.Random(f"{self._seed}/{self.random}")
        # Some go anywhere, since tasks may contend for what we cannot see, such as a file.
        anywhere = not self._contested or self.random % 4 == 3
        spots = None if anywhere else frozenset(self._contested)
        steps = self._steps if anywhere else sum(self._contested.values())
        return replace(
            self._base, dice=Dice(chance.getrandbits(32), chance.choice((1, 1, 2, 2, 3)), steps, spots)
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
        # Alone, a switch may hold its task as well as it did with the help of the others.
        yield from ((switch._replace(to=NEXT),) for switch in reversed(switches[-8:]))
    size = len(switches) // 2
    while size:
        for start in reversed(range(0, len(switches), size)):
            yield switches[:start] + switches[start + size :]
        size //= 2
