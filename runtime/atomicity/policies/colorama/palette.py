"""The palette: which object, or field of one, has which explicit color. It outlives runs."""

from __future__ import annotations

import gc
import itertools
import os
import sys
import types
import weakref
from collections.abc import Callable, Iterable
from typing import Any

from atomicity.core import real
from atomicity.core.type_info import info_of
from atomicity.policies.colorama.garbage import unreachable
from atomicity_model import colorama as records

_numbers = itertools.count(1)
_FIRST_SWEEP = 64


class Color(records.Color):
    __slots__ = ("is_worn", "key", "number", "section", "spans", "wearers")

    def __init__(self, name: str, key: str | int | None = None, *, inferred: bool = False) -> None:
        super().__init__(name, inferred=inferred)
        self.number = next(_numbers)
        self.key = f"{name}#{self.number}" if key is None else key  # the paper's ColorID
        self.section: Any = None  # the one that took it last, until that ends
        self.wearers: weakref.WeakSet[Coloring] | None = None if inferred else weakref.WeakSet()
        # False once all the data of this color is gone.
        self.is_worn: Callable[[], object] = lambda: True
        if self.wearers is not None:
            self.is_worn = self.wearers.__len__
        self.spans: tuple[tuple[str, int, int], ...] = ()  # as a `Group` has them

    def __repr__(self) -> str:
        return f"<color {self.key}>"


class Coloring:
    """The colors of one object. A field's own color goes before the object's."""

    __slots__ = ("checked", "declared", "fields", "pinned", "reference", "stripped", "whole", "__weakref__")

    def __init__(self, whole: Color | None = None, fields: dict[str, Color] | None = None) -> None:
        self.whole = whole
        self.fields = fields or {}
        self.declared = False  # the `color` comments of its class or module have been applied
        self.stripped = False  # by `decolor`, so that nothing is inferred for it either
        self.pinned: object = None
        self.reference: object = None
        self.settle()

    def settle(self) -> None:
        # What a colorcheck enters. Always in one order, so that two colorchecks of it form no cycle.
        colors = {self.whole} if self.whole else set(self.fields.values())
        self.checked = tuple(sorted(colors, key=lambda color: color.number))

    def of(self, field: Any) -> Color | None:
        return self.fields.get(field, self.whole) if self.fields and type(field) is str else self.whole


# By the object's id. An entry goes before its object does, so an id is never mistaken.
colorings: dict[int, Coloring] = {}
# Those of objects that take no weak reference, such as lists. They are kept until a sweep finds that
# nothing else keeps them.
_pinned: dict[int, Coloring] = {}
_next_sweep = _FIRST_SWEEP
_by_key: weakref.WeakValueDictionary[str | int, Color] = weakref.WeakValueDictionary()
mutex = real.allocate_rlock()


def named(key: str | int) -> Color:
    with mutex:
        return _by_key.get(key) or _by_key.setdefault(key, Color(str(key), key))


def fresh(name: str) -> Color:
    color = Color(name)
    with mutex:
        _by_key[color.key] = color
    return color


def wearer(value: object) -> object:
    """A module's variables live in its namespace."""
    info = info_of(value)
    return info.dictionary(value) if info.is_module else value


def is_colorable(value: object) -> bool:
    info = info_of(value)
    return not info.immutable or info.is_class or info.is_module or info.cls is types.FunctionType


def entry_for(value: object) -> Coloring:
    address = id(value)
    coloring = colorings.get(address)
    if coloring is None:
        coloring = colorings[address] = Coloring()
        try:
            coloring.reference = weakref.ref(value, lambda _, forget=colorings.pop: forget(address, None))  # type: ignore[misc]
        except TypeError:
            _pin(value, coloring)
    return coloring


def paint(value: object, color: Color, fields: Iterable[str] | None = None) -> None:
    with mutex:
        coloring = entry_for(value)
        if fields is None:
            coloring.whole = color
        else:
            # Replaced, not changed, since other tasks read it without the mutex.
            coloring.fields = coloring.fields | dict.fromkeys(fields, color)
        coloring.settle()
        if color.wearers is not None:
            color.wearers.add(coloring)


def strip(value: object) -> None:
    with mutex:
        coloring = entry_for(value)
        coloring.whole, coloring.fields = None, {}
        coloring.declared = coloring.stripped = True
        coloring.settle()


def is_in_use() -> bool:
    if 0 < len(_pinned) <= _FIRST_SWEEP:
        sweep()
    return any(coloring.checked for coloring in list(colorings.values()))


def _pin(value: object, coloring: Coloring) -> None:
    if _before_collection not in gc.callbacks:
        gc.callbacks.append(_before_collection)
    if len(_pinned) > _next_sweep:
        sweep()
    coloring.pinned = value
    _pinned[id(value)] = coloring


def _before_collection(phase: str, details: dict[str, int]) -> None:
    if phase == "start" and _pinned and not sys.is_finalizing():
        if details["generation"] == 2:
            sweep(cycles=True)
        elif len(_pinned) <= _FIRST_SWEEP:
            sweep()


def sweep(*, cycles: bool = False) -> None:
    """Let go of the pinned objects that the program has dropped."""
    global _next_sweep
    # Shadow memory pins such objects too, and each pin would hide the other's object from it.
    memory = sys.modules.get("atomicity.core.shadow_memory")
    shadows = getattr(memory, "shadows", {})
    entries = _pinned.copy()
    pins = {address: 1 + (getattr(shadows.get(address), "pinned", None) is not None) for address in entries}
    dropped = [a for a, coloring in entries.items() if sys.getrefcount(coloring.pinned) <= 1 + pins[a]]
    if cycles:
        dropped += unreachable([coloring.pinned for coloring in entries.values()], pins)
    for address in dropped:
        if _pinned.get(address) is entries[address]:
            _pinned.pop(address, None)
            colorings.pop(address, None)
            if memory is not None and address in shadows:
                memory.unpin(address)
            entries[address].pinned = None
    _next_sweep = max(_FIRST_SWEEP, 2 * len(_pinned))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=mutex._at_fork_reinit)  # type: ignore[attr-defined]
