"""The accesses of a linked project as steps: the dependence form, with what source shows may be so."""

from __future__ import annotations

import ast
import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import CONSTRUCTORS, MODULE_BODY, Class, Event, Function, Op
from atomicity_analyzer.linking.library import CONTAINERS, SYNCHRONIZERS
from atomicity_analyzer.linking.objects import Access, Hold, Object, Variable
from atomicity_analyzer.operations import BINDINGS, MUTATIONS, REMOVALS
from atomicity_analyzer.refs import DETACHED, NONE, Ref, argument_of, called, is_constant
from atomicity_analyzer.steps import WHOLE, Fate, Step
from atomicity_model.dependence import Formula
from atomicity_model.flow import bindings, flow_from
from atomicity_model.variables import ABSENT, UNSEEN, Sort, Value

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project

# Only the nearest steps are paired with one, which keeps a huge function linear.
_NEAREST = 40
_AROUND = 150
_BY_KEY = (Op.ITEM, Op.GET, Op.CONTAINS, Op.PUT, Op.SETDEFAULT, Op.REMOVE, Op.DISCARD, Op.REORDER)
_QUOTES = ("'", '"')


class SourceSteps:
    """The steps of each function, its callees' included. Good until the project is edited."""

    def __init__(self, project: Project, protects: Callable[[Hold, Access], bool]) -> None:
        self.project, self.protects = project, protects
        self._of: dict[Function, list[SourceStep]] = {}
        self._on: dict[Variable, list[SourceStep]] = {}

    def of(self, function: Function) -> list[SourceStep]:
        if function not in self._of:
            accesses = sorted(self.project.summaries[function].accesses, key=_position)
            steps = self._of[function] = []
            groups: dict[object, list[SourceStep]] = defaultdict(list)
            for access in accesses:
                step = SourceStep(self, access, len(steps), groups[access.variable, access.holder])
                steps.append(step)
                step.group.append(step)
        return self._of[function]

    def on(self, variable: Variable) -> list[SourceStep]:
        """The steps on a variable that functions make themselves, once their objects can be shared."""
        if variable not in self._on:
            accesses = self.project.sharing.accesses.get(variable, ())
            origins = {(access.event, access.op) for access in accesses}
            steps = (s for function in dict.fromkeys(a.function for a in accesses) for s in self.of(function))
            self._on[variable] = [
                s
                for s in steps
                if s.access.variable == variable and not s.chain[1:] and (s.access.event, s.op) in origins
            ]
            setters = [
                s
                for s in self._on[variable]
                if s.op is Op.STORE and min(s.access.event.copies, default=0) < 0
            ]
            for setter in setters:  # it is the caller who sets the variable to None
                callers = dict.fromkeys(c for c, _ in self.project.callers.of.get(setter.access.function, ()))
                lifted = (s for caller in callers for s in self.of(caller) if s.origin == setter.origin)
                self._on[variable] += [step for step in lifted if step.new.is_none]
        return self._on[variable]

    @cached_property
    def stateful(self) -> set[object]:
        uses = self.project.sharing.accesses.items()
        return {variable.owner for variable, accesses in uses if any(access.writes for access in accesses)}


def _position(access: Access) -> list[int]:
    return [site.event.index for site in access.chain]


def _key(access: Access) -> str | None:
    if access.op in BINDINGS:
        return ""
    if access.kind in ("list", "deque"):
        is_keyed = access.op in (Op.ITEM, Op.PUT) and access.origin.event.op is not Op.CALL
    else:
        is_keyed = access.op in _BY_KEY or access.origin.event.ref[-1] == "add"
    return access.key if is_keyed and access.key else WHOLE


class SourceStep(Step):
    is_observed = False

    def __init__(self, steps: SourceSteps, access: Access, number: int, group: list[SourceStep]) -> None:
        """`group` has the function's steps on the same variable."""
        self.steps, self.access, self.number, self.group, self.rank = steps, access, number, group, len(group)
        self.chain, self.op = access.chain, access.op
        self.variable, self.key = (access.variable, len(access.inner)), _key(access)
        self.container = "" if access.op in BINDINGS else access.kind if access.kind in CONTAINERS else "?"
        self.key_at = None if self.key is WHOLE and access.op is Op.ADD else 0
        event = access.origin.event
        is_pop = event.ref[-1] == "pop" and not event.arguments
        self.is_from_end = is_pop or event.ref[-1] in ("append", "extend") or access.key == "-1"

    @cached_property
    def holds(self) -> dict[object, object]:  # type: ignore[override]
        access = self.access
        held: dict[object, object] = {h: h.lock for h in access.holds if self.steps.protects(h, access)}
        return held | {lock: lock for lock in self.steps.project.callers.locks(access.function)}

    @cached_property
    def resizes(self) -> bool:  # type: ignore[override]
        if self.op is not Op.PUT:
            return self.op in MUTATIONS
        # Replacing a value leaves the size alone, and a literal key is there from the start.
        if self.container == "list" or self.access.key.startswith(_QUOTES):
            return False
        replaces = any(region.first.op is Op.ITEM and not region.guard for region in self.regions)
        return not replaces or self._is_defaulting

    @cached_property
    def _is_defaulting(self) -> bool:
        access, resolver = self.access, self.steps.project.resolver
        found = resolver.objects(access.function, access.place + access.inner)
        return any(each.of in ("collections.defaultdict", "collections.Counter") for each in found)

    @property
    def is_strict(self) -> bool:
        return super().is_strict and not (self.op is Op.ITEM and self._is_defaulting)

    @property
    def empties(self) -> bool:
        # Undoing a failed start is too rare to count.
        attempts = self.origin.event.context.attempts if self.stores else ()
        return super().empties and all(attempt.part != "handler" for attempt in attempts)

    @cached_property
    def old(self) -> Value:
        if not self.stores or ((check := self.check) and check.link.found):
            return UNSEEN
        if self.container:
            return ABSENT if self.container != "list" else UNSEEN
        variable = self.access.variable
        stores = self.steps.project.resolver.index.get("stores", variable.owner, variable.name)
        initial = (e for f, e in stores if f.name in CONSTRUCTORS or f.key == MODULE_BODY)
        is_absent = all(
            e.op is Op.DECLARE or e.value == NONE or (e.value[0][0] == "t" and not e.deps) for e in initial
        )
        return Value(Sort.SCALAR) if is_absent else UNSEEN

    @cached_property
    def _given(self) -> tuple[Function, list[Ref]]:
        """The constants, calls and displays that give what it stores, and the function that has them."""
        function, event = self.origin
        given, copies = event.value or (event.arguments[-1].ref if event.arguments else ()), event.copies
        if self.op is Op.ADD and given[:1] == ("t:dict",):  # the entries of `update({...})`
            given = argument_of(given[-1])
        for caller, call in reversed(self.chain[:-1]):  # what a setter stores is what its caller made
            argument = next((each for at, each in bindings(call, function) if ~at in copies), None)
            if argument is None:
                break
            function, given, copies = caller, argument.ref, argument.copies
        refs: list[Ref] = [given] if given and (given[-1][0] == "(" or is_constant(given)) else []
        calls = (function.events[index] for index in copies if index >= 0)
        return function, refs + [(*call.ref, called(call.index)) for call in calls if call.op is Op.CALL]

    @cached_property
    def _made(self) -> list[Object]:
        function, refs = self._given
        return [each for ref in refs for each in self.steps.project.resolver.objects(function, ref)]

    @cached_property
    def new(self) -> Value:
        project, value = self.steps.project, next(iter(self._given[1]), ())
        if not self.writes:
            return UNSEEN
        if is_constant(value):
            with contextlib.suppress(ValueError, SyntaxError):
                return Value(Sort.SCALAR, ast.literal_eval(value[0][1:]))
        sorts = set()
        for each in self._made:
            kind = project.resolver.kind(each)
            owns_lock = each.kind == "instance" and project.sharing.locks_of(each.of)
            if kind in SYNCHRONIZERS or kind == "local" or owns_lock:
                return Value(Sort.SYNCHRONIZER, address=id(self))
            sorts.add(
                Sort.CONTAINER
                if each.kind in CONTAINERS
                else Sort.OBJECT
                if each.kind == "instance"
                else None
            )
        sort = next((sort for sort in (Sort.OBJECT, Sort.CONTAINER) if sort in sorts), None)
        return Value(sort, address=id(self)) if sort else UNSEEN

    @property
    def name(self) -> str:
        return str(self.access.variable)

    @property
    def fate(self) -> Fate:
        access, event = self.access, self.origin.event
        if self.new.sort is not Sort.CONTAINER:
            is_stateful = any(
                isinstance(each.of, Class) and each.of in self.steps.stateful for each in self._made
            )
            return Fate.STATEFUL if is_stateful else Fate.CONSTANT
        function = self.origin.function
        if function is not self._given[0]:
            event = self.access.event
            function = self.access.function
        if any(
            index < 0 or function.events[index].op is not Op.DECIDE for index in event.deps - event.copies
        ):
            return Fate.CONSTANT  # it is complete when it is stored
        depth = len(access.inner) + bool(self.container)
        uses = self.steps.project.sharing.accesses.get(access.variable, ())
        changes = {other.op for other in uses if len(other.inner) == depth}
        return Fate.BUILT_ON if Op.ADD in changes else Fate.CHANGED if Op.PUT in changes else Fate.CONSTANT

    @property
    def is_fresh(self) -> bool:
        return bool(self._made)

    @property
    def is_shared(self) -> bool:
        return DETACHED not in self.access.place and bool(self.steps.project.sharing.roles(self.access))

    @property
    def is_lasting(self) -> bool:
        """False only if every read comes after a store in the same call."""
        project, variable = self.steps.project, self.access.variable

        def is_prepared(function: Function, event: Event, depth: int) -> bool:
            accesses = project.summaries[function].accesses
            if any(
                a.variable == variable and a.op is Op.STORE and a.event.index < event.index for a in accesses
            ):
                return True
            callers = project.callers.of.get(function, ()) if depth < 4 else ()
            return bool(callers) and all(is_prepared(c, call.event, depth + 1) for c, call in callers)

        reads = (access for access in project.sharing.accesses.get(variable, ()) if not access.writes)
        return not all(is_prepared(read.function, read.event, 0) for read in reads)

    def _leads_to(self, other: SourceStep) -> bool:
        for (_, mine), (_, theirs) in zip(self.chain, other.chain, strict=False):
            if mine is not theirs:
                return mine.reaches(theirs)
        return False

    def earlier(self) -> Sequence[Step]:
        return self._earlier

    @cached_property
    def _earlier(self) -> list[Step]:
        nearest = reversed(self.group[max(self.rank - _NEAREST, 0) : self.rank])
        found = [step for step in nearest if step._leads_to(self)]
        if (event := self.access.event).context.loops:  # what an earlier iteration read
            later = self.group[self.rank + 1 : self.rank + _NEAREST]
            found += [step for step in later if step.access.event.index in event.deps]
        return [seen for step in found if (seen := self._as_seen(step))]

    def _as_seen(self, step: SourceStep) -> SourceStep | None:
        """An earlier step on the variable as it bears on this one, if it does."""
        mine, theirs = self.access, step.access
        if (
            mine.variable.scope == "class"
            and mine.place != theirs.place
            and "?" in (mine.place[0][0], theirs.place[0][0])
        ):
            return None
        if not self.container:
            return (
                step
                if not theirs.inner and (not step.container or step.op in (Op.SNAPSHOT, Op.ITERATE))
                else None
            )
        if not step.container:
            sized = step._as_size if step.op is Op.LOAD and not mine.inner and self.container != "?" else None
            if sized is None:
                return None
            step = sized
        elif theirs.inner != mine.inner or (
            step.op is Op.CONTAINS and step.key is WHOLE and mine.key and mine.key != theirs.key
        ):
            return None
        # That a container is not empty says nothing of one key.
        is_any = self.key is WHOLE or mine.key.lstrip("-").isdigit() or "next(" in mine.key
        return step if step.op is not Op.SIZE or is_any or not self.is_strict else None

    @cached_property
    def _as_size(self) -> SourceStep | None:
        """Testing a container's truth reads its size, however long ago the container was loaded."""
        function, event = self.origin
        tests = (each for each in function.events[event.index :] if each.op in (Op.DECIDE, Op.RETURN))
        test = next(
            (
                each
                for each in tests
                if event.index in each.deps
                and _tests_truth(each.test or (("ref", each.value) if self.chain[1:] else ()), event.ref)
            ),
            None,
        )
        if test is None:
            return None
        holds = (
            self.access.holds
            if self.chain[1:]
            else self.steps.project.bodies[function].holds.get(test.index, ())
        )
        return SourceStep(
            self.steps, self.access._replace(op=Op.SIZE, holds=holds), self.number, self.group[: self.rank]
        )

    def surely_precedes(self, other: Step) -> bool:
        guards = {guard[:2] for guard in other.chain[0].event.context.guards}
        inner = (guard for site in self.chain[1:] for guard in site.event.context.guards)
        return all(guard[:2] in guards for guard in self.access.event.context.guards) and not any(inner)

    def before(self) -> Sequence[SourceStep]:
        return self._before

    def after(self) -> Sequence[SourceStep]:
        return self._after

    @cached_property
    def _before(self) -> list[SourceStep]:
        nearest = self.steps.of(self.access.function)[max(self.number - _AROUND, 0) : self.number]
        return [step for step in reversed(nearest) if step._leads_to(self)]

    @cached_property
    def _after(self) -> list[SourceStep]:
        nearest = self.steps.of(self.access.function)[self.number + 1 : self.number + _AROUND]
        return [step for step in nearest if self._leads_to(step)]

    def is_within(self, store: Step) -> bool:
        assert isinstance(store, SourceStep)
        mine, theirs = self.access, store.access
        slot = theirs.place + theirs.inner + ((f"[{theirs.key}]",) if store.container else ())
        return (mine.place + mine.inner)[: len(slot)] == slot and (bool(self.container) or mine.place != slot)

    def may_meet(self, remote: Step) -> bool:
        if self.variable != remote.variable or bool(self.container) != bool(remote.container):
            return False
        literal = all(isinstance(key, str) and key.startswith(_QUOTES) for key in (self.key, remote.key))
        return not literal or self.key == remote.key

    def surely_meets(self, remote: Step) -> bool:
        """False where programs usually see to it that the two do not."""
        assert isinstance(remote, SourceStep)
        sharing, (function, event) = self.steps.project.sharing, self.origin
        same = [
            a
            for a in sharing.accesses.get(self.access.variable, ())
            if len(a.inner) == len(self.access.inner)
        ]
        if self.op is Op.ITERATE:
            # A table that only ever grows is most often a registry, filled while the program starts.
            takes_data = not remote.access.inner and any(index < 0 for index in remote.access.deps)
            churns = any(a.op in (Op.REMOVE, Op.DISCARD) and sharing.roles(a) for a in same)
            return churns or (takes_data and remote.access.function.is_public and not _stores_code(remote))
        if self.op is not Op.REMOVE:
            return self.op not in (Op.PUT, Op.ADD) or not any(a.op in REMOVALS for a in same)
        # Whoever asks for a key to be removed owns it, and `while queue: queue.pop()` is the only consumer.
        is_asked = any(index < 0 for index in event.deps) and not flow_from(function, event).returned
        is_drained = any(
            region.guard_kind == "loop" and region.opening.op is Op.LOAD for region in self.regions
        )
        return not (is_asked or is_drained or function in sharing.reaches.interrupters)

    def is_set_up(self) -> bool:
        """Whether it is part of a set-up that ends by raising a flag, which readers wait for."""
        callers = self.steps.project.callers.of.get(self.access.function, ())[:3]
        lifted: Iterator[SourceStep] = (
            s for c, _ in callers for s in self.steps.of(c) if s.origin == self.origin
        )
        return any(
            flag.new.scalar is True and flag.check and flag.check.decides(step)
            for step in (self, *lifted)
            for flag in step.after()
        )


def _stores_code(write: SourceStep) -> bool:
    """Whether the function hands back what it stores, as a decorator that fills a registry does."""
    function, event = write.origin
    given = {index for index in event.copies if index < 0}
    return any(result.op is Op.RETURN and not given.isdisjoint(result.copies) for result in function.events)


def _tests_truth(test: Formula, ref: Ref) -> bool:
    if test[:1] in (("not",), ("and",), ("or",)):
        return any(_tests_truth(part, ref) for part in test[1:])
    if test[:2] in (("==", ("ref", ref)), ("!=", ("ref", ref))):  # as in `items != []`
        return test[2][:1] == ("ref",) and test[2][1][0] in ("t:list", "t:dict")
    return test == ("ref", ref)
