"""How one event depends on another: within a function, and along two chains of calls."""

from __future__ import annotations

import enum
import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from atomicity_model.dependence import NO_DEPS, Argument, Chain, Deps, Event, Formula, Guard, Op, Ref, Routine

_CONSTANTS: dict[Formula, bool] = {
    ("ref", ("=None",)): False,
    ("ref", ("=False",)): False,
    ("ref", ("=True",)): True,
}
_ORDERINGS = ("<", "<=", ">", ">=")


class Level(enum.IntEnum):
    NONE = 0
    DECIDED = 1  # chosen according to the value, but not made from it
    COPIED = 2
    COMPUTED = 3

    def then(self, other: Level) -> Level:
        """The level of two dependences in a row."""
        return min(self, other) if min(self, other) < Level.COPIED else max(self, other)


class Flow:
    """What depends, within one function, on some of its events and parameters."""

    def __init__(self, routine: Routine, seeds: Mapping[int, Level], attempts: Deps = NO_DEPS) -> None:
        """`attempts` are the `try` statements whose handlers run according to the seeds."""
        self.routine = routine
        self.seeds = seeds
        self.decisions = set(attempts)
        for event in routine.events if seeds else ():
            if event.op is Op.DECIDE and (event.index in seeds or self.level(event.deps)):
                self.decisions.add(event.index)

    def level(self, deps: Deps, copies: Deps = NO_DEPS) -> Level:
        found = Level.NONE if self.decisions.isdisjoint(deps) else Level.DECIDED
        for index in deps.intersection(self.seeds):
            found = max(found, self.seeds[index].then(Level.COPIED if index in copies else Level.COMPUTED))
        return found

    def guard(self, event: Event) -> Guard | None:
        """The innermost of the dependent decisions that let `event` run; one that always does, if any."""
        guards = [guard for guard in event.context.guards if guard.decision in self.decisions]
        return next((g for g in reversed(guards) if g.kind != "maybe"), guards[-1] if guards else None)

    def affects(self, event: Event) -> bool:
        return bool(self.level(event.sources) or self.guard(event))

    @functools.cached_property
    def returned(self) -> Level:
        results = [event for event in self.routine.events if event.op in (Op.RETURN, Op.YIELD)]
        levels = (
            self.level(event.deps, event.copies) or Level(event.index in self.seeds) for event in results
        )
        is_chosen = any(self.guard(event) and event.value != ("=None",) for event in results)
        return max(Level(is_chosen), *levels, Level.NONE)

    @functools.cached_property
    def raises(self) -> bool:
        """Whether the function refuses to go on, or not, according to the seeds."""
        raised = (self.guard(event) for event in self.routine.events if event.op is Op.RAISE)
        return any(guard is not None and guard.kind in ("branch", "handler") for guard in raised)


@functools.lru_cache(maxsize=8192)
def flow_from(routine: Routine, event: Event, level: Level = Level.COPIED, fails: bool = False) -> Flow:
    """If the event `fails` when it finds nothing, the handlers around it depend on it too."""
    attempts = event.context.attempts if fails else ()
    caught = frozenset(attempt.number for attempt in attempts if attempt.part == "body" and attempt.caught)
    return Flow(routine, {event.index: level} if level else {}, caught)


class Link(NamedTuple):
    """How the end of one chain depends on the end of another, in the function where the two part."""

    depth: int  # of that function, in both chains
    value: Level = Level.NONE
    key: Level = Level.NONE
    base: Level = Level.NONE
    # The decision through which it runs at all, and the depth of the function that makes it.
    guard: Guard | None = None
    guard_depth: int = 0
    # Whether it runs when something was found, or nothing. None if the test does not tell.
    found: bool | None = None
    # The tests on the way from the one to the other.
    tests: tuple[Formula, ...] = ()

    @property
    def orders(self) -> bool:
        return any(map(orders, self.tests))


@functools.lru_cache(maxsize=16384)
def link(first: Chain, last: Chain, fails: bool = False, key_at: int | None = 0) -> Link | None:
    """None if no call holds both. If `last` ends at a call, `key_at` says which argument is the key."""
    depth = 0
    while depth + 1 < min(len(first), len(last)) and first[depth][1] is last[depth][1]:
        if first[depth + 1][0] is not last[depth + 1][0]:
            break
        depth += 1
    (routine, start), end = first[depth], last[depth][1]
    if routine is not last[depth][0]:
        return None
    if start is end:
        return Link(depth)
    flows = outcome(first[depth:], fails)
    flow = flows[0]
    guard, guard_depth = flow.guard(end) or _chooser(flow, end), depth
    tests = [event.test for inner in flows[1:] for event in _deciding(inner)]
    found = None
    if guard is not None:
        found = _found(first[depth:], flows, guard)
        tests.append(routine.events[guard.decision].test)
    elif start.reaches(end) and any(inner.raises for inner in flows[1:]) and not start.catches():
        guard = Guard(start.index, False, "raised")
    elif fails and start.reaches(end) and (left := _left_on_failure(routine, start, end)) is not None:
        guard, found = Guard(left, True, "left"), True
    outer = [flow]
    for position in range(depth + 1, len(last)):
        callee, event = last[position]
        flow = _downwards(outer, last[position - 1][1], callee)
        outer.append(flow)
        if guard is None and (guard := flow.guard(event)) is not None:
            guard_depth = position
            tests.append(callee.events[guard.decision].test)
    value, key = _operands(flow, last[-1][1], key_at)
    event = last[-1][1]
    base = flow.level(event.base)
    if event.ref[:1] == (flow.routine.receiver,):
        base = max(base, flow.seeds.get(~0, Level.NONE))
    return Link(depth, value, key, base, guard, guard_depth, found, tuple(tests))


def outcome(chain: Chain, fails: bool = False) -> list[Flow]:
    """The flow in each function of the chain, outermost first, from what its last event gives."""
    flows, level = [], Level.COPIED
    for routine, event in reversed(chain):
        flows.append(flow_from(routine, event, level, fails))
        level, fails = flows[-1].returned, (fails and not flows[-1].decisions) or flows[-1].raises
    return flows[::-1]


def _left_on_failure(routine: Routine, lookup: Event, removal: Event) -> int | None:
    """The `try` whose handler leaves the function if a lookup fails, so that a later removal relies on it."""
    if removal.op is not Op.REMOVE and removal.ref[-1:] not in (("pop",), ("remove",)):
        return None
    tried = {Guard(attempt.number, False, "handler") for attempt in lookup.context.attempts}
    between = routine.events[lookup.index : removal.index]
    exits = (
        e.context.guards[-1] for e in between if e.op in (Op.RETURN, Op.RAISE, Op.JUMP) and e.context.guards
    )
    return next((guard.decision for guard in exits if guard in tried), None)


def _chooser(flow: Flow, store: Event) -> Guard | None:
    """For `x = x or make()`: the decision to keep the old value or store a new one."""
    if store.op not in (Op.STORE, Op.PUT, Op.CALL):
        return None
    given: Event | Argument = store.arguments[-1] if store.arguments else store
    if store.op is Op.CALL and (given is store or flow.level(given.deps, given.copies) is not Level.COPIED):
        return None  # only a setter is meant, which gets the old value or the new one
    made = (flow.routine.events[index] for index in sorted(given.copies) if index >= 0)
    guards = [guard for event in made if event.op is Op.CALL and (guard := flow.guard(event))]
    chosen = flow.decisions & given.deps
    return guards[0] if guards else Guard(max(chosen), True, "chosen") if chosen else None


def _deciding(flow: Flow) -> Iterator[Event]:
    for event in flow.routine.events:
        if event.index in flow.decisions or (event.op is Op.RETURN and flow.level(event.deps)):
            yield event


def _downwards(outer: list[Flow], call: Event, callee: Routine) -> Flow:
    """The flow in a callee: from its arguments, its receiver, and the cells that it shares."""
    flow, seeds = outer[-1], dict[int, Level]()
    for position, argument in bindings(call, callee):
        seeds[~position] = max(seeds.get(~position, Level.NONE), flow.level(argument.deps, argument.copies))
    given = flow.level(call.base)
    if call.ref[:1] == (flow.routine.receiver,):
        given = max(given, flow.seeds.get(~0, Level.NONE))
    if callee.receiver and given:
        seeds[~0] = given
    around = next((each for each in outer if each.routine is callee.parent), None)
    for event in callee.events if around or ~0 in seeds else ():
        if event.op not in (Op.LOAD, Op.BASE):
            continue
        if event.ref[0] == callee.receiver and ~0 in seeds:
            seeds[event.index] = seeds[~0].then(Level.COMPUTED)
        elif around and len(event.ref) == 1 and event.ref[0][0] == "c":
            stores = (e for e in around.routine.events if e.op is Op.STORE and e.ref == event.ref)
            seeds[event.index] = max((around.level(e.deps, e.copies) for e in stores), default=Level.NONE)
    return Flow(callee, {index: level for index, level in seeds.items() if level})


def bindings(call: Event, callee: Routine) -> Iterator[tuple[int, Argument]]:
    """The positions of the parameters that each argument may reach."""
    parameters = list(enumerate(callee.parameters))[bool(callee.receiver) :]
    positional = [position for position, parameter in parameters if not parameter.kind]
    arguments = call.arguments
    if call.op is not Op.CALL:  # a property or a special method
        key = Argument("", ("?",), call.keyed, call.key, 0, 0, call.keyed)
        value = Argument("", call.value, call.deps, "", 0, 0, call.copies)
        arguments = (key,) * (call.op is not Op.STORE) + (value,) * (call.op in (Op.STORE, Op.PUT))
        # A hook such as `__setattr__` or `__set__` gets the value last.
        positional = positional[-len(arguments) :]
    plain = [argument for argument in arguments if not argument.keyword]
    if callee.receiver and len(plain) == len(positional) + 1 and len(positional) == len(parameters):
        arguments = arguments[1:]  # as in `Base.method(self, value)`
    for argument in arguments:
        if not argument.keyword and positional:
            yield positional.pop(0), argument
        elif argument.keyword in ("*", "**"):
            yield from ((position, argument) for position, _ in parameters)
        else:
            named = [position for position, each in parameters if each.name == argument.keyword]
            rest = [position for position, each in parameters if each.kind in ("*", "**")]
            yield from ((position, argument) for position in named or rest)


def operands(event: Event, key_at: int | None) -> tuple[list[tuple[Deps, Deps]], Deps]:
    """The dependences and copies of what an event stores, and the dependences of its key."""
    if event.op is not Op.CALL:
        stores = event.op in (Op.STORE, Op.PUT, Op.ADD, Op.RETURN)
        return [(event.deps, event.copies)] * stores, event.keyed
    given = event.arguments
    if key_at is None or len(given) <= key_at:
        return [(argument.deps, argument.copies) for argument in given], NO_DEPS
    return [(argument.deps, argument.copies) for argument in given[key_at + 1 :]], given[key_at].deps


def _operands(flow: Flow, event: Event, key_at: int | None) -> tuple[Level, Level]:
    values, key = operands(event, key_at)
    return max((flow.level(*value) for value in values), default=Level.NONE), flow.level(key)


def _found(chain: Chain, flows: list[Flow], guard: Guard) -> bool | None:
    """Follow the truth that a guard implies down to the event at the end of the chain."""
    truth = _implied(flows[0], chain[0][1], guard)
    if guard.kind == "handler":
        return truth
    for flow, (_, event) in zip(flows[1:], chain[1:], strict=True):
        answers = set()
        for result in flow.routine.events if truth is not None else ():
            if result.op is not Op.RETURN or _CONSTANTS.get(("ref", result.value)) == (not truth):
                continue
            if flow.level(result.deps) >= Level.COPIED:
                answers.add(_about(event, result.test or ("ref", result.value), bool(truth)))
            elif (inner := flow.guard(result)) is not None:
                answers.add(_implied(flow, event, inner))
        truth = answers.pop() if len(answers) == 1 else None
    return truth


def _implied(flow: Flow, event: Event, guard: Guard) -> bool | None:
    decision = flow.routine.events[guard.decision]
    if guard.kind in ("maybe", "chosen"):
        return None
    if decision.key == "try" or decision.op is not Op.DECIDE:
        return guard.arm
    test = decision.test
    if event.index in decision.copies and test == ("unknown",):
        return guard.arm
    return _about(event, test, guard.arm)


def _about(event: Event, test: Formula, truth: bool) -> bool | None:
    known = [each for ref, each in assumptions(test, truth) if _names(ref, event)]
    return any(known) if known else None


def _names(ref: Ref, event: Event) -> bool:
    """Whether a test of `ref` is a test of what the event gives."""
    if event.op is Op.CALL:
        is_entry = ref[:-1] == event.ref[:-1] and ref[-1][0] == "["
        return is_entry or ref[-1] == f"({event.index}"
    rest = ref[len(event.ref) :]
    return ref[: len(event.ref)] == event.ref and all(step[0] in "[!" for step in rest)


def assumptions(test: Formula, truth: bool) -> Iterator[tuple[Ref, bool]]:
    """The refs whose truth follows from the truth of a test. `x is None` counts as `not x`."""
    if not test:
        return
    if test[0] == "ref":
        yield test[1], truth
    elif test[0] == "not":
        yield from assumptions(test[1], not truth)
    elif test[0] == ("and" if truth else "or"):
        for part in test[1:]:
            yield from assumptions(part, truth)
    elif test[0] in ("==", "!=") and test[2] in _CONSTANTS:
        yield from assumptions(test[1], ((test[0] == "==") == truth) == _CONSTANTS[test[2]])


def orders(test: Formula) -> bool:
    """Whether a test compares sizes."""
    if not test or test[0] in ("ref", "unknown"):
        return False
    return test[0] in _ORDERINGS or any(orders(part) for part in test[1:])
