"""Finds the tasks that looked again under their lock, saw that another came first, and changed nothing."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from atomicity_model.schedule import Step


def backed_off(trace: Sequence[Step]) -> frozenset[str]:
    """The keys of those tasks. Such code expects the race, and only its answer can be out of date."""
    keys = set()
    for pause in (step for step in trace if step.resumed > step.number):
        own: dict[object, list[Step]] = defaultdict(list)
        changed = set()
        for step in trace:
            if step.location.site is not None and step.member is pause.member:
                own[step.group].append(step)
            elif (
                step.location.site is not None and step.writes and pause.number < step.number <= pause.resumed
            ):
                changed.add(step.group)
        shared = [step for group in changed for step in own.get(group, ())]
        after = [step for steps in own.values() for step in steps if step.number >= pause.number]
        has_looked_again = any(step.group in changed for step in after)
        if has_looked_again and all(step.holds for step in shared) and not any(step.writes for step in after):
            keys.add(pause.member.key)
    return frozenset(keys)
