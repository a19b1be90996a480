"""Which reads a function goes on to overwrite."""

from collections import defaultdict
from collections.abc import Iterator

from atomicity_analyzer.colors.inference import color_hints
from atomicity_analyzer.facts import MODULE_BODY, Event, Function, Op
from atomicity_analyzer.local import LocalAccess, certain_after, control_deps, local_accesses, same_variable
from atomicity_analyzer.lowering.module import lower
from atomicity_analyzer.refs import Ref, last_name
from atomicity_analyzer.syntax.native import parse_natively
from atomicity_analyzer.text import SourceError, decode
from atomicity_model.hints import CONTENTS, NO_HINTS, Hints, Read


def hints_in(data: bytes) -> Hints:
    try:
        text = decode(data)
        module = lower(parse_natively(text), text)
    except (SourceError, SyntaxError, ValueError, RecursionError, MemoryError):
        return NO_HINTS
    certain: set[Read] = set()
    possible: set[Read] = set()
    for function in module.functions.values():
        if function.key != MODULE_BODY:
            for read, is_certain in _followed_reads(function):
                name = CONTENTS if read.on_container else last_name(read.place)
                (certain if is_certain else possible).add(Read(read.event.line, read.event.column, name))
            certain.update(_loads_before_rebinding(function))
    return Hints(frozenset(certain), frozenset(possible - certain), *color_hints(module))


def has_write_intent(function: Function, event: Event) -> bool:
    return any(read.event is event and is_certain for read, is_certain in _followed_reads(function))


def _followed_reads(function: Function) -> Iterator[tuple[LocalAccess, bool]]:
    accesses = list(local_accesses(function))
    writes: dict[Ref, list[LocalAccess]] = defaultdict(list)
    for access in accesses:
        if access.writes:
            writes[access.place].append(access)
    for read in accesses:
        if read.writes or read.place not in writes:
            continue
        later = [
            write
            for write in writes[read.place]
            if same_variable(read, write) and read.event.reaches(write.event)
            if not is_released(function, read.place, read.event.index, write.event.index)
        ]
        # Loading a container and changing its contents are accesses to two different variables.
        exact = [write for write in later if write.on_container == read.on_container]
        if any(certain_after(read.event, write.event) for write in exact) or _on_both_arms(read, exact):
            yield read, True
        elif any(read.event.index in control_deps(function, w.event) | w.event.deps for w in later):
            yield read, False


def _loads_before_rebinding(function: Function) -> Iterator[Read]:
    """`x = max(x, 1)` and `x = x.next` load `x` too, though their events are about what it holds."""
    accesses = list(local_accesses(function))
    stores = [access for access in accesses if access.writes and not access.on_container]
    loads = [(access.event, access.place) for access in accesses if access.on_container and not access.writes]
    loads += [(event, event.ref) for event in function.events if event.op is Op.BASE]
    for event, place in loads if stores else ():
        for store in stores:
            is_fed = event.line == store.event.line or event.index in store.event.deps
            if store.place == place and is_fed and certain_after(event, store.event):
                yield Read(event.line, event.column, last_name(place))


def _on_both_arms(read: LocalAccess, writes: list[LocalAccess]) -> bool:
    passed = {guard.decision for guard in read.event.context.guards}
    arms = set()
    for write in writes:
        new = [g for g in write.event.context.guards if g.decision not in passed and g.kind != "raised"]
        if len(new) == 1 and new[0].kind in ("branch", "left"):
            arms.add((new[0].decision, new[0].arm))
    return any((decision, not arm) in arms for decision, arm in arms)


def is_released(function: Function, place: Ref, after: int, before: int) -> bool:
    """Whether an annotation gives up MAMA's lock on the place between two events."""
    return any(
        event.op is Op.RELEASE and place[: len(event.ref)] == event.ref[: len(place)]
        for event in function.events[after:before]
    )
