"""Describes a value as a caller sees it, in plain data that can be compared across processes.

None of the program's code runs here.
"""

from __future__ import annotations

import datetime
import decimal
import enum
import fractions
import functools
import linecache
import pathlib
import re
import types
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from atomicity.core.containers import type_attribute, type_mro, type_name, type_namespace
from atomicity.core.type_info import info_of
from atomicity_model.effects import BY_NAME

# Where a leaf stands: the observation's label, then names, keys and indexes.
Path = tuple[object, ...]
Leaves = dict[Path, object]

_DEEPEST, _MOST_LEAVES, _MOST_ITEMS = 6, 600, 100
_ADDRESS = re.compile(r"0x[0-9a-fA-F]{6,}|\b[19]\d{13,14}\b")
_SCALARS = (bool, int, float, complex, str, bytes, bytearray)
_PRINTABLE = (
    datetime.datetime, datetime.date, datetime.time, datetime.timedelta, decimal.Decimal, fractions.Fraction,
    range, re.Pattern,
)  # fmt: skip
_NAMED = (types.FunctionType, types.BuiltinFunctionType, types.MethodType, types.ModuleType)
_SEQUENCES: tuple[Any, ...] = (list, tuple, deque)
_SETS: tuple[Any, ...] = (set, frozenset)
_CHANGING = "|".join(name for name, operation in BY_NAME.items() if operation.writes)
_CHANGE = re.compile(
    rf"\bdel self\b|\bself\.[\w.]+(?:\[.*\])? *(?:[-+*/|&^]|//)?=(?!=)"
    rf"|\bself\.[\w.]+(?:\[.*\])?\.(?:{_CHANGING})\("
)
_PROTOCOLS = frozenset("__call__ __enter__ __exit__ __setitem__ __delitem__ __iadd__ __next__".split())


def describe(
    value: object, path: Path, leaves: Leaves, is_opened: bool = False, private: bool = False
) -> None:
    """An object that is compared by identity shows only its type, unless `is_opened` says to look inside."""
    queue: deque[tuple[object, Path]] = deque([(value, path)])
    room = _MOST_LEAVES
    while queue and room:
        item, where = queue.popleft()
        leaves[where], parts = _leaf(item, private or (is_opened and where is path), private)
        room -= 1
        if len(where) - len(path) < _DEEPEST:
            queue.extend((part, (*where, name)) for name, part in parts[:_MOST_ITEMS])


def _leaf(value: Any, is_opened: bool, private: bool) -> tuple[object, list[tuple[object, object]]]:
    cls = type(value)
    text = _atom(value)
    if text is not None:
        return text, []
    name = type_name(cls)
    for base in _SEQUENCES:
        if issubclass(cls, base):
            items = list(base.__iter__(value))
            return (name, len(items)), list(enumerate(items[:_MOST_ITEMS]))
    for base in _SETS:
        if issubclass(cls, base):
            return (name, tuple(sorted(map(brief, base.__iter__(value))))), []
    if issubclass(cls, dict):
        # The order of the keys is no part of a mapping's value.
        entries = sorted(
            ((brief(key), item) for key, item in list(dict.items(value))), key=lambda pair: pair[0]
        )
        keys = tuple(key for key, _ in entries)
        return (name, keys), list(entries) if len(set(keys)) == len(keys) else []
    info = info_of(value)
    if info.synchronizes or issubclass(cls, BaseException) or (info.has_identity and not is_opened):
        return name, []
    fields = [(key, item) for key, item in fields_of(value) if private or not key.startswith("_")]
    return (name, tuple(key for key, _ in fields)), list(fields)


def _atom(value: Any) -> str | None:
    """The text of a value that has no parts."""
    cls = type(value)
    if value is None:
        return "None"
    if issubclass(cls, enum.Enum):
        return f"{type_name(cls)}.{vars(value).get('_name_')}"
    for base in (*_SCALARS, *_PRINTABLE):
        if issubclass(cls, base):
            if base is int and int.bit_length(value) > 4096:
                return int.__format__(value, "x")
            if base is datetime.datetime or base is datetime.time:  # a time zone may be the program's
                return str(base.isoformat(base.replace(value, tzinfo=None)))
            return without_addresses(base.__repr__(value))
    if issubclass(cls, pathlib.PurePath):
        return repr(pathlib.PurePath.__str__(value))
    if issubclass(cls, type):
        return f"<class {type_name(value)}>"
    if cls in _NAMED:
        return f"<{cls.__name__} {getattr(value, '__name__', '')}>"
    return None


def without_addresses(text: str) -> str:
    return _ADDRESS.sub("0x…", text)


def fields_of(value: object) -> list[tuple[str, object]]:
    info = info_of(value)
    found = dict(info.dictionary(value)) if info.dictionary else {}
    for base in type_mro(type(value)):
        for name, slot in type_namespace(base).items():
            if type(slot) is types.MemberDescriptorType and not name.startswith("__"):
                try:
                    found[name] = slot.__get__(value)
                except AttributeError:
                    pass
    return sorted(
        ((name, item) for name, item in found.items() if type(name) is str), key=lambda pair: pair[0]
    )


def brief(value: Any, depth: int = 0) -> str:
    """Much as `repr` would show it."""
    text, cls = _atom(value), type(value)
    if text is not None:
        return text
    for base, brackets in ((list, "[]"), (tuple, "()"), (dict, "{}"), (set, "{}")):
        if issubclass(cls, base) and depth < 3:
            items = list(base.__iter__(value))
            parts = [brief(item, depth + 1) for item in items[:8]]
            if base is dict:
                values = list(dict.values(value))
                parts = [f"{key}: {brief(item, depth + 1)}" for key, item in zip(parts, values, strict=False)]
            return brackets[0] + ", ".join([*parts, *["…"] * (len(items) > 8)]) + brackets[1]
    return f"<{type_name(cls)}>"


def identity_matters(value: object) -> bool:
    """Whether a second object like this one is anything more than an equal value computed twice."""
    cls, info = type(value), info_of(value)
    if _atom(value) is not None or info.immutable or issubclass(cls, BaseException):
        return False
    if info.container is not None and info.unchangeable:
        return not info.container.base.__len__(value)  # it was made to be filled
    if info.synchronizes:
        return True
    if not info.has_identity:
        return False
    parts = [part for _, part in fields_of(value)]
    methods = list(_public_methods(cls))
    if not parts or any(info_of(part).synchronizes for part in parts):
        return True
    # Without methods it is a mere holder, whose users change it themselves.
    return (
        any(_changes_itself(method.__code__) for method in methods) if methods else any(map(_is_empty, parts))
    )


def _is_empty(value: object) -> bool:
    kind = info_of(value).container
    return kind is not None and not kind.base.__len__(value)


def _public_methods(cls: type) -> Iterator[types.FunctionType]:
    for base in type_mro(cls):
        for name, member in type_namespace(base).items():
            function = member.fset if type(member) is property else member
            if type(function) is types.FunctionType and (name in _PROTOCOLS or not name.startswith("_")):
                yield function


@functools.cache
def _changes_itself(code: types.CodeType) -> bool:
    """By its source, since its instructions are full of probes."""
    last = max((line or 0 for _, _, line in code.co_lines()), default=0)
    text = "".join(linecache.getlines(code.co_filename)[code.co_firstlineno - 1 : last])
    return not text or _CHANGE.search(text) is not None


def own_repr(value: object) -> Callable[[Any], str] | None:
    """The `__repr__` that the value's class defines in Python, through which private state may show."""
    method = type_attribute(type(value), "__repr__")
    return method if type(method) is types.FunctionType and _atom(value) is None else None
