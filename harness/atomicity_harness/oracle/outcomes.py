"""What callers could see of one run: results, exceptions, and which results are the same object."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field

from atomicity.core.containers import type_name
from atomicity_harness.oracle.values import Leaves, brief, describe, identity_matters, without_addresses

_LONGEST_TEXT = 90
VALUE, SAME_AS = "value", "same as"


@dataclass
class Observed:
    """Each observation has a label, which is the same in every run of the same calls."""

    leaves: Leaves = field(default_factory=dict)
    # By label: what to call it, and what it did, as in "returns 3".
    names: dict[str, str] = field(default_factory=dict)
    shown: dict[str, str] = field(default_factory=dict)
    # By the scheduler's key of each task, in the order of their starts: its label.
    tasks: dict[str, str] = field(default_factory=dict)
    # The pairs of tasks of which the first had ended when the second began.
    precedes: frozenset[tuple[str, str]] = frozenset()
    # False if the tasks may rightly end like no serial order, as when one of them makes several calls.
    is_comparable: bool = True
    # The keys of the tasks that `rechecks.backed_off` finds.
    backed_off: frozenset[str] = frozenset()
    # A digest of state that no caller sees.
    private: int = 0

    @property
    def is_serial(self) -> bool:
        return 2 * len(self.precedes) == len(self.tasks) * (len(self.tasks) - 1)


class Observations:
    """Collects an `Observed`. It keeps alive no object that has a finalizer to delay."""

    def __init__(self) -> None:
        self.observed = Observed()
        self._objects: list[tuple[Callable[[], object], list[str]]] = []
        self._ended: list[str] = []
        self._precedes: set[tuple[str, str]] = set()

    def task_began(self, key: str, label: str) -> None:
        self.observed.tasks[key] = label
        self._precedes.update((earlier, key) for earlier in self._ended)

    def task_ended(self, key: str) -> None:
        self._ended.append(key)

    def returned(self, label: str, name: str, value: object, is_opened: bool = False) -> None:
        self.note(label, name, "returns", f"returns {brief(value)}")
        describe(value, (label, VALUE), self.observed.leaves, is_opened)
        if identity_matters(value):
            labels = next((labels for known, labels in self._objects if known() is value), None)
            if labels is None:
                self._objects.append((_reference(value), labels := []))
            labels.append(label)

    def raised(self, label: str, name: str, error: BaseException) -> None:
        kind = f"raises {type_name(type(error))}"
        arguments = BaseException.args.__get__(error)  # type: ignore[attr-defined]
        self.note(label, name, kind, f"{kind}({', '.join(map(brief, arguments))})")

    def note(self, label: str, name: str, kind: str, text: str) -> None:
        observed = self.observed
        text = without_addresses(text)
        observed.leaves[label,], observed.names[label] = kind, name
        observed.shown[label] = text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…"

    def finish(self) -> Observed:
        observed = self.observed
        observed.precedes = frozenset(self._precedes)
        for _, labels in self._objects:
            observed.leaves.update({(label, SAME_AS): min(labels) for label in labels})
        self._objects = []
        return observed


def _reference(value: object) -> Callable[[], object]:
    try:
        return weakref.ref(value)
    except TypeError:
        return lambda: value
