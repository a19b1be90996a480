"""A call makes two writes that belong together, and another task reads in between."""

from __future__ import annotations

from collections.abc import Iterator

from atomicity_analyzer import usage
from atomicity_analyzer.facts import Op
from atomicity_analyzer.operations import INSERTIONS
from atomicity_analyzer.refs import COMPUTED
from atomicity_analyzer.steps import Region, Step, is_blank
from atomicity_model.flow import Level, assumptions, outcome
from atomicity_model.variables import Sort
from atomicity_rules.harm.answers import Answer, Consequence, Harm, if_sure

_LOOK_BACK = 150
_NEARBY = 12
# How many calls deep the first write may lie, from the function that makes both.
_DEEPEST = 2
# The most events that a function has if it only gets or sets a variable, perhaps under a lock.
_ACCESSOR = 7


def harms(write: Step, read: Step) -> Iterator[Harm]:
    if not write.writes or read.writes:
        return
    found = (
        _unfinished(write, read) or _published(write, read) or _refilled(write, read) or _torn(write, read)
    )
    if found is not None:
        yield found


def _writing(first: Step, last: Step) -> Region | None:
    """The two writes as a region, if one call makes the second whenever it makes the first."""
    region = Region.between(first, last)
    if (
        region is None
        or region.opening is region.closing  # two runs of one statement
        or last.is_composed_by_test(region.link.depth)
        or len(first.chain) > region.link.depth + _DEEPEST
    ):
        return None
    guards = region.opening.context.guards
    return region if last.is_observed or region.closing.context.guards[: len(guards)] == guards else None


def _needs_value(read: Step) -> bool:
    """False if the reader allows for the value not being there yet."""
    if read.is_tried:
        return False
    if read.container:
        return read.is_strict and not read.check
    flow = outcome(read.chain[-1:])[0]
    tests = [read.origin.function.events[index] for index in flow.decisions]
    if not read.is_observed:  # only a test of the value itself is one for its absence
        place = read.origin.event.ref
        tests = [
            t
            for t in tests
            if any(ref == place for truth in (True, False) for ref, _ in assumptions(t.test, truth))
        ]
    return (
        read.op is Op.BASE
        and not read.check
        or not any(test.key != "for" for test in tests)
        and not read.check
    )


def _published(late: Step, read: Step) -> Harm | None:
    """The first write makes something visible, and the reader takes the second for granted on seeing it."""
    if not late.stores or not late.is_at(read) and late.is_observed or not is_blank(late.old) or late.regions:
        return None
    if (
        late.new.sort is Sort.SCALAR
        and (is_blank(late.new) or not late.is_observed)
        or not _needs_value(read)
    ):
        return None
    for first in late.before()[:_LOOK_BACK]:
        if first.is_at(late) and first.writes:
            return None
        if not (first.stores or first.op is Op.SETDEFAULT) or first.variable == late.variable:
            continue
        is_object = late.is_within(first)
        is_mark = first.container and not first.is_update or first.new.scalar is True
        if not (is_object or is_mark) or (first.is_observed and not is_blank(first.old)):
            continue
        region = _writing(first, late)
        sightings = [s for s in read.before()[:_LOOK_BACK] if region and not s.writes and first.may_meet(s)]
        if not region or not sightings or not region.locks.isdisjoint(read.locks | sightings[0].locks):
            continue
        # The reader may have made the writer's own check, and skipped the set-up.
        sighting, check = sightings[0], first.check
        is_lazy = bool(check and any(map(check.starts_at, sightings)))
        is_lazy = is_lazy and (late.is_observed or is_object or not first.container)
        if is_object or is_lazy or _relies(sighting, read):
            is_sure = (
                late.is_observed or is_lazy or bool(first.container and _is_mirrored(sighting, read, late))
            )
            consequence = Consequence.HALF_BUILT if is_object else Consequence.EARLY_MARK
            also = (check.first,) if check and is_lazy else ()
            if is_sure or not first.container:
                return Harm(if_sure(is_sure), consequence, region, read, also, late)
    return None


def _relies(sighting: Step, read: Step) -> bool:
    region = Region.between(sighting, read)
    if region is None or region.link.found is False:
        return False
    return (
        bool(region.guard and region.guard.kind != "maybe")
        or max(region.link.base, region.link.key) >= Level.COPIED
    )


def _is_mirrored(sighting: Step, read: Step, late: Step) -> bool:
    """Whether one decision sends a call either to the reading or to the writing."""
    reading, writing = Region.between(sighting, read), Region.between(sighting, late)
    return bool(
        reading
        and writing
        and reading.guard
        and writing.guard
        and reading.guard.decision == writing.guard.decision
    )


def _unfinished(store: Step, read: Step) -> Harm | None:
    """A check that finds the new object skips its set-up, and hands it to a caller that will use it."""
    if (
        not store.stores
        or not store.new.is_mutable
        or store.new.sort is Sort.SYNCHRONIZER
        and store.is_observed
    ):
        return None
    checks = (Region.between(step, store) for step in store.earlier() if not step.writes)
    check = next((c for c in checks if c and c.guard and not c.link.found and c.starts_at(read)), None)
    if check is None:
        return None
    # What follows an early return is under the check too, and may be ordinary use.
    steps = [
        step
        for step in store.after()[:_LOOK_BACK]
        if (step.op is Op.STORE or step.op in INSERTIONS) and step.is_within(store) and check.decides(step)
        if not step.is_update
        and (step.op is Op.STORE or not usage.source_of(step, check.link.depth).parameters)
    ]
    # Storing a worker and then starting it is the right order.
    steps = [
        step
        for step in steps
        if not any(event.ref[-1:] == ("start",) for _, event in step.chain[check.link.depth :])
    ]
    region = _writing(store, steps[-1]) if steps else None
    if (
        region is None
        or not region.admits(read)
        or (region.link.depth != check.link.depth and not store.is_observed)
    ):
        return None
    return Harm(
        if_sure(not store.is_observed), Consequence.HALF_BUILT, region, read, (check.first,), steps[-1]
    )


def _refilled(fill: Step, read: Step) -> Harm | None:
    """The variable is emptied and filled again, and the reader counts on it at all times."""
    if not (fill.op in INSERTIONS or fill.op is Op.STORE) or not read.is_strict or read.op is Op.PICK:
        return None
    if (
        read.regions
        or read.catches(*read.errors)
        or read.origin.function is fill.origin.function
        or fill.new.is_none
    ):
        return None
    own = (
        step for step in fill.earlier() if step.writes and step.overlaps(fill) and step.origin != fill.origin
    )
    emptied = next(own, None)
    if emptied is None or not emptied.empties or not (emptied.is_at(fill) or emptied.op is Op.CLEAR):
        return None
    region = _writing(emptied, fill)
    if (
        region is None
        or not region.admits(read)
        or any(s.writes and s.overlaps(read) for s in read.earlier())
    ):
        return None
    if not read.is_observed and (emptied.op is not Op.CLEAR or read.origin.event.context.guards):
        return None
    return Harm(Answer.LIKELY, Consequence.EMPTIED, region, read)


def _torn(second: Step, read: Step) -> Harm | None:
    """The reader makes one result from two variables that the writer changes one after the other."""
    if (
        not second.stores
        or read.op not in (Op.LOAD, Op.ITEM)
        or read.origin.function.name in ("__repr__", "__str__")
    ):
        return None
    for first in second.before()[:_NEARBY]:
        writing = _together(first, second) if first.stores else None
        if writing is None or writing.opening.context.guards != writing.closing.context.guards:
            continue
        if first.is_observed and not all(
            s.new.differs_from(s.old) and not s.old.is_missing for s in (first, second)
        ):
            continue
        nearby = [(s, read) for s in read.before()[:_NEARBY]] + [(read, s) for s in read.after()[:_NEARBY]]
        for ends in nearby:
            other = ends[ends[0] is read]
            reading = _together(*ends) if other.op in (Op.LOAD, Op.ITEM) and first.may_meet(other) else None
            if reading and reading.locks.isdisjoint(writing.locks):
                answer = _is_remembered(reading) or (
                    reading.function is not writing.function and _combines(reading)
                )
                if answer and writing.locks:  # the writer does its part
                    return Harm(answer, Consequence.TORN, reading, second, (), reading.last)
                if answer:
                    return Harm(answer, Consequence.TORN, writing, read, (), second)
    return None


def _together(first: Step, last: Step) -> Region | None:
    """Two steps on different variables that one function makes itself, or through accessors."""
    region = None if first.overlaps(last) else Region.between(first, last)
    if region is None or region.opening is region.closing or last.is_composed_by_test(region.link.depth):
        return None
    inner = [*first.chain[region.link.depth + 1 :], *last.chain[region.link.depth + 1 :]]
    return (
        region
        if all(
            len(function.events) <= _ACCESSOR and function.owner is region.function.owner
            for function, _ in inner
        )
        else None
    )


def _combines(reading: Region) -> Answer | None:
    """LIKELY if the two values meet in one sum or comparison. Merely listing statistics is harmless."""
    ends = {reading.opening.index, reading.closing.index}
    if reading.opening.context.guards != reading.closing.context.guards:
        return None
    for event in reading.function.events[reading.closing.index :]:
        is_compared = bool(event.test) and event.test[0] in ("==", "!=", "<", "<=", ">", ">=")
        is_result = event.op is Op.RETURN or (reading.first.is_observed and event.op is Op.DECIDE)
        if is_result and ends <= event.deps - event.copies and (event.value == COMPUTED or is_compared):
            return Answer.LIKELY
    return None


def _is_remembered(reading: Region) -> Answer | None:
    """HARMFUL for a memo of one entry: if an argument equals the first variable, the second is returned."""
    guard = reading.guard
    if guard is None or reading.link.guard_depth != reading.link.depth:
        return None
    decision = reading.function.events[guard.decision]
    is_keyed = decision.test[:1] == ("==" if guard.arm else "!=",) and any(
        index < 0 for index in decision.deps
    )
    return (
        Answer.HARMFUL if is_keyed and outcome(reading.last.chain[-1:])[0].returned is Level.COPIED else None
    )
