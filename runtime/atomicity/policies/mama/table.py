"""Which lock guards a variable, and which locks an annotation names."""

from __future__ import annotations

import types
from collections.abc import Hashable, Iterator
from typing import Any

from atomicity.core import real
from atomicity.core.containers import type_mro, type_namespace
from atomicity.core.shadow_memory import Shadow, Variable, key_of, namespace_shadow, shadow_of
from atomicity.core.type_info import MISSING, SCALARS, Storage, defining_class, info_of, peek
from atomicity.policies.mama.locks import WRITE, WRITES_ITEMS, Lock
from atomicity.probes.attributes import field_of, value_of_name
from atomicity_model.mama import Scope


class Table:
    def __init__(self, chunks: int) -> None:
        self._chunks = chunks
        self._creating = real.allocate_rlock()

    def lock(self, variable: Variable, key: Hashable = MISSING) -> Lock:
        """Items are found by `key`, since the detector may give many of them one variable."""
        locks = self._locks_of(variable.shadow)
        scope: Scope = "item" if key is not MISSING else "container" if variable.is_item else "variable"
        name = (scope, variable.key if key is MISSING else key)
        return locks.get(name) or locks.setdefault(name, Lock(variable, scope))

    def item_lock(self, variable: Variable, key: Hashable) -> Lock:
        shadow = variable.shadow
        if self._chunks and type(key) is int and shadow.kind is not None and shadow.kind.is_sequence:
            # The length is stable: the caller holds an intention, which excludes any change to it.
            container = shadow.pinned if shadow.reference is None else shadow.reference()
            length = 0 if container is None else shadow.kind.base.__len__(container)
            if length > self._chunks:
                key = ("chunk", key * self._chunks // length)
        return self.lock(variable, key)

    def _locks_of(self, shadow: Shadow) -> dict[object, Lock]:
        if shadow.policy_state is None:
            empty: dict[object, Lock] = {}
            with self._creating:
                if shadow.policy_state is None:
                    shadow.policy_state = empty
        locks: dict[object, Lock] = shadow.policy_state
        return locks

    def to_release(self, owner: Any, key: Any, is_item: bool) -> Iterator[Lock]:
        """An attribute or a name stands for the container in it too, and a bare object for all of it."""
        if is_item:
            yield from (lock for lock, mode in self._item(owner, key) if mode == WRITE)
            return
        for variable, holder, name in _variables(owner, key):
            yield self.lock(variable)
            yield from self._contents(_value(holder, name))
        if key is MISSING:
            yield from self._contents(owner)

    def to_acquire(self, owner: Any, key: Any, is_item: bool) -> Iterator[tuple[Lock, int]]:
        """Lazily, so that a variable's value is looked at only once its lock is held."""
        if is_item:
            yield from self._item(owner, key)
            return
        for variable, holder, name in _variables(owner, key):
            yield self.lock(variable), WRITE
            yield from self._whole(_value(holder, name))
        if key is MISSING:
            yield from self._whole(owner)

    def _contents(self, value: object) -> tuple[Lock, ...]:
        return tuple(self._locks_of(shadow_of(value)).values()) if info_of(value).container else ()

    def _whole(self, value: object) -> Iterator[tuple[Lock, int]]:
        if info_of(value).container is not None:
            yield self.lock(shadow_of(value).contents()), WRITE

    def _item(self, container: Any, key: Any) -> Iterator[tuple[Lock, int]]:
        kind = info_of(container).container
        if kind is None:
            return
        plain_key, vague = key_of(key)
        if vague or (kind.is_sequence and (type(key) is not int or key < 0)):
            yield from self._whole(container)
            return
        variable = shadow_of(container).item(plain_key)
        if not variable.is_item:
            yield self.lock(variable), WRITE
            return
        yield self.lock(variable.shadow.contents()), WRITES_ITEMS
        yield self.item_lock(variable, plain_key), WRITE


def _variables(owner: Any, key: Any) -> Iterator[tuple[Variable, Any, str]]:
    if id(type(owner)) in SCALARS:
        return
    if key is not MISSING and type(owner) is dict:
        yield namespace_shadow(owner).field(key), owner, key
        return
    info = info_of(owner)
    for name in _attribute_names(owner) if key is MISSING else (key,):
        yield field_of(owner, name), owner, name
        inherited = info.is_class or info.storage_of(name) is Storage.INSTANCE_OR_CLASS
        holder = defining_class(owner if info.is_class else info.cls, name) if inherited else None
        if holder is not None and holder is not owner and (info.is_class or peek(owner, name) is MISSING):
            yield field_of(holder, name), holder, name


def _attribute_names(owner: object) -> list[str]:
    info = info_of(owner)
    slots = (
        name
        for base in type_mro(info.cls)
        for name, value in type_namespace(base).items()
        if type(value) is types.MemberDescriptorType
    )
    names = (*(info.dictionary(owner) if info.dictionary else ()), *slots)
    return [name for name in names if type(name) is str and not name.endswith("__")]


def _value(holder: Any, name: str) -> object:
    if type(holder) is dict or type(holder) is types.CellType:
        return value_of_name(holder, name, None)
    return peek(holder, name)
