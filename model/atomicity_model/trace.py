"""The record that a run leaves: all that the rules see of it."""

from __future__ import annotations

import os
import traceback
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from atomicity_model.locking import LockEvents
from atomicity_model.sites import Site
from atomicity_model.variables import Conflict, Variable


@dataclass
class Module:
    """One instrumented module, with the text that was instrumented."""

    name: str
    path: str
    source: bytes


class PolicyRecord:
    """What a mode's policy did in a run. Each enforcing mode extends it."""

    def protected(self, variable: Variable, sites: Sequence[Site]) -> bool:
        """Whether the policy, not the program, kept these accesses atomic."""
        return False


@dataclass
class Trace:
    mode: str = "detect"
    settings: Mapping[str, Any] = field(default_factory=dict)
    # A few examples of each distinct pair of conflicting accesses.
    conflicts: Mapping[object, Sequence[Conflict]] = field(default_factory=dict)
    locks: LockEvents = field(default_factory=LockEvents)
    # What the policy and the deadlock detector have to report.
    events: list[object] = field(default_factory=list)
    policy: PolicyRecord = field(default_factory=PolicyRecord)
    # Uses of each kind of synchronization, and the places that they came from.
    counts: Counter[str] = field(default_factory=Counter)
    places: Mapping[str, set[tuple[str, int]]] = field(default_factory=dict)
    lock_uses: int = 0
    modules: Mapping[str, Module] = field(default_factory=dict)  # by path
    failures: list[str] = field(default_factory=list)
    # Past `max-accesses` the detector stops, and the policy too unless the program relies on it.
    observes: bool = True
    disengaged: bool = False
    elides_locks: bool = False
    # Of the runs that `enforce` blocks made within this one.
    inner: Sequence[Trace] = ()

    def fail(self, error: Exception) -> None:
        record_fault(self.failures, error)


def record_fault(failures: list[str], error: Exception) -> None:
    """Add a fault of our own, in words that do not blame the program."""
    if not isinstance(error, RecursionError | MemoryError) and len(failures) < 3:
        where = traceback.extract_tb(error.__traceback__)[-1]
        failures.append(
            f"atomicity failed inside its runtime, which is no fault of your code: {error!r} "
            f"at {os.path.basename(where.filename)}:{where.lineno}"
        )
