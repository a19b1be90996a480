"""A speculating task calls clones and what is known to be harmless. Any other call makes it irrevocable."""

from __future__ import annotations

import abc
import dataclasses
import functools
import inspect
import itertools
import operator
import types
from collections.abc import Callable, Sequence
from typing import Any

from atomicity.core import real
from atomicity.core.containers import type_attribute, type_mro, type_name, type_namespace
from atomicity.core.type_info import SCALARS, info_of
from atomicity.policies.janus import declared
from atomicity.policies.janus.attempt import Attempt, CannotSpeculate, local
from atomicity.policies.janus.speculation import (
    attributes,
    containers,
    described,
    harmless,
    iterating,
    signatures,
)
from atomicity.policies.janus.speculation.clones import clones
from atomicity.policies.janus.speculation.fallback import DIRECT, speculate
from atomicity.policies.janus.speculation.locations import Location
from atomicity.policies.janus.speculation.values import (
    CONTAINERS,
    MAPPINGS,
    addresses,
    is_plain,
    is_tuple,
    special_method,
)
from atomicity.probes import items
from atomicity.sync.signals import _Sleep

Thunk = Callable[[], Any]
Keywords = dict[str, Any]
_BOUND = addresses(types.MethodType, types.BuiltinMethodType, types.MethodWrapperType)
_PLAIN_METACLASSES = addresses(type, abc.ABCMeta)
_PLAIN_FACTORIES = addresses(list, dict, set, tuple, int, str, dataclasses.MISSING)


def prepare(function: Any, site: str, /, *arguments: Any, **keywords: Any) -> Any:
    """`prepare(function, site, ...)()` is the call. No frame of ours lies between caller and callee."""
    attempt = local.attempt
    if attempt is not None:
        attempt.tick()
        attempt.site = site
        thunk = speculate(_prepare, function, site, arguments, keywords)
        if thunk is not DIRECT:
            return thunk
    if not callable(function):
        return function  # calling it raises what the program would see
    if site and id(type(function)) in _BOUND:
        if type(function) is not types.MethodType or id(type(function.__self__)) in CONTAINERS:
            function = items.through_method(function, function.__self__, function.__name__, site)
    return _bound_to(function, arguments, keywords)


def call(function: Any, /, *arguments: Any, **keywords: Any) -> Any:
    return prepare(function, "", *arguments, **keywords)()


def _bound_to(function: Any, arguments: Sequence[Any], keywords: Keywords) -> Any:
    return functools.partial(function, *arguments, **keywords) if arguments or keywords else function


def _giving(result: Any) -> Thunk:
    return itertools.repeat(result).__next__


def _prepare(attempt: Attempt, function: Any, site: str, arguments: Sequence[Any], keywords: Keywords) -> Any:
    if declared.is_pure(function):
        return _giving(_call_pure(attempt, function, arguments, keywords))
    cls = type(function)
    if cls is functools.partial:
        arguments, keywords = (*function.args, *arguments), {**function.keywords, **keywords}
        return _prepare(attempt, function.func, "", arguments, keywords)
    if cls is types.FunctionType and (clone := clones.of(function)):
        return _call_clone(attempt, clone, function, arguments, keywords)
    if id(cls) in _BOUND and type(function.__self__) is not types.ModuleType:
        return _call_method(attempt, function, site, arguments, keywords)
    if id(function) in _BUILT_IN and not keywords:
        result = _BUILT_IN[id(function)](attempt, *arguments) if arguments else DIRECT
        if result is not DIRECT:
            return _giving(result)
    if function is super:
        return _bound_to(function, arguments, keywords)  # it looks at its caller's frame
    if (
        _is_sleep(function)
        and len(arguments) == 1
        and type(arguments[0]) in (int, float)
        and arguments[0] >= 0
    ):
        attempt.engine.sleep(attempt, arguments[0], function)
        return _giving(None)
    signature = signatures.of_function(function, arguments, keywords)
    if signature is None and harmless.only_reads(function):
        signature = signatures.READING
    elif signature is None and (harmless.changes_an_argument(function) or cls is operator.itemgetter):
        signature = signatures.STRICT
    if signature is not None:
        return _call_harmless(attempt, function, signature, arguments, keywords)
    if issubclass(cls, type):
        return _instantiate(attempt, function, arguments, keywords)
    if cls in (types.MethodDescriptorType, types.WrapperDescriptorType) and arguments:
        if issubclass(type(arguments[0]), function.__objclass__):
            return _call_method(attempt, function.__get__(arguments[0]), site, arguments[1:], keywords)
    if method := special_method(function, "__call__"):
        return _call_method(attempt, method, "", arguments, keywords)
    raise CannotSpeculate(name_of(function))


def _is_sleep(function: object) -> bool:
    return function is real.sleep or type(function) is _Sleep


def name_of(function: Any) -> str:
    """A call as a finding names it. It runs none of the program's code."""
    cls = type(function)
    if (
        id(cls) in _BOUND
        and function.__self__ is not None
        and type(function.__self__) is not types.ModuleType
    ):
        owner = function.__self__
        owner_name = type_name(owner if issubclass(type(owner), type) else type(owner))
        return f"{owner_name}.{getattr(function, '__name__', 'method')}()"
    if cls is types.FunctionType or cls is types.BuiltinFunctionType:
        module = function.__module__ if function.__module__ not in (None, "builtins", "io", "_io") else ""
        return f"{module}.{function.__qualname__}()".lstrip(".").replace(".<locals>", "")
    return f"{type_name(function)}()" if issubclass(cls, type) else f"a call of a {type_name(cls)}"


def _call_clone(
    attempt: Attempt, clone: Any, function: Any, arguments: Sequence[Any], keywords: Keywords
) -> Any:
    if clone.__code__.co_flags & inspect.CO_GENERATOR:
        return _giving(attempt.owned.add(clone(*arguments, **keywords)))
    attempt.engine.before_call(attempt, function)
    return _bound_to(clone, arguments, keywords)


def _call_harmless(
    attempt: Attempt,
    function: Any,
    signature: signatures.Signature,
    arguments: Sequence[Any],
    keywords: Keywords,
) -> Any:
    attempt.doing = function
    given, named = signature.apply(arguments, keywords)
    attempt.doing = None
    if attempt.is_over:
        return _bound_to(function, given, named)
    return _giving(attempt.owned.adopt([function(*given, **named)]))


def _call_method(
    attempt: Attempt, method: Any, site: str, arguments: Sequence[Any], keywords: Keywords
) -> Any:
    owner = method.__self__
    function = method.__func__ if type(method) is types.MethodType else None
    if function is not None and type(function) is not types.FunctionType:
        return _prepare(attempt, function, "", (owner, *arguments), keywords)
    name, description = method.__name__, declared.descriptions.get(type(owner))
    if description is not None and name in description.methods and not attempt.owns(owner):
        if not is_plain(attempt, (*arguments, *keywords.values())):
            raise CannotSpeculate(name_of(method))
        return _giving(described.call(attempt, description, method, arguments, keywords))
    if function is not None and (clone := clones.of(function)):
        return _call_clone(attempt, clone, function, (owner, *arguments), keywords)
    if containers.is_shared(attempt, owner):
        return _giving(containers.call(attempt, method, site, arguments, keywords))
    signature: signatures.Signature | None
    if id(type(owner)) in CONTAINERS:
        if name in ("sort", "elements", "__iter__", "__reversed__"):
            attempt.owned.pin(owner)
        signature = signatures.of_own_method(attempt, owner, name, keywords)
    elif harmless.is_private_tool(attempt, owner) or (
        type(owner) in (tuple, frozenset) and is_plain(attempt, owner)
    ):
        signature = signatures.STRICT
    elif iterating.is_safe_iterator(attempt, owner) and name in ("__next__", "send", "close"):
        return _bound_to(method, arguments, keywords)
    elif function is None and name in ("__init__", "__setattr__"):
        return _call_slot(attempt, method, arguments, keywords)
    else:
        signature = signatures.of_frozen_method(owner, name)
    if signature is None:
        raise CannotSpeculate(name_of(method))
    return _call_harmless(attempt, method, signature, arguments, keywords)


def _call_slot(attempt: Attempt, method: Any, arguments: Sequence[Any], keywords: Keywords) -> Any:
    """`super().__init__(...)` and `object.__setattr__(...)`, where they end in the interpreter."""
    owner, base = method.__self__, getattr(method, "__objclass__", None)
    if method.__name__ == "__init__" and attempt.owns(owner) and (base is object or _is_plain_error(base)):
        return _bound_to(method, arguments, keywords)
    is_store = method.__name__ == "__setattr__" and len(arguments) == 2 and type(arguments[0]) is str
    if is_store and base is object:
        attributes.put_generically(attempt, _PastHooks(owner, arguments[0], False), arguments[1])
        return _giving(None)
    raise CannotSpeculate(name_of(method))


class _PastHooks(Location):
    def set(self, value: Any) -> None:
        object.__setattr__(self.owner, self.key, value)


def _is_plain_error(cls: Any) -> bool:
    """One that only keeps its arguments."""
    is_built_in = type(cls) is type and cls.__module__ == "builtins" and issubclass(cls, BaseException)
    return is_built_in and not issubclass(cls, OSError | SyntaxError | UnicodeError | BaseExceptionGroup)


def _instantiate(attempt: Attempt, cls: Any, arguments: Sequence[Any], keywords: Keywords) -> Any:
    new, initializer = type_attribute(cls, "__new__"), type_attribute(cls, "__init__")
    # A finalizer would run for the objects of an aborted attempt.
    if type_attribute(type(cls), "__call__") is not type.__call__ or type_attribute(cls, "__del__"):
        raise CannotSpeculate(name_of(cls))
    is_error = issubclass(cls, BaseException) and _is_plain_error(getattr(new, "__self__", None))
    is_in_c = type(initializer) is types.WrapperDescriptorType
    if new is not object.__new__ and not is_error and not is_tuple(cls):
        if not (
            issubclass(cls, OSError) and cls.__module__ == "builtins" and is_plain(attempt, tuple(arguments))
        ):
            raise CannotSpeculate(name_of(cls))
    if is_in_c or _is_plain_dataclass(cls, initializer):
        return _giving(attempt.owned.add_with_parts([cls(*arguments, **keywords)]))
    clone = clones.of(initializer) if type(initializer) is types.FunctionType else None
    if clone is None or is_tuple(cls):
        raise CannotSpeculate(name_of(cls))
    instance = attempt.owned.add(new(cls, *arguments) if is_error else new(cls))
    initialize = _call_clone(attempt, clone, initializer, (instance, *arguments), keywords)
    # Spelled in C, so that the initializer's caller is the program.
    finish = functools.partial(_initialized, instance)
    return map(finish, map(operator.call, (initialize,))).__next__


def _initialized(instance: Any, returned: object) -> Any:
    if returned is not None:
        raise TypeError(f"__init__() should return None, not {type_name(type(returned))!r}")
    return instance


def _is_plain_dataclass(cls: Any, initializer: Any) -> bool:
    """Its generated initializer only stores its arguments."""
    fields = type_attribute(cls, "__dataclass_fields__")
    if (
        type(initializer) is not types.FunctionType
        or initializer.__code__.co_filename != "<string>"
        or not fields
    ):
        return False
    hook = type_attribute(cls, "__setattr__")
    if type_attribute(cls, "__post_init__") or not (
        hook is object.__setattr__ or cls.__dataclass_params__.frozen
    ):
        return False
    defaults = (type_attribute(cls, name) for name in fields)
    hooked = (value for value in defaults if type_attribute(type(value), "__set__"))
    return all(type(value) is types.MemberDescriptorType for value in hooked) and all(
        id(field.default_factory) in _PLAIN_FACTORIES for field in fields.values()
    )


def _call_pure(attempt: Attempt, function: Any, arguments: Sequence[Any], keywords: Keywords) -> Any:
    """It runs on the real objects, so what it is given counts as read, and must not have been written."""
    receiver = function.__self__ if type(function) is types.MethodType else None
    _read_for_real(attempt, function, [*arguments, *keywords.values()], receiver)
    local.attempt = None
    try:
        box = [function(*arguments, **keywords)]
    finally:
        local.attempt = attempt
    attempt.check()
    return attempt.owned.adopt(box) if id(type(box[0])) in CONTAINERS else box[0]


def _read_for_real(attempt: Attempt, function: Any, pending: list[Any], receiver: object) -> None:
    seen: set[int] = set()
    if attempt.has_written(receiver):
        raise CannotSpeculate(f"{name_of(function)}, whose object the task has changed")
    while pending:
        value = containers.behind(pending.pop())
        if id(type(value)) in SCALARS or id(value) in seen:
            continue
        seen.add(id(value))
        info = info_of(value)
        if attempt.has_written(value) or iterating.is_safe_iterator(attempt, value):
            raise CannotSpeculate(f"{name_of(function)}, which is given something that the task has changed")
        if info.synchronizes or (info.immutable and not is_tuple(info.cls)):
            continue
        if id(info.cls) in CONTAINERS or is_tuple(info.cls):
            copy = containers.private(attempt, value)
            pending += copy.values() if id(info.cls) in MAPPINGS else copy
        else:
            pending += attributes.read_all(attempt, value)


# Builtins that are an operation on their argument. DIRECT leaves a use that is not spelled out to the rest.


def _next(attempt: Attempt, iterator: Any, *default: Any) -> Any:
    if iterating.is_safe_iterator(attempt, iterator):
        return next(iterator, *default)
    step = special_method(iterator, "__next__")
    return DIRECT if step is None else next(iter(functools.partial(call, step), object()), *default)


def _iter(attempt: Attempt, value: Any, *sentinel: Any) -> Any:
    if sentinel or special_method(value, "__next__"):
        return DIRECT
    iterator = iter(iterating.iterable(attempt, value))
    return iterator if type(iterator) is iterating.Cursor else attempt.owned.add(iterator)


def _reversed(attempt: Attempt, value: Any, *rest: Any) -> Any:
    container = containers.behind(value)
    if rest or type(container) is set:
        return DIRECT
    if containers.is_shared(attempt, container):
        return iterating.Cursor(attempt, value, None, "", backwards=True)
    if id(type(container)) in CONTAINERS or type(value) in (tuple, range, str, bytes):
        return attempt.owned.add(reversed(iterating.iterable(attempt, value)))
    return DIRECT


def _getattr(attempt: Attempt, owner: Any, name: Any = None, *default: Any) -> Any:
    if type(name) is not str or len(default) > 1:
        return DIRECT
    try:
        return attributes.get(attempt, Location(owner, name, False))
    except AttributeError:
        if not default:
            raise
    return default[0]


def _hasattr(attempt: Attempt, owner: Any, name: Any = None, *rest: Any) -> Any:
    absent = object()
    found = _getattr(attempt, owner, name, absent, *rest)
    return DIRECT if found is DIRECT else found is not absent


def _checking(test: Callable[[Any, Any], bool]) -> Callable[..., Any]:
    def check(attempt: Attempt, value: Any, classes: Any = None, *rest: Any) -> Any:
        listed = classes.__args__ if type(classes) is types.UnionType else classes
        are_plain = all(id(type(cls)) in _PLAIN_METACLASSES or _asks_type(cls) for cls in _flat(listed))
        poses = any("__class__" in type_namespace(base) for base in type_mro(type(value))[:-1])
        return DIRECT if rest or poses or not are_plain else test(value, classes)

    return check


def _asks_type(cls: Any) -> bool:
    return type_attribute(type(cls), "__instancecheck__") is vars(type)["__instancecheck__"]


def _flat(classes: Any) -> list[Any]:
    return [cls for part in classes for cls in _flat(part)] if type(classes) is tuple else [classes]


def _of_one(action: Callable[[Attempt, Any], Any]) -> Callable[..., Any]:
    return lambda attempt, value, *rest: DIRECT if rest else action(attempt, value)


_BUILT_IN: dict[int, Callable[..., Any]] = {
    id(len): _of_one(iterating.length),
    id(bool): _of_one(iterating.truth),
    id(type): _of_one(lambda attempt, value: type(value)),
    id(next): _next,
    id(iter): _iter,
    id(reversed): _reversed,
    id(getattr): _getattr,
    id(hasattr): _hasattr,
    id(isinstance): _checking(isinstance),
    id(issubclass): _checking(issubclass),
}
