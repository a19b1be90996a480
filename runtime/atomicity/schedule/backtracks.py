"""Backtrack points, as in partial-order reduction: from one schedule's steps to the switches to try next."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from atomicity.schedule.plans import NEXT, Backtrack
from atomicity_model.effects import Effect, Operation
from atomicity_model.schedule import BLOCK, END, ScheduledTask, Step, Switch, conflicts

_REMOTES_PER_SUBJECT = 24
_REMOTES_PER_STEP = 4
# Of a task's steps at one location with one remote step, the first ones and the last are tried.
_FIRST_VISITS = 2
_FIRST_IMPORTS = 3
_MOST_BACKTRACKS = 1500

_Nearest = dict[tuple[ScheduledTask, str], Step]


def is_kept_out(step: Step, remote: Step) -> bool:
    """Whether the remote step cannot happen while a task is preempted at `step`."""
    if (
        step.holds
        and remote.holds
        and any(mine.lock is theirs.lock for mine in step.holds for theirs in remote.holds)
    ):
        return True
    return remote.member.born >= step.number and remote.member.key.startswith(f"{step.member.key}.")


def find_backtracks(trace: Sequence[Step]) -> tuple[list[Backtrack], dict[str, int]]:
    """The backtrack points, and the locations where tasks contend.

    Steps before the schedule's own switches count too: what those let others do may conflict with them.
    """
    groups: dict[object, list[Step]] = defaultdict(list)
    for step in trace:
        groups[step.group].append(step)
    remotes: dict[Step, list[Step]] = {}
    contested: set[Step] = set()
    for steps in groups.values():
        if len(steps) > 1 and any(step.writes for step in steps):
            _match(steps, remotes, contested)

    found: dict[tuple[int, str, str, str], list[Backtrack]] = defaultdict(list)
    latest: dict[ScheduledTask, Step] = {}
    imports: Counter[ScheduledTask] = Counter()
    written: set[tuple[ScheduledTask, object]] = set()
    for step in trace:
        imports[step.member] += step.operation == "import"
        if not step.was_preempted:
            for backtrack in _backtracks_at(
                step, remotes.get(step, ()), latest.get(step.member), step in contested
            ):
                # A task's first import locks are those that it holds through all the others.
                if step.operation == "import" and imports[step.member] <= _FIRST_IMPORTS:
                    backtrack = backtrack._replace(priority=backtrack.priority + 4)
                if (
                    not step.writes
                    and (step.member, step.subject) in written
                    and backtrack.remote.endswith("w")
                ):
                    backtrack = backtrack._replace(priority=max(backtrack.priority, 4), reads_back=True)
                same = found[
                    backtrack.after, backtrack.switch.task, backtrack.switch.location, backtrack.remote
                ]
                same[_FIRST_VISITS:] = [backtrack]
        if step in contested:
            latest[step.member] = step
            if step.writes and not step.is_whole:
                written.add((step.member, step.subject))
    backtracks = sorted(
        (backtrack for same in found.values() for backtrack in same),
        key=lambda backtrack: -backtrack.priority,
    )
    locations = {step.location.label for step in contested}
    counts = Counter(
        step.location.label for step in trace if step.location.label in locations or step.operation == "clock"
    )
    return backtracks[:_MOST_BACKTRACKS], dict(counts)


def _match(steps: list[Step], remotes: dict[Step, list[Step]], contested: set[Step]) -> None:
    """Each step's remotes are the conflicting steps that happened after it, the nearest first."""
    # The next step of each task at each location: on one subject, on any, and on the group as a whole.
    exact: dict[object, _Nearest] = defaultdict(dict)
    on_any: _Nearest = {}
    on_whole: _Nearest = {}
    for step in sorted(steps, key=lambda step: (-step.resumed, step.resumed == step.number)):
        is_whole = step.is_whole
        for later in (on_any,) if is_whole else (exact[step.subject], on_whole):
            for other in reversed(later.values()):
                if conflicts(step, other):
                    contested.update((step, other))
                    mine = remotes.setdefault(step, [])
                    if len(mine) < _REMOTES_PER_STEP and not is_kept_out(step, other):
                        mine.append(other)
        key = step.member, step.location.label
        for later in (on_any, on_whole if is_whole else exact[step.subject]):
            later.pop(key, None)
            later[key] = step
            if len(later) > _REMOTES_PER_SUBJECT:
                # Reads go first: without the writes, nothing would conflict.
                del later[next((key for key, other in later.items() if not other.writes), next(iter(later)))]


def _backtracks_at(
    step: Step, remotes: Sequence[Step], before: Step | None, is_contested: bool
) -> Iterator[Backtrack]:
    moment = step.member.key, step.location.label, step.visit
    lines = [(other.location.path, other.location.line) for other in (step, before) if other is not None]
    stops = step.operation in (BLOCK, END)
    if step.timer and (stops or is_contested or step.location.site is None):
        # While a task is preempted inside a region, a timer may be all that keeps another from entering it.
        priority = 4 if stops and step.after else 1 + bool(step.holds)
        if step.has_alternative or not stops:
            yield Backtrack(
                step.after, Switch(*moment, step.timer), f"timer {step.after}", tuple(lines), priority
            )
    if step.has_alternative and not stops:
        if step.operation == "import" and step.visit <= _FIRST_IMPORTS:
            # Whoever comes later finds the module and takes no lock, so no conflict shows.
            yield Backtrack(step.after, Switch(*moment, NEXT), f"import {step.visit}", tuple(lines), 3)
        for remote in remotes:
            places = (*lines, (remote.location.path, remote.location.line))
            yield Backtrack(
                step.after,
                Switch(*moment, NEXT),
                remote.location.label,
                places,
                _priority(step, before, remote),
            )


def _priority(step: Step, before: Step | None, remote: Step) -> int:
    operation = step.operation
    if isinstance(operation, str):
        if operation == "complete":
            return 0
        return 3 if step.holds or operation == "clear" else 1 if before is None else 2
    if before is None:
        return 0
    if before.group is not step.group:
        return 2
    removes = isinstance(remote.operation, Operation) and remote.operation.effect in (
        Effect.REMOVE,
        Effect.CLEAR,
    )
    if removes and operation.strict:  # it would raise
        return 5
    iterates = isinstance(before.operation, Operation) and before.operation.effect is Effect.ITERATE
    return 3 + (remote.writes and (step.writes != before.writes or iterates or operation.strict))
