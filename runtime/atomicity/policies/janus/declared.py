"""What the program has declared through `janus.pure`, `janus.relax` and `janus.describe`."""

from __future__ import annotations

import sys
import types
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

Value = TypeVar("Value")


class Registry(Generic[Value]):
    """By identity. An object that takes no weak reference is let go once nothing else holds it."""

    def __init__(self) -> None:
        self._entries: dict[int, tuple[Any, bool, Value]] = {}

    def get(self, subject: object) -> Value | None:
        entry = self._entries.get(id(subject))
        return None if entry is None else entry[2]

    def setdefault(self, subject: object, value: Value) -> Value:
        entries, address = self._entries, id(subject)
        if address not in entries:
            try:
                entries[address] = weakref.ref(subject, lambda _: entries.pop(address, None)), True, value
            except TypeError:
                entries[address] = subject, False, value
        return entries[address][2]

    def set(self, subject: object, value: Value) -> None:
        self._entries.pop(id(subject), None)
        self.setdefault(subject, value)

    def items(self) -> Iterator[tuple[Any, Value]]:
        for address, entry in self._entries.copy().items():
            if not entry[1] and sys.getrefcount(entry[0]) <= 2:
                self._entries.pop(address, None)
            elif (subject := entry[0]() if entry[1] else entry[0]) is not None:
                yield subject, entry[2]


class Relaxation(NamedTuple):
    raw: bool = False
    waw: bool = False


class Description(NamedTuple):
    state: Callable[[Any], Mapping[Any, Any]]
    methods: Mapping[str, Callable[..., Any]]


# The key under which a relaxation covers all of its object.
EVERYTHING = object()
relaxations: Registry[dict[Any, Relaxation]] = Registry()
descriptions: Registry[Description] = Registry()
# A bound method is made anew at each look-up, so it is filed under its receiver, by name.
_pure: Registry[set[str | None]] = Registry()
_BOUND = (types.MethodType, types.BuiltinMethodType)


def _filed_under(function: Any) -> tuple[object, str | None]:
    if any(type(function) is cls for cls in _BOUND) and function.__self__ is not None:
        return function.__self__, getattr(function, "__name__", "")
    return function, None


def declare_pure(function: object) -> None:
    subject, name = _filed_under(function)
    _pure.setdefault(subject, set()).add(name)


def is_pure(function: object) -> bool:
    subject, name = _filed_under(function)
    if name in (_pure.get(subject) or ()):
        return True
    return type(function) is types.MethodType and is_pure(function.__func__)
