"""The objects that an attempt has made. No other task can reach them, so they need no log."""

from __future__ import annotations

import gc
import sys
import types
import weakref
from typing import Any, TypeVar

from atomicity.core.shadow_memory import shadows
from atomicity.core.tasks import Task
from atomicity.core.type_info import SCALARS, info_of

Value = TypeVar("Value")
_FIRST_SWEEP = 64
_MOST_WALKED = 2000


class Ownership:
    def __init__(self) -> None:
        # By address. Each entry keeps its object alive, or another could take the address.
        self.objects: dict[int, Any] = {}
        # Used without a probe, by a frame or an iterator, so they must stay unlogged until the end.
        self._pinned: set[int] = set()
        self.generators: weakref.WeakSet[Any] = weakref.WeakSet()
        self._next_sweep = _FIRST_SWEEP

    def add(self, value: Value) -> Value:
        if type(value) is types.GeneratorType:
            self.generators.add(value)  # weakly, since dropping one runs its `finally`
            return value
        self.objects[id(value)] = value
        if len(self.objects) > self._next_sweep:
            self.sweep()
        return value

    def pin(self, value: object) -> None:
        self._pinned.add(id(self.add(value)))

    def adopt(self, box: list[Any]) -> Any:
        """The one item of `box`, a call's result, which is ours if nothing else refers to it."""
        if id(type(box[0])) not in SCALARS and type(box[0]) is not tuple and sys.getrefcount(box[0]) == 2:
            self.add(box[0])
        return box[0]

    def add_with_parts(self, box: list[Any]) -> Any:
        """As `adopt`, for a new object whose initializer may have made containers for it."""
        info = info_of(box[0])
        fields = info.dictionary(box[0]) if info.dictionary else {}
        for name in fields:
            if type(fields[name]) in (list, dict, set) and sys.getrefcount(fields[name]) == 2:
                self.add(fields[name])
        return self.add(box[0])

    def publish(self, value: object) -> list[object]:
        """`value` is being stored in shared state. The race detector must see its later uses."""
        published, pending = [], [value]
        for _ in range(_MOST_WALKED):
            if not pending:
                break
            value = pending.pop()
            info = info_of(value)
            is_ours = id(value) in self.objects and id(value) not in self._pinned
            if is_ours and (not info.unchangeable or (info.container and info.cls is not bytearray)):
                published.append(self.objects.pop(id(value)))
                pending += info.dictionary(value).values() if info.dictionary else ()
            elif info.cls is not tuple:
                continue
            pending += gc.get_referents(value)[:_MOST_WALKED]
        return published

    def sweep(self) -> None:
        for address in reversed(tuple(self.objects)):
            if sys.getrefcount(self.objects[address]) <= 2:
                self._pinned.discard(address)
                del self.objects[address]
        self._next_sweep = max(_FIRST_SWEEP, 2 * len(self.objects))


def mark_exclusive(task: Task, objects: Any) -> None:
    """Tell the race detector that this task made these objects and has not shared them yet."""
    for value in objects:
        shadows.setdefault(id(value), task.exclusive)
