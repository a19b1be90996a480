"""A call writes a variable and comes back to it, and another task writes in between."""

from __future__ import annotations

from collections.abc import Iterator

from atomicity_analyzer import usage
from atomicity_analyzer.facts import Op
from atomicity_analyzer.operations import INSERTIONS, REMOVALS
from atomicity_analyzer.refs import COMPUTED
from atomicity_analyzer.steps import Fate, Region, Step, is_blank
from atomicity_model.effects import Call
from atomicity_model.flow import Level
from atomicity_model.variables import Sort
from atomicity_rules.harm.answers import Answer, Consequence, Harm, if_sure


def harms(last: Step, remote: Step) -> Iterator[Harm]:
    own = next((step for step in last.earlier() if step.writes and step.overlaps(last)), None)
    region = own and not own.is_sampled and Region.between(own, last)
    if not region or not region.admits(remote) or last.is_composed_by_test(region.link.depth):
        return
    if last.writes:
        harm = _undoing(region, remote)
    elif last.fails_after(remote) and remote.origin != region.first.origin:
        harm = _evicted(region, remote)
    else:
        harm = _reading(region, remote) if remote.writes and not _waits(last) else None
    if harm is not None:
        yield harm


def _waits(read: Step) -> bool:
    """Whether it is a loop's test, which is there to see what others write."""
    function, event = read.origin
    return any(
        e.op is Op.DECIDE and e.key == "while" and event.index in e.deps
        for e in function.events[event.index :]
    )


def _evicted(region: Region, remote: Step) -> Harm | None:
    """An entry is filled in if it is missing, and then looked up as if it had to be there."""
    fill, last = region.first, region.last
    check = fill.check if fill.stores and fill.is_at(last) else None
    if check is None or last.catches(*last.errors) or not last.container:
        return None
    whole = Region.between(check.first, last)
    if whole is None or whole.link.depth != check.link.depth or check.link.found:
        return None
    # A cache that makes room as it is used is emptied in the course of ordinary calls.
    evicts = any(step.origin == remote.origin for step in (*last.before(), *last.after()))
    return Harm(if_sure(last.is_observed or evicts, Answer.POSSIBLE), Consequence.EVICTED, whole, remote)


def _reading(region: Region, remote: Step) -> Harm | None:
    own, last, depth = region.first, region.last, region.link.depth
    if own.is_update:
        return _counting(region, remote)
    # A locked setter and a locked getter are a shared register, and a fill is for all.
    if (
        (own.origin != remote.origin and not _parks_too(own, remote))
        or (own.locks and last.locks)
        or (own.check and not own.container)
        or own.is_lasting
    ):
        return None
    if own.op is Op.ADD and own.is_from_end:
        if last.op is Op.SIZE:
            is_index = any(
                e.value == COMPUTED and last.origin.event.index in e.deps
                for e in last.origin.function.events
                if e.op in (Op.RETURN, Op.STORE, Op.PUT)
            )
            return (
                Harm(Answer.LIKELY, Consequence.OVERWRITTEN, region, remote)
                if is_index and last.is_observed
                else None
            )
        if not (last.op is Op.ITEM and last.is_from_end):
            return None
    elif not (own.stores and own.is_at(last)) or own.container == "set" or own.check:
        return None
    if (answer := _is_per_call(region, remote)) is None:
        return None
    if not last.is_observed and usage.works_between(region) is None and len(last.chain) == depth + 1:
        return None
    answer = answer if own.origin == remote.origin else min(answer, Answer.LIKELY)
    return Harm(answer, Consequence.OVERWRITTEN, region, remote)


def _parks_too(own: Step, remote: Step) -> bool:
    """Whether other code was seen to store an argument there, and to read it back in the same call."""
    if not (remote.is_observed and remote.stores and remote.is_at(own)) or remote.regions:
        return False
    again = next((step for step in remote.after() if step.is_at(remote)), None)
    region = Region.between(remote, again) if again and not again.writes else None
    if region is None or region.last.is_composed_by_test(region.link.depth):
        return False
    return bool(usage.source_of(remote, region.link.depth).parameters)


def _is_per_call(region: Region, remote: Step) -> Answer | None:
    """How sure it is that two calls store different things, and that each needs its own."""
    own = region.first
    if own.new.sort is Sort.SYNCHRONIZER or (own.is_observed and not own.new.differs_from(remote.new)):
        return None
    source = usage.source_of(own, region.link.depth)
    if source.parameters - usage.source_of(own, region.link.depth, of_key=True).parameters:
        return if_sure(not own.container or own.is_observed, Answer.POSSIBLE)
    if own.container and not own.is_observed:
        return None
    is_entered = region.opening.op is Op.ENTER and source.has_call() and not own.is_observed
    if source.has_call(Call.CLOCK, Call.UNIQUE) or own.new.is_time or is_entered:
        return Answer.LIKELY
    # If the calls did overlap, one has filled the other's object.
    fate = max(own.fate, remote.fate) if own.new.is_mutable else Fate.UNKNOWN
    if fate is Fate.BUILT_ON or (fate is Fate.CHANGED and own.new.sort is Sort.CONTAINER):
        return if_sure(own.is_fresh)
    # What is made from shared state alone is the latest view of that, and any will do.
    is_varied = own.is_observed and own.new.sort is Sort.SCALAR and source.has_call() and not own.container
    return Answer.LIKELY if is_varied and not own.new.is_own_thread else None


def _counting(region: Region, remote: Step) -> Harm | None:
    """A counter is advanced, and its new value is fetched after another call may have advanced it again."""
    own, last, depth = region.first, region.last, region.link.depth
    if (
        not (remote.is_update and own.is_at(last) and last.op is not Op.BASE)
        or own.check
        or not region.opening.reaches(region.closing)
    ):
        return None
    source = usage.source_of(own, depth)
    if not source.is_arithmetic or not own.locks or not own.locks & remote.locks:
        return None  # without a lock, the update is at fault itself
    if usage.is_used(last, depth) is not Level.COPIED or len(last.chain) > depth + 2:
        return None
    # A running total may be as late as it likes; a number that goes up by a fixed step is a ticket.
    return (
        None
        if source.parameters
        else Harm(if_sure(not last.is_observed), Consequence.SAME_NUMBER, region, remote)
    )


def _undoing(region: Region, remote: Step) -> Harm | None:
    """The call changes the variable for a while, and takes the change back."""
    own, last, depth = region.first, region.last, region.link.depth
    between = usage.works_between(region)
    if own.locks or between is None and not own.is_observed and own.op is not Op.STORE:
        return None
    # A context manager that swaps a value means others to see it.
    answer = {Op.CALL: Answer.HARMFUL, Op.YIELD: Answer.LIKELY, None: Answer.POSSIBLE}[between]
    is_same = remote.origin in (own.origin, last.origin)
    if own.op is Op.ADD and own.is_from_end:
        is_pop = last.op is Op.REMOVE and last.is_from_end and not usage.is_used(last, depth)
        return (
            Harm(answer, Consequence.FOREIGN_MARK, region, remote)
            if is_pop and is_same and not last.is_observed
            else None
        )
    if not (own.stores and own.is_at(last)) and not (own.op in INSERTIONS and last.op is Op.CLEAR):
        return None
    check = own.check
    if check and usage.asks_for_own_thread(check):
        return None
    if check and check.first.is_at(own) and (last.op in REMOVALS or (last.stores and is_blank(last.new))):
        # The check is there to find the call's own mark, as one for recursion is.
        is_refused = check.flow.raises or (bool(own.container) and check.flow.returned is not Level.NONE)
        if is_refused and (is_same or check.starts_at(remote)) and not is_blank(own.new):
            is_tidy = any(attempt.part == "finally" for attempt in last.chain[depth].event.context.attempts)
            return Harm(
                if_sure(is_tidy or own.is_observed, Answer.POSSIBLE),
                Consequence.FOREIGN_MARK,
                region,
                remote,
                (check.first,),
            )
    saved = next((step for step in own.earlier() if step.is_at(own) and not step.writes), None)
    restoring = saved and last.stores and is_same and Region.between(saved, last)
    if restoring and restoring.link.value is Level.COPIED and not own.is_update:
        if not own.is_observed or own.new.differs_from(own.old):
            return Harm(
                max(answer, Answer.LIKELY) if own.is_observed else answer,
                Consequence.NOT_RESTORED,
                region,
                remote,
                (restoring.first,),
            )
    return None
