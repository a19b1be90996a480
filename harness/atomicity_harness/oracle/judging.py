"""Compares an interleaved run with the serial orders of its tasks, which are run only as they are needed."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

from atomicity.schedule.plans import Outcome, Plan
from atomicity.schedule.search import Runner
from atomicity_harness.oracle.outcomes import SAME_AS, VALUE, Observed
from atomicity_harness.oracle.values import Path
from atomicity_model.schedule import Failure

Order = tuple[str, ...]

_MOST_ORDERS = 24
# Before a verdict, each order is run this many times more, each time with other noise.
_CONFIRMATIONS = 3
_ORDERS_SHOWN, _LATER_SHOWN = 6, 2


class Oracle:
    """`run` is a runner under which an outcome that no serial order has is a failure.

    If `is_strict`, there is no verdict unless every order can be run without any overlap. Otherwise a task
    that waits for a later one lets that run, and an order that cannot end is no possible outcome.
    """

    def __init__(self, run: Runner, is_strict: bool) -> None:
        self.serial_runs = 0
        # Some interleaving left private state that no serial order leaves.
        self.saw_private_difference = False
        # Some call was not atomic, though harmlessly so.
        self.saw_stale_answer = False
        self._run, self._is_strict = run, is_strict
        self._samples: dict[Order, list[Observed]] = {}
        self._impossible: dict[Order, Outcome] = {}
        # What differs between two runs of one order, with all that lies below it.
        self._noisy: set[Path] = set()
        self._confirmed: set[str] = set()
        self._verdicts: dict[Plan, Failure] = {}
        self._noise = itertools.count(1)

    def run(self, plan: Plan) -> Outcome:
        if plan.explains:
            return self._run(replace(plan, verdict=self._verdicts.get(replace(plan, explains=False))))
        return self.judged(plan, self._run(plan))

    def judged(self, plan: Plan, outcome: Outcome) -> Outcome:
        observed: Observed | None = outcome.observed
        if not outcome.has_passed or observed is None or not observed.is_comparable:
            return outcome
        if observed.is_serial:
            if not plan.is_reversed:
                self._samples.setdefault(tuple(observed.tasks), [observed])
            return outcome
        outcome.failure = self._judge(plan, observed)
        if outcome.failure is not None:
            self._verdicts[plan] = outcome.failure
        return outcome

    def fails_serially(self, plan: Plan, keys: Sequence[str]) -> list[Outcome]:
        """The runs of those orders of the tasks that do not end well."""
        orders = list(itertools.permutations(keys))
        for order in orders:
            if order not in self._samples:
                self._sample(plan, order, 0)
        return [self._impossible[order] for order in orders if order in self._impossible]

    def raising(self) -> frozenset[str]:
        """The labels of the observations that are exceptions in some serial order."""
        samples = [sample for same in self._samples.values() for sample in same]
        return frozenset(
            label for each in samples for label in each.names if each.leaves[label,] != "returns"
        )

    def telling(self, observed: Observed) -> tuple[str, ...]:
        """For each serial order, the label of the first observation that differs from it."""
        samples = (same[0] for order, same in self._samples.items() if set(order) == observed.tasks.keys())
        return tuple(
            {str(path[0]): None for each in samples for path in self._differences(observed, each)[:1]}
        )

    def _judge(self, plan: Plan, observed: Observed) -> Failure | None:
        orders = list(itertools.islice(self._orders(observed), _MOST_ORDERS + 1))
        if self._is_explained(observed, orders) or len(orders) > _MOST_ORDERS:
            return None
        for order in orders:
            if order not in self._samples:
                self._sample(plan, order, 0)
                if self._is_explained(observed, [order]):
                    return None
        possible = [order for order in orders if order not in self._impossible]
        if not possible or (self._is_strict and len(possible) < len(orders)):
            return None
        if self._is_a_stale_answer(observed, possible):
            self.saw_stale_answer = True
            return None
        mark = self._mark(observed, possible)
        if mark not in self._confirmed:
            for _ in range(_CONFIRMATIONS):
                for order in possible:
                    self._sample(plan, order, next(self._noise))
                if self._is_explained(observed, possible) or self._impossible.keys() & possible:
                    return None
            # A value that drifts, as the date does, differs from the older samples and not from these.
            again = self._run(replace(plan, noise=next(self._noise)))
            if again.observed is None or self._is_explained(again.observed, possible):
                return None
            mark = self._mark(observed, possible)
            self._confirmed.add(mark)
        return self._failure(mark, observed, possible)

    def _orders(self, observed: Observed) -> Iterator[Order]:
        """Those that keep the order of tasks that did not overlap, as linearizability asks."""

        def extend(order: Order, left: list[str]) -> Iterator[Order]:
            if not left:
                yield order
            for key in left:
                if not (self._is_strict and any((other, key) in observed.precedes for other in left)):
                    yield from extend((*order, key), [other for other in left if other != key])

        return extend((), list(observed.tasks))

    def _sample(self, plan: Plan, order: Order, noise: int) -> None:
        if order in self._impossible:
            return
        self.serial_runs += 1
        serial = Plan(
            serial=order, noise=noise, tolerated=plan.tolerated, keeps_real_time=plan.keeps_real_time
        )
        outcome = self._run(serial)
        observed: Observed | None = outcome.observed
        if (
            observed is None
            or outcome.doubt
            or (outcome.failure is not None and outcome.failure.kind != "test")
            or (self._is_strict and not (observed.is_serial and tuple(observed.tasks) == order))
        ):
            self._impossible[order] = outcome
            return
        samples = self._samples.setdefault(order, [])
        if samples:
            self._noisy.update(self._differences(observed, samples[0]))
        samples.append(observed)

    def _is_explained(self, observed: Observed, orders: Sequence[Order]) -> bool:
        samples = [self._samples[order][0] for order in orders if order in self._samples]
        matching = [sample for sample in samples if not self._differences(observed, sample)]
        if matching and len(samples) == len(orders) > 1:
            self.saw_private_difference |= all(sample.private != observed.private for sample in samples)
        return bool(matching)

    def _is_a_stale_answer(self, observed: Observed, orders: Sequence[Order]) -> bool:
        """All is as in a serial order but the yes or no of a task that backed off."""
        samples = [self._samples[order][0] for order in orders]
        paths = ((observed.tasks[key], VALUE) for key in observed.backed_off & observed.tasks.keys())
        stale = {
            path
            for path in paths
            if observed.leaves.get(path) in ("True", "False")
            and any(sample.leaves.get(path) == observed.leaves[path] for sample in samples)
        }
        return bool(stale) and any(stale.issuperset(self._differences(observed, each)) for each in samples)

    def _differences(self, one: Observed, other: Observed) -> list[Path]:
        """The outermost, in the order of the observations. One that only one run made is no difference."""
        if one.leaves == other.leaves:
            return []
        found: dict[Path, None] = {}
        for path in (*one.leaves, *(path for path in other.leaves if path not in one.leaves)):
            if (
                path[0] in one.names
                and path[0] in other.names
                and one.leaves.get(path) != other.leaves.get(path)
            ):
                # A value that is cut off at another place is not known to differ.
                if len(path) > 2 and (path not in one.leaves or path not in other.leaves):
                    continue
                above = (path[:length] for length in range(1, len(path) + 1))
                if not any(part in self._noisy or part in found for part in above):
                    found[path] = None
        ranks = {label: rank for rank, label in enumerate(one.names)}
        return sorted(found, key=lambda path: ranks[str(path[0])])

    def _nearest(self, observed: Observed, orders: Sequence[Order]) -> list[Path]:
        return min(
            (self._differences(observed, self._samples[order][0]) for order in sorted(orders)), key=len
        )

    def _mark(self, observed: Observed, orders: Sequence[Order]) -> str:
        """An exception that no order has names the failure best."""
        samples = [self._samples[order][0] for order in orders]
        for label in observed.names:
            kind = observed.leaves[label,]
            if (label,) not in self._noisy and all(
                sample.leaves.get((label,), kind) != kind for sample in samples
            ):
                return f"{label} {kind}"
        path = self._nearest(observed, orders)[0]
        return f"{path[0]} {path[1] if len(path) > 1 else observed.leaves[path]}"

    def _failure(self, mark: str, observed: Observed, orders: Sequence[Order]) -> Failure:
        differences = [
            path for order in orders for path in self._differences(observed, self._samples[order][0])[:1]
        ]
        differing = list(dict.fromkeys(str(path[0]) for path in differences))
        differences += self._nearest(observed, orders)
        tasks = sorted(observed.tasks.values())
        labels = tasks if len(tasks) <= 3 else [label for label in tasks if label in differing][:4]
        labels += [label for label in differing if label not in tasks][:_LATER_SHOWN]
        details = [
            f"{', then '.join(sample.names.get(sample.tasks.get(key, ''), key) for key in order)}: "
            + _account(sample, labels, differences)
            for order in sorted(orders)[:_ORDERS_SHOWN]
            for sample in self._samples[order][:1]
        ]
        details.append(f"interleaved: {_account(observed, labels, differences)}")
        return Failure("order", mark, "the calls end like no serial order of them", tuple(details))


def _account(observed: Observed, labels: Sequence[str], differences: Sequence[Path]) -> str:
    parts = []
    for label in labels:
        if label in observed.names:
            text = f"{observed.names[label]} {observed.shown[label]}"
            path = next((path for path in differences if path[0] == label and len(path) > 1), None)
            if path is not None and path[1] == SAME_AS:
                twin = str(observed.leaves.get(path, label))
                text += (
                    " (a new object)" if twin == label else f" (the same object as {observed.names[twin]})"
                )
            elif (
                path is not None
                and path in observed.leaves
                and (path[1] != VALUE or "<" in text or "…" in text)
            ):
                leaf = observed.leaves[path]
                where = ".".join(map(str, path[2:] if path[1] == VALUE else path[1:]))
                text += f" ({where + ' is ' if where else ''}{str(leaf):.120})"
            parts.append(text)
    return "; ".join(parts)
