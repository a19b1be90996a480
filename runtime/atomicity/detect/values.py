"""What the detector records of a value: enough to judge a race, and never the object itself."""

from __future__ import annotations

import threading
import types
from typing import Any

from atomicity.core import real
from atomicity.core.shadow_memory import Shadow, Variable, shadow_of, shadows
from atomicity.core.type_info import MISSING, SCALARS, first_fields, info_of, peek
from atomicity_model.variables import ABSENT, UNSEEN, Part, Sort, Value

_LONGEST_TEXT = 200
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
        return Value(Sort.IMMUTABLE, address=id(value))
    if info.synchronizes or (follow and _owns_synchronizer(value)):
        return Value(Sort.SYNCHRONIZER, None, None, id(value), value is _threads.get(real.get_ident()))
    sort = Sort.CONTAINER if info.container else Sort.OBJECT if info.has_identity else Sort.RECORD
    # Only a container is worth pinning; anything else that takes no weak reference goes unfollowed.
    if follow and (info.container or info.takes_references):
        return Value(sort, shadow=shadow_of(value), address=id(value))
    known = shadows.get(id(value))
    return Value(sort, shadow=known if isinstance(known, Shadow) else None, address=id(value))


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
