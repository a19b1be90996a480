"""What the detector records of a value: enough to judge a race, and never the object itself."""

from __future__ import annotations

import enum
import threading
import types
from typing import Any

from atomicity.core import real
from atomicity.core.containers import type_mro, type_namespace
from atomicity.core.shadow_memory import Shadow, Variable, shadow_of, shadows, watched
from atomicity.core.tasks import current
from atomicity.core.type_info import MISSING, SCALARS, first_fields, info_of, peek
from atomicity_model.variables import ABSENT, UNSEEN, Part, Sort, Value

_LONGEST_TEXT = 200
_MOST_FIELDS = 32
_DAY, _LONGEST_TEST = 86_400, 600
# Not `current_thread`, which would register a thread that it does not know.
_threads: dict[int, threading.Thread] = vars(threading)["_active"]


# Passed for a value that the probe could not see.
NOT_SEEN = object()


def describe(value: object, *, follow: bool = False) -> Value:
    """With `follow`, a mutable value gets a shadow, which shows later whether it was changed."""
    if value is MISSING:
        return ABSENT
    if value is NOT_SEEN:
        return UNSEEN
    cls = type(value)
    if id(cls) in SCALARS:
        if (cls is str or cls is bytes) and len(value) > _LONGEST_TEXT:  # type: ignore[arg-type]
            value = hash(value)
        elif type(value) is float:
            return Value(Sort.SCALAR, value, is_time=_is_time(value))
        return Value(Sort.SCALAR, value, is_own_thread=cls is int and value == real.get_ident())
    info = info_of(value)
    if info.immutable:
        return Value(Sort.IMMUTABLE, id(value) if issubclass(cls, enum.Enum) else None, address=id(value))
    known = shadows.get(id(value))
    sort = Sort.CONTAINER if info.container else Sort.OBJECT if info.has_identity else Sort.RECORD
    if not follow and not info.synchronizes:
        return Value(sort, shadow=known if isinstance(known, Shadow) else None, address=id(value))
    if isinstance(known, Shadow):
        is_new = known.publication is None and known.creator is current()
    else:
        is_new = known is not None and known.task is current()
    if info.synchronizes or _owns_synchronizer(value):
        is_own = value is _threads.get(real.get_ident())
        shadow = shadow_of(value) if not info.synchronizes and info.takes_references else None
        return Value(Sort.SYNCHRONIZER, None, shadow, id(value), is_own, False, info.name, is_new, True)
    # Only a container is worth pinning; anything else that takes no weak reference goes unfollowed.
    shadow = shadow_of(value) if info.container or info.takes_references else None
    return Value(sort, None, shadow, id(value), False, False, info.name, is_new, _has_state(value))


def _has_state(value: object) -> bool:
    """Whether it is or has an empty container, or has an attribute that some code assigns."""
    info = info_of(value)
    if info.container is not None:
        return not info.container.base.__len__(value)
    if info.dictionary is None:
        slots = (name for base in type_mro(info.cls) for name in type_namespace(base).get("__slots__", ()))
        return info.unchangeable or any(type(name) is str and name in watched for name in slots)
    fields = list(info.dictionary(value).items())[:_MOST_FIELDS]
    return any(
        (type(name) is str and name in watched)
        or (info_of(field).container is not None and _has_state(field))
        for name, field in fields
    )


def _is_time(seconds: float) -> bool:
    now = real.monotonic()
    return abs(seconds - real.wall_clock()) < _DAY or max(now - _LONGEST_TEST, now / 2) < seconds <= now


def _owns_synchronizer(value: object) -> bool:
    return any(info_of(field).synchronizes for field in first_fields(value))


def holds_scalar(variable: Variable, owner: Any, key: Any) -> bool:
    held = old_value(variable, owner, key)
    return held is MISSING or id(type(held)) in SCALARS


def old_value(variable: Variable, owner: Any, key: Any) -> object:
    if type(owner) is types.CellType:
        try:
            return owner.cell_contents
        except ValueError:
            return MISSING
    kind = info_of(owner).container
    if kind is None or not variable.is_item:
        # An attribute and the key of a `__dict__` can be one variable.
        return dict.get(owner, key, MISSING) if type(owner) is dict else peek(owner, key)
    if variable.vague or isinstance(variable.key, Part):
        return NOT_SEEN
    if kind.is_sequence:
        try:
            return kind.base.__getitem__(owner, key)
        except IndexError:
            return MISSING
    if kind.base is set:
        return True if set.__contains__(owner, key) else MISSING
    return dict.get(owner, key, MISSING)
