"""Two calls pass a check that the first to act would have made the second fail."""

from __future__ import annotations

from atomicity_analyzer import usage
from atomicity_analyzer.facts import Op
from atomicity_analyzer.operations import INSERTIONS, REMOVALS, key_of
from atomicity_analyzer.refs import last_name
from atomicity_analyzer.steps import WHOLE, Fate, Region, Step, is_blank
from atomicity_model.effects import Call
from atomicity_model.flow import Level, flow_from
from atomicity_model.variables import Sort
from atomicity_rules.harm.answers import Answer, Consequence, Harm, if_sure

_Finding = tuple[Answer, Consequence]


def is_twin(region: Region, remote: Step) -> bool:
    """Whether the other task makes the same check, or one of its own before it writes."""
    if region.starts_at(remote):
        return True
    if not remote.writes:
        return (
            bool(region.guard)
            and remote.is_observed
            and remote.op is region.first.op
            and _would_write(region, remote)
        )
    return any(
        region.starts_at(own.first)
        or (own.guard and remote.op is region.last.op and own.first.is_at(region.first))
        for own in remote.regions
    )


def _would_write(region: Region, check: Step) -> bool:
    """Whether source shows that a check elsewhere, which found the work done, guards the same write."""
    function, event = check.origin
    place = event.ref[:-1] if event.op is Op.CALL else event.ref
    if (
        region.first.key != check.key
        or region.first.new.differs_from(check.new)
        or not place
        or region.link.orders
    ):
        return False
    if any(step.writes and step.overlaps(check) for step in check.after()):
        return False  # it did get as far, and is judged by that write
    flow, wanted = flow_from(function, event), region.last.origin.event
    for write in function.events[event.index :]:
        is_alike = (
            write.op is wanted.op and write.ref[-1:] == wanted.ref[-1:] and write.ref[: len(place)] == place
        )
        if (
            is_alike
            and flow.guard(write)
            and (write.value[:1] == wanted.value[:1] or write.value[-1][0] == "(")
        ):
            return not write.context.withs or write.context.withs == event.context.withs
    return False


def judge(region: Region, remote: Step) -> Harm | None:
    """The gravest of the consequences, since all of them happen."""
    first, last = region.first, region.last
    if first.key is WHOLE and last.op in INSERTIONS:
        return _adding(region, remote)
    if not (last.stores and first.is_at(last)) and not (last.op is Op.ADD and last.container == "dict"):
        return None
    if (
        region.link.value is Level.COPIED
        and region.guard_kind != "chosen"
        and not usage.source_of(last, region.link.depth).has_call()
    ):
        return None  # it puts back what it found
    if region.guard_kind == "loop" and not last.is_observed:
        return None
    if region.guard_kind == "handler" and not first.is_tried:
        return None  # it records a failure
    if last.is_update and not (last.old.is_missing or last.old.is_none):
        return _bounded(region, remote)
    if last.old.is_same_as(last.new):
        return None  # the act leaves the answer as it was
    if region.link.found and not last.container and last.new.sort is Sort.SCALAR and last.new.scalar is True:
        return None
    harms = [Harm(*found, region, remote, also) for found, also in _consequences(region, remote)]
    harmless = Harm(Answer.HARMLESS, Consequence.INTERCHANGEABLE, region, remote)
    return max(harms, key=lambda harm: harm.answer, default=harmless)


def _consequences(region: Region, remote: Step) -> list[tuple[_Finding, tuple[Step, ...]]]:
    last, depth = region.last, region.link.depth
    found: list[tuple[_Finding | None, tuple[Step, ...]]] = [
        (
            None
            if last.is_observed and remote.stores and remote.new.is_same_as(last.new)
            else _identity(region, last),
            (),
        ),
        (_value(region, remote), ()),
    ]
    is_mark = usage.is_mark(last, depth) or last.new.is_none
    writes = [step for step in region.decided if step.writes and step.is_shared]
    for write in writes:
        if write.variable == last.variable and write.overlaps(last):
            continue
        if (
            write.op is Op.ADD
            and write.container in ("list", "deque")
            and not write.is_within(last)
            and not write.check
        ):
            is_sure = is_mark or not last.container
            found.append(((if_sure(is_sure), Consequence.DONE_TWICE), (write,)))
        elif write.is_update and not write.is_within(last) and is_mark and _is_reached(region, write):
            found.append(((if_sure(last.is_observed), Consequence.DONE_TWICE), (write,)))
        elif write.op is Op.STORE and is_mark:
            found.append((_identity(region, write), (write,)))
    if is_mark and (last.is_observed or (region.is_direct and not last.new.is_none)):
        work = usage.guarded_work(region)
        # What comes before an item joins a set is the work of a cache, and what comes after is the winner's.
        if work and (not last.container or _works_after(region)):
            # Shutting down twice is usually harmless, in a way that starting twice is not.
            is_ending = not last.is_observed and (region.link.found or len(last.chain) > depth + 1)
            is_doubtful = is_ending and work is usage.Work.UNKNOWN
            answer = if_sure(work is usage.Work.SENDS, Answer.POSSIBLE if is_doubtful else Answer.LIKELY)
            found.append(((answer, Consequence.DONE_TWICE), ()))
        if usage.tells_the_caller(region) and not last.new.is_none:
            found.append(((Answer.LIKELY, Consequence.CLAIMED_TWICE), ()))
    return [(finding, also) for finding, also in found if finding]


def _is_reached(region: Region, write: Step) -> bool:
    """False for a count of cache misses: two misses did happen."""
    return not region.last.container or write in region.last.after()


def _works_after(region: Region) -> bool:
    return any(
        event.op is Op.CALL and region.closing.reaches(event) for _, event in usage.guarded_events(region)
    )


def _identity(region: Region, store: Step) -> _Finding | None:
    """Each call stores an object of its own. That matters if the program can tell the two apart."""
    new = store.new
    if _is_singleton(store) and region.link.found is not True:
        return Answer.HARMFUL, Consequence.TWO_OBJECTS
    if new.sort is Sort.UNSEEN:
        return (
            (Answer.POSSIBLE, Consequence.TWO_OBJECTS)
            if usage.source_of(store, region.link.depth).has_call()
            else None
        )
    if not new.is_mutable or usage.source_of(store, region.link.depth).copied:
        return None
    is_fill = (
        region.link.found is False or is_blank(store.old) or store.old.sort not in (new.sort, Sort.UNSEEN)
    )
    is_fill = is_fill or store is not region.last or (not store.is_observed and region.link.found is None)
    if new.sort is Sort.SYNCHRONIZER:
        return if_sure(store.is_fresh and is_fill), Consequence.TWO_SYNCHRONIZERS
    if not is_fill:
        return Answer.POSSIBLE, Consequence.TWO_OBJECTS
    fate = store.fate
    if fate >= Fate.CHANGED:
        return if_sure(fate is Fate.BUILT_ON and store.is_fresh), Consequence.LOST_CONTENTS
    if not store.is_fresh or (new.sort is Sort.CONTAINER and fate is not Fate.STATEFUL):
        return None
    if fate is Fate.STATEFUL or (new.sort is Sort.OBJECT and not _is_keyed(store)):
        return Answer.LIKELY, Consequence.TWO_OBJECTS
    return None if fate is Fate.CONSTANT else (Answer.POSSIBLE, Consequence.TWO_OBJECTS)


def _is_keyed(store: Step) -> bool:
    """Whether it fills one of many entries, as a cache does, and not the one place for such an object."""
    key = key_of(store.origin.event)
    return bool(store.container) and not (key.isdigit() or key.startswith(("'", '"')))


def _is_singleton(store: Step) -> bool:
    """Whether a class keeps an instance of its own, which it does so that there is only one."""
    function, event = store.origin
    makers = [e.ref for f, e in usage.source_of(store).events if e.op is Op.CALL and e.index in event.copies]
    if function.name == "__call__":  # of a metaclass
        return any(last_name(ref) == "__call__" for ref in makers)
    own = [(function.receiver,)] * (function.binding == "class") + [
        (f"g:{function.owner and function.owner.name}",)
    ]
    is_on_class = event.op is Op.STORE and event.ref[:-1] in own
    return is_on_class and any(ref in own or last_name(ref) == "__new__" for ref in makers)


def _value(region: Region, remote: Step) -> _Finding | None:
    """Each call stores a value of its own. A serial order can end with either, so harm takes more."""
    last, depth = region.last, region.link.depth
    source = usage.source_of(last, depth)
    if last.new.is_time or source.has_call(Call.CLOCK):
        return None
    own = (
        source.parameters - usage.source_of(last, depth, of_key=True).parameters
        if last.container != "set"
        else frozenset()
    )
    if region.link.orders and (last.is_observed or region.is_direct):
        is_varied = own or (
            last.new.sort is Sort.SCALAR and remote.writes and last.new.differs_from(remote.new)
        )
        return (
            (if_sure(last.is_observed), Consequence.WRONG_WINNER)
            if is_varied and region.link.found is not False
            else None
        )
    differs = remote.stores and last.new.sort is Sort.SCALAR and last.new.differs_from(remote.new)
    is_own = bool(own & source.copied) or source.has_call(Call.THREAD) or last.new.is_own_thread
    if is_own and (usage.tells_the_caller(region) or (last.is_observed and usage.guarded_work(region))):
        is_free = region.link.found is False or is_blank(last.old)
        if is_free or last.is_observed:
            return if_sure(is_free and last.is_observed), Consequence.CLAIMED_TWICE
    if differs or source.has_call(Call.UNIQUE):
        results = (event for event in region.function.events if event.op is Op.RETURN)
        made = {site.event.index for site in source.events if site.function is region.function}
        if any(not made.isdisjoint(result.copies) or not own.isdisjoint(result.copies) for result in results):
            return if_sure(not source.parameters), Consequence.TWO_VALUES
    return None


def _bounded(region: Region, remote: Step) -> Harm | None:
    """A check guards an update. If that holds a lock, only a bound that was checked outside can go wrong."""
    if not region.link.orders and (region.last.locks or not region.last.is_observed):
        return None
    is_direct = region.last.is_observed or region.is_direct
    is_sure = is_direct and usage.source_of(region.last, region.link.depth).is_arithmetic
    return Harm(if_sure(is_sure, Answer.POSSIBLE), Consequence.PAST_THE_BOUND, region, remote)


def _adding(region: Region, remote: Step) -> Harm | None:
    """The check is of the container as a whole, and the act adds to it."""
    first, last = region.first, region.last
    if (
        not last.resizes
        or last.container == "?"
        or region.guard_kind in ("maybe", "loop")
        and first.op is not Op.ITERATE
    ):
        return None
    is_list = last.container in ("list", "deque")
    if first.op is Op.CONTAINS and region.link.found is not True:
        return Harm(if_sure(last.is_observed), Consequence.ADDED_TWICE, region, remote) if is_list else None
    if first.op is not Op.SIZE:
        is_search = (
            is_list
            and region.guard_kind != "loop"
            and region.link.key < Level.COPIED
            and not region.link.value
        )
        return (
            Harm(Answer.LIKELY, Consequence.ADDED_TWICE, region, remote)
            if is_search and last.is_observed
            else None
        )
    if min(len(first.chain), len(last.chain)) > region.link.depth + 1:
        return None
    if any(step.variable == last.variable and step.op in REMOVALS for step in region.decided):
        return None  # it makes room
    if region.link.orders:
        # A cache that ends one entry over its limit is still a cache.
        if last.is_observed and not is_list and not region.flow.raises and not usage.tells_the_caller(region):
            return None
        return Harm(if_sure(last.is_observed and is_list), Consequence.PAST_THE_BOUND, region, remote)
    if region.link.found is not False:
        return None
    if any(loop > region.opening.index for loop in region.closing.context.loops):
        return Harm(
            if_sure(last.surely_meets(remote) and not last.is_observed),
            Consequence.HALF_FILLED,
            region,
            remote,
        )
    return Harm(Answer.LIKELY, Consequence.ADDED_TWICE, region, remote) if is_list else None
