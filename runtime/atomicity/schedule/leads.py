"""From the steps of one schedule to the switches that are worth trying next."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from atomicity.core.shadow_memory import Variable
from atomicity.schedule.actors import BLOCK, END, Member, Step
from atomicity.schedule.plans import NEXT, Lead, Switch
from atomicity_model.effects import Effect, Operation
from atomicity_model.variables import Part

_RIVALS_PER_SUBJECT = 24
_RIVALS_PER_STEP = 4
# Of a task's steps at one spot with one rival, the first ones and the last are tried.
_FIRST_VISITS = 2
_FIRST_IMPORTS = 3
_MOST_LEADS = 1500
# Uses of a primitive whose order decides nothing.
_INERT = frozenset({BLOCK, END, "join", "result", "clock"})

_Nearest = dict[tuple[Member, str], Step]


def group_of(step: Step) -> object:
    """Equal for all steps that might conflict."""
    return step.subject.summary if type(step.subject) is Variable else step.subject


def conflicts(one: Step, other: Step) -> bool:
    """For two steps of one group: whether their order matters."""
    if one.member is other.member or not (one.writes or other.writes):
        return False
    if one.operation in _INERT or other.operation in _INERT:
        return False
    return one.subject is other.subject or _is_whole(one) or _is_whole(other)


def is_kept_out(step: Step, rival: Step) -> bool:
    """Whether the rival cannot happen while a task is held at `step`."""
    if (
        step.holds
        and rival.holds
        and any(mine.lock is theirs.lock for mine in step.holds for theirs in rival.holds)
    ):
        return True
    return rival.member.born >= step.number and rival.member.key.startswith(f"{step.member.key}.")


def find_leads(trace: Sequence[Step]) -> tuple[list[Lead], dict[str, int]]:
    """The leads, and the spots where tasks contend.

    Steps before the schedule's own switches count too: what those let others do may conflict with them.
    """
    groups: dict[object, list[Step]] = defaultdict(list)
    for step in trace:
        groups[group_of(step)].append(step)
    rivals: dict[Step, list[Step]] = {}
    contested: set[Step] = set()
    for steps in groups.values():
        if len(steps) > 1 and any(step.writes for step in steps):
            _match(steps, rivals, contested)

    found: dict[tuple[int, str, str, str], list[Lead]] = defaultdict(list)
    latest: dict[Member, Step] = {}
    for step in trace:
        if not step.was_held:
            for lead in _leads_at(step, rivals.get(step, ()), latest.get(step.member), step in contested):
                same = found[lead.after, lead.switch.task, lead.switch.spot, lead.rival]
                same[_FIRST_VISITS:] = [lead]
        if step in contested:
            latest[step.member] = step
    leads = sorted((lead for same in found.values() for lead in same), key=lambda lead: -lead.promise)
    spots = {step.spot.label for step in contested}
    counts = Counter(
        step.spot.label for step in trace if step.spot.label in spots or step.operation == "clock"
    )
    return leads[:_MOST_LEADS], dict(counts)


def _match(steps: list[Step], rivals: dict[Step, list[Step]], contested: set[Step]) -> None:
    """Each step's rivals are the conflicting steps that happened after it, the nearest first."""
    # The next step of each task at each spot: on one subject, on any, and on the group as a whole.
    exact: dict[object, _Nearest] = defaultdict(dict)
    on_any: _Nearest = {}
    on_whole: _Nearest = {}
    for step in sorted(steps, key=lambda step: (-step.resumed, step.resumed == step.number)):
        is_whole = _is_whole(step)
        for later in (on_any,) if is_whole else (exact[step.subject], on_whole):
            for other in reversed(later.values()):
                if conflicts(step, other):
                    contested.update((step, other))
                    mine = rivals.setdefault(step, [])
                    if len(mine) < _RIVALS_PER_STEP and not is_kept_out(step, other):
                        mine.append(other)
        key = step.member, step.spot.label
        for later in (on_any, on_whole if is_whole else exact[step.subject]):
            later.pop(key, None)
            later[key] = step
            if len(later) > _RIVALS_PER_SUBJECT:
                # Reads go first: without the writes, nothing would conflict.
                del later[next((key for key, other in later.items() if not other.writes), next(iter(later)))]


def _is_whole(step: Step) -> bool:
    subject = step.subject
    return type(subject) is not Variable or subject.vague or subject.key is Part.WHOLE


def _leads_at(step: Step, rivals: Sequence[Step], before: Step | None, is_contested: bool) -> Iterator[Lead]:
    moment = step.member.key, step.spot.label, step.visit
    lines = [(other.spot.path, other.spot.line) for other in (step, before) if other is not None]
    stops = step.operation in (BLOCK, END)
    if step.timer and (stops or is_contested or step.spot.site is None):
        # While a task is held inside a region, a timer may be all that keeps another from entering it.
        promise = 4 if stops and step.after else 1 + bool(step.holds)
        if step.has_company or not stops:
            yield Lead(step.after, Switch(*moment, step.timer), f"timer {step.after}", tuple(lines), promise)
    if step.has_company and not stops:
        if step.operation == "import" and step.visit <= _FIRST_IMPORTS:
            # Whoever comes later finds the module and takes no lock, so no rival shows.
            yield Lead(step.after, Switch(*moment, NEXT), f"import {step.visit}", tuple(lines), 3)
        for rival in rivals:
            places = (*lines, (rival.spot.path, rival.spot.line))
            yield Lead(
                step.after, Switch(*moment, NEXT), rival.spot.label, places, _promise(step, before, rival)
            )


def _promise(step: Step, before: Step | None, rival: Step) -> int:
    operation = step.operation
    if isinstance(operation, str):
        if operation == "complete":
            return 0
        return 3 if step.holds or operation == "clear" else 1 if before is None else 2
    if before is None:
        return 0
    if group_of(before) is not group_of(step):
        return 2
    iterates = isinstance(before.operation, Operation) and before.operation.effect is Effect.ITERATE
    return 3 + (rival.writes and (step.writes != before.writes or iterates or operation.strict))
