"""A call reads a variable and acts on it, and another task writes in between."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from atomicity_analyzer import usage
from atomicity_analyzer.facts import Op
from atomicity_analyzer.local import certain_after
from atomicity_analyzer.operations import INSERTIONS, REMOVALS
from atomicity_analyzer.refs import UNKNOWN, Ref, is_stable
from atomicity_analyzer.steps import WHOLE, Region, Step, is_blank
from atomicity_model.flow import Level
from atomicity_rules.harm import both_pass, read_back
from atomicity_rules.harm.answers import Answer, Consequence, Harm, if_sure

_NEARBY = 40
_MAX_READ_BACKS = 4


def harms(last: Step, remote: Step, is_forced: bool) -> Iterator[Harm]:
    for region in last.regions:
        if region.admits(remote) and region.first.may_meet(remote):
            if (harm := _judge(region, remote, is_forced)) is not None:
                # The other task has not shown that it would get as far.
                is_guess = not remote.writes and (
                    usage.depends_on_caller(region)
                    or not region.starts_at(remote)
                    or (region.guard and not region.is_direct)
                )
                yield harm._replace(answer=min(harm.answer, Answer.LIKELY)) if is_guess else harm
            if region.guard and last.is_observed and not remote.writes and region.starts_at(remote):
                yield from _unreached(region, remote)
    if is_forced:
        return
    if last.op is Op.ITERATE:
        yield from _iteration(last, remote)
    elif last.writes and not last.regions:
        yield from _overwriting(last, remote)
    if not last.regions and last.fails_after(remote):
        yield from _guarded_by_another(last, remote)


def _unreached(region: Region, remote: Step) -> Iterator[Harm]:
    """The other task found the work done. Had it come sooner, it would have made the same steps."""
    holder = _path(region.first)[:-1]
    for step in region.decided if not region.locks else ():
        # Only what hangs on the object that the two tasks were seen to share.
        is_beside = step.origin.function is region.first.origin.function and _path(step)[:-1] == holder
        is_beside = is_beside and is_stable(_path(step) or UNKNOWN)
        if step.writes and is_beside and not usage.is_keyed_by_thread(step):
            marks = (
                harm for harm in read_back.harms(step, step) if harm.consequence is Consequence.FOREIGN_MARK
            )
            yield from (harm._replace(remote=remote) for harm in marks)


def _path(step: Step) -> Ref:
    event = step.origin.event
    return event.ref[:-1] if event.op is Op.CALL else event.ref


def _judge(region: Region, remote: Step, is_forced: bool) -> Harm | None:
    last = region.last
    is_twin = both_pass.is_twin(region, remote)
    if not (remote.writes or is_twin):
        return None
    if region.guard and not last.is_dereferenced and usage.asks_for_own_thread(region):
        return None
    if region.guard and is_twin and not is_forced and (needed := _used_up(region)):
        return Harm(
            if_sure(last.surely_meets(remote)), Consequence.USED_UP, region, remote, needed, needed[0]
        )
    if last.is_strict or last.fails_after(remote):
        return _vanishing(region, remote, is_twin)
    if not last.writes:
        return None
    if region.guard and is_twin and (harm := both_pass.judge(region, remote)):
        if harm.answer is Answer.HARMFUL or not region.is_update:
            return harm
    if region.is_update:
        return _update(region, remote, is_forced)
    if region.guard and last.stores and remote.writes and not is_twin and not is_forced:
        return _stale_entry(region, remote) or _overruled(region, remote)
    return None


def _update(region: Region, remote: Step, is_forced: bool) -> Harm | None:
    first, last = region.first, region.last
    if is_forced and not remote.is_update:  # a task that saves a value and puts it back means to overwrite
        return None
    if first.op is Op.SIZE:
        source = usage.source_of(last, region.link.depth)
        is_number = type(last.new.scalar) is int or (not last.is_observed and not source.has_call())
        return (
            Harm(Answer.HARMFUL, Consequence.SAME_SIZE, region, remote)
            if is_number and (remote.resizes or not remote.writes)
            else None
        )
    if (
        (check := last.check)
        and check.link.found is False
        and check.guard_kind != "chosen"
        and is_blank(last.old)
    ):
        return None  # what it is made from is the absence of a value
    if last.is_fixed_point() and _is_closed(region) and remote.origin in (first.origin, last.origin):
        return Harm(Answer.HARMLESS, Consequence.ABSORBED, region, remote)
    is_blind = remote.writes and not remote.regions and remote.origin != last.origin
    consequence = Consequence.LOST_WRITE if is_blind else Consequence.LOST_UPDATE
    return Harm(_changes(region, remote), consequence, region, remote, _read_backs(region))


def _changes(region: Region, remote: Step) -> Answer:
    """How sure it is that an update changes the variable, so that the order of two matters."""
    last = region.last
    source = usage.source_of(last, region.link.depth)
    if last.is_observed:
        is_same = all(step.new.is_same_as(step.old) for step in (last, remote) if step.writes)
        return if_sure(not is_same or source.is_arithmetic or bool(source.parameters))
    if region.link.found is False or any(
        s.writes and s is not region.first for s in last.earlier() if s.chain[0] == region.first.chain[0]
    ):
        return Answer.POSSIBLE  # a fill, or a call that fills as it reads
    if source.is_arithmetic or last.op is Op.ADD:
        return Answer.HARMFUL
    # A call that combines the old value with something else, as in `peak = max(peak, size)`.
    calls = [event for _, event in source.events if event.op is Op.CALL]
    is_folded = all(len(call.arguments) + (call.ref[:-1] == last.origin.event.ref) > 1 for call in calls)
    return Answer.LIKELY if is_folded and len(region.first.chain + last.chain) == 2 else Answer.POSSIBLE


def _is_closed(region: Region) -> bool:
    """Whether the value stored is a function of the value read and of things that no task changes."""
    source = usage.source_of(region.last, region.link.depth)
    origins = {site.event for site in source.events}
    others = (step for step in region.last.before() if step.origin.event in origins)
    return not source.parameters and all(
        step.variable == region.last.variable or step.is_constant() for step in others
    )


def _read_backs(region: Region) -> tuple[Step, ...]:
    """The later reads in which the call fetches its own result."""
    last, depth = region.last, region.link.depth
    reads = (step for step in last.after()[:_NEARBY] if step.is_at(last) and not step.writes)
    pairs = (Region.between(last, read) for read in itertools.islice(reads, _MAX_READ_BACKS))
    return tuple(
        p.last
        for p in pairs
        if p
        and p.link.depth == depth
        and usage.is_used(p.last, depth) >= Level.COPIED
        and p.opening.reaches(p.closing)
    )


def _vanishing(region: Region, remote: Step, is_twin: bool) -> Harm | None:
    """The last step raises if what the first found is gone."""
    first, last, link = region.first, region.last, region.link
    is_nulled = remote.stores
    fails_too = first.is_dereferenced if is_nulled else first.is_strict
    if (fails_too and not first.is_tried) or link.found is False:
        return None
    if link.key < Level.COPIED and (link.guard is None or link.guard.kind == "maybe"):
        return None
    if remote.writes:
        is_other_item = remote.key is WHOLE and remote.op is Op.REMOVE and first.new.differs_from(remote.new)
        if not last.fails_after(remote) or is_other_item or not last.may_meet(remote):
            return None
    elif not last.writes:
        return None
    if any(step.op in INSERTIONS or step.stores for step in _between(region)):
        return None
    if is_nulled and not last.is_observed and (not link.found or region.guard_kind == "raised"):
        return None  # where None is refused with an error, the race only changes which error it is
    if last.catches(*(("AttributeError", "TypeError") if is_nulled else last.errors)):
        return Harm(Answer.HARMLESS, Consequence.HANDLED, region, remote)
    # Two tasks that walk a copy may each pick only what is their own.
    is_selective = first.key is WHOLE and last.key is not WHOLE and first.op in (Op.SNAPSHOT, Op.ITERATE)
    is_sure = (
        last.surely_meets(remote)
        and (remote.writes or not is_selective)
        and (last.is_observed or last.writes or last.op is Op.PICK)
    )
    consequence = Consequence.SET_TO_NONE if is_nulled else Consequence.REMOVED
    return Harm(if_sure(is_sure), consequence, region, remote)


def _between(region: Region) -> Iterator[Step]:
    """The call's own steps on the same item, from the last back to the first."""
    for step in region.last.earlier():
        if step is region.first:
            return
        if step.overlaps(region.last):
            yield step


def _used_up(region: Region) -> tuple[Step, ...]:
    """A step that needs an item, and a later removal of it, if the check decides both."""
    steps = [region.last, *region.decided] if region.last.writes else []
    removals = [s for s in steps if s.empties and not s.stores and s.is_shared]
    order = {step: number for number, step in enumerate(region.first.after() if removals else ())}
    for step in region.decided if removals else ():
        is_needed = step.is_strict and step.op is not Op.BASE and step.locks <= region.locks
        if not is_needed or step.catches(*step.errors, depth=region.link.depth):
            continue
        if any(
            s.variable == step.variable and (s.op in INSERTIONS or s.stores) and order.get(s, 0) < order[step]
            for s in steps
        ):
            continue  # the call has put in what it then takes out
        for removal in removals:
            if order.get(removal, 0) >= order[step] and removal.overlaps(step):
                return step, removal
    return ()


def _invalidation(remote: Step) -> list[Step]:
    """The writes to other variables that go with a step in one call."""
    nearby = (*remote.before()[:_NEARBY], *remote.after()[:_NEARBY])
    writes = (step for step in nearby if step.writes and step.variable != remote.variable)
    pairs = (Region.between(write, remote) for write in writes)
    return [pair.first for pair in pairs if pair and not remote.is_composed_by_test(pair.link.depth)]


def _stale_entry(region: Region, remote: Step) -> Harm | None:
    """A cache is filled from state that the other task changes as it empties the cache."""
    fill = region.last
    if (
        not fill.is_observed
        or not (fill.old.is_missing or fill.old.is_none)
        or not (remote.empties or remote.op in REMOVALS)
    ):
        return None
    changes, found = _invalidation(remote), None
    for read in fill.before():
        if read is region.first:
            break
        for change in changes if not read.writes else ():
            use = Region.between(read, fill) if read.may_meet(change) else None
            if use is None:
                continue
            if use.guard and not use.admits(change):
                return None  # it looks whether it was overtaken, under the writer's lock
            if use.admits(change) and not change.empties and use.flow.level(use.closing.deps) >= Level.COPIED:
                found = found or read
    counts = [
        step
        for step in changes
        if step.is_update and not step.container and found and not found.may_meet(step)
    ]
    nearby = (*fill.before()[:_NEARBY], *fill.after()[:_NEARBY])
    if any(
        (uses := [step for step in nearby if step.may_meet(count)]) and not any(step.writes for step in uses)
        for count in counts
    ):
        return None  # it reads a number that counts the changes, by which it can tell that it was overtaken
    return Harm(Answer.HARMFUL, Consequence.STALE_ENTRY, region, remote, (), found) if found else None


def _overruled(region: Region, remote: Step) -> Harm | None:
    """The other task stores a value with no check, and this call replaces it, having seen an older one."""
    last = region.last
    if not (last.is_observed and remote.stores and remote.is_at(last) and region.first.is_at(last)):
        return None
    values = (region.first.old, last.new)
    if (
        is_blank(remote.new)
        or not all(remote.new.differs_from(value) for value in values)
        or last.new.is_time
    ):
        return None
    if region.first.old.is_same_as(last.new) or remote.origin == last.origin:
        return None
    return Harm(Answer.LIKELY, Consequence.OVERRULED, region, remote)


def _overwriting(last: Step, remote: Step) -> Iterator[Harm]:
    """The call has used what it read, and then replaces it as if nothing had come since."""
    first = next((step for step in last.earlier() if step.overlaps(last) and step.op is not Op.BASE), None)
    region = first and not first.writes and Region.between(first, last)
    if not region or not region.admits(remote) or region.link.value:
        return
    first, depth = region.first, region.link.depth
    if max(len(first.chain), len(last.chain)) > depth + 2 or last.is_composed_by_test(depth):
        return
    if not certain_after(region.opening, region.closing) or (
        last.chain[depth + 1 :] and last.origin.event.context.guards
    ):
        return
    source = usage.source_of(last, depth)
    is_reset = not source.parameters and not any(event.op is not Op.DECIDE for _, event in source.events)
    if first.op in (Op.SNAPSHOT, Op.ITERATE):
        is_emptied = last.op is Op.CLEAR or (last.op is Op.STORE and is_reset and source.refs[0][0][0] == "t")
        if is_emptied and remote.op in INSERTIONS and remote.resizes:
            yield Harm(Answer.LIKELY, Consequence.DROPPED_ITEMS, region, remote)
    elif (
        first.is_at(last)
        and last.stores
        and (is_reset or last.container == "set")
        and _is_exchange(remote, last)
    ):
        is_restored = any(step.is_at(last) and step.writes for step in last.after()[:_NEARBY])
        if usage.is_used(first, depth) and not is_restored:
            is_given = (region.flow.returned or last.new.scalar is True) and not last.container
            yield Harm(
                Answer.LIKELY if is_given or last.is_observed else Answer.POSSIBLE,
                Consequence.TAKEN_TWICE,
                region,
                remote,
            )


def _is_exchange(remote: Step, store: Step) -> bool:
    """Whether the other task does the same: it reads the variable, and then stores that same constant."""
    if remote.origin == store.origin:
        return True
    previous = (
        next(iter(remote.earlier()), None) if remote.stores and remote.new.is_same_as(store.new) else None
    )
    region = previous and not previous.writes and not remote.regions and Region.between(previous, remote)
    return bool(region and usage.is_used(region.first, region.link.depth) >= Level.COPIED)


def _guarded_by_another(last: Step, remote: Step) -> Iterator[Harm]:
    """One variable says that a second can be used, and the other task changes both."""
    if not last.is_observed or last.catches(*last.errors):
        return
    changes = _invalidation(remote)
    for check in last.before()[:_NEARBY]:
        change = next((step for step in changes if not check.writes and check.may_meet(step)), None)
        region = change and not check.is_strict and Region.between(check, last)
        if change and region and region.guard and region.guard_kind != "maybe" and region.admits(remote):
            if region.admits(change) and (change.empties or check.old.differs_from(change.new)):
                consequence = Consequence.SET_TO_NONE if remote.stores else Consequence.REMOVED
                yield Harm(Answer.LIKELY, consequence, region, remote, (), last)
                return


def _iteration(loop: Step, remote: Step) -> Iterator[Harm]:
    """A loop is a region by itself, which relies on the container's size from one item to the next."""
    region = Region.between(loop, loop)
    if (
        region is None
        or not remote.writes
        or not remote.resizes
        or (remote.op is Op.REORDER and not loop.is_observed and loop.container == "list")
        or not region.admits(remote)
    ):
        return
    if loop.container == "list":
        appends = remote.op is Op.ADD and remote.is_from_end
        is_sure = loop.is_observed and remote.op is not Op.CLEAR and not remote.is_from_end
        answer = Answer.HARMLESS if appends else if_sure(is_sure)
        yield Harm(
            answer, Consequence.LOOP_SURVIVES if appends else Consequence.SKIPPED_ITEMS, region, remote
        )
    elif loop.catches("RuntimeError"):
        yield Harm(Answer.HARMLESS, Consequence.LOOP_SURVIVES, region, remote)
    else:
        yield Harm(if_sure(loop.surely_meets(remote)), Consequence.BROKEN_LOOP, region, remote)
