"""Every wait and signal on each event, condition, queue and barrier."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

from atomicity_analyzer.linking.objects import Sync, Variable

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


def syncs_by_variable(project: Project) -> dict[Variable | None, list[Sync]]:
    found: dict[Variable | None, list[Sync]] = defaultdict(list)
    for body in project.bodies.values():
        for sync in body.syncs:
            if sync.variable and sync.action in ("wait", "signal", "clear"):
                found[sync.variable].append(sync)
    return found
