"""Shared variables, the objects that hold them, and the recorded accesses to them.

The runtime's shadow memory extends `SharedObject` and `Variable` with its live state.
"""

from __future__ import annotations

import enum
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

from atomicity_model.effects import BUILT_IN, SEQUENCE, Operation
from atomicity_model.sites import Site, Stack
from atomicity_model.tasks import Hold, Lock, Task


class Part(enum.Enum):
    """The keys of the variables that are no single item."""

    WHOLE = "whole"  # operations that name no key
    ANY = "any"  # the container's summary
    REST = "rest"  # items whose keys are not told apart


class ContainerKind:
    """The built-in container from which an object's type derives."""

    __slots__ = ("base", "is_sequence")

    def __init__(self, base: type) -> None:
        self.base: Any = base
        self.is_sequence = BUILT_IN[base] is SEQUENCE


class SharedObject:
    """What is known of one of the program's objects. It never keeps that object alive."""

    __slots__ = (
        "accumulated", "changed", "creator", "fields", "kind", "label", "publication", "type_name",
        "__weakref__",
    )  # fmt: skip

    def __init__(self, name: str, kind: ContainerKind | None = None, creator: Task | None = None) -> None:
        self.type_name = name
        self.kind = kind
        self.creator = creator
        self.label = ""  # the variable in which the object was first seen
        self.fields: Mapping[Any, Variable] = {}
        self.publication: Access | None = None  # its creator's store of it into a shared variable
        # The sequence numbers of the last recorded write to it, and of the last that built on its state.
        self.changed = self.accumulated = 0


class Variable:
    """An attribute, a global, a closure cell, one key of a container, or a container as a whole."""

    __slots__ = ("history", "key", "shadow", "summary")

    def __init__(self, shadow: SharedObject, key: Hashable, summary: Variable | None = None) -> None:
        self.shadow = shadow
        self.key = key
        # Every access to a part of a container also counts as one to its summary variable.
        self.summary = summary or self
        self.history: History | None = None

    @property
    def is_item(self) -> bool:
        """Whether it is part of a container's contents, as opposed to an attribute or a name."""
        return self.summary is not self or self.key is Part.ANY

    @property
    def name(self) -> str:
        if self.is_item:
            return self.shadow.label or f"{self.shadow.type_name} object"
        return f"{self.shadow.type_name}.{self.key}"


def variable_name(variable: Variable, site: Site) -> str:
    """The name that the static pass gives it too: by the class whose method holds the access."""
    if site.owner and not variable.is_item:
        return f"{site.owner}.{variable.key}"
    return variable.name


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
    shadow: SharedObject | None = None
    address: int = 0
    # It is the thread that saw it, or that thread's identifier.
    is_own_thread: bool = False
    is_time: bool = False  # it looks like a recent reading of a clock
    # Of a mutable value that is stored: its type, whether the task has just made it, and whether it has a
    # part that the program may change later.
    type_name: str = ""
    is_new: bool = False
    has_state: bool = False

    @property
    def is_missing(self) -> bool:
        return self.sort is Sort.MISSING

    @property
    def is_none(self) -> bool:
        return self.sort is Sort.SCALAR and self.scalar is None

    @property
    def is_mutable(self) -> bool:
        return self.sort in (Sort.SYNCHRONIZER, Sort.CONTAINER, Sort.RECORD, Sort.OBJECT)

    def is_same_as(self, other: Value) -> bool:
        """Whether the two are known to be equal scalars, or one object."""
        if self.sort is not other.sort or self.sort is Sort.UNSEEN:
            return False
        return (type(self.scalar), self.scalar, self.address) == (
            type(other.scalar),
            other.scalar,
            other.address,
        )

    def differs_from(self, other: Value) -> bool:
        """Whether the two are known to be different values."""
        if Sort.UNSEEN in (self.sort, other.sort):
            return False
        if self.sort is other.sort is Sort.SCALAR:
            return self.scalar != other.scalar
        if self.sort is other.sort is Sort.IMMUTABLE:  # only members of enumerations are told apart
            return None not in (self.scalar, other.scalar) and self.scalar != other.scalar
        return self.sort is not other.sort or self.address != other.address


UNSEEN = Value(Sort.UNSEEN)
ABSENT = Value(Sort.MISSING)


class Access:
    """One recorded access. `old` is what the variable held before it, and `new` what it stores or seeks.

    It has no initializer, since the detector fills it in piece by piece.
    """

    __slots__ = (
        "earlier", "epoch", "exact", "holds", "kept", "lockset", "log", "log_index", "new", "old",
        "operation", "resizes", "saw_another", "sequence", "site", "skipped", "slot", "stack", "task",
        "variable",
    )  # fmt: skip

    task: Task
    site: Site
    variable: Variable
    operation: Operation
    stack: Stack
    exact: bool  # false when `stack` is that of another access at the same site
    skipped: bool  # repeats of it may have taken the fast path
    holds: tuple[Hold, ...]
    lockset: frozenset[Lock]
    slot: int
    epoch: int
    sequence: int
    old: Value
    new: Value
    resizes: bool
    saw_another: bool  # it may have read what another task wrote
    # The same task's latest accesses to this variable or container, oldest first.
    earlier: tuple[Access, ...]
    kept: bool  # it is part of a conflict
    log: list[Access]
    log_index: int  # where it stands in `log`, or -1

    def __repr__(self) -> str:
        return f"<{self.operation.name} of {self.variable.name} at line {self.site.line} by {self.task.name}>"


class History:
    """A variable's latest reads and writes, one of each distinct kind."""

    __slots__ = ("last_write", "reads", "writes")

    def __init__(self) -> None:
        self.reads: dict[object, Access] = {}
        self.writes: dict[object, Access] = {}
        self.last_write: Access | None = None


class Conflict(NamedTuple):
    """`access` came after `remote`, another task's, in this run, and one of them writes."""

    access: Access
    remote: Access
    # The program forced `remote` in between an earlier read by the task of `access` and `access`.
    ordered: bool
    # If only reads of what other tasks wrote order the two: from where on they are in the log of `access`.
    by_reads: int | None = None


class BrokenIteration(NamedTuple):
    """The interpreter itself noticed that a container changed under this loop."""

    site: Site
