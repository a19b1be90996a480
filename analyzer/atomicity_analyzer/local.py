"""What one function shows alone: its accesses to possibly shared variables, and how they depend."""

from collections.abc import Iterator
from typing import NamedTuple

from atomicity_analyzer.facts import Deps, Event, Function, Op
from atomicity_analyzer.operations import ACCESSES, BINDINGS, WRITES, container_call, key_of
from atomicity_analyzer.refs import Ref


class LocalAccess(NamedTuple):
    event: Event
    op: Op
    # The variable, or the container for an operation on one.
    place: Ref

    @property
    def writes(self) -> bool:
        return self.op in WRITES

    @property
    def on_container(self) -> bool:
        return self.op not in BINDINGS


def local_accesses(function: Function) -> Iterator[LocalAccess]:
    """Every access but those to a display that this call made, and to the names in imported modules."""
    for event in function.events:
        if event.op in ACCESSES:
            op, place = event.op, event.ref
        elif event.op is Op.CALL and (method := container_call(event)):
            op, place = method, event.ref[:-1]
        else:
            continue
        if op is not Op.BASE and place[0][0] not in "t=" and place[0] not in ("?", "?+"):
            yield LocalAccess(event, op, place)


def control_deps(function: Function, event: Event) -> Deps:
    """The events on whose values it depends whether `event` runs."""
    return frozenset().union(*(function.events[guard.decision].deps for guard in event.context.guards))


def same_variable(read: LocalAccess, write: LocalAccess) -> bool:
    """Whether the write changes what the read saw. Testing a container's truth reads its size."""
    if read.place != write.place:
        return False
    if read.op is Op.LOAD:
        return True
    if not write.on_container:
        return False
    keyed = read.op in (Op.ITEM, Op.GET, Op.CONTAINS) and write.op in (Op.PUT, Op.SETDEFAULT)
    return not keyed or key_of(read.event) == key_of(write.event)


def certain_after(first: Event, second: Event) -> bool:
    """Whether `second` follows whenever `first` runs, barring exceptions."""
    if not first.reaches(second):
        return False
    passed = {guard.decision for guard in first.context.guards}
    return all(guard.decision in passed or guard.kind == "raised" for guard in second.context.guards)


def certain_before(first: Event, second: Event) -> bool:
    """Whether `first` has run whenever `second` does."""
    guards = first.context.guards
    return first.reaches(second) and guards == second.context.guards[: len(guards)]


def is_script(function: Function, event: Event) -> bool:
    """Whether an event is under `if __name__ == "__main__":`."""
    return any(function.events[guard.decision].key == "main" and guard.arm for guard in event.context.guards)
