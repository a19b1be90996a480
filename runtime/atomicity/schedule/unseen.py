"""Finds what code without probes changed while a task was preempted, by comparing the values."""

from __future__ import annotations

from atomicity.core.shadow_memory import Shadow, Variable, object_of, shadows
from atomicity.core.type_info import info_of
from atomicity_model.schedule import Step


class UnseenWrites:
    """Only in a run that explains: it keeps the old values alive."""

    def __init__(self) -> None:
        self.found: dict[Step, set[Variable]] = {}
        self._before: dict[Step, list[tuple[Shadow, dict[str, object]]]] = {}

    def suspend(self, step: Step) -> None:
        known = (shadow for shadow in list(shadows.values()) if type(shadow) is Shadow)
        self._before[step] = [(shadow, values) for shadow in known if (values := _attributes(shadow))]

    def resume(self, step: Step) -> None:
        for shadow, before in self._before.pop(step, ()):
            for name, value in _attributes(shadow).items():
                if name not in before or before[name] is not value:
                    self.found.setdefault(step, set()).add(shadow.field(name))


def _attributes(shadow: Shadow) -> dict[str, object]:
    owner = object_of(shadow)
    if type(owner) is dict:
        namespace = owner if shadow.fields is shadow.items else {}
    else:
        getter = info_of(owner).dictionary
        namespace = getter(owner) if getter else {}
    return {name: value for name, value in list(namespace.items()) if type(name) is str}
