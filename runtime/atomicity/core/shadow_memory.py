"""Shadow memory: the runtime's record of each shared object and of the variables in it."""

from __future__ import annotations

import enum
import gc
import sys
import weakref
from collections.abc import Hashable
from typing import Any

from atomicity.core.containers import Kind, type_attribute, type_name
from atomicity.core.tasks import Context, Exclusive, Task, current
from atomicity.core.type_info import SCALARS, forget_types, info_of
from atomicity_model import variables as records
from atomicity_model.sites import Site
from atomicity_model.tasks import Timestamp
from atomicity_model.variables import Part

# Past this many keys of one container, the detector lumps the rest together.
MOST_KEYS = 4096
_FIRST_SWEEP = 256
_MOST_ESCAPING = 8


class Variable(records.Variable):
    __slots__ = ("fast_path", "stamps", "stores", "vague", "version")

    shadow: Shadow
    summary: Variable

    def __init__(self, shadow: Shadow, key: Hashable, summary: Variable | None = None) -> None:
        super().__init__(shadow, key, summary)
        # Equal keys may have other variables than this one.
        self.vague = False
        # The (site, context) pairs that may take the fast path, each with the summary's version then.
        self.fast_path: dict[tuple[str, Context], int] = {}
        self.version = 0  # changes with `stamps`, so one comparison shows whether there is a new write
        self.stores = 0  # completed writes, where a proxy made them
        self.stamps: dict[int, Timestamp] | None = None  # by slot, the latest write


class FastEntry:
    """Lets a probe skip one site's accesses to one object in one context, without a proxy."""

    __slots__ = (
        "acquires",
        "address",
        "keys",
        "misses",
        "releases",
        "stamp",
        "summary",
        "variable",
        "version",
    )

    def __init__(self, address: int, variable: Variable, acquires: Site | None, releases: bool) -> None:
        self.address = address  # zero once the object may be gone
        self.variable = variable
        self.summary = variable.summary
        self.acquires = acquires  # the site, if the access happens after the writes that it sees
        self.releases = releases
        self.keys: set[object] | None = None  # None if any key will do
        self.misses = 0
        # Its edges are in place while the task's timestamp and the summary's version are these.
        self.stamp: Timestamp | None = None
        self.version = 0


class Shadow(records.SharedObject):
    """Outlives its object only inside records. `shadows` never maps a dead object's id to one."""

    __slots__ = (
        "confined_to", "fast_entries", "fast_path", "items", "pinned", "policy_state", "reference", "targets",
        "whole",
    )  # fmt: skip

    kind: Kind | None
    fields: dict[Any, Variable]

    def __init__(self, name: str, kind: Kind | None, creator: Task | None) -> None:
        super().__init__(name, kind, creator)
        self.items: dict[Any, Variable] = {}
        self.whole: Variable | None = None
        self.targets: dict[str, Variable] = {}  # by the site that assigns to it
        # By site: the context in which an attribute read may take the fast path.
        self.fast_path: dict[str, Context] = {}
        self.fast_entries: dict[str, dict[Context, FastEntry]] = {}
        self.pinned: object = None
        self.reference: _Reference | None = None
        self.confined_to = 0  # the thread whose thread-local storage leads here
        self.policy_state: Any = None

    def close_fast_entries(self) -> None:
        entries, self.fast_entries = self.fast_entries, {}
        for by_context in list(entries.values()):
            for entry in list(by_context.values()):
                entry.address = 0

    def field(self, name: str) -> Variable:
        return self.fields.get(name) or self.fields.setdefault(name, Variable(self, name))

    def contents(self) -> Variable:
        """The container as a whole."""
        whole = self.whole
        if whole is None:
            fresh = Variable(self, Part.WHOLE, Variable(self, Part.ANY))
            whole = self.whole = self.items.setdefault(Part.WHOLE, fresh)
        return whole

    def item(self, key: Hashable, vague: bool = False) -> Variable:
        variable = self.items.get(key)
        if variable is None:
            if len(self.items) > MOST_KEYS:
                key, vague = Part.REST, True
            elif self.items is self.fields and type(key) is str:  # an attribute, by way of `__dict__`
                watched.add(key)
            variable = Variable(self, key, self.contents().summary)
            variable.vague = vague
            variable = self.items.setdefault(key, variable)
        return variable


class _Reference(weakref.ref):  # type: ignore[type-arg]
    __slots__ = ("address",)
    address: int


# By the object's id. `Exclusive` marks an object that only its maker has touched.
shadows: dict[int, Shadow | Exclusive] = {}
UNKNOWN = Exclusive(None)
# The names of attributes that anything but an initializer assigns. No read of another name can race,
# so those are not probed. Modules add theirs as they are loaded, and `setattr` as it runs.
watched = {"__dict__"}
ANY_NAME = "*"  # among them, it stands for all
# Objects that take no weak reference are kept alive instead, or another could take over their id.
_pinned: dict[int, Shadow] = {}
_next_sweep = _FIRST_SWEEP


def shadow_of(value: object) -> Shadow:
    address = id(value)
    found = shadows.get(address, UNKNOWN)
    if isinstance(found, Shadow):
        return found
    info = info_of(value)
    shadow = Shadow(type_name(value) if info.is_class else info.name, info.container, found.task)
    if found is not UNKNOWN and shadows.get(address) is found:
        shadows.pop(address, None)
    winner = shadows.setdefault(address, shadow)
    if winner is not shadow:
        return shadow_of(value)
    try:
        reference = shadow.reference = _Reference(value, _forget)
        reference.address = address
    except TypeError:
        shadow.pinned = value
        _pinned[address] = shadow
        # Finalizers run in a sweep, and do the least harm outside the program's critical sections.
        if len(_pinned) > _next_sweep * (4 if current().holds else 1):
            sweep()
    return shadow


def object_of(shadow: Shadow) -> object:
    """None once the object has gone."""
    return shadow.reference() if shadow.reference is not None else shadow.pinned


def escape(value: object) -> None:
    """`value` is being stored where other tasks can reach it, perhaps before its `__init__` is over."""
    reached = [value]
    for item in reached:
        info = info_of(item)
        if not (info.immutable or info.unchangeable or info.synchronizes or info.container):
            shadow_of(item)
        if len(reached) < _MOST_ESCAPING and not (info.is_class or info.is_module or callable(item)):
            reached += gc.get_referents(item)[:_MOST_ESCAPING]


def _forget(reference: _Reference, table: dict[int, Shadow | Exclusive] = shadows) -> None:
    shadow = table.pop(reference.address, None)
    if type(shadow) is Shadow and shadow.fast_entries:
        shadow.close_fast_entries()


def namespace_shadow(namespace: dict[str, Any]) -> Shadow:
    """The shadow of a module's globals, whose keys and attributes are the same variables."""
    shadow = shadow_of(namespace)
    if shadow.fields is not shadow.items:
        name = dict.get(namespace, "__name__")
        shadow.type_name = name.rpartition(".")[2] if type(name) is str else "module"
        shadow.fields = shadow.items
    return shadow


def sweep() -> None:
    """Let go of the pinned objects that the program has dropped."""
    global _next_sweep
    for address, shadow in list(_pinned.items()):
        if sys.getrefcount(shadow.pinned) <= 2:
            unpin(address)
    _next_sweep = max(_FIRST_SWEEP, 2 * len(_pinned))


def sweep_if_cheap() -> None:
    if 0 < len(_pinned) <= _FIRST_SWEEP:
        sweep()


def unpin_all() -> None:
    """Let go of every pinned object, at the price of forgetting its accesses."""
    for address in list(_pinned):
        unpin(address)


def unpin(address: int) -> None:
    shadow = _pinned.pop(address, None)
    if shadow is not None:
        shadows.pop(address, None)
        shadow.close_fast_entries()
        shadow.pinned = None


def forget_everything() -> None:
    for shadow in list(shadows.values()):
        if isinstance(shadow, Shadow):
            shadow.reference = None
            shadow.close_fast_entries()
    unpin_all()
    shadows.clear()
    forget_types()


_IDENTITY_HASHES = (object.__hash__, enum.Enum.__hash__, type.__hash__)
_LONGEST_KEY = 16


def key_of(key: Any, depth: int = 0) -> tuple[Hashable, bool]:
    """A substitute for a container's key that never runs the program's `__hash__` or `__eq__`.

    The second result says that it is vague: an equal key might get another substitute.
    """
    cls = type(key)
    if id(cls) in SCALARS:
        return key, False
    hashing = type_attribute(cls, "__hash__")
    if hashing is tuple.__hash__ and depth < 4 and tuple.__len__(key) <= _LONGEST_KEY:
        parts = [key_of(part, depth + 1) for part in tuple.__iter__(key)]
        return tuple(part for part, _ in parts), any(vague for _, vague in parts)
    if issubclass(cls, str):
        return str.__str__(key), hashing is not str.__hash__
    if issubclass(cls, int):
        return int.__index__(key), hashing is not int.__hash__
    if not info_of(key).takes_references:
        # Pinning a mere key would delay its finalizer, and its id alone may be reused.
        return Part.REST, True
    return shadow_of(key), not any(hashing is identity for identity in _IDENTITY_HASHES)
