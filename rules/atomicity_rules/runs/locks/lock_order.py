"""Tasks that nothing orders take the same locks in opposite orders."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from atomicity_model.locking import Acquisition
from atomicity_model.sites import Stack
from atomicity_model.tasks import Hold, Task
from atomicity_report.model import Finding, Fix, Wait
from atomicity_rules.runs.case import Case, quoted
from atomicity_rules.runs.locks.wording import call_under, innermost, others, taken

_LONGEST_CYCLE = 8
_MOST_STEPS = 50_000


class Step(NamedTuple):
    """`task` holds `hold` and asks for `wanted` at `stack`."""

    task: Task
    hold: Hold
    wanted: Any
    stack: Stack
    lockset: frozenset[Any]


def judge(case: Case) -> Iterator[Finding]:
    holding: dict[Any, list[tuple[Hold, Acquisition]]] = defaultdict(list)
    for record in itertools.chain.from_iterable(list(case.trace.locks.acquisitions.values())):
        for hold in record.holds:
            if hold.lock is not record.lock and (hold.lock.is_mutex or hold.scoped):
                holding[hold.lock].append((hold, record))
    for cycle in itertools.islice(_cycles(holding), 200):
        if any(hold.lock.is_own or hold.lock.made_at is None for hold, _ in cycle):
            steps = [
                Step(record.task, hold, record.lock, record.stack, record.lockset) for hold, record in cycle
            ]
            yield from report(case, steps, witnessed=False)


def _cycles(holding: dict[Any, list[tuple[Hold, Acquisition]]]) -> Iterator[list[tuple[Hold, Acquisition]]]:
    """Shortest first. Each starts at its lock of least id, and its tasks hold no guard lock in common."""
    paths = [[edge] for edges in holding.values() for edge in edges]
    budget = _MOST_STEPS
    for _ in range(_LONGEST_CYCLE - 1):
        longer = []
        for path in paths:
            start, wanted = path[0][0].lock, path[-1][1].lock
            for edge in holding.get(wanted, ()) if id(wanted) > id(start) else ():
                budget -= 1
                if budget < 0:
                    return
                record = edge[1]
                if all(
                    record.overlaps(other) and record.lockset.isdisjoint(other.lockset) for _, other in path
                ):
                    if record.lock is start:
                        yield [*path, edge]
                    else:
                        longer.append([*path, edge])
        paths = longer


def report(case: Case, steps: Sequence[Step], witnessed: bool) -> Iterator[Finding]:
    asked = [
        innermost(
            case,
            step.stack,
            f"asks for {quoted(step.wanted.label)} here, holding {quoted(step.hold.lock.label)}",
        )
        for step in steps
    ]
    placed = [(place, step) for place, step in zip(asked, steps, strict=True) if place is not None]
    if not placed:
        return
    placed.sort(key=lambda pair: (pair[0].path, pair[0].line, pair[0].column))
    primary = placed[0][0]
    labels = sorted({step.hold.lock.label for step in steps})
    names = " and ".join(map(quoted, labels)) if labels[1:] else f"two objects' {quoted(labels[0])}"
    related = (
        place
        for asking, step in placed
        for place in (asking, taken(case, step.hold), call_under(case, step.hold, step.stack))
    )
    yield case.finding(
        "lock-order",
        "error",
        f"threads {'deadlocked' if witnessed else 'can deadlock'} by taking {names} in opposite orders",
        labels[0],
        primary,
        related=others(primary, *related),
        stacks=tuple(
            case.stack(step.task, f"asks for {quoted(step.wanted.label)}", step.stack, step.lockset)
            for _, step in placed
        ),
        cycle=tuple(
            Wait(step.task.name, step.hold.lock.label, step.wanted.label, place) for place, step in placed
        ),
        fix=Fix(
            "take the locks in one order everywhere, or let go of the first before asking for the second"
        ),
        witnessed=witnessed,
    )
