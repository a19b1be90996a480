"""Python's attribute protocol, over views. Whatever it does not spell out is `CannotSpeculate`."""

from __future__ import annotations

import collections
import enum
import types
from typing import Any, NamedTuple

from atomicity.core import real
from atomicity.core.containers import type_attribute, type_mro, type_name, type_namespace
from atomicity.core.stacks import PROBES, site_of
from atomicity.core.type_info import info_of
from atomicity.policies.janus.attempt import Attempt, CannotSpeculate
from atomicity.policies.janus.declared import descriptions
from atomicity.policies.janus.operations import ABSENT, is_number
from atomicity.policies.janus.speculation import harmless, locations
from atomicity.policies.janus.speculation.locations import Location
from atomicity.policies.janus.speculation.values import (
    CONTAINERS,
    FROZEN,
    TEMPLATES,
    addresses,
    special_method,
)
from atomicity.policies.janus.views import ClassView, DictView, SlotsView, View

# Types whose attribute hooks are the generic ones.
_GENERIC = (
    object, dict, list, set, frozenset, tuple, int, float, str, bytes, collections.deque,
    collections.defaultdict, BaseException, types.SimpleNamespace, types.FunctionType,
    types.GeneratorType,
)  # fmt: skip
_GETTERS = addresses(*(cls.__getattribute__ for cls in (*_GENERIC, types.ModuleType)))
_SETTERS = addresses(*(cls.__setattr__ for cls in (*_GENERIC, types.ModuleType)))
_DELETERS = addresses(*(cls.__delattr__ for cls in (*_GENERIC, types.ModuleType)))
_Named = collections.namedtuple("_Named", "field")
# Binding one of these runs none of the program's code and reads nothing that changes.
_BINDING = addresses(
    types.FunctionType, staticmethod, types.MethodDescriptorType, types.ClassMethodDescriptorType,
    types.WrapperDescriptorType, type(vars(_Named)["field"]),
)  # fmt: skip
_NAMES = frozenset({"__name__", "__qualname__", "__module__", "__class__"})
_IMMUTABLE_TYPE = 1 << 8
_flags = vars(type)["__flags__"].__get__


class _Found(NamedTuple):
    holder: type | None
    value: Any


def _unsupported(owner: object, name: str) -> CannotSpeculate:
    return CannotSpeculate(f"{type_name(owner if info_of(owner).is_class else type(owner))}.{name}")


def _is_descriptor(value: object, hook: str = "__get__") -> bool:
    return id(type(value)) not in FROZEN and type_attribute(type(value), hook) is not None


def _class_view(attempt: Attempt, cls: type, name: str) -> View:
    view = attempt.view(ClassView, cls)
    if name not in view.names:
        view.names[name] = f"{type_name(cls)}.{name}"
    return view


def _find(attempt: Attempt, cls: type, name: str) -> _Found:
    """Along the MRO. A speculative write only replaces data by data, so the holder is worked out once."""
    found: _Found | None = attempt.found.get((id(cls), name))
    if found is None:
        found = _Found(None, ABSENT)
        for base in type_mro(cls):
            value = type_namespace(base).get(name, ABSENT)
            if not _flags(base) & _IMMUTABLE_TYPE and (value is ABSENT or _is_descriptor(value)):
                value = attempt.perform(_class_view(attempt, base, name), "get", name).result
            if value is not ABSENT:
                found = _Found(base, value)
                break
        attempt.found[id(cls), name] = found
    return found


def _variable(attempt: Attempt, location: Location, kind: type[View], store: Any, key: Any) -> View:
    owner, name = location.owner, location.key
    attempt.engine.before_access(attempt, owner, name)
    view = attempt.view(kind, store)
    if key not in view.names:
        prefix = site_of(location.site).owner if location.site else ""
        if info_of(owner).is_module:
            prefix = str(store.get("__name__")).rpartition(".")[2]
        view.names[key] = f"{prefix or type_name(type(owner))}.{name}"
    return view


def _class_data(attempt: Attempt, found: _Found, location: Location) -> Any:
    if found.holder is None or _flags(found.holder) & _IMMUTABLE_TYPE:
        return found.value
    attempt.engine.before_access(attempt, found.holder, location.key)
    view = _class_view(attempt, found.holder, location.key)
    value = locations.read(attempt, view, location.key, location)
    if type(value) is locations.Peeked and found.holder is not location.owner:
        return value.reveal()  # the store will go elsewhere
    return value


def _bind(attempt: Attempt, descriptor: Any, instance: object, cls: type, name: str) -> Any:
    kind = type(descriptor)
    if id(kind) in _BINDING or (kind is classmethod and type(descriptor.__func__) is types.FunctionType):
        return descriptor.__get__(instance, cls)
    if kind is property and instance is None:
        return descriptor
    # An AttributeError from the program's getter would have to go on to `__getattr__`.
    if type_attribute(cls, "__getattr__") is None:
        if kind is property and descriptor.fget is not None:
            return attempt.engine.call(descriptor.fget, instance)
        if getter := special_method(descriptor, "__get__"):
            return attempt.engine.call(getter, instance, cls)
    raise CannotSpeculate(f"{type_name(cls)}.{name}")


def get(attempt: Attempt, location: Location) -> Any:
    owner, name = location.owner, location.key
    cls = type(owner)
    is_built_in = id(cls) in FROZEN or id(cls) in CONTAINERS or id(cls) in TEMPLATES
    if (is_built_in and type_attribute(cls, name) is not None) or harmless.is_private_tool(attempt, owner):
        return getattr(owner, name)
    info = info_of(owner)
    if info.is_class:
        return _get_of_class(attempt, location)
    if cls is super:
        return _get_of_super(attempt, owner, name)
    description = descriptions.get(cls)
    if description is not None and name in description.methods:
        return getattr(owner, name)
    if id(type_attribute(cls, "__getattribute__")) not in _GETTERS or _is_opaque(attempt, owner):
        raise _unsupported(owner, name)
    found = _find(attempt, cls, name)
    if _is_descriptor(found.value, "__set__"):
        return _get_through_descriptor(attempt, location, found)
    value = ABSENT
    if info.dictionary is not None:
        fields = info.dictionary(owner)
        if attempt.owns(owner):
            value = dict.get(fields, name, ABSENT)
        else:
            value = _field(attempt, _variable(attempt, location, DictView, fields, name), found, location)
    if value is not ABSENT:
        return value
    if found.holder is None:
        return _missing(attempt, owner, name)
    if _is_descriptor(found.value):
        return _bind(attempt, found.value, owner, cls, name)
    return _class_data(attempt, found, location)


def _field(attempt: Attempt, view: View, found: _Found, location: Location) -> Any:
    """An instance's own attribute.

    A number in the class is its default, as in `class C: n = 0`. Otherwise the first `c.n += 1` to commit
    would abort every other, for having found no `n` in the instance.
    """
    name = location.key
    # Only a hint, read without the log: either way of reading is right in any state.
    if not is_number(found.value) or name in view.rows or dict.__contains__(view.target, name):
        return locations.read(attempt, view, name, location)
    default = _class_data(attempt, found, location)
    read_of_class = attempt.last_read
    value = locations.read(attempt, view, name, location, default if is_number(default) else None)
    if name not in view.rows:
        attempt.last_read = read_of_class  # which a comparison may yet weaken
    return value


def _is_opaque(attempt: Attempt, owner: object) -> bool:
    """A described object is used through its model alone, and the race detector must adopt a bare lock."""
    cls = type(owner)
    is_described = descriptions.get(cls) is not None and not attempt.owns(owner)
    return is_described or cls is real.LockType or cls is real.RLockType


def _is_slot(found: _Found) -> bool:
    is_member = type(found.value) is types.MemberDescriptorType
    return is_member and found.holder is not None and "__slots__" in type_namespace(found.holder)


def _get_through_descriptor(attempt: Attempt, location: Location, found: _Found) -> Any:
    owner, name, descriptor = location.owner, location.key, found.value
    if _is_slot(found):
        if attempt.owns(owner):
            value = SlotsView.slot(owner, descriptor)
        else:
            view = _variable(attempt, location, SlotsView, owner, descriptor)
            value = locations.read(attempt, view, descriptor, location)
        return _missing(attempt, owner, name) if value is ABSENT else value
    is_in_c = type(descriptor) in (types.GetSetDescriptorType, types.MemberDescriptorType)
    if is_in_c and name == "__dict__" and not _is_opaque(attempt, owner):
        fields = descriptor.__get__(owner)
        if attempt.owns(owner):
            attempt.owned.pin(owner)
            attempt.owned.pin(fields)
        attempt.record_read(owner, name, location.report_read)
        return fields
    if is_in_c and (name in _NAMES or found.holder is BaseException and name == "args"):
        return descriptor.__get__(owner)
    if isinstance(descriptor, enum.property) and name in ("name", "value") and found.holder is enum.Enum:
        return getattr(owner, name)
    return _bind(attempt, descriptor, owner, type(owner), name)


def _missing(attempt: Attempt, owner: object, name: str) -> Any:
    if fallback := special_method(owner, "__getattr__"):
        return attempt.engine.call(fallback, name)
    cls = type(owner)
    if _flags(cls) & _IMMUTABLE_TYPE or info_of(owner).is_module or type_attribute(cls, "__getattr__"):
        raise _unsupported(owner, name)
    if type_attribute(cls, name) is not None:  # an empty slot, which each version words in its own way
        raise _unsupported(owner, name)
    message = f"{type_name(cls)!r} object has no attribute {name!r}"
    attempt.intended = AttributeError(message, name=name, obj=owner)
    raise attempt.intended


def _get_of_class(attempt: Attempt, location: Location) -> Any:
    cls, name = location.owner, location.key
    meta = type(cls)
    if type_attribute(meta, "__getattribute__") is not type.__getattribute__:
        raise _unsupported(cls, name)
    if meta is enum.EnumType and name in cls._member_map_:
        return cls._member_map_[name]
    of_meta = type_attribute(meta, name)
    if _is_descriptor(of_meta, "__set__"):
        if name in _NAMES and type(of_meta) is types.GetSetDescriptorType:
            return getattr(cls, name)
        raise _unsupported(cls, name)
    found = _find(attempt, cls, name)
    if found.holder is None:
        raise _unsupported(cls, name)
    if _is_descriptor(found.value):
        return _bind(attempt, found.value, None, cls, name)
    return _class_data(attempt, found, location)


def _get_of_super(attempt: Attempt, proxy: Any, name: str) -> Any:
    instance, cls = proxy.__self__, proxy.__self_class__
    if cls is not None and info_of(instance).container is None:
        order = type_mro(cls)
        after = next(index for index, base in enumerate(order) if base is proxy.__thisclass__) + 1
        for base in order[after:]:
            value = type_namespace(base).get(name, ABSENT)
            if value is not ABSENT and _is_descriptor(value):
                return _bind(attempt, value, None if instance is cls else instance, cls, name)
            if value is not ABSENT:
                break
    raise CannotSpeculate(f"super().{name}")


def put(attempt: Attempt, location: Location, value: Any) -> None:
    owner, name = location.owner, location.key
    hook = type_attribute(type(owner), "__setattr__")
    if type(hook) is types.FunctionType and not _is_opaque(attempt, owner):
        # The race detector sees such a write before the hook runs, and only if that is for real.
        if attempt.engine.feeds_detector and not attempt.owns(owner):
            raise _unsupported(owner, name)
        attempt.engine.call(hook, owner, name, value)
    elif hook is type.__setattr__:
        _put_in_class(attempt, location, value)
    elif id(hook) in _SETTERS:
        put_generically(attempt, location, value)
    else:
        raise _unsupported(owner, name)


def _put_in_class(attempt: Attempt, location: Location, value: Any) -> None:
    cls, name = location.owner, location.key
    found = _find(attempt, cls, name)
    is_data = found.holder is cls and not _is_descriptor(found.value) and not _is_descriptor(value)
    is_free = not name.startswith("__") and type_attribute(type(cls), name) is None
    if not is_data or not is_free or _flags(cls) & _IMMUTABLE_TYPE:
        raise _unsupported(cls, name)
    attempt.engine.before_access(attempt, cls, name)
    locations.write(attempt, _class_view(attempt, cls, name), name, location, value)


def put_generically(attempt: Attempt, location: Location, value: Any) -> None:
    """As `object.__setattr__`."""
    owner, name = location.owner, location.key
    info, found = info_of(owner), _find(attempt, type(owner), name)
    descriptor = found.value
    if _is_opaque(attempt, owner) or info.is_local or info.is_class:
        raise _unsupported(owner, name)
    if info.is_module and PROBES not in info.dictionary(owner):
        raise _unsupported(owner, name)  # builtins and harmless functions are used without a view
    if _is_slot(found):
        if attempt.owns(owner):
            descriptor.__set__(owner, value)
        else:
            view = _variable(attempt, location, SlotsView, owner, descriptor)
            locations.write(attempt, view, descriptor, location, value)
    elif type(descriptor) is property and descriptor.fset is not None:
        attempt.engine.call(descriptor.fset, owner, value)
    elif setter := special_method(descriptor, "__set__"):
        attempt.engine.call(setter, owner, value)
    elif (
        _is_descriptor(descriptor, "__set__")
        or _is_descriptor(descriptor, "__delete__")
        or not info.dictionary
    ):
        raise _unsupported(owner, name)
    elif attempt.owns(owner):
        dict.__setitem__(info.dictionary(owner), name, value)
    else:
        view = _variable(attempt, location, DictView, info.dictionary(owner), name)
        locations.write(attempt, view, name, location, value)


def delete(attempt: Attempt, location: Location) -> None:
    owner, name = location.owner, location.key
    info = info_of(owner)
    is_generic = id(type_attribute(info.cls, "__delattr__")) in _DELETERS and not _is_opaque(attempt, owner)
    if not is_generic or not info.dictionary or _is_descriptor(_find(attempt, info.cls, name).value):
        raise _unsupported(owner, name)
    if attempt.owns(owner):
        delattr(owner, name)
        return
    view = _variable(attempt, location, DictView, info.dictionary(owner), name)
    if not attempt.may_remove(view, name) or not attempt.perform(view, "has", name).result:
        raise _unsupported(owner, name)
    attempt.perform(view, "del", name)
    attempt.record(location.delete)


def read_all(attempt: Attempt, owner: Any) -> list[Any]:
    """Log a read of every attribute that the object stores, and return their values."""
    info, is_own = info_of(owner), attempt.owns(owner)
    values: list[Any] = []
    if info.dictionary is not None and not info.is_local:
        fields = info.dictionary(owner)
        rows = fields.items() if is_own else attempt.perform(attempt.view(DictView, fields), "scan").result
        values += (value for _, value in rows)
    for base in type_mro(info.cls):
        for slot in type_namespace(base).values() if "__slots__" in type_namespace(base) else ():
            if type(slot) is types.MemberDescriptorType and is_own:
                values.append(SlotsView.slot(owner, slot))
            elif type(slot) is types.MemberDescriptorType:
                values.append(attempt.perform(attempt.view(SlotsView, owner), "get", slot).result)
    return values
