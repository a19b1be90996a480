"""Where a stored value comes from, where a value that is read goes, and what a check lets a call do."""

from __future__ import annotations

import enum
from collections.abc import Iterator
from typing import NamedTuple

from atomicity_analyzer.facts import Event, Function, Op
from atomicity_analyzer.library_calls import call_kind, definitions
from atomicity_analyzer.linking.objects import CallChain, Site
from atomicity_analyzer.operations import container_call
from atomicity_analyzer.refs import COMPUTED, is_constant
from atomicity_analyzer.steps import Region, Step
from atomicity_model.dependence import NO_DEPS, Deps, Formula, Ref
from atomicity_model.effects import Call
from atomicity_model.flow import Level, bindings, operands, outcome

_DEEPEST_EFFECT = 3


class Source(NamedTuple):
    """What a stored value or a key is made from, as seen from one function of the step's chain."""

    # That function's parameters, and those among them that arrive unchanged.
    parameters: Deps
    copied: Deps
    events: tuple[Site, ...]
    # The expressions that give it.
    refs: tuple[Ref, ...]

    def has_call(self, *kinds: Call) -> bool:
        return any(e.op is Op.CALL and (not kinds or call_kind(f, e) in kinds) for f, e in self.events)

    @property
    def is_arithmetic(self) -> bool:
        """Whether an operator or a display builds it. A call may give the same each time."""
        callees = (
            callee for function, e in self.events if e.op is Op.CALL for callee in definitions(function, e)
        )
        results = [e.value for callee in callees for e in callee.events if e.op is Op.RETURN]
        is_formula = bool(results) and all(result == COMPUTED for result in results)
        return is_formula or any(ref == COMPUTED or ref[0][0] == "t" for ref in self.refs)


def source_of(step: Step, depth: int = -1, of_key: bool = False) -> Source:
    function, event = step.origin
    values, key = operands(event, step.key_at)
    values = [(key, key)] if of_key else values
    deps, copies = (NO_DEPS.union(*(value[part] for value in values)) for part in (0, 1))
    refs = [event.value] if event.value else [argument.ref for argument in event.arguments[-1:]]
    events = [Site(function, function.events[index]) for index in deps if index >= 0]
    for caller, call in reversed(step.chain[depth:-1]):
        given = [(argument, ~at in copies) for at, argument in bindings(call, function) if ~at in deps]
        deps = NO_DEPS.union(*(argument.deps for argument, _ in given))
        copies = NO_DEPS.union(*(argument.copies for argument, is_copy in given if is_copy))
        refs += [argument.ref for argument, is_copy in given if is_copy and argument.ref]
        events += [Site(caller, caller.events[index]) for index in deps if index >= 0]
        function = caller
    parameters = frozenset(index for index in deps if index < 0)
    return Source(parameters, parameters & copies, tuple(events), tuple(refs))


def is_mark(store: Step, depth: int) -> bool:
    """Whether it only records that something is so: a flag, a state, or a member of a set."""
    source = source_of(store, depth)
    is_fixed = not (source.parameters or source.has_call() or source.is_arithmetic or store.new.is_mutable)
    return store.container == "set" or (is_fixed and not any(e.op is Op.ITEM for _, e in source.events))


def is_keyed_by_thread(step: Step) -> bool:
    """Whether each thread uses an entry of its own, under its own identity."""
    if not step.container:
        return False
    function, event = step.origin
    sources = (function.events[index] for index in event.base if index >= 0)
    by_base = any(e.op is Op.CALL and call_kind(function, e) is Call.THREAD for e in sources)
    return by_base or source_of(step, 0, of_key=True).has_call(Call.THREAD)


def _decision(region: Region) -> Site | None:
    if region.guard is None:
        return None
    function = region.last.chain[region.link.guard_depth].function
    return Site(function, function.events[region.guard.decision])


def _has_equality(test: Formula) -> bool:
    if test[:1] in (("==",), ("!=",)):
        return not any(side[:1] == ("ref",) and is_constant(side[1]) for side in test[1:])
    return test[:1] in (("and",), ("or",), ("not",)) and any(map(_has_equality, test[1:]))


def asks_for_own_thread(region: Region) -> bool:
    """Whether the check is `owner == me`, whose answer only the task itself can change."""
    decision = _decision(region)
    if decision is None or not any(map(_has_equality, region.link.tests)):
        return False
    function, event = decision
    sources = (function.events[index] for index in event.deps if index >= 0)
    named = any(e.op is Op.CALL and call_kind(function, e) is Call.THREAD for e in sources)
    return named or region.first.old.is_own_thread or region.last.new.is_own_thread


def depends_on_caller(region: Region) -> bool:
    """Whether it also takes certain arguments, other than the key, to get from one end to the other."""
    function, opening = region.function, region.opening
    guards = (g for g in region.closing.context.guards if g not in opening.context.guards)
    decisions = (function.events[guard.decision] for guard in guards if guard.kind in ("branch", "left"))
    return any(
        not region.link.orders and any(index < 0 and index not in opening.sources for index in decision.deps)
        for decision in decisions
    )


def is_used(step: Step, depth: int) -> Level:
    """How far what a read gives leaves the function at that depth: as its result, or in a store or call."""
    flow = outcome(step.chain[depth:])[0]
    function = step.chain[depth].function
    level = flow.returned
    start = step.chain[depth].event.index + 1
    # Only so many events are followed, which keeps a huge function linear.
    for event in function.events[start : start + 400]:
        if event.op in (Op.STORE, Op.PUT):
            level = max(level, flow.level(event.deps, event.copies), flow.level(event.keyed, event.keyed))
        elif event.op is Op.CALL and call_kind(function, event) not in (Call.LOGGING, Call.REPEATABLE):
            given = (flow.level(argument.deps, argument.copies) for argument in event.arguments)
            level = max(level, *given, flow.level(event.base), Level(bool(flow.guard(event))))
    return level


def guarded_events(region: Region) -> Iterator[Site]:
    """The events that run for the same reason as the region's last step."""
    guard, depth = region.guard, region.link.guard_depth
    if guard is None or guard.kind in ("maybe", "chosen", "implicit"):
        return
    function = region.last.chain[depth].function
    for event in function.events[guard.decision :]:
        if any(g[:2] == guard[:2] and g.kind != "maybe" for g in event.context.guards):
            yield Site(function, event)
    for callee, _ in region.last.chain[depth + 1 :]:
        yield from (Site(callee, event) for event in callee.events)


class Work(enum.IntEnum):
    """What is known of the calls that a check lets through."""

    NONE = 0  # making them twice changes nothing
    UNKNOWN = 1
    ADDS = 2  # somewhere within them, something is added, handed over or started
    SENDS = 3  # one of them does just that


def guarded_work(region: Region) -> Work:
    own = {site.event for site in (*region.last.chain, *source_of(region.last, region.link.depth).events)}
    return max(
        (_work(*site, 0) for site in guarded_events(region) if site.event not in own), default=Work.NONE
    )


def _work(function: Function, event: Event, depth: int) -> Work:
    if event.op is not Op.CALL:
        return Work(depth > 0 and event.op in (Op.STORE, Op.PUT) and event.value == COMPUTED)
    if (op := container_call(event)) is not None and event.ref[:-1] != (function.receiver,):
        return Work(depth > 0 and op is Op.ADD and event.ref[0][0] != "t")
    if (callees := definitions(function, event)) and depth < _DEEPEST_EFFECT:
        found = [_work(callee, each, depth + 1) for callee in callees for each in callee.events]
        # A method with no body is there to be overridden.
        is_hook = any(len(callee.events) < 2 for callee in callees)
        return max(Work(is_hook), min(max(found, default=Work.NONE), Work.ADDS))
    kind = call_kind(function, event)
    if kind is Call.SENDS:
        return Work.SENDS if not event.arguments or event.ref[-1] != "start" else Work.UNKNOWN
    raised = function.events[event.index + 1 : event.index + 2]
    return Work(kind in (None, Call.EXCLUDES) and not any(each.op is Op.RAISE for each in raised))


def tells_the_caller(region: Region) -> bool:
    """Whether the caller learns which way the check went, other than by getting the variable's value."""
    flow, stored = region.flow, NO_DEPS.union(*(copies for _, copies in operands(region.closing, None)[0]))
    results = [event for event in region.function.events if event.op is Op.RETURN]
    fixed = {event.value for event in results if flow.guard(event) and is_constant(event.value)}
    if flow.raises or region.guard_kind == "raised" or len(fixed) > 1:
        return True
    if any(
        _has_equality(event.test) and any(index < 0 for index in event.deps & stored) for event in results
    ):
        return True  # as in `return self.owner == me`
    others = [event for event in results if event.copies.isdisjoint({region.opening.index, *stored})]
    if any(flow.level(e.deps) and not _is_read_back(region, e) for e in others):
        return True
    inside = {site.event for site in guarded_events(region)}
    return any(
        event in inside and event.value not in (("=None",), region.closing.value)
        for event in others
        if event.value in fixed
    )


def _is_read_back(region: Region, result: Event) -> bool:
    reads = (region.function.events[index] for index in result.deps if index >= 0)
    return any(event.index > region.closing.index and event.op is not Op.DECIDE for event in reads)


def works_between(region: Region) -> Op | None:
    """YIELD if the function hands control back between the two ends, and else CALL if it calls anything."""
    between = region.function.events[region.opening.index + 1 : region.closing.index]
    ops = {event.op for event in between}
    is_one_statement = region.opening is region.closing
    return Op.YIELD if Op.YIELD in ops else Op.CALL if Op.CALL in ops or is_one_statement else None


def calls_around(chain: CallChain) -> Iterator[Site]:
    """The calls and `with` statements that each function of a chain has come through."""
    for function, event in chain:
        for earlier in function.events[: event.index]:
            if earlier.op in (Op.CALL, Op.ENTER) and earlier.reaches(event):
                yield Site(function, earlier)
