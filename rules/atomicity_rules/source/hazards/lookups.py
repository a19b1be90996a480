"""Something that a check found, and that may be gone by the time it is used."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Op
from atomicity_analyzer.linking.library import CONTAINERS
from atomicity_analyzer.linking.objects import Access
from atomicity_analyzer.operations import INSERTIONS, REMOVALS
from atomicity_analyzer.refs import NONE
from atomicity_analyzer.regions import Region
from atomicity_model.flow import assumptions
from atomicity_rules.source.hazards.model import CERTAIN, LIKELY, POSSIBLE, Hazard
from atomicity_rules.source.hazards.reading import (
    between,
    objects_at,
    presence,
    same_variable,
)

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project

LOOKUP_ERRORS = ("KeyError", "IndexError", "LookupError", "ValueError", "StopIteration")
_REMOVER = re.compile(r"_*(?:remove|del|delete|leave|discard|drop|forget|close)(?:_|$)")


def vanishing(project: Project, region: Region) -> Hazard | None:
    read, act, guard = region
    assert guard is not None
    if act.catches(*LOOKUP_ERRORS) or guard.kind == "maybe":
        return None
    found = presence(region)
    if found is False or (found is None and read.op is not Op.SIZE and not _is_conjunct(region)):
        return None
    if read.op in (Op.CONTAINS, Op.GET, Op.ITEM):
        if read.op is Op.ITEM and (len(read.chain) > 1 or act.op is Op.ITEM):
            return None
        if read.key != act.key or (not act.kind and read.op is not Op.CONTAINS):
            return None
    elif (
        read.op not in (Op.LOAD, Op.SIZE)
        or act.kind not in CONTAINERS
        or len(read.chain) > 1
        and read.op is Op.LOAD
    ):
        return None
    elif act.key and act.op is not Op.PICK and not act.key.lstrip("-").isdigit() and "next(" not in act.key:
        return None
    if any(other.op in INSERTIONS or other.op is Op.STORE for other in between(project, region)):
        return None
    if act.op is Op.ITEM and any(o.of == "collections.defaultdict" for o in objects_at(project, act)):
        return None

    def removes(other: Access) -> bool:
        return other.op in REMOVALS and len(other.inner) == len(act.inner)

    if act.op is Op.ITEM:
        harm = "another thread can remove what was found in `{}` before it is looked up"
        return Hazard(
            "check",
            LIKELY,
            harm,
            "looked up",
            removes,
            "look it up once, with `get` or by catching the error",
        )
    harm = "another thread can remove what was found in `{}` first, and then this raises"
    # Whoever asks for a key to be removed normally owns it, and asks once.
    is_remover = (
        bool(_REMOVER.match(act.function.name)) or act.function in project.sharing.reaches.interrupters
    )
    is_owners = bool(act.key) and act.op is not Op.PICK and is_remover
    # And `while queue: queue.pop()` is normally a container's only consumer.
    is_drained = guard.kind == "loop" and read.op is Op.LOAD
    return Hazard(
        "check",
        LIKELY if is_owners or is_drained else CERTAIN,
        harm,
        "relied on",
        removes,
        "catch the error instead of checking",
    )


def evicted(project: Project, region: Region) -> Hazard | None:
    """An entry is filled in if it is missing, and then looked up again as if it had to be there."""
    act = region.act
    if presence(region) is not False or act.catches(*LOOKUP_ERRORS) or act.kind != "dict":
        return None
    if any(each.of == "collections.defaultdict" for each in objects_at(project, act)):
        return None

    def removes(other: Access) -> bool:
        return other.op in REMOVALS and len(other.inner) == len(act.inner)

    # A cache that makes room as it is used is emptied in the course of ordinary calls.
    weight = CERTAIN if any(map(removes, same_variable(project, act))) else POSSIBLE
    harm = "another thread can evict an entry of `{}` before it is looked up again"
    return Hazard("check", weight, harm, "looked up", removes, "keep the value in a local and return that")


def _is_conjunct(region: Region) -> bool:
    """Whether the act is in the branch of a test such as `if table.get(key) is mine:`."""
    assert region.guard is not None
    return region.guard.arm and region.guard.kind == "branch" and len(region.read.chain) == 1


def nulling(project: Project, region: Region) -> Hazard | None:
    read, act, guard = region
    assert guard is not None
    if (
        len(read.chain) > 1
        or len(act.chain) > 1
        # Where None is refused with an error, the race only changes which error it is.
        or guard.kind in ("maybe", "raised")
        or act.catches("AttributeError", "TypeError")
    ):
        return None
    if (read.place, True) not in assumptions(region.decision.test, guard.arm):
        return None
    if any(other.op is Op.STORE for other in between(project, region)):
        return None

    def nulls(other: Access) -> bool:
        event = other.origin.event
        # Undoing a failed start is too rare to count.
        is_rollback = any(attempt.part == "handler" for attempt in event.context.attempts)
        return (
            other.op is Op.STORE
            and event.value == NONE
            and other.function is not act.function
            and not is_rollback
        )

    harm = "another thread can set `{}` to None between the check and the use"
    return Hazard("check", LIKELY, harm, "used", nulls, "read it once into a local")
