"""What the observer remembers of a value: enough to judge a race, and never the object itself."""

from __future__ import annotations

import enum
import threading
from typing import NamedTuple

from atomicity import _real
from atomicity._memory import Shadow, shadow_of, shadows
from atomicity._types import MISSING, SCALARS, first_fields, info_of

_LONGEST_TEXT = 200
# Not `current_thread`, which would register a thread that it does not know.
_threads: dict[int, threading.Thread] = vars(threading)["_active"]


class Sort(enum.Enum):
    UNSEEN = enum.auto()
    MISSING = enum.auto()
    SCALAR = enum.auto()
    IMMUTABLE = enum.auto()
    SYNCHRONIZER = enum.auto()  # a lock, a queue, a thread and the like, or an object that has one
    CONTAINER = enum.auto()
    RECORD = enum.auto()  # mutable, and compared by value
    OBJECT = enum.auto()  # mutable, and compared by identity


class Value(NamedTuple):
    sort: Sort
    scalar: object = None
    shadow: Shadow | None = None
    address: int = 0
    # It is the thread that saw it, or that thread's identifier.
    is_own_thread: bool = False

    @property
    def is_missing(self) -> bool:
        return self.sort is Sort.MISSING

    @property
    def is_none(self) -> bool:
        return self.sort is Sort.SCALAR and self.scalar is None

    @property
    def is_mutable(self) -> bool:
        return self.sort in (Sort.SYNCHRONIZER, Sort.CONTAINER, Sort.RECORD, Sort.OBJECT)

    def differs_from(self, other: Value) -> bool:
        """Whether the two are known to be different values."""
        if Sort.UNSEEN in (self.sort, other.sort):
            return False
        if self.sort is other.sort is Sort.SCALAR:
            return self.scalar != other.scalar
        if self.sort is other.sort is Sort.IMMUTABLE:
            return False
        return self.sort is not other.sort or self.address != other.address


UNSEEN = Value(Sort.UNSEEN)
ABSENT = Value(Sort.MISSING)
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
        return Value(Sort.SCALAR, value, is_own_thread=cls is int and value == _real.get_ident())
    info = info_of(value)
    if info.immutable:
        return Value(Sort.IMMUTABLE, address=id(value))
    if info.synchronizes or (follow and _owns_synchronizer(value)):
        return Value(Sort.SYNCHRONIZER, None, None, id(value), value is _threads.get(_real.get_ident()))
    sort = Sort.CONTAINER if info.container else Sort.OBJECT if info.has_identity else Sort.RECORD
    # Only a container is worth pinning; anything else that takes no weak reference goes unfollowed.
    if follow and (info.container or info.takes_references):
        return Value(sort, shadow=shadow_of(value), address=id(value))
    known = shadows.get(id(value))
    return Value(sort, shadow=known if isinstance(known, Shadow) else None, address=id(value))


def _owns_synchronizer(value: object) -> bool:
    return any(info_of(field).synchronizes for field in first_fields(value))
