"""What goes wrong if another thread enters a region. Most regions are harmless, and have no hazard."""

from __future__ import annotations

from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Op
from atomicity_analyzer.refs import is_constant
from atomicity_analyzer.regions import Region
from atomicity_rules.source.hazards.claims import adding, filling, flag
from atomicity_rules.source.hazards.iteration import disturbs, is_one_time, loops
from atomicity_rules.source.hazards.lookups import evicted, nulling, vanishing
from atomicity_rules.source.hazards.model import CERTAIN, LIKELY, POSSIBLE, Hazard
from atomicity_rules.source.hazards.reading import (
    between,
    is_direct,
    is_rechecked,
    orders,
    presence,
    same_slot,
)
from atomicity_rules.source.hazards.updates import limit, update

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project

__all__ = [
    "CERTAIN",
    "LIKELY",
    "POSSIBLE",
    "Hazard",
    "disturbs",
    "hazard_of",
    "is_one_time",
    "loops",
    "orders",
    "presence",
]


def hazard_of(project: Project, region: Region) -> Hazard | None:
    read, act, guard = region
    if guard is None:
        return update(project, region)
    if region.decision.key == "assert" or is_rechecked(project, region):
        return None
    if guard not in act.event.context.guards:
        return evicted(project, region)
    if act.op in (Op.REMOVE, Op.PICK, Op.ITEM) or (act.op is Op.REORDER and act.key):
        return vanishing(project, region)
    if act.op is Op.BASE:
        return nulling(project, region)
    if act.op is Op.ADD:
        return adding(project, region)
    if act.op not in (Op.STORE, Op.PUT) or not same_slot(read, act):
        return None
    if any(other.writes and set(other.holds) & set(read.holds) for other in between(project, region)):
        # The check was acted on under its own lock. This is a later step, such as undoing that.
        return None
    if orders(region.decision.test):
        return limit(project, region) if is_direct(region) else None
    if guard.kind == "loop":
        return None
    if is_constant(act.origin.event.value):
        return flag(project, region) if is_direct(region) else None
    return filling(project, region)
