"""A value that is read, and overwritten with one made from it."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Op
from atomicity_analyzer.linking.objects import Access
from atomicity_analyzer.operations import INSERTIONS
from atomicity_analyzer.refs import COMPUTED, is_constant
from atomicity_analyzer.regions import Region, is_drain
from atomicity_rules.source.hazards.model import BOTH_READ, CERTAIN, LIKELY, POSSIBLE, Hazard
from atomicity_rules.source.hazards.reading import (
    overwrites,
    presence,
    same_slot,
    same_variable,
)

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project

_VERSION = re.compile(r"version|epoch|generation", re.IGNORECASE)


def update(project: Project, region: Region) -> Hazard | None:
    read, act, _ = region
    if is_drain(read, act):
        harm = "what another thread adds to `{}` after it is read here is thrown away unseen"
        return Hazard(
            "update",
            LIKELY,
            harm,
            "emptied",
            lambda other: other.op in INSERTIONS,
            "swap it for a new one first",
        )
    if act.op not in (Op.STORE, Op.PUT) or not is_computed(project, read, act):
        return None
    if act.op is Op.PUT and read.op is Op.SIZE:
        return Hazard(
            "update",
            CERTAIN,
            "two threads can both take the same size of `{}` as new",
            "stored",
            overwrites(act),
        )
    if not same_slot(read, act) and not (act.op is Op.STORE and read.op is Op.SNAPSHOT):
        return None
    if read.op is Op.CONTAINS or _is_overtaken(project, region):
        return None
    if any(
        other.event is read.event and other.writes
        for other in same_variable(project, read)
        if len(read.chain) > 1
    ):
        # A call that both reads and fills, such as a memoized function, is no plain getter.
        return None
    if any(
        other.act is act and other.guard and presence(other) is False
        for other in project.regions[act.function]
    ):
        return None
    harm = BOTH_READ
    weight = CERTAIN if _is_arithmetic(read, act) else LIKELY if _is_folded(read, act) else POSSIBLE
    if _VERSION.search(act.variable.name):
        # Such a number only has to change, and it does even if an increment is lost.
        weight = min(weight, LIKELY)
    return Hazard("update", weight, harm, "written", overwrites(act))


def _is_arithmetic(read: Access, act: Access) -> bool:
    """Whether an operator or a display builds the new value. A call may give the same each time."""
    refs = [act.event.value]
    if len(act.chain) > 1 and act.event.op is Op.CALL:
        refs = [argument.ref for argument in act.event.arguments if read.event.index in argument.deps]
    return any(
        ref == COMPUTED or ref[0] in ("t:int", "t:list", "t:dict", "t:set", "t:str") for ref in refs if ref
    )


def _is_folded(read: Access, act: Access) -> bool:
    """Whether a call combines the old value with something else, as in `self.peak = max(self.peak, size)`."""
    calls = (act.function.events[index] for index in act.event.copies if index >= 0)
    inputs = (len(call.arguments) + (call.ref[:-1] == read.place) for call in calls)
    return len(read.chain + act.chain) == 2 and all(count > 1 for count in inputs)


def is_computed(project: Project, read: Access, act: Access) -> bool:
    """Whether the written value is made from the one that was read, rather than being that value."""
    index = read.event.index
    if len(act.chain) == 1 or act.event.op is not Op.CALL:
        return index not in act.event.copies
    given = [argument.ref for argument in act.event.arguments if index in argument.deps]
    return any(ref[0][0] in "?t" or (ref[-1][0] == "(" and ref[-1] != f"({index}") for ref in given)


def _is_overtaken(project: Project, region: Region) -> bool:
    """Whether the write is made only if a second look, under a lock, still finds what was read."""
    return bool(region.act.holds) and any(
        other.act is region.act
        and other.guard
        and other.holds
        and region.read.event.index in other.decision.deps
        for other in project.regions[region.function]
    )


def limit(project: Project, region: Region) -> Hazard | None:
    read, act, _ = region
    if is_constant(act.origin.event.value):
        return None
    updates = any(
        other.act is act and other.guard is None and update(project, other)
        for other in project.regions[read.function]
    )
    weight = CERTAIN if updates else LIKELY if any(index < 0 for index in act.deps) else POSSIBLE
    return Hazard(
        "check",
        weight,
        "two threads can both pass the check of `{}` before either changes it",
        "changed",
        overwrites(act),
    )
