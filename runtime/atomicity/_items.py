"""The stand-in through which a built-in container's methods and subscripts are observed."""

from __future__ import annotations

import functools
import threading
import types
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from atomicity import _containers as operations
from atomicity._access import ASK_AGAIN, confine, open_shortcut, touch
from atomicity._containers import Effect, Operation
from atomicity._memory import Part, Shadow, Variable, key_of, shadow_of, shadows
from atomicity._observe.accesses import hear, post
from atomicity._observe.values import NOT_SEEN
from atomicity._run import state
from atomicity._sites import Site, hide_frame, reading_half, site_of
from atomicity._tasks import Task, Token, current, local
from atomicity._types import MISSING, SCALARS, info_of

_GET, _SET, _DELETE = "__getitem__", "__setitem__", "__delitem__"
_SUPER_SELF = vars(super)["__self__"]


@dataclass(frozen=True)
class BrokenIteration:
    """The interpreter itself noticed that a container changed under this loop."""

    site: Site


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
    gate = variable.gate
    seen = variable.passes.get((site_key, task.context), ASK_AGAIN)
    if seen == ASK_AGAIN:
        if task.kind == "job" and operation.keyed:
            _confine_if_own(task, items.container, key)
        touch(task, site_key, variable, operation, items.container, key, new, plain_key)
        return variable
    # From here on the site is hot, and keys are no longer told apart for the order that they give.
    whole = shadow.contents()
    version = gate.version
    if operation.observes and gate.stamps:
        hear_unless_updating(task, site_of(site_key), whole)
    heard_all = gate.version == version
    if operation.writes:
        post(task, whole)
        if new is not NOT_SEEN and id(type(new)) not in SCALARS:
            task.token = Token(task)
    by_key = operation.keyed or operation.name in (_GET, _SET) or type(key) is slice
    if heard_all and operation is not operations.GET_OR_CREATE:
        shortcut = open_shortcut(task, shadow, site_key, variable, set() if by_key else None)
        plain = type(key) is int or type(key) is str
        if shortcut.keys is not None and plain and variable.key is not Part.REST:
            shortcut.keys.add(key)
    return variable


def hear_unless_updating(task: Task, site: Site, variable: Variable) -> None:
    if not site.updates:
        hear(task, site, variable)


def _confine_if_own(task: Task, container: Any, key: object) -> None:
    """A dictionary keyed by thread is thread-local storage by another name."""
    own = key == task.ident if type(key) is int else key is threading.current_thread()
    if own and isinstance(container, dict):
        confine(task, dict.get(container, key, MISSING))


def _after(variable: Variable, operation: Operation, site_key: str) -> None:
    """A write slipped in between the probe and the operation, which may have seen it."""
    task = current()
    if operation.observes and not task.muted:
        hear_unless_updating(task, site_of(site_key), variable)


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
    operations: operations.Table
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
        version = variable.gate.version
        try:
            return container[key]
        except BaseException as error:
            hide_frame(error)
            raise
        finally:
            if variable.gate.version != version:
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
        operation = operations.SPLICE if type(key) is slice else self.operations[_DELETE]
        _before(self, operation, key, NOT_SEEN, self.site_key)
        try:
            del self.container[key]
        except BaseException as error:
            hide_frame(error)
            raise

    def __contains__(self, key: Any) -> bool:
        operation = self.operations["__contains__"]
        variable = _before(self, operation, key, NOT_SEEN, self.site_key)
        version = variable.gate.version
        try:
            return key in self.container
        except BaseException as error:
            hide_frame(error)
            raise
        finally:
            if variable.gate.version != version:
                _after(variable, operation, self.site_key)

    def __bool__(self) -> bool:
        return len(self) > 0

    def __len__(self) -> int:
        variable = _before(self, operations.SIZE, None, NOT_SEEN, self.site_key)
        version = variable.gate.version
        size = len(self.container)
        if variable.gate.version != version:
            _after(variable, operations.SIZE, self.site_key)
        return size

    def _refine(self, operation: Operation, key: Any) -> Operation:
        kind = self.shadow.kind
        if kind is not None and kind.is_sequence:
            if type(key) is slice:
                return operations.SPLICE if operation.writes else operations.SNAPSHOT
            if type(key) is not int or key < 0:
                return operations.WRITE_FROM_END if operation.writes else operations.READ_FROM_END
        elif (
            operation.effect is Effect.FILL and not key_of(key)[1] and dict.__contains__(self.container, key)
        ):
            return operations.LOOK_UP
        return operation


def _call(items: Items, name: str, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
    operation = items.operations[name]
    key, new = None, NOT_SEEN
    if arguments:
        key = arguments[0]
        if len(arguments) > operation.value_at >= 0:
            new = arguments[operation.value_at]
        if name == "pop" and len(arguments) == 2:
            operation = operations.POP_OR_DEFAULT
        elif name == _GET or name == _SET:
            operation = items._refine(operation, key)
    elif operation.keyed:
        operation = operations.REORDER
    if keywords:
        new = keywords
    variable = _before(items, operation, key, new, items.site_key)
    version = variable.gate.version
    size = _size(items) if variable.vague else 0
    try:
        return function(*arguments, **keywords)
    except BaseException as error:
        hide_frame(error)
        raise
    finally:
        if variable.vague and operation.writes:
            _note_growth(items, variable, size)
        if variable.gate.version != version:
            _after(variable, operation, items.site_key)


def _method(name: str) -> property:
    # The receiver's method is looked up before the arguments are evaluated, as it is without us.
    return property(lambda items: functools.partial(_call, items, name, getattr(items.container, name)))


for _name in operations.METHOD_NAMES - vars(Items).keys():
    setattr(Items, _name, _method(_name))


def stand_in(container: Any, site_key: str, table: operations.Table) -> Any:
    """An `Items` for the container, or the container itself while it is the task's own."""
    try:
        task = local.task
    except AttributeError:
        task = current()
    shadow = shadows.get(id(container))
    if shadow is task.token or task.muted:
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
    items = stand_in(owner, site_key, kind.all_operations)
    if items is owner:
        return function
    return functools.partial(_call, items, name, function)


def through_super(proxy: Any, site_key: str) -> Any:
    """For `super().name(...)` in a subclass of a container."""
    owner, name = _SUPER_SELF.__get__(proxy), site_of(site_key).name
    if name in operations.METHOD_NAMES and info_of(owner).container is not None:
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


def touch_whole(task: Task, container: Any, site_key: str, operation: Operation) -> Variable | None:
    """Before an operation on all of a container that stays in the program's frame."""
    items = stand_in(container, site_key, {})
    if items is container:
        return None
    variable = _before(items, operation, None, container if operation.writes else NOT_SEEN, site_key)
    if operation.observes:
        task.unheard = site_of(site_key), variable
    return variable


def stepping(iterator: Iterator[Any], container: Any, variable: Variable, site_key: str) -> Iterator[Any]:
    """Follow a loop over a container, whose task may synchronize or be robbed of a lock on the way."""
    gate = variable.gate
    context, version = current().context, gate.version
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
        if gate.version != version:
            version = gate.version
            _after(variable, operations.ITERATE, site_key)
        # Boxed, so that this frame does not keep the item alive through the loop's body.
        box = [item]
        del item
        yield box.pop()
        task = current()
        run = state.run
        if run is not None and run.on and (task.context is not context or not run.skips):
            touch_whole(task, container, site_key, operations.ITERATE)
            context = task.context
