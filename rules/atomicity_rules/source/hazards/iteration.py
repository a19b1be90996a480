"""Loops over containers, and the changes that they cannot survive."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Function, Op
from atomicity_analyzer.linking.library import CONTAINERS
from atomicity_analyzer.linking.objects import Access
from atomicity_analyzer.operations import MUTATIONS, REMOVALS
from atomicity_rules.source.hazards.reading import (
    objects_at,
)

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project
    from atomicity_analyzer.summaries import Summary


def loops(function: Function, summary: Summary) -> Iterator[Access]:
    """A function's own loops over built-in containers."""
    return (a for a in summary.accesses if a.op is Op.ITERATE and a.kind in CONTAINERS and not a.chain[1:])


def disturbs(project: Project, other: Access, loop: Access) -> bool:
    """Whether an access changes a container in a way that a loop over it cannot survive."""
    if len(other.inner) != len(loop.inner) or other.op not in MUTATIONS or is_one_time(project, other):
        return False
    if loop.kind == "list":
        return other.op in REMOVALS
    if other.op is Op.PUT:
        # Replacing a value leaves the size alone, and a literal key is there from the start.
        replaces = (
            r
            for r in project.regions[other.function]
            if r.act.origin == other.origin and r.read.op is Op.ITEM
        )
        is_default = any(each.of == "collections.defaultdict" for each in objects_at(project, other))
        return (
            loop.kind == "dict"
            and other.key[:1] not in "'\""
            and (is_default or all(r.guard for r in replaces))
        )
    return True


def is_one_time(project: Project, write: Access) -> bool:
    """Whether a write is part of a set-up that ends by raising a flag, which readers wait for."""
    function, event = write.chain[0]
    scopes = [
        (function, event),
        *((caller, call.event) for caller, call in project.callers.of.get(function, ())),
    ]
    return any(
        guard is not None
        and flag.origin.event.value == ("=True",)
        and guard in at.context.guards
        and (at.index < flag.event.index or (at is flag.event and event.index < flag.origin.event.index))
        for scope, at in scopes[:4]
        for _, flag, guard in project.regions[scope]
    )
