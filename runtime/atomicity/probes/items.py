"""The proxy through which a built-in container's methods and subscripts are observed."""

from __future__ import annotations

import functools
import threading
import types
from collections.abc import Iterator
from typing import Any

from atomicity.core.run import state
from atomicity.core.shadow_memory import Shadow, Variable, key_of, shadow_of, shadows
from atomicity.core.stacks import hide_frame, reading_half, site_of
from atomicity.core.tasks import Exclusive, Task, current, local
from atomicity.core.type_info import MISSING, SCALARS, info_of
from atomicity.detect.confinement import confine
from atomicity.detect.happens_before import acquire_on_read
from atomicity.detect.sampling import is_guarded
from atomicity.detect.values import NOT_SEEN
from atomicity.probes.access import NOT_CACHED, slow_path
from atomicity.probes.fast_path import open_entry, renew
from atomicity_model import effects
from atomicity_model.effects import Effect, Operation
from atomicity_model.sites import Site
from atomicity_model.variables import BrokenIteration, Part

_READ_ONLY_AFTER = 256
_GET, _SET, _DELETE = "__getitem__", "__setitem__", "__delitem__"
_SUPER_SELF = vars(super)["__self__"]


def _before(items: Items, operation: Operation, key: Any, new: object, site_key: str) -> Variable:
    try:
        task = local.task
    except AttributeError:
        task = current()
    shadow = items.shadow
    plain_key = key
    if not operation.keyed:
        variable = shadow.whole or shadow.contents()
    elif id(type(key)) in SCALARS:
        variable = shadow.items.get(key) or shadow.item(key)
    else:
        plain_key, vague = key_of(key)
        variable = shadow.item(plain_key, vague)
        if vague:
            plain_key = Part.REST
    is_cached = variable.fast_path.get((site_key, task.context), NOT_CACHED) != NOT_CACHED
    if not is_cached:
        if task.kind == "job" and operation.keyed:
            _confine_if_own(task, items.container, key)
        may_skip = slow_path(task, site_key, variable, operation, items.container, key, new, plain_key)
        if not (may_skip and _covers_any_key(task, site_key, variable)):
            return variable
    # From here on the site is hot, and keys are no longer told apart for the order that they give.
    site = site_of(site_key)
    acquires = site if operation.observes and not site.updates else None
    entry = open_entry(task, items.container, shadow, site_key, shadow.contents(), acquires, operation.writes)
    # One site can meet several operations, as a subscript does with an index and with a slice.
    entry.acquires, entry.releases = entry.acquires or acquires, entry.releases or operation.writes
    renew(task, entry)
    if operation.writes and new is not NOT_SEEN and id(type(new)) not in SCALARS:
        task.exclusive = Exclusive(task)
    if entry.keys is not None and operation is not effects.GET_OR_CREATE:
        by_key = operation.keyed or operation.name in (_GET, _SET) or type(key) is slice
        entry.misses += 1
        if not by_key or not is_cached or (entry.misses > _READ_ONLY_AFTER and _is_read_only(task, variable)):
            entry.keys = None
        elif (type(key) is int or type(key) is str) and variable.key is not Part.REST:
            entry.keys.add(key)
    return variable


def _is_read_only(task: Task, variable: Variable) -> bool:
    """Whether its container is a table that nobody has written. The first write closes its fast entries."""
    run = state.run
    return run is not None and not variable.summary.stamps and run.policy.covers_every_item(task, variable)


def _covers_any_key(task: Task, site_key: str, variable: Variable) -> bool:
    run = state.run
    if run is None or not is_guarded(task, site_of(site_key), variable):
        return False
    return run.policy.covers_every_item(task, variable)


def acquire_unless_updating(task: Task, site: Site, variable: Variable) -> None:
    if not site.updates:
        acquire_on_read(task, site, variable)


def _confine_if_own(task: Task, container: Any, key: object) -> None:
    """A dictionary keyed by thread is thread-local storage by another name."""
    own = key == task.ident if type(key) is int else key is threading.current_thread()
    if own and isinstance(container, dict):
        confine(task, dict.get(container, key, MISSING))


def _after(variable: Variable, operation: Operation, site_key: str) -> None:
    """A write slipped in between the probe and the operation, which may have seen it."""
    task = current()
    if operation.observes and not task.ignoring:
        acquire_unless_updating(task, site_of(site_key), variable)


def _size(items: Items) -> int:
    kind = items.shadow.kind
    return kind.base.__len__(items.container) if kind else 0


def _note_growth(items: Items, variable: Variable, size_before: int) -> None:
    """Whether a vague key was there cannot be peeked, but the size tells afterwards."""
    write = variable.history and variable.history.last_write
    if write and write.task is current() and _size(items) != size_before:
        write.resizes = True


class Items:
    """Takes a container's place for one operation, which it carries out."""

    __slots__ = ("container", "operations", "shadow", "site_key")

    container: Any
    operations: effects.Table
    shadow: Shadow
    site_key: str

    def __getitem__(self, key: Any) -> Any:
        operation = self.operations[_GET]
        container, site_key = self.container, self.site_key
        if self.shadow.kind.needs_refining:  # type: ignore[union-attr]
            operation = self._refine(operation, key)
        if "|uw" in site_key:
            site_key = reading_half(site_key)
        variable = _before(self, operation, key, NOT_SEEN, site_key)
        version = variable.summary.version
        try:
            return container[key]
        except BaseException as error:
            hide_frame(error)
            raise
        finally:
            if variable.summary.version != version:
                _after(variable, operation, site_key)

    def __setitem__(self, key: Any, value: Any) -> None:
        operation = self.operations[_SET]
        if self.shadow.kind.needs_refining:  # type: ignore[union-attr]
            operation = self._refine(operation, key)
        variable = _before(self, operation, key, value, self.site_key)
        size = _size(self) if variable.vague else 0
        try:
            self.container[key] = value
        except BaseException as error:
            hide_frame(error)
            raise
        variable.stores += 1
        if variable.vague:
            _note_growth(self, variable, size)

    def __delitem__(self, key: Any) -> None:
        operation = effects.SPLICE if type(key) is slice else self.operations[_DELETE]
        _before(self, operation, key, NOT_SEEN, self.site_key)
        try:
            del self.container[key]
        except BaseException as error:
            hide_frame(error)
            raise

    def __contains__(self, key: Any) -> bool:
        operation = self.operations["__contains__"]
        variable = _before(self, operation, key, NOT_SEEN, self.site_key)
        version = variable.summary.version
        try:
            return key in self.container
        except BaseException as error:
            hide_frame(error)
            raise
        finally:
            if variable.summary.version != version:
                _after(variable, operation, self.site_key)

    def __bool__(self) -> bool:
        return len(self) > 0

    def __len__(self) -> int:
        variable = _before(self, effects.SIZE, None, NOT_SEEN, self.site_key)
        version = variable.summary.version
        size = len(self.container)
        if variable.summary.version != version:
            _after(variable, effects.SIZE, self.site_key)
        return size

    def _refine(self, operation: Operation, key: Any) -> Operation:
        kind = self.shadow.kind
        if kind is not None and kind.is_sequence:
            if type(key) is slice:
                return effects.SPLICE if operation.writes else effects.SNAPSHOT
            if type(key) is not int or key < 0:
                return effects.WRITE_FROM_END if operation.writes else effects.READ_FROM_END
        elif (
            operation.effect is Effect.FILL and not key_of(key)[1] and dict.__contains__(self.container, key)
        ):
            return effects.LOOK_UP
        return operation


def _call(items: Items, name: str, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
    operation = items.operations[name]
    key, new = None, NOT_SEEN
    if arguments:
        key = arguments[0]
        if len(arguments) > operation.value_at >= 0:
            new = arguments[operation.value_at]
        if name == "pop" and len(arguments) == 2:
            operation = effects.POP_OR_DEFAULT
        elif name == _GET or name == _SET:
            operation = items._refine(operation, key)
    elif operation.keyed:
        operation = effects.REORDER
    if keywords:
        new = keywords
    if operation.effect is Effect.MERGE and type(new) is dict and len(new) == 1 and _SET in items.operations:
        if not (arguments and keywords):  # one entry, which is a store like any other
            operation, (key, new) = items.operations[_SET], next(iter(new.items()))
    variable = _before(items, operation, key, new, items.site_key)
    version = variable.summary.version
    size = _size(items) if variable.vague else 0
    try:
        return function(*arguments, **keywords)
    except BaseException as error:
        hide_frame(error)
        raise
    finally:
        if variable.vague and operation.writes:
            _note_growth(items, variable, size)
        if variable.summary.version != version:
            _after(variable, operation, items.site_key)


def _method(name: str) -> property:
    # The receiver's method is looked up before the arguments are evaluated, as it is without us.
    return property(lambda items: functools.partial(_call, items, name, getattr(items.container, name)))


for _name in effects.METHOD_NAMES - vars(Items).keys():
    setattr(Items, _name, _method(_name))


def proxy_for(container: Any, site_key: str, table: effects.Table) -> Any:
    """An `Items` for the container, or the container itself while it is the task's own."""
    try:
        task = local.task
    except AttributeError:
        task = current()
    shadow = shadows.get(id(container))
    if shadow is task.exclusive or task.ignoring:
        return container
    items = Items()
    items.container = container
    items.site_key = site_key
    items.operations = table
    items.shadow = shadow if type(shadow) is Shadow else shadow_of(container)
    return items


def through_method(function: Any, owner: Any, name: str, site_key: str) -> Any:
    """`function`, a built-in method bound to `owner`, made observable."""
    kind = info_of(owner).container
    if kind is None or name not in kind.all_operations:
        return function
    items = proxy_for(owner, site_key, kind.all_operations)
    if items is owner:
        return function
    return functools.partial(_call, items, name, function)


def through_super(proxy: Any, site_key: str) -> Any:
    """For `super().name(...)` in a subclass of a container."""
    owner, name = _SUPER_SELF.__get__(proxy), site_of(site_key).name
    if name in effects.METHOD_NAMES and info_of(owner).container is not None:
        function = getattr(proxy, name, None)
        if type(function) in (types.BuiltinMethodType, types.MethodWrapperType):
            return types.SimpleNamespace(**{name: through_method(function, owner, name, site_key)})
    return proxy


def through_function(function: Any, site_key: str) -> Any:
    """For `dict.name(container, ...)`."""
    if type(function) not in (types.MethodDescriptorType, types.WrapperDescriptorType):
        return function

    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            if not arguments or not issubclass(type(arguments[0]), function.__objclass__):
                return function(*arguments, **keywords)
            owner = arguments[0]
            method = through_method(function.__get__(owner), owner, function.__name__, site_key)
            return method(*arguments[1:], **keywords)
        except BaseException as error:
            hide_frame(error)
            raise

    return call


def access_whole(task: Task, container: Any, site_key: str, operation: Operation) -> Variable | None:
    """Before an operation on all of a container that stays in the program's frame."""
    items = proxy_for(container, site_key, {})
    if items is container:
        return None
    variable = _before(items, operation, None, container if operation.writes else NOT_SEEN, site_key)
    if operation.observes:
        task.pending_read = site_of(site_key), variable
    return variable


def stepping(iterator: Iterator[Any], container: Any, variable: Variable, site_key: str) -> Iterator[Any]:
    """Follow a loop over a container, whose task may synchronize or lose a lock on the way."""
    summary = variable.summary
    context, version = current().context, summary.version
    while True:
        try:
            item = next(iterator, MISSING)
        except RuntimeError as error:
            if state.run is not None:
                state.run.events.append(BrokenIteration(site_of(site_key)))
            hide_frame(error)
            raise
        if item is MISSING:
            return
        if summary.version != version:
            version = summary.version
            _after(variable, effects.ITERATE, site_key)
        # Boxed, so that this frame does not keep the item alive through the loop's body.
        box = [item]
        del item
        yield box.pop()
        task = current()
        run = state.run
        if run is not None and run.on and (task.context is not context or not run.skips):
            access_whole(task, container, site_key, effects.ITERATE)
            context = task.context
