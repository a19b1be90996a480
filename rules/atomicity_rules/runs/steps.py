"""The accesses of a run as steps: the dependence form, with the objects, values and paths that were seen."""

from __future__ import annotations

import ast
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

from atomicity_analyzer.facts import Guard, Op
from atomicity_analyzer.linking.objects import CallChain, Site
from atomicity_analyzer.operations import op_of
from atomicity_analyzer.refs import last_name
from atomicity_analyzer.steps import WHOLE, Fate, Region, Step
from atomicity_analyzer.usage import source_of
from atomicity_model.effects import READ_FROM_END, Effect
from atomicity_model.flow import Link
from atomicity_model.variables import UNSEEN, Access, Part, Sort, Value
from atomicity_rules.runs.case import Case, name_of
from atomicity_rules.runs.chains import chain_of, point_at

# How far along a task's log the steps around one are looked for.
_REACH = 300
_DEEPEST_HOOK = 4
_NAMESPACES = frozenset({"g:operator", "i:operator", "g:dict", "g:list"})
_CONTAINERS = {"list": "list", "bytearray": "list", "deque": "deque", "set": "set"}


class Steps:
    """One step for each access of a run."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self._steps: dict[Access, RunStep] = {}

    def __getitem__(self, access: Access) -> RunStep:
        if access not in self._steps:
            self._steps[access] = RunStep(self, access)
        return self._steps[access]

    def of(self, accesses: Iterable[Access]) -> list[RunStep]:
        return [self[access] for access in accesses]


class RunStep(Step):
    is_observed = True

    def __init__(self, steps: Steps, access: Access) -> None:
        self.steps, self.access = steps, access
        variable, operation, kind = access.variable, access.operation, access.variable.shadow.kind
        self.variable, self.key = variable.summary, WHOLE if variable.key is Part.WHOLE else variable
        self.container = ""
        # The keys of a `__dict__` are the object's attributes.
        if variable.is_item and kind is not None:
            self.container = (
                "list"
                if kind.is_sequence and kind.base.__name__ != "deque"
                else _CONTAINERS.get(kind.base.__name__, "dict")
            )
        self.holds = {hold: hold.lock for hold in access.holds if hold.lock in access.lockset}
        self.resizes, self.is_sampled = access.resizes, access.skipped
        self.is_from_end = operation is READ_FROM_END or operation.name in ("append", "extend", "pop")

    @cached_property
    def chain(self) -> CallChain:  # type: ignore[override]
        return chain_of(self.access)

    @cached_property
    def op(self) -> Op:  # type: ignore[override]
        operation, (function, event) = self.access.operation, self.origin
        if operation.name == "read":
            is_callee = (
                event.op is Op.CALL and event.ref[-1] == self.access.variable.key and len(event.ref) > 1
            )
            return Op.BASE if event.op is Op.BASE or is_callee else Op.LOAD
        if operation.name in ("write", "del"):
            return Op.STORE if operation.name == "write" else Op.UNBIND
        if operation.effect in (Effect.SNAPSHOT, Effect.ITERATE) and not operation.searches:
            start, end = (event.line, event.column), (event.end_line, event.end_column)
            picks = (each for each in function.events[event.index : event.index + 8] if each.op is Op.PICK)
            if any(
                (pick.line, pick.column) <= start and end <= (pick.end_line, pick.end_column)
                for pick in picks
            ):
                return Op.PICK if operation.effect is Effect.SNAPSHOT or self.check else Op.ITERATE
        return op_of(operation)

    @cached_property
    def key_at(self) -> int | None:  # type: ignore[override]
        event, operation = self.origin.event, self.access.operation
        # As in `getattr(thing, name)` and `dict.get(table, key)`, where the object comes first.
        is_function = len(event.ref) == 1 or not _NAMESPACES.isdisjoint(event.ref[:1])
        if self.container and (not operation.keyed or event.ref[-1:] == ("update",)):
            return None if not operation.searches else 0
        return int(is_function and len(event.arguments) > 1)

    @property
    def old(self) -> Value:
        return self.access.old

    @property
    def new(self) -> Value:
        return self.access.new

    @property
    def name(self) -> str:
        return name_of(self.access)

    @property
    def fate(self) -> Fate:
        shadow, sequence = self.new.shadow, self.access.sequence
        if shadow is not None and shadow.changed > sequence:
            return Fate.BUILT_ON if shadow.accumulated > sequence else Fate.CHANGED
        return Fate.STATEFUL if self.new.has_state else Fate.CONSTANT

    @property
    def is_fresh(self) -> bool:
        source = source_of(self)
        makers = {last_name(event.ref).casefold() for _, event in source.events if event.op is Op.CALL}
        is_display = any(ref[0][0] == "t" for ref in source.refs if ref)
        return (
            self.new.is_new
            or is_display
            or not makers.isdisjoint(("__new__", "cls", self.new.type_name.casefold()))
        )

    @property
    def is_shared(self) -> bool:
        """False for an object that the task has made and not yet published."""
        shadow = self.access.variable.shadow
        published = shadow.publication is not None and shadow.publication.sequence < self.access.sequence
        return shadow.creator is not self.access.task or published

    @property
    def is_lasting(self) -> bool:
        return False

    def earlier(self) -> Sequence[RunStep]:
        def nearness(access: Access) -> tuple[bool, int]:
            # A familiar read under the same lock has come again since, unrecorded.
            repeats = access.skipped and not access.operation.writes
            return repeats and not access.lockset.isdisjoint(self.access.lockset), access.sequence

        return self.steps.of(sorted(set(self.access.earlier), key=nearness, reverse=True))

    def before(self) -> Sequence[RunStep]:
        return self._before

    def after(self) -> Sequence[RunStep]:
        return self._after

    @cached_property
    def _before(self) -> list[RunStep]:
        index = max(self.access.log_index, 0)
        steps = self.steps.of(reversed(self.access.log[max(index - _REACH, 0) : index]))
        # However much a constructor does, the store of its object is not lost from sight.
        publication = self.access.variable.shadow.publication
        if (
            publication
            and publication.task is self.access.task
            and 0 <= publication.log_index < index - _REACH // 2
        ):
            steps.insert(0, self.steps[publication])
        return steps

    @cached_property
    def _after(self) -> list[RunStep]:
        """Until the task comes to this place again."""
        own, index = self.access, self.access.log_index
        following = own.log[index + 1 : index + _REACH] if index >= 0 else []
        return self.steps.of(
            itertools.takewhile(lambda a: a.site is not own.site or a.stack is not own.stack, following)
        )

    def is_within(self, store: Step) -> bool:
        return store.new.shadow is self.access.variable.shadow

    def is_composed_by_test(self, depth: int) -> bool:
        is_test = self.steps.case.is_test
        return is_test(self.chain[depth].function.module.path) and not is_test(self.access.site.path)

    def is_constant(self) -> bool:
        history = self.access.variable.summary.history
        return history is not None and not history.writes

    def is_fixed_point(self) -> bool:
        history, own = self.access.variable.history, self.access
        if history is None or own.new.sort is not Sort.SCALAR:
            return False
        writes = [write for write in tuple(history.writes.values()) if write.site is own.site]
        # The logs begin with each task's first writes, which tell a count that has reached its cap.
        logged = (each for write in writes for each in write.log if each.site is own.site)
        results = (
            each for each in (*writes, *logged) if each.variable is own.variable and each.operation.writes
        )
        return all(each.new.is_same_as(own.new) for each in results) and any(
            _started_from(w).is_same_as(own.new) for w in writes
        )

    def find_regions(self) -> list[Region]:
        regions = super().find_regions()
        if any(not region.locks >= self.locks for region in regions) and self._may_have_checked_again():
            return []
        return regions or list(filter(None, [_Lookup.ending_at(self)]))

    def _may_have_checked_again(self) -> bool:
        """Whether a read under this step's lock has no stack of its own. Sampling must make no finding."""
        reads = (step.access for step in self.earlier() if not step.writes and step.overlaps(self))
        return any(
            not read.exact and read.lockset & self.access.lockset and len(self.chain) > 1 for read in reads
        )

    def __repr__(self) -> str:
        return repr(self.access)


class _Miss(RunStep):
    """The lookup in which the interpreter or a cache found nothing, and so called a function."""

    def __init__(self, store: RunStep, depth: int) -> None:
        super().__init__(store.steps, store.access)
        function, event = store.chain[depth]
        point = point_at(store.chain[depth])
        body = point and point.body
        start = body.body[ast.get_docstring(body) is not None] if isinstance(body, ast.FunctionDef) else None
        if start is not None:
            event = replace(
                event,
                line=start.lineno,
                column=start.col_offset + 1,
                end_line=start.end_lineno or 0,
                end_column=(start.end_col_offset or 0) + 1,
            )
        self.chain = (
            *store.chain[:depth],
            Site(function, replace(event, op=Op.GET, index=-1 - len(function.parameters))),
        )
        self.op, self.resizes = Op.GET, False
        self._after = [
            step for step in (*store.before()[::-1], store, *store.after()) if _is_inside(step, self.chain)
        ]

    @property
    def new(self) -> Value:
        return UNSEEN


def _is_inside(step: Step, hook: CallChain) -> bool:
    depth = len(hook) - 1
    return step.chain[:depth] == hook[:depth] and any(
        f is hook[depth].function for f, _ in step.chain[depth : depth + 1]
    )


class _Lookup(Region):
    """A hook such as `__getattr__` stores the attribute that was missed, or a cache stores a result."""

    @classmethod
    def ending_at(cls, store: RunStep) -> _Lookup | None:
        # Under a lock the hook may look again, which we would not see either.
        access = store.access
        key = access.variable.key
        is_attribute = access.variable.shadow.fields.get(key) is access.variable and type(key) is str
        is_filled = access.site.is_result or (is_attribute and store.old.is_missing)
        if access.operation.effect is not Effect.STORE or not is_filled or store.locks:
            return None
        depths = range(len(store.chain) - 1, max(len(store.chain) - _DEEPEST_HOOK, 0), -1)
        depth = next((d for d in depths if _looks_up(store.chain[d - 1], access.variable.key)), None)
        if access.site.is_result:
            depth = len(store.chain) - 1
        if depth is None:
            return None
        return cls(
            _Miss(store, depth),
            store,
            Link(depth, guard=Guard(0, False, "implicit"), guard_depth=depth, found=False),
        )

    def starts_at(self, step: Step) -> bool:
        return step.is_at(self.last) and (step.origin == self.last.origin or not step.writes)

    def decides(self, step: Step) -> bool:
        return _is_inside(step, self.first.chain)


def _looks_up(site: Site, name: object) -> bool:
    event = site.event
    if event.op is Op.CALL and event.ref in (("g:getattr",), ("g:hasattr",)):
        return True
    return event.op in (Op.LOAD, Op.BASE, Op.CALL) and len(event.ref) > 1 and event.ref[-1] == name


def _started_from(write: Access) -> Value:
    """What its task last read. An update that is lost overwrites the very value that it writes."""
    reads = (each for each in reversed(write.earlier) if each.variable is write.variable)
    return next((each.old for each in reads if not each.operation.writes), write.old)
