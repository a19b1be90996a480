"""What instrumented code calls. A probe takes a value and returns it, or a proxy for it.

Code tests `on` before most calls; the rest test it here. Each probe first tries the fast path, which
covers nearly every access: the object is the task's own, or the task has made this access in this context.
"""

from __future__ import annotations

import builtins
import contextlib
import importlib.util
import sys
import types
from collections.abc import Callable, Container
from typing import Any

from atomicity.core import containers, real, shadow_memory
from atomicity.core.run import state
from atomicity.core.shadow_memory import UNKNOWN, Shadow, shadows
from atomicity.core.stacks import PROBES, site_of
from atomicity.core.tasks import EVERY_CONTEXT, Exclusive, current, local
from atomicity.core.type_info import MISSING, Storage, info_of, known_types
from atomicity.probes import attributes
from atomicity.probes import color_hooks as colorama
from atomicity.probes.access import slow_path
from atomicity.probes.attributes import Field, Name, read_attribute
from atomicity.probes.fast_path import quickly as quickly
from atomicity.probes.implicit import Elements
from atomicity.probes.implicit import cached_attribute as cached_attribute
from atomicity.probes.implicit import cached_result as cached_result
from atomicity.probes.items import (
    access_whole,
    proxy_for,
    stepping,
    through_function,
    through_method,
    through_super,
)
from atomicity.sync import locks, opaque_locks
from atomicity_model import effects

# False while one task has the process to itself.
on = False
watched: Container[str] = shadow_memory.watched

state.probes = sys.modules[__name__]
# For functions rebuilt from their code with other globals.
setattr(builtins, PROBES, state.probes)

_find_shadow = shadows.get
_find_type = known_types.get
_frame = sys._getframe
_Lock, _RLock = locks.Lock, locks.RLock


def read(owner: Any, site: str) -> Any:
    """`read(owner, site).name`"""
    try:
        task = local.task
    except AttributeError:
        task = current()
    shadow = _find_shadow(id(owner), UNKNOWN)
    if (
        shadow is task.exclusive
        or (known := shadow.fast_path.get(site)) is task.context
        or known is EVERY_CONTEXT
    ):
        return owner
    if on and not task.ignoring and site_of(site).name in watched:
        read_attribute(task, owner, site)
    return owner


def read_inherited(owner: Any, site: str) -> Any:
    """As `read`, for a name that may be a class variable, which a task's own object shares too."""
    task = current()
    if on and not task.ignoring and _find_shadow(id(owner), UNKNOWN).fast_path.get(site) is not task.context:
        read_attribute(task, owner, site)
    return owner


def method(owner: Any, site: str) -> Any:
    """`method(owner, site).name(...)`"""
    if not on:
        return owner
    info = _find_type(id(type(owner))) or info_of(owner)
    if site in info.inert:
        return owner
    kind = info.container
    if kind is not None and site_of(site).name in kind.operations:
        return proxy_for(owner, site, kind.operations)
    if info.cls is super:
        return through_super(owner, site)
    if info.cls is real.LockType or info.cls is real.RLockType:
        return locks.adopt(owner)
    if not info.is_class and not info.is_local and info.storage_of(site_of(site).name) is Storage.NOWHERE:
        info.inert.add(site)
    return read(owner, site)


colorama.method = method


def bound(function: Any, site: str) -> Any:
    """`bound(function, site)(...)`, where `function` may be a container's method kept in a variable."""
    if on and (type(function) is types.BuiltinMethodType or type(function) is types.MethodWrapperType):
        return through_method(function, function.__self__, function.__name__, site)
    return function


def unbound(function: Any, site: str) -> Any:
    """`unbound(dict.name, site)(container, ...)`"""
    return through_function(function, site) if on else function


def write(owner: Any, site: str) -> Any:
    """`write(owner, site).name = value`, and likewise `+=` and `del`."""
    try:
        task = local.task
    except AttributeError:
        task = current()
    shadow = _find_shadow(id(owner))
    if shadow is task.exclusive or not on or task.ignoring:
        return owner
    if type(shadow) is Shadow:
        variable = shadow.targets.get(site)
        if variable is not None:
            return Field((owner, site, variable))
    info = info_of(owner)
    name = site_of(site).name
    if not attributes.is_variable(owner, info, name):
        return owner
    if not info.sets_plainly:
        attributes.write_unseen(task, owner, site, name)
        return owner
    variable = attributes.shadow_for(owner, info).targets[site] = attributes.field_of(owner, name)
    return Field((owner, site, variable))


def initialize(owner: Any, site: str) -> Any:
    """As `write`, on the receiver of `__init__`: an object without a shadow is new."""
    try:
        exclusive = local.task.exclusive
    except AttributeError:
        exclusive = current().exclusive
    shadow = _find_shadow(id(owner), UNKNOWN)
    if shadow is exclusive:
        return owner
    if type(shadow) is Exclusive:
        shadows[id(owner)] = exclusive
        return owner
    return write(owner, site)


def fresh(container: Any) -> Any:
    """A display or a comprehension has just made this container."""
    if on:
        shadows[id(container)] = current().exclusive
    return container


def items(container: Any, site: str) -> Any:
    """`items(container, site)[key]`, to read, write or delete."""
    if not on:
        return container
    info = _find_type(id(type(container))) or info_of(container)
    kind = info.container
    if kind is None or not kind.subscripts:
        return Elements(container, site) if info.is_array else container
    return proxy_for(container, site, kind.operations)


def members(container: Any, site: str) -> Any:
    """`key in members(container, site)`"""
    if not on:
        return container
    info = _find_type(id(type(container))) or info_of(container)
    kind = info.container
    if kind is None or "__contains__" not in kind.operations:
        return snapshot(container, site) if info.is_view else container
    return proxy_for(container, site, kind.operations)


def size(container: Any, site: str) -> Any:
    """`len(size(container, site))` and `if size(container, site):`"""
    kind = (_find_type(id(type(container))) or info_of(container)).container if on else None
    if kind is None or not kind.measures:
        return container
    return proxy_for(container, site, kind.operations)


def _whole(value: Any, site: str, operation: effects.Operation) -> tuple[Any, shadow_memory.Variable | None]:
    info = _find_type(id(type(value))) or info_of(value)
    if info.is_view:
        container = containers.viewed(value)
    elif info.container is not None and info.container.iterates:
        container = value
    else:
        return value, None
    return container, access_whole(current(), container, site, operation)


def snapshot(value: Any, site: str) -> Any:
    """A builtin is about to read all of `value` in one step."""
    if on:
        _whole(value, site, effects.SNAPSHOT)
    return value


def traverse(value: Any, site: str) -> Any:
    """A builtin is about to make an iterator over `value`."""
    if on:
        _whole(value, site, effects.ITERATE)
    return value


def iterate(value: Any, site: str) -> Any:
    """`for item in iterate(value, site)`"""
    if on:
        container, variable = _whole(value, site, effects.ITERATE)
        if variable is not None:
            return stepping(iter(value), container, variable, site)
    return value


def change(value: Any, site: str) -> Any:
    """A function such as `heapq.heappush`, which the site names, is about to change `value`."""
    if on:
        _whole(value, site, effects.FUNCTIONS[site_of(site).name])
    return value


def augment(value: Any, site: str) -> None:
    """Before `local += [...]`."""
    attributes.changed_in_place(current(), site, value)


def reflect(site: str, owner: Any, name: Any, *rest: Any) -> tuple[Any, ...]:
    """`getattr(*reflect(site, owner, name))`, and likewise `hasattr`, `setattr` and `delattr`."""
    task = current()
    if on and type(name) is str and name and not task.ignoring:
        builtin = site_of(site).name
        if builtin in ("getattr", "hasattr"):
            read_attribute(task, owner, site, name)
        elif _find_shadow(id(owner)) is not task.exclusive and attributes.is_variable(
            owner, info_of(owner), name
        ):
            if builtin == "delattr":
                slow_path(task, site, attributes.field_of(owner, name), effects.DELETE, owner, name)
            else:
                attributes.write_unseen(task, owner, site, name, *rest[:1])
    return owner, name, *rest


def dictionary(owner: Any, site: str) -> Any:
    """`vars(dictionary(owner, site))`"""
    if on:
        attributes.alias_dictionary(owner)
    return owner


def load_global(value: Any, site: str) -> Any:
    task = current()
    namespace = _frame(1).f_globals
    known = _find_shadow(id(namespace), UNKNOWN).fast_path.get(site)
    if known is task.context or known is EVERY_CONTEXT or task.ignoring:
        return value
    return attributes.read_name(task, namespace, site, value)


def load_cell(value: Any, site: str, closure: Any) -> Any:
    """`closure` is a lambda that names the variable, and so holds its cell."""
    task = current()
    cell = closure.__closure__[0]
    known = _find_shadow(id(cell), UNKNOWN).fast_path.get(site)
    if known is task.context or known is EVERY_CONTEXT or task.ignoring:
        return value
    return attributes.read_name(task, cell, site, value)


def global_name(site: str, *evaluated: Any) -> Name:
    """`global_name(site).value = ...`. For `+=` the name is evaluated too, to raise as it would."""
    return Name(_frame(1).f_globals, site)


def cell_name(site: str, closure: Any, *evaluated: Any) -> Name:
    return Name(closure.__closure__[0], site)


def enter(manager: Any, site: str) -> Any:
    """`with enter(manager, site):`, for the fast path of a lock, and for one made without our knowing."""
    cls = type(manager)
    if cls is _Lock or cls is _RLock:
        try:
            task = local.task
        except AttributeError:
            return manager
        if manager.is_familiar:
            inner = task.context.inner.get(manager)
        elif manager.uses or task.holds or task.budget.get(manager.made_at, 0) <= locks.DETAILED_PER_LINE:
            return manager
        else:
            # One more new lock from a hot line. Their first sections share a context.
            inner = task.context.inner.get(manager.made_at) or task.context.holding(manager.made_at)
            manager.is_familiar = manager.is_own and manager.sync_clock is None and not manager.is_wrapped
        if inner is None or manager.hold is not None or not manager.is_familiar:
            return manager
        section = inner.latest.get(site)
        if (
            section is None
            or not section.is_reusable
            or section.outer_holds is not task.holds
            or section.run is not state.run
        ):
            section = inner.latest[site] = locks.new_section(task, inner, _frame(1))
        if section is None or not manager.raw.acquire(False):
            return manager
        section.lock, section.released = manager, False
        manager.hold = section
        manager.depth = 1
        manager.uses += 1
        section.run.lock_uses += manager.is_own
        task.holds = section.holds
        task.context = inner
        return section
    if cls is real.LockType or cls is real.RLockType:
        return locks.adopt(manager)
    return opaque_locks.entering(manager) if on else manager


def named(value: Any, name: str) -> Any:
    """`self.lock = named(Lock(), "Class.lock")`"""
    if type(value) is _Lock:
        value.name = value.name or name
    else:
        locks.name_lock(value, name)
    return value


def importing(name: Any, site: str) -> Any:
    """`import_module(importing(name, site))`, and before an `import` statement in a function."""
    run, task = state.run, current()
    if on and run is not None and not task.ignoring and type(name) is str:
        with contextlib.suppress(ImportError):
            package = dict.get(_frame(1).f_globals, "__package__")
            run.lock_order.importing(task, importlib.util.resolve_name(name, package))
    return name


def annotate(site: str, verb: str, form: str, closure: Callable[[], Any]) -> None:
    """A comment such as `# atomicity: release self.total`. It never changes what the program does."""
    run, task = state.run, current()
    if run is None or task.ignoring:
        return
    place = site_of(site)
    owner: object
    try:
        if form == "global":
            owner, key = _frame(1).f_globals, place.name
        elif form == "cell":
            owner, key = closure.__closure__[0], place.name  # type: ignore[index]
        elif form == "object":
            owner, key = closure(), MISSING
        else:
            owner, key = closure()
    except Exception as error:
        run.complain(f"{place.path}:{place.line}: cannot evaluate the `{verb}` comment: {error}")
        return
    run.policy.annotation(task, place, verb, owner, key, form == "item")
