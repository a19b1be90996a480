"""Makes the records of sections that are still open."""

from __future__ import annotations

from atomicity.core.stacks import capture_stack
from atomicity.policies.colorama.sections import Section
from atomicity.sync.stalls import running_frame
from atomicity_model.colorama import ColorDeadlock, Held
from atomicity_model.sites import Stack

__all__ = ["ColorDeadlock", "held_by"]


def held_by(section: Section) -> Held:
    task = section.holder.task
    frame = running_frame(task)
    stack = capture_stack(frame) if frame else Stack(())
    return Held(section.color, task, section.entry, stack, section.site)
