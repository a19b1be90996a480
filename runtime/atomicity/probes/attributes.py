"""Which variable an attribute or a name is, and the proxies through which they are written."""

from __future__ import annotations

import _thread
import types
from typing import Any

from atomicity.core.containers import type_attribute, type_namespace
from atomicity.core.run import state
from atomicity.core.shadow_memory import Shadow, Variable, namespace_shadow, shadow_of, shadows, watched
from atomicity.core.stacks import hide_frame, reading_half, site_of
from atomicity.core.tasks import EVERY_CONTEXT, Context, Exclusive, Task, current, local
from atomicity.core.type_info import (
    MISSING,
    SCALARS,
    Storage,
    TypeInfo,
    defining_class,
    info_of,
    known_types,
    peek,
)
from atomicity.detect.confinement import confine
from atomicity.detect.happens_before import release_on_write
from atomicity.detect.sampling import is_constant
from atomicity.detect.values import NOT_SEEN
from atomicity.probes.access import NOT_CACHED, slow_path
from atomicity.probes.fast_path import open_entry
from atomicity.probes.items import access_whole
from atomicity_model.effects import DELETE, EXTEND, MERGE, READ, WRITE


def shadow_for(owner: object, info: TypeInfo) -> Shadow:
    shadow = shadow_of(owner)
    if info.is_module and not shadow.fields:
        namespace = namespace_shadow(info.dictionary(owner))
        shadow.fields, shadow.fast_path = namespace.fields, namespace.fast_path
    return shadow


def field_of(owner: object, name: str) -> Variable:
    info = info_of(owner)
    if info.is_module:
        shadow_for(owner, info)
        return namespace_shadow(info.dictionary(owner)).field(name)
    return shadow_of(owner).field(name)


def alias_dictionary(owner: object) -> None:
    """Make the keys of `owner.__dict__` the same variables as its attributes."""
    info = info_of(owner)
    if info.dictionary is None or info.is_class:
        return
    if info.is_module:
        namespace_shadow(info.dictionary(owner))
        return
    shadow, dictionary = shadow_of(owner), shadow_of(info.dictionary(owner))
    if dictionary.items is not shadow.fields:
        dictionary.items, dictionary.whole = shadow.fields, None
        dictionary.fields = dictionary.items
        dictionary.type_name = shadow.type_name
        watched.update(name for name in list(info.dictionary(owner)) if type(name) is str)


def read_attribute(task: Task, owner: Any, site_key: str, name: str = "") -> None:
    """The slow path of an attribute read. `name` is given where the site does not fix it."""
    fixed = not name
    info = info_of(owner)
    if site_key in info.inert:
        return
    name = name or site_of(site_key).name
    if name == "__dict__":
        alias_dictionary(owner)
        return
    if info.is_local:
        if task.kind == "job":
            confine(task, _thread._local.__getattribute__(owner, "__dict__").get(name, MISSING))
        return
    storage = info.storage_of(name)
    if storage is Storage.NOWHERE:
        if fixed:
            info.inert.add(site_key)
        return

    holder = None
    if info.is_class:
        holder = defining_class(owner, name)
        if holder is not None and type_attribute(type(type_namespace(holder)[name]), "__get__") is not None:
            if fixed:
                shadow_of(owner).fast_path[site_key] = task.context
            return
    elif storage is Storage.INSTANCE_OR_CLASS and peek(owner, name) is MISSING:
        holder = defining_class(info.cls, name)
    if holder is not None and holder is not owner:
        _read(task, site_key, field_of(holder, name), holder, name)
        fixed = False  # a fast path on `owner` would not be closed by a write to `holder`
        if shadows.get(id(owner)) is task.exclusive:
            return
    variable = field_of(owner, name)
    context = task.context
    if _read(task, site_key, variable, owner, name) and fixed:
        shadow_for(owner, info).fast_path[site_key] = _widest(context, variable, site_key)
        if variable.fast_path.get((site_key, context)) != variable.version:
            variable.shadow.fast_path.pop(site_key, None)


def _widest(context: Context, variable: Variable, site_key: str) -> Context:
    run = state.run
    if run is None or run.policy.guards_accesses or context.task.holds or variable.summary is not variable:
        return context
    return EVERY_CONTEXT if is_constant(variable, site_of(site_key)) else context


def _read(task: Task, site_key: str, variable: Variable, owner: object, name: str) -> bool:
    if variable.fast_path.get((site_key, task.context)) == variable.summary.version:
        return True
    cacheable = slow_path(task, site_key, variable, READ, owner, name)
    site = site_of(site_key)
    if not site.updates:
        task.pending_read = site, variable
    return cacheable


def write_variable(
    task: Task, site_key: str, variable: Variable, owner: object, name: str, new: object
) -> None:
    if variable.fast_path.get((site_key, task.context), NOT_CACHED) == NOT_CACHED:
        slow_path(task, site_key, variable, WRITE, owner, name, new)
        return
    release_on_write(task, variable)
    if id(type(new)) not in SCALARS:
        task.exclusive = Exclusive(task)
    if variable.summary is variable:
        open_entry(task, owner, shadow_of(owner), site_key, variable, None, True).keys = None


def is_variable(owner: object, info: TypeInfo, name: str) -> bool:
    """Whether a write to this attribute changes a shared variable."""
    if info.is_class and name not in type_namespace(owner):
        for known in list(known_types.values()):
            known.storage.pop(name, None)
    watched.add(name)
    return not info.is_local and info.storage_of(name) is not Storage.NOWHERE


def changed_in_place(task: Task, site_key: str, value: object) -> None:
    """`value` is the left side of an augmented assignment, which changes a container itself."""
    kind = info_of(value).container
    if kind is not None and not task.ignoring:
        access_whole(task, value, site_key, EXTEND if kind.is_sequence else MERGE)


class Field(tuple[Any, str, Variable]):
    """Takes the place of an object as the target of an assignment, to see the value.

    Only for attributes whose getting and setting run none of the program's code.
    """

    __slots__ = ()

    def __getattribute__(self, name: str) -> Any:
        owner, site_key, variable = self
        task = current()
        read_key = reading_half(site_key)
        if variable.fast_path.get((read_key, task.context), NOT_CACHED) == NOT_CACHED:
            read_attribute(task, owner, read_key, name)
        try:
            value = getattr(owner, name)
        except BaseException as error:
            hide_frame(error)
            raise
        if id(type(value)) not in SCALARS:
            changed_in_place(task, site_key, value)
        return value

    def __setattr__(self, name: str, value: object) -> None:
        owner, site_key, variable = self
        # `items += more` stores the list that was there already.
        if id(type(value)) in SCALARS or not _is_in_place(site_key, value, peek(owner, name)):
            write_variable(local.task, site_key, variable, owner, name, value)
        try:
            setattr(owner, name, value)
        except BaseException as error:
            hide_frame(error)
            raise
        variable.stores += 1

    def __delattr__(self, name: str) -> None:
        owner, site_key, variable = self
        slow_path(local.task, site_key, variable, DELETE, owner, name)
        try:
            delattr(owner, name)
        except BaseException as error:
            hide_frame(error)
            raise


def _is_in_place(site_key: str, new: object, old: object) -> bool:
    return new is old and site_of(site_key).intends_write


class Name:
    """Takes the place of a global or a closure variable as the target of an assignment."""

    __slots__ = ("name", "owner", "site_key", "variable")

    def __init__(self, owner: dict[str, Any] | types.CellType, site_key: str) -> None:
        self.owner = owner
        self.site_key = site_key
        self.name = site_of(site_key).name
        self.variable = variable_of_name(owner, site_key)

    @property
    def value(self) -> Any:
        task = current()
        slow_path(task, reading_half(self.site_key), self.variable, READ, self.owner, self.name)
        value = value_of_name(self.owner, self.name, MISSING)
        if value is MISSING:
            raise NameError(f"name {self.name!r} is not defined", name=self.name)
        if id(type(value)) not in SCALARS:
            changed_in_place(task, self.site_key, value)
        return value

    @value.setter
    def value(self, new: object) -> None:
        owner, name = self.owner, self.name
        if id(type(new)) in SCALARS or not _is_in_place(
            self.site_key, new, value_of_name(owner, name, MISSING)
        ):
            write_variable(current(), self.site_key, self.variable, owner, name, new)
        if isinstance(owner, types.CellType):
            owner.cell_contents = new
        else:
            dict.__setitem__(owner, name, new)
        self.variable.stores += 1


def variable_of_name(owner: dict[str, Any] | types.CellType, site_key: str) -> Variable:
    site = site_of(site_key)
    if isinstance(owner, types.CellType):
        shadow = shadow_of(owner)
        shadow.type_name = site.owner
        return shadow.field(site.name)
    return namespace_shadow(owner).field(site.name)


def value_of_name(owner: dict[str, Any] | types.CellType, name: str, default: object) -> Any:
    if isinstance(owner, types.CellType):
        try:
            return owner.cell_contents
        except ValueError:
            return default
    return dict.get(owner, name, default)


def read_name(task: Task, owner: dict[str, Any] | types.CellType, site_key: str, value: object) -> Any:
    """The slow path of reading a name. The policy may make it wait, so the value is read anew."""
    variable = variable_of_name(owner, site_key)
    name = site_of(site_key).name
    context = task.context
    if _read(task, site_key, variable, owner, name):
        variable.shadow.fast_path[site_key] = _widest(context, variable, site_key)
        if variable.fast_path.get((site_key, context)) != variable.version:
            variable.shadow.fast_path.pop(site_key, None)
    return value_of_name(owner, name, value)


def _hooks_every_read(cls: type) -> bool:
    return type(type_attribute(cls, "__getattribute__")) is types.FunctionType


def write_unseen(task: Task, owner: object, site_key: str, name: str, new: object = NOT_SEEN) -> None:
    """A write that must stay in the program's frame, because it runs the program's code."""
    cls = type(owner)
    if type_attribute(cls, "__getattr__") is not None or _hooks_every_read(cls):
        if not info_of(owner).sets_plainly and peek(owner, name) is MISSING:
            return  # a proxy is not its storage, whose own accesses are what counts
    variable = field_of(owner, name)
    if site_of(site_key).intends_write:
        read_attribute(task, owner, reading_half(site_key), name)
    write_variable(task, site_key, variable, owner, name, new)
