"""Which values code written in C may be given while a task speculates."""

from __future__ import annotations

import datetime
import enum
import fractions
import re
import sys
import types
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Iterable
from typing import Any

from atomicity.core.containers import VIEWS, type_attribute, type_mro, type_name, type_namespace, viewed
from atomicity.core.type_info import SCALARS
from atomicity.policies.janus.attempt import Attempt


def addresses(*values: object) -> frozenset[int]:
    """Types are looked up by address, since a metaclass may define `__hash__`."""
    return frozenset(map(id, values))


MAPPINGS = addresses(dict, OrderedDict, defaultdict, Counter)
SEQUENCES = addresses(list, deque)
# Exact types: a subclass may override anything.
CONTAINERS = MAPPINGS | SEQUENCES | addresses(set)
_ORDERED: OrderedDict[Any, Any] = OrderedDict()
# By a dictionary view's type, the method that gives it.
VIEW_NAMES = {
    id(type(getattr(mapping, name)())): name
    for mapping in (dict(_ORDERED), _ORDERED)
    for name in ("keys", "values", "items")
}
# They never change, and hold nothing of the program's.
FROZEN = SCALARS | addresses(
    range, types.EllipsisType, types.NotImplementedType, re.Pattern, re.Match, re.RegexFlag,
    fractions.Fraction, datetime.date, datetime.datetime, datetime.time, datetime.timedelta,
    datetime.timezone,
)  # fmt: skip
# What a t-string makes. They never change, and give the program's values back without looking at them.
TEMPLATES: frozenset[int] = frozenset()
if sys.version_info >= (3, 14):
    from string import templatelib

    TEMPLATES = addresses(templatelib.Template, templatelib.Interpolation)
_PLAIN_HASHES = addresses(object.__hash__, enum.Enum.__hash__, int.__hash__, str.__hash__)
_PLAIN_EQUALITIES = addresses(object.__eq__, int.__eq__, str.__eq__)
_PLAIN_INEQUALITIES = addresses(object.__ne__, int.__ne__, str.__ne__)
_DEEPEST, _DEEPEST_KEY = 8, 4


def a_value(value: object) -> str:
    name: str = type_name(type(value))
    return f"an object of type {name}"


def _is_special(name: str) -> bool:
    """From 3.14 on a class with annotations has an annotate function, which no operation calls."""
    return name.startswith("__") and not name.startswith("__annotate")


def is_tuple(cls: type) -> bool:
    """`tuple`, or a named tuple that overrides no special method."""
    if cls is tuple:
        return True
    if type_mro(cls)[1:] != (tuple, object) or "_fields" not in type_namespace(cls):
        return False
    special = (value for name, value in type_namespace(cls).items() if _is_special(name))
    functions = (value for value in special if type(value) is types.FunctionType)
    return all(function.__globals__.get("__name__") == "collections" for function in functions)


def are_scalars(values: Iterable[Any]) -> bool:
    return SCALARS.issuperset(map(id, map(type, values)))


def is_key(value: Any, depth: int = 0) -> bool:
    """Whether hashing it and testing it for equality run none of the program's code."""
    cls = type(value)
    if id(cls) in FROZEN:
        return True
    if cls is frozenset or is_tuple(cls):
        return depth < _DEEPEST_KEY and all(is_key(part, depth + 1) for part in value)
    return (
        id(type_attribute(cls, "__hash__")) in _PLAIN_HASHES
        and id(type_attribute(cls, "__eq__")) in _PLAIN_EQUALITIES
        and id(type_attribute(cls, "__ne__")) in _PLAIN_INEQUALITIES
    )


def are_keys(values: Any) -> bool:
    return are_scalars(values) or all(map(is_key, values))


def is_plain(attempt: Attempt, value: Any, depth: int = 0) -> bool:
    """Whether all of it can be read without pair shared state or the program's code."""
    cls = type(value)
    if id(cls) in FROZEN:
        return True
    if depth > _DEEPEST or attempt.wants_irrevocability:
        return False
    if cls is slice:
        value = value.start, value.stop, value.step
    elif cls is memoryview:
        return type(value.obj) is bytes
    elif issubclass(cls, VIEWS):
        return is_plain(attempt, viewed(value), depth + 1)
    elif cls is bytearray:
        return attempt.owns(value)
    elif not (cls is frozenset or is_tuple(cls) or (id(cls) in CONTAINERS and attempt.owns(value))):
        return False
    return has_plain_items(attempt, value, depth)


def has_plain_items(attempt: Attempt, container: Any, depth: int = 0) -> bool:
    attempt.inspect(len(container))
    parts = (container, container.values()) if id(type(container)) in MAPPINGS else (container,)
    return all(
        are_scalars(part) or all(is_plain(attempt, item, depth + 1) for item in part) for part in parts
    )


def is_comparable(attempt: Attempt, value: Any) -> bool:
    return is_key(value) or is_plain(attempt, value)


def special_method(value: object, name: str) -> Any:
    """The special method of that name, bound, if it is written in Python."""
    found = type_attribute(type(value), name)
    return types.MethodType(found, value) if type(found) is types.FunctionType else None
