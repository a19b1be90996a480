"""Infers colors: groups of variables that are updated together, or guarded by one lock.

It reads one file and loads no library, because the runtime asks for it in users' test processes.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from atomicity_analyzer.colors.fields import Field, Fields, Touch
from atomicity_analyzer.facts import CONSTRUCTORS, Event, Function, Module, Op
from atomicity_analyzer.local import control_deps
from atomicity_analyzer.refs import Ref, is_stable
from atomicity_model.hints import InferredColor, Lines

_CALL_DEPTH = 2
_MOST_LIFTED = 32


@dataclass(eq=False)
class Group:
    """Variables of one owner that should have one color."""

    fields: list[Field]
    # Why, in words: "guarded by _lock", "updated together in put()".
    reasons: list[str] = field(default_factory=list)
    lock: str = ""
    # The stretches of lines in which some function is in the middle of working on them.
    spans: set[Lines] = field(default_factory=set)
    # Accesses that tell the runtime which object is meant, where no variable of a known owner leads to it.
    sites: set[tuple[int, int]] = field(default_factory=set)
    declared: dict[Field, tuple[Function, int]] = field(default_factory=dict)

    @property
    def scope(self) -> str:
        return self.fields[0].scope

    @property
    def owner(self) -> str:
        return ".".join(part.partition("#")[0] for part in self.fields[0].owner.split("."))

    @property
    def name(self) -> str:
        return self.fields[0].name.strip("_") or "data"


def infer(module: Module) -> list[Group]:
    return _Inference(module).groups()


def color_hints(module: Module) -> tuple[tuple[InferredColor, ...], tuple[Lines, ...]]:
    """The groups and the spans of dependent calls, as the runtime reads them."""
    colors = []
    for group in infer(module):
        owner = group.owner.rpartition(".")[2] if group.scope == "cell" else group.owner
        names = tuple(_mangled(each.name, owner if group.scope != "cell" else "") for each in group.fields)
        spans, sites = tuple(sorted(group.spans)), tuple(sorted(group.sites))
        colors.append(InferredColor(group.scope, owner, names, group.name, spans, sites))
    calls = {span for function in module.functions.values() for span in _call_spans(function)}
    return tuple(colors), tuple(sorted(calls))


def _mangled(name: str, owner: str) -> str:
    prefix = owner.rpartition(".")[2].lstrip("_")
    return f"_{prefix}{name}" if prefix and name.startswith("__") and not name.endswith("__") else name


def _call_spans(function: Function) -> Iterator[Lines]:
    """From a call on some object to a later one on the same that uses its result, as in Figure 6."""
    given: dict[int, set[Ref]] = {}
    for event in function.events:
        if event.op is Op.CALL or event.op in (Op.ITEM, Op.PUT, Op.CONTAINS, Op.SIZE, Op.LOAD, Op.STORE):
            subject = event.ref[:-1] if event.op in (Op.CALL, Op.LOAD, Op.STORE) else event.ref
            refs = (subject, *(argument.ref for argument in event.arguments))
            mine = given[event.index] = {ref for ref in refs if ref and is_stable(ref)}
            for index in event.deps | control_deps(function, event) if mine else ():
                if not mine.isdisjoint(given.get(index, ())):
                    yield _lines([function.events[index], event])


def _lines(events: Iterable[Event]) -> Lines:
    ends = [line for event in events for line in (event.line, event.end_line)]
    return min(ends), max(ends)


class _Inference:
    def __init__(self, module: Module) -> None:
        self._module = module
        self._fields = Fields(module)
        self._own = {function: list(self._fields.touches(function)) for function in module.functions.values()}
        self._lifted: dict[tuple[Function, int], list[Touch]] = {}
        self._group_of: dict[Field, Group] = {}
        written = {touch.field for touches in self._own.values() for touch in touches if touch.writes}
        self._candidates = written - self._flags()

    def _flags(self) -> set[Field]:
        """What a loop polls for another thread to set. To hold its color would only be in the way."""
        flags = set()
        for function, touches in self._own.items():
            for touch in touches:
                loops = touch.event.context.loops
                if (
                    loops
                    and not touch.writes
                    and not touch.on_container
                    and _ends_a_loop(function, touch.event)
                ):
                    is_written = any(
                        other.writes and other.field == touch.field and loops[-1] in other.event.context.loops
                        for other in touches
                    )
                    if not is_written and self._fields.is_constant_valued(touch.field):
                        flags.add(touch.field)
        return flags

    def _touches(self, function: Function, depth: int = _CALL_DEPTH) -> list[Touch]:
        """With those of the methods of `self`, and the functions of this file, that it calls."""
        if (function, depth) not in self._lifted:
            touches = [touch for touch in self._own[function] if touch.field in self._candidates]
            for event in function.events if depth else ():
                callee = self._callee(function, event) if event.op is Op.CALL else None
                if callee is not None and callee is not function:
                    touches += self._lift(function, event, callee, depth - 1)
            self._lifted[function, depth] = touches
        return self._lifted[function, depth]

    def _callee(self, function: Function, call: Event) -> Function | None:
        ref, functions = call.ref, self._module.functions
        if len(ref) == 1 and ref[0][0] in "gd":
            return functions.get(ref[0][2:])
        if len(ref) == 2 and function.owner is not None and ref[0] == function.receiver:
            return functions.get(f"{function.owner.key}.{ref[1]}")
        return None

    def _lift(self, function: Function, call: Event, callee: Function, depth: int) -> list[Touch]:
        lifted: dict[object, Touch] = {}
        for touch in self._touches(callee, depth):
            is_self = touch.holder == (callee.receiver,)
            if (not touch.holder or (is_self and function.name not in CONSTRUCTORS)) and len(
                lifted
            ) < _MOST_LIFTED:
                holder = call.ref[:1] if is_self else ()
                lifted[touch.field, touch.writes] = touch._replace(holder=holder, event=call, is_direct=False)
        return list(lifted.values())

    def groups(self) -> list[Group]:
        guarded: dict[tuple[str, str, str], list[Field]] = defaultdict(list)
        for function in self._own:
            for touches in _by_object(self._touches(function)):
                self._group_by_updates(function, touches)
                for touch in touches if touches[0].field.scope != "foreign" else ():
                    if lock := self._fields.lock_at(function, touch.event):
                        guarded[touch.field.scope, touch.field.owner, lock].append(touch.field)
        for (_, _, lock), fields in guarded.items():
            self._join(fields, f"guarded by {lock}").lock = lock
        for function in self._own:
            self._measure(function)
        groups = list(dict.fromkeys(self._group_of.values()))
        for group in groups:
            declared = self._fields.declared
            group.declared = {each: declared[each] for each in group.fields if each in declared}
            group.fields.sort(
                key=lambda each: (declared[each][1] if each in declared else 1 << 30, each.name)
            )
        return sorted(groups, key=lambda group: (min(group.spans, default=(0, 0)), group.fields))

    def _group_by_updates(self, function: Function, touches: list[Touch]) -> None:
        """`touches` are one function's, of one object."""
        where = f"{function.name}()"
        reads: dict[int, list[Touch]] = defaultdict(list)
        for touch in touches:
            if not touch.writes:
                reads[touch.event.index].append(touch)
        writes = [touch for touch in touches if touch.writes]
        for write in writes:
            indices = write.event.deps | control_deps(function, write.event)
            for source in (read for index in sorted(indices) for read in reads.get(index, ())):
                if source.field == write.field:
                    self._join([write.field], f"read and then written in {where}")
                elif source.is_direct and write.is_direct and source.field.scope != "foreign":
                    self._join([source.field, write.field], f"one is written according to another in {where}")
        if touches[0].field.scope == "foreign":
            return
        direct = list(dict.fromkeys(write.field for write in writes if write.is_direct))
        if len(direct) > 1:
            self._join(direct, f"updated together in {where}")
        events: dict[Field, set[Event]] = defaultdict(set)
        for touch in touches:
            if touch.is_direct:
                events[touch.field].add(touch.event)
        for each, steps in events.items():
            if len(steps) > 1 or any(step.op is Op.ITERATE for step in steps):
                self._join([each], f"used in several steps by {where}")

    def _join(self, fields: list[Field], reason: str) -> Group:
        groups = list(
            dict.fromkeys(self._group_of.get(each) or Group([each]) for each in dict.fromkeys(fields))
        )
        first = groups[0]
        is_news = len(groups) > 1 or not first.reasons or reason.startswith("guarded")
        for other in groups[1:]:
            first.fields += other.fields
            first.reasons += other.reasons
            first.lock = first.lock or other.lock
        if is_news:
            # The first reason is the one that is shown, so it should account for the most fields.
            first.reasons.insert(0, reason)
        self._group_of.update(dict.fromkeys(first.fields, first))
        return first

    def _measure(self, function: Function) -> None:
        events: dict[Group, set[Event]] = defaultdict(set)
        for touch in self._touches(function):
            if group := self._group_of.get(touch.field):
                events[group].add(touch.event)
                if touch.event.op is Op.ITERATE:  # the decision of its loop is the next event
                    events[group].update(
                        e for e in function.events if touch.event.index + 1 in e.context.loops
                    )
                is_unnamed = touch.on_container and group.scope in ("cell", "class")
                if touch.is_direct and (is_unnamed or group.scope == "foreign"):
                    group.sites.add((touch.event.line, touch.event.column))
        for group, used in events.items():
            if len(used) > 1:
                group.spans.add(_lines(used))


def _by_object(touches: list[Touch]) -> Iterable[list[Touch]]:
    together: dict[object, list[Touch]] = defaultdict(list)
    for touch in touches:
        together[touch.field.scope, touch.field.owner, touch.holder].append(touch)
    return together.values()


def _ends_a_loop(function: Function, read: Event) -> bool:
    """Whether a read inside a `while` loop decides its test, or a `break` or `return` in it."""
    loop = read.context.loops[-1]
    if function.events[loop].key == "for":
        return False
    for event in function.events[read.index :]:
        if loop not in event.context.loops:
            break
        if event.op is Op.DECIDE and event.key == "while" and read.index in event.deps:
            return True
        if event.op in (Op.JUMP, Op.RETURN) and read.index in control_deps(function, event):
            return True
    return False
