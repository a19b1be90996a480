"""Objects that are reached through thread-local storage, on which the jobs of one worker cannot race."""

from __future__ import annotations

import gc

from atomicity.core.shadow_memory import Shadow, shadow_of, shadows
from atomicity.core.tasks import Task
from atomicity.core.type_info import MISSING, SCALARS, info_of
from atomicity.detect.history import history_of

_MOST_CONFINED = 300


def confine(task: Task, value: object) -> None:
    """`value` came from thread-local storage, so jobs that share it cannot be running at once."""
    pending, left = [value], _MOST_CONFINED
    while pending and left:
        value = pending.pop()
        if id(type(value)) in SCALARS or value is MISSING:
            continue
        info = info_of(value)
        if info.synchronizes or (info.immutable and not issubclass(info.cls, tuple)):
            continue
        left -= 1
        known = shadows.get(id(value))
        if isinstance(known, Shadow) and _used_elsewhere(known, task):
            continue
        if known is not None or info.container is not None:
            shadow_of(value).confined_to = task.ident
        pending.extend(gc.get_referents(value)[:_MOST_CONFINED])


def _used_elsewhere(shadow: Shadow, task: Task) -> bool:
    variables = (*shadow.fields.values(), *([shadow.whole.summary] if shadow.whole else ()))
    return any(
        other.ident != task.ident
        for variable in variables
        if variable.history is not None
        for other in list(history_of(variable).by_task)
    )
