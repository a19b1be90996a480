"""What the runtime knows about users' types, learned without running any of their code."""

from __future__ import annotations

import _thread
import datetime
import decimal
import enum
import fractions
import functools
import pathlib
import re
import types
from typing import Any

from atomicity.core.containers import (
    VIEWS,
    Kind,
    kind_of_type,
    type_attribute,
    type_mro,
    type_name,
    type_namespace,
)
from atomicity_model.effects import ARRAYS

MISSING: Any = object()
# Values that hold nothing else and whose `==` and `hash` are the interpreter's.
_SCALARS = (int, float, bool, str, bytes, complex, type(None))
SCALARS = frozenset(map(id, _SCALARS))
_IMMUTABLE = (
    *_SCALARS, tuple, frozenset, range, type, enum.Enum, re.Pattern, decimal.Decimal, fractions.Fraction,
    datetime.date, datetime.time, datetime.timedelta, datetime.tzinfo, pathlib.PurePath, types.ModuleType,
    types.FunctionType, types.BuiltinFunctionType, types.MethodType,
)  # fmt: skip
_SYNCHRONIZING_MODULES = ("threading", "queue", "_queue", "_thread", "concurrent.futures", "atomicity.")
_ATTRIBUTE_HOOKS = ("__setattr__", "__delattr__", "__getattribute__")
_type_flags = type.__dict__["__flags__"].__get__
_weak_reference_offset = type.__dict__["__weakrefoffset__"].__get__
_MOST_FIELDS = 32
_HEAP_TYPE = 1 << 9
_IMMUTABLE_TYPE = 1 << 8


class Storage(enum.Enum):
    """Where the value of `instance.name` lives."""

    NOWHERE = enum.auto()  # a method or a property: its own accesses are what counts
    INSTANCE = enum.auto()
    SLOT = enum.auto()
    INSTANCE_OR_CLASS = enum.auto()


class TypeInfo:
    __slots__ = (
        "cls", "container", "dictionary", "has_identity", "immutable", "inert", "is_array", "is_class",
        "is_local", "is_module", "is_view", "name", "sets_plainly", "storage", "synchronizes",
        "takes_references", "unchangeable",
    )  # fmt: skip

    def __init__(self, cls: type) -> None:
        self.cls = cls
        self.name: str = type_name(cls)
        self.container: Kind | None = kind_of_type(cls)
        self.immutable = any(base in _IMMUTABLE_BY_ID for base in map(id, type_mro(cls)))
        self.is_array = (_module_of(cls), self.name) in ARRAYS
        self.is_class = issubclass(cls, type)
        self.is_module = issubclass(cls, types.ModuleType)
        self.is_view = issubclass(cls, VIEWS)
        self.is_local = issubclass(cls, _thread._local)
        self.synchronizes = any(_module_of(base).startswith(_SYNCHRONIZING_MODULES) for base in type_mro(cls))
        self.has_identity = type_attribute(cls, "__eq__") is object.__eq__
        self.sets_plainly = all(
            type(type_attribute(cls, hook)) is types.WrapperDescriptorType for hook in _ATTRIBUTE_HOOKS
        )
        self.dictionary = _dictionary_getter(cls)
        self.takes_references = bool(_weak_reference_offset(cls))
        flags = _type_flags(cls)
        fixed_type = not flags & _HEAP_TYPE or bool(flags & _IMMUTABLE_TYPE)
        # No attribute of its instances is a variable.
        self.unchangeable = fixed_type and self.dictionary is None and not self.is_local
        self.storage: dict[str, Storage] = {}
        # Sites that name no variable when they meet this type.
        self.inert: set[str] = set()

    def storage_of(self, name: str) -> Storage:
        storage = self.storage.get(name)
        if storage is None:
            storage = self.storage[name] = self._classify(name)
        return storage

    def _classify(self, name: str) -> Storage:
        found = type_attribute(self.cls, name, MISSING)
        if self.unchangeable:
            return Storage.NOWHERE
        if found is MISSING:
            return Storage.INSTANCE
        if type(found) is types.MemberDescriptorType:
            return Storage.SLOT
        getter = type_attribute(type(found), "__get__")
        if getter is None:
            return Storage.INSTANCE_OR_CLASS
        # A cached property: the instance's own value hides it.
        is_lazy = type(getter) is types.FunctionType and type_attribute(type(found), "__set__") is None
        return Storage.INSTANCE if is_lazy else Storage.NOWHERE


_IMMUTABLE_BY_ID = frozenset(map(id, _IMMUTABLE))


def _module_of(cls: type) -> str:
    module = type_namespace(cls).get("__module__")
    if module is None and not _type_flags(cls) & _HEAP_TYPE:
        module = cls.__module__
    return module if type(module) is str else ""


def _dictionary_getter(cls: type) -> Any:
    for base in type_mro(cls):
        descriptor = type_namespace(base).get("__dict__")
        if type(descriptor) in (types.GetSetDescriptorType, types.MemberDescriptorType):
            return functools.partial(_get_dictionary, descriptor)
    return None


def _get_dictionary(descriptor: Any, owner: object) -> Any:
    try:
        found = descriptor.__get__(owner)
    except Exception:  # a proxy written in C forwards it, perhaps to nothing
        return {}
    return found if type(found) is types.MappingProxyType or issubclass(type(found), dict) else {}


# By the type's id, since a metaclass may define `__hash__`. Each entry keeps its type alive, so the
# table is emptied along with the shadows.
known_types: dict[int, TypeInfo] = {}


def info_of(value: object) -> TypeInfo:
    info = known_types.get(id(type(value)))
    if info is None:
        info = known_types[id(type(value))] = TypeInfo(type(value))
    return info


def forget_types() -> None:
    """All but the interpreter's own, which never change or die."""
    for address, info in list(known_types.items()):
        if _type_flags(info.cls) & _HEAP_TYPE:
            known_types.pop(address, None)


def first_fields(value: object) -> list[Any]:
    """The values of an object's first few attributes, among which a lock of its own would be."""
    dictionary = info_of(value).dictionary
    return list(dictionary(value).values())[:_MOST_FIELDS] if dictionary else []


def defining_class(cls: type, name: str) -> type | None:
    for base in type_mro(cls):
        if name in type_namespace(base):
            return base
    return None


def peek(owner: object, name: str) -> Any:
    """The value stored in an object under an attribute's name, or MISSING."""
    info = info_of(owner)
    if info.is_class:
        return type_attribute(owner, name, MISSING)  # type: ignore[arg-type]
    if info.storage_of(name) is Storage.SLOT:
        try:
            return type_attribute(info.cls, name).__get__(owner)
        except AttributeError:
            return MISSING
    if info.dictionary is None:
        return MISSING
    return dict.get(info.dictionary(owner), name, MISSING)
