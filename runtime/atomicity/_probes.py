"""What instrumented code calls. A probe takes a value and returns it, or a stand-in for it.

Code tests `on` before most calls; the rest test it here. Each probe first tries the two ways out that
cover nearly every access: the object is the task's own, or the task holds a pass for this site.
"""

from __future__ import annotations

import _thread
import builtins
import contextlib
import importlib.util
import sys
import types
from collections.abc import Callable, Container
from typing import Any

from atomicity import _attributes, _containers, _items, _memory
from atomicity._access import touch
from atomicity._attributes import Field, Name, read_attribute
from atomicity._colorama import hooks as colorama  # noqa: F401  (where its instrumented code looks)
from atomicity._items import stand_in
from atomicity._memory import UNKNOWN, Shadow, shadows
from atomicity._run import state
from atomicity._sites import PROBES, site_of
from atomicity._tasks import Token, current, local
from atomicity._types import MISSING, SCALARS, info_of, known_types
from atomicity._waiting import locks, other_locks

# False while one task has the process to itself.
on = False
watched: Container[str] = _memory.watched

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
    if shadow is task.token or shadow.passes.get(site) is task.context:
        return owner
    if on and not task.muted and site_of(site).name in watched:
        read_attribute(task, owner, site)
    return owner


def read_inherited(owner: Any, site: str) -> Any:
    """As `read`, for a name that may be a class variable, which a task's own object shares too."""
    task = current()
    if on and not task.muted and _find_shadow(id(owner), UNKNOWN).passes.get(site) is not task.context:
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
        return stand_in(owner, site, kind.operations)
    if info.cls is super:
        return _items.through_super(owner, site)
    if info.cls is _thread.LockType or info.cls is _thread.RLock:
        return locks.adopt(owner)
    return read(owner, site)


def quickly(owner: Any, site: str, key: Any, value: Any, probe: Callable[[Any, str], Any]) -> Any:
    """`probe(owner, site)`, for an operation whose key and stored value are at hand, or None."""
    try:
        task = local.task
    except AttributeError:
        return probe(owner, site)
    shadow = _find_shadow(id(owner), UNKNOWN)
    shortcuts = shadow.shortcuts
    if site in shortcuts:
        shortcut = shortcuts[site].get(task.context)
        if (
            shortcut is not None
            and shortcut.stamp is task.stamp
            and shortcut.version == shortcut.gate.version
        ):
            keys = shortcut.keys
            if keys is None or ((type(key) is int or type(key) is str) and key in keys):
                if value is not None and id(type(value)) not in SCALARS:
                    task.token = Token(task)
                return owner
    elif shadow is task.token:
        return owner
    return probe(owner, site)


def bound(function: Any, site: str) -> Any:
    """`bound(function, site)(...)`, where `function` may be a container's method kept in a variable."""
    if on and (type(function) is types.BuiltinMethodType or type(function) is types.MethodWrapperType):
        return _items.through_method(function, function.__self__, function.__name__, site)
    return function


def unbound(function: Any, site: str) -> Any:
    """`unbound(dict.name, site)(container, ...)`"""
    return _items.through_function(function, site) if on else function


def write(owner: Any, site: str) -> Any:
    """`write(owner, site).name = value`, and likewise `+=` and `del`."""
    try:
        task = local.task
    except AttributeError:
        task = current()
    shadow = _find_shadow(id(owner))
    if shadow is task.token or not on or task.muted:
        return owner
    if type(shadow) is Shadow:
        variable = shadow.targets.get(site)
        if variable is not None:
            return Field((owner, site, variable))
    info = info_of(owner)
    name = site_of(site).name
    if not _attributes.is_variable(owner, info, name):
        return owner
    if not info.sets_plainly:
        _attributes.write_unseen(task, owner, site, name)
        return owner
    variable = _attributes.shadow_for(owner, info).targets[site] = _attributes.field_of(owner, name)
    return Field((owner, site, variable))


def initialize(owner: Any, site: str) -> Any:
    """As `write`, on the receiver of `__init__`: an object without a shadow is new."""
    try:
        token = local.task.token
    except AttributeError:
        token = current().token
    shadow = _find_shadow(id(owner), UNKNOWN)
    if shadow is token:
        return owner
    if type(shadow) is Token:
        shadows[id(owner)] = token
        return owner
    return write(owner, site)


def fresh(container: Any) -> Any:
    """A display or a comprehension has just made this container."""
    if on:
        shadows[id(container)] = current().token
    return container


def items(container: Any, site: str) -> Any:
    """`items(container, site)[key]`, to read, write or delete."""
    kind = (_find_type(id(type(container))) or info_of(container)).container if on else None
    if kind is None or not kind.subscripts:
        return container
    return stand_in(container, site, kind.operations)


def members(container: Any, site: str) -> Any:
    """`key in members(container, site)`"""
    if not on:
        return container
    info = _find_type(id(type(container))) or info_of(container)
    kind = info.container
    if kind is None or "__contains__" not in kind.operations:
        return snapshot(container, site) if info.is_view else container
    return stand_in(container, site, kind.operations)


def size(container: Any, site: str) -> Any:
    """`len(size(container, site))` and `if size(container, site):`"""
    kind = (_find_type(id(type(container))) or info_of(container)).container if on else None
    if kind is None or not kind.measures:
        return container
    return stand_in(container, site, kind.operations)


def _whole(value: Any, site: str, operation: _containers.Operation) -> tuple[Any, _memory.Variable | None]:
    info = _find_type(id(type(value))) or info_of(value)
    if info.is_view:
        container = _containers.viewed(value)
    elif info.container is not None and info.container.iterates:
        container = value
    else:
        return value, None
    return container, _items.touch_whole(current(), container, site, operation)


def snapshot(value: Any, site: str) -> Any:
    """A builtin is about to read all of `value` in one step."""
    if on:
        _whole(value, site, _containers.SNAPSHOT)
    return value


def traverse(value: Any, site: str) -> Any:
    """A builtin is about to make an iterator over `value`."""
    if on:
        _whole(value, site, _containers.ITERATE)
    return value


def iterate(value: Any, site: str) -> Any:
    """`for item in iterate(value, site)`"""
    if on:
        container, variable = _whole(value, site, _containers.ITERATE)
        if variable is not None:
            return _items.stepping(iter(value), container, variable, site)
    return value


def change(value: Any, site: str) -> Any:
    """A function such as `heapq.heappush`, which the site names, is about to change `value`."""
    if on:
        _whole(value, site, _containers.FUNCTIONS[site_of(site).name])
    return value


def augment(value: Any, site: str) -> None:
    """Before `local += [...]`."""
    _attributes.changed_in_place(current(), site, value)


def reflect(site: str, owner: Any, name: Any, *rest: Any) -> tuple[Any, ...]:
    """`getattr(*reflect(site, owner, name))`, and likewise `hasattr`, `setattr` and `delattr`."""
    task = current()
    if on and type(name) is str and name and not task.muted:
        builtin = site_of(site).name
        if builtin in ("getattr", "hasattr"):
            read_attribute(task, owner, site, name)
        elif _find_shadow(id(owner)) is not task.token and _attributes.is_variable(
            owner, info_of(owner), name
        ):
            if builtin == "delattr":
                touch(task, site, _attributes.field_of(owner, name), _containers.DELETE, owner, name)
            else:
                _attributes.write_unseen(task, owner, site, name, *rest[:1])
    return owner, name, *rest


def dictionary(owner: Any, site: str) -> Any:
    """`vars(dictionary(owner, site))`"""
    if on:
        _attributes.alias_dictionary(owner)
    return owner


def load_global(value: Any, site: str) -> Any:
    task = current()
    namespace = _frame(1).f_globals
    if _find_shadow(id(namespace), UNKNOWN).passes.get(site) is task.context or task.muted:
        return value
    return _attributes.read_name(task, namespace, site, value)


def load_cell(value: Any, site: str, closure: Any) -> Any:
    """`closure` is a lambda that names the variable, and so holds its cell."""
    task = current()
    cell = closure.__closure__[0]
    if _find_shadow(id(cell), UNKNOWN).passes.get(site) is task.context or task.muted:
        return value
    return _attributes.read_name(task, cell, site, value)


def global_name(site: str, *evaluated: Any) -> Name:
    """`global_name(site).value = ...`. For `+=` the name is evaluated too, to raise as it would."""
    return Name(_frame(1).f_globals, site)


def cell_name(site: str, closure: Any, *evaluated: Any) -> Name:
    return Name(closure.__closure__[0], site)


def enter(manager: Any) -> Any:
    """`with enter(manager):`, for a lock that was made without our knowing."""
    cls = type(manager)
    if cls is _Lock or cls is _RLock:
        return manager
    if cls is _thread.LockType or cls is _thread.RLock:
        return locks.adopt(manager)
    return other_locks.entering(manager) if on else manager


def named(value: Any, name: str) -> Any:
    """`self.lock = named(Lock(), "Class.lock")`"""
    locks.name_lock(value, name)
    return value


def importing(name: Any, site: str) -> Any:
    """`import_module(importing(name, site))`, and before an `import` statement in a function."""
    run, task = state.run, current()
    if on and run is not None and not task.muted and type(name) is str:
        with contextlib.suppress(ImportError):
            package = dict.get(_frame(1).f_globals, "__package__")
            run.locking.importing(task, importlib.util.resolve_name(name, package))
    return name


def annotate(site: str, verb: str, form: str, closure: Callable[[], Any]) -> None:
    """A comment such as `# atomicity: release self.total`. It never changes what the program does."""
    run, task = state.run, current()
    if run is None or task.muted:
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
