"""What `atomicity regions` and the editor show of a function: accesses, regions, colorchecks and exits."""

from collections import defaultdict
from typing import NamedTuple

from atomicity_analyzer.facts import MODULE_BODY, Argument, Event, Function, Op
from atomicity_analyzer.linking.objects import Hold, Variable
from atomicity_analyzer.linking.variables import variable_at
from atomicity_analyzer.local import LocalAccess, control_deps, local_accesses
from atomicity_analyzer.operations import EXITS
from atomicity_analyzer.project import Project
from atomicity_analyzer.refs import Ref, is_stable, show, split_elements

_IMMUTABLE = frozenset({"function", "class", "module", "external", "str", "int", "super"})
_SCALAR_HINTS = frozenset({"g:int", "g:str", "g:float", "g:bool", "g:bytes", "g:complex"})


class Use(NamedTuple):
    line: int
    column: int
    end_column: int
    variable: str
    writes: bool
    locks: tuple[str, ...]


class Span(NamedTuple):
    """A candidate atomic region: from a read to the last write or decision that depends on it."""

    first_line: int
    last_line: int
    variable: str
    read: Use
    writes: tuple[Use, ...]
    decisions: tuple[int, ...]
    # Held from its first line to its last.
    locks: tuple[str, ...]


class Colorcheck(NamedTuple):
    line: int
    column: int
    argument: str
    callee: str


class Exit(NamedTuple):
    line: int
    column: int
    kind: str


class FunctionOutline(NamedTuple):
    name: str
    first_line: int
    last_line: int
    accesses: tuple[Use, ...]
    regions: tuple[Span, ...]
    colorchecks: tuple[Colorcheck, ...]
    exits: tuple[Exit, ...]


class Guarding(NamedTuple):
    variable: str
    line: int
    column: int
    end_column: int
    held: tuple[str, ...]
    # The lock that a `guarded-by` comment names, and the one that most accesses hold.
    declared: str
    usual: str
    locked: int
    total: int
    sharing: str


def outline(project: Project, path: str) -> list[FunctionOutline]:
    module = project.modules.get(path)
    functions = [f for f in module.functions.values() if f.key != MODULE_BODY] if module else []
    return [_Outliner(project, f).outline() for f in sorted(functions, key=lambda f: (f.line, f.column))]


class _Outliner:
    def __init__(self, project: Project, function: Function) -> None:
        self._project = project
        self._function = function
        self._holds = project.bodies[function].holds
        self._inherited = tuple(sorted(map(str, project.callers.locks(function))))

    def outline(self) -> FunctionOutline:
        function = self._function
        accesses = [access for access in local_accesses(function) if self._may_be_shared(access)]
        exits = {Exit(e.line, e.column, e.op.value): None for e in function.events if e.op in EXITS}
        return FunctionOutline(
            function.qualname,
            function.line,
            function.end_line,
            tuple(self._use(access) for access in accesses),
            self._spans(accesses),
            tuple(
                check
                for event in function.events
                if event.op is Op.CALL
                for check in self._colorchecks(event)
            ),
            tuple(exits),
        )

    def _may_be_shared(self, access: LocalAccess) -> bool:
        resolver, function, place = self._project.resolver, self._function, access.place
        if place[0] == function.receiver and function.name in ("__init__", "__post_init__"):
            return False
        for end in range(1, len(place) + access.on_container):
            found = resolver.objects(function, place[:end])
            if any(resolver.kind(each) == "local" for each in found):
                return False
            is_class = any(each.kind == "class" for each in found)
            if is_class and place[end : end + 1] and place[end][0] == "(":
                return False
        if access.on_container:
            called = {call.event for call in self._project.bodies[function].calls}
            return access.event.op is not Op.CALL or access.event not in called
        kinds = {each.kind for each in resolver.objects(function, place)}
        return access.writes or not kinds or not kinds <= _IMMUTABLE - {"str", "int"} | {"method"}

    def _name(self, access: LocalAccess) -> str:
        place, elements = split_elements(access.place)
        variable = variable_at(self._project.resolver, self._function, place)
        return (str(variable) if variable else show(place)) + "[]" * (len(elements) + access.on_container)

    def _lock_names(self, holds: tuple[Hold, ...]) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self._inherited, *(str(hold.lock) for hold in holds))))

    def _use(self, access: LocalAccess) -> Use:
        event = access.event
        locks = self._lock_names(self._holds.get(event.index, ()))
        return Use(event.line, event.column, _end_column(event), self._name(access), access.writes, locks)

    def _spans(self, accesses: list[LocalAccess]) -> tuple[Span, ...]:
        function = self._function
        writes: dict[int, list[LocalAccess]] = defaultdict(list)
        decisions: dict[int, list[Event]] = defaultdict(list)
        for access in accesses:
            for index in access.event.deps | control_deps(function, access.event) if access.writes else ():
                writes[index].append(access)
        for event in function.events:
            for index in event.deps if event.op is Op.DECIDE else ():
                decisions[index].append(event)
        spans = []
        for read in accesses:
            index = read.event.index
            ends = [write.event for write in writes[index]] + decisions[index]
            if ends and (not read.writes or read.op in (Op.REMOVE, Op.DISCARD, Op.SETDEFAULT)):
                holds = self._holds.get(index, ())
                lasting = tuple(h for h in holds if all(h in self._holds.get(end.index, ()) for end in ends))
                lines = [read.event.line, *(line for end in ends for line in (end.line, end.end_line))]
                uses = tuple(self._use(write) for write in writes[index])
                decided = tuple(dict.fromkeys(event.line for event in decisions[index]))
                locks = self._lock_names(lasting)
                spans.append(
                    Span(min(lines), max(lines), self._name(read), self._use(read), uses, decided, locks)
                )
        return tuple(spans)

    def _colorchecks(self, call: Event) -> list[Colorcheck]:
        found = self._project.resolver.objects(self._function, call.ref)
        if any(each.kind == "external" and each.of.startswith("atomicity.") for each in found):
            return []
        receiver = (
            [Argument("", call.ref[:-1], call.deps, call.key, call.line, call.column)] if call.key else []
        )
        return [
            Colorcheck(
                argument.line,
                argument.column,
                argument.text,
                f"{call.key}.{call.ref[-1]}" if call.key else show(call.ref),
            )
            for argument in (*receiver, *call.arguments)
            if _is_passed_whole(argument) and self._may_be_mutable(argument.ref)
        ]

    def _may_be_mutable(self, ref: Ref) -> bool:
        if ref[0][0] == "=":
            return False
        binder = self._function.binder(ref[0]) if len(ref) == 1 and ref[0][0] == "p" else None
        hints = (
            [hint for p in binder.parameters if p.name == ref[0][2:] for hint in p.hints] if binder else []
        )
        if hints and all(hint[0] in _SCALAR_HINTS for hint in hints):
            return False
        found = self._project.resolver.objects(self._function, ref)
        return not found or any(each.kind not in _IMMUTABLE for each in found)


def _is_passed_whole(argument: Argument) -> bool:
    """False for what is unpacked, and for a display or lambda written in place, which has no color yet."""
    is_new = argument.ref[0][0] in "td" and not argument.text.isidentifier()
    return not is_new and argument.keyword not in ("*", "**", "args")


def guard_at(project: Project, path: str, line: int, column: int) -> Guarding | None:
    """What protects the innermost variable that is written at a position."""
    module = project.modules.get(path)
    found: list[tuple[Function, Event, Variable]] = []
    for function in module.functions.values() if module else ():
        for event in function.events if function.line <= line <= function.end_line else ():
            if event.op in (Op.LOAD, Op.BASE, Op.STORE, Op.UNBIND) and is_stable(event.ref):
                if (event.line, event.column) <= (line, column) <= (event.end_line, event.end_column):
                    if variable := variable_at(project.resolver, function, event.ref):
                        found.append((function, event, variable))
    if not found:
        return None
    function, event, variable = min(found, key=lambda each: (each[1].end_line, each[1].end_column))
    sharing, counts = project.sharing, defaultdict[str, int](int)
    accesses = [access for access in sharing.accesses.get(variable, ()) if access.op is not Op.BASE]
    for access in accesses:
        for lock in sharing.locks(access):
            counts[str(lock)] += 1
    usual = max(sorted(counts), key=counts.__getitem__, default="")
    held = project.callers.locks(function) | {
        h.lock for h in project.bodies[function].holds.get(event.index, ())
    }
    declared = project.declarations.guarded.get(variable)
    reason = next((str(role.reason) for access in accesses for role in sharing.roles(access)), "")
    return Guarding(
        str(variable),
        event.line,
        event.column,
        _end_column(event),
        tuple(sorted(map(str, held))),
        declared.comment.argument if declared else "",
        usual,
        counts.get(usual, 0),
        len(accesses),
        reason,
    )


def _end_column(event: Event) -> int:
    return event.end_column if event.end_line == event.line else 0
