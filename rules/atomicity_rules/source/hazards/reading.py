"""What a region's check found, and what lies between and around its two ends."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Event, Formula, Op
from atomicity_analyzer.linking.objects import Access, Object
from atomicity_analyzer.operations import MUTATIONS
from atomicity_analyzer.refs import CONTENTS, Ref, is_attribute
from atomicity_analyzer.regions import Region
from atomicity_model.flow import assumptions

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


def is_direct(region: Region) -> bool:
    """Whether passing the check all but ensures the act: it is in no further branch or handler."""
    assert region.guard is not None
    first, *callees = (site.event.context.guards for site in region.act.chain)
    later = [guard for guard in first if guard.decision > region.guard.decision]
    return all(guard.kind in ("raised", "left") for guard in later) and not any(
        guard.kind not in ("raised", "left") for guards in callees for guard in guards
    )


def same_slot(read: Access, act: Access) -> bool:
    if act.op is Op.STORE:
        return read.op is Op.LOAD
    return read.op in (Op.ITEM, Op.GET, Op.CONTAINS) and read.key == act.key


def overwrites(act: Access) -> Callable[[Access], bool]:
    def matches(other: Access) -> bool:
        if act.op is Op.STORE:
            return other.op is Op.STORE
        distinct = (
            other.key != act.key and other.key[:1] in "'\"" and act.key[:1] in "'\"" and other.key != ""
        )
        return other.op in MUTATIONS and len(other.inner) == len(act.inner) and not distinct

    return matches


def is_rechecked(project: Project, region: Region) -> bool:
    """Whether a nearer check guards the act: under its lock, or in the callee, which is judged itself."""
    act = region.act
    for depth, (function, event) in enumerate(act.chain):
        for other in project.regions.get(function, ()):
            if other.guard and other.act.event is event and other.act.variable == act.variable:
                if depth or (other.holds and other.read is not region.read and not region.holds):
                    return True
    return False


def between(project: Project, region: Region) -> Iterator[Access]:
    read, act, _ = region
    for other in project.summaries[region.function].accesses:
        if other.variable == act.variable and read.event.index < other.event.index < act.event.index:
            if other.event.reaches(act.event):
                yield other


def presence(region: Region) -> bool | None:
    """Whether the act runs when the check found something there, or nothing. None if it cannot be told."""
    read, _, guard = region
    assert guard is not None
    if guard.kind in ("handler", "maybe"):
        return False if guard.kind == "handler" else None
    slot, result = read.place + read.inner, f"({read.event.index}"
    test = region.decision.test
    if read.event.op in (Op.CONTAINS, Op.ITEM):
        # The test names the object that was asked, which may have passed the question on.
        slot = read.event.ref
    elif slot[-1] == CONTENTS:
        slot = slot[:-1]
    known = [
        truth for ref, truth in assumptions(test, guard.arm) if _is_about(ref, slot) or ref[-1] == result
    ]
    if (
        not known
        and test in (("unknown",), ("not", ("unknown",)))
        and read.event.index in region.decision.copies
    ):
        known = [guard.arm == (test[0] != "not")]
    return any(known) if known else None


def _is_about(ref: Ref, slot: Ref) -> bool:
    """Whether a test is of the variable or one of its entries, rather than of some attribute of that."""
    return ref[: len(slot)] == slot and not any(map(is_attribute, ref[len(slot) :]))


def orders(test: Formula) -> bool:
    if not test or test[0] in ("ref", "unknown"):
        return False
    return test[0] in ("<", "<=", ">", ">=") or any(orders(part) for part in test[1:])


def objects_at(project: Project, access: Access) -> tuple[Object, ...]:
    function, event = access.origin
    here = project.resolver.objects(access.function, access.place + access.inner)
    return here or project.resolver.objects(function, event.ref[:-1] if event.op is Op.CALL else event.ref)


def same_variable(project: Project, access: Access) -> Iterator[Access]:
    return (
        other for other in project.summaries[access.function].accesses if other.variable == access.variable
    )


def guarded_events(region: Region) -> list[Event]:
    guard = region.guard
    assert guard is not None
    later = region.function.events[guard.decision :]
    return [
        event
        for event in later
        if any(g[:2] == guard[:2] and g.kind != "maybe" for g in event.context.guards)
    ]
