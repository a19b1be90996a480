"""What clones call. Each probe does what the program says once its task has stopped speculating."""

from __future__ import annotations

import contextlib
import functools
import sys
import types
from collections.abc import Callable
from typing import Any

from atomicity.core.containers import type_name
from atomicity.core.stacks import site_of
from atomicity.core.tasks import current
from atomicity.core.type_info import SCALARS, info_of
from atomicity.policies.janus.attempt import Attempt, CannotSpeculate, local
from atomicity.policies.janus.operations import ABSENT
from atomicity.policies.janus.speculation import (
    attributes,
    calls,
    containers,
    iterating,
    locations,
    operators,
    signatures,
)
from atomicity.policies.janus.speculation.calls import prepare  # noqa: F401
from atomicity.policies.janus.speculation.clones import clones
from atomicity.policies.janus.speculation.fallback import DIRECT, speculate
from atomicity.policies.janus.speculation.iterating import is_true, or_as_it_is
from atomicity.policies.janus.speculation.locations import IN_PLACE, SPECIAL_NAMES, Location, Peeked, Probe
from atomicity.policies.janus.speculation.operators import BINARY
from atomicity.policies.janus.speculation.values import CONTAINERS, special_method
from atomicity.policies.janus.views import CellView, DictView, View
from atomicity.probes import entry
from atomicity.probes.attributes import Name, read_name, value_of_name
from atomicity.sync.locks import Mutex

_frame = sys._getframe
restore, truth = clones.restore, is_true


def tick() -> None:
    if (attempt := local.attempt) is not None:
        attempt.tick()


def effect(what: str) -> None:
    if (attempt := local.attempt) is not None:
        attempt.become_irrevocable(what)


def begin(closure: Any, keywords: dict[str, Any] | None) -> None:
    """A call has begun, with new cells and a new dictionary of keywords."""
    if (attempt := local.attempt) is not None:
        for cell in closure.__closure__ if closure else ():
            attempt.owned.pin(cell)
        if keywords is not None:
            attempt.owned.add(keywords)


def own(value: Any) -> Any:
    attempt = local.attempt
    return value if attempt is None else attempt.owned.add(value)


def fresh(container: Any) -> Any:
    return container if local.attempt is not None else entry.fresh(container)


def _treating(treatment: signatures.Treatment) -> Callable[[Any], Any]:
    return lambda value: value if id(type(value)) in SCALARS else or_as_it_is(treatment, value)


plain, key, keys = _treating(signatures.plain), _treating(signatures.key), _treating(signatures.keys)
mapping, elements = _treating(signatures.mapping), _treating(signatures.elements)
readable = _treating(operators.readable)


def callback(function: Any) -> Any:
    return function if local.attempt is None else functools.partial(calls.call, function)


def raised(error: Any) -> Any:
    is_class = issubclass(type(error), type) and issubclass(error, BaseException)
    return calls.call(error) if is_class and local.attempt is not None else error


# Attributes, items and names


class _Operand:
    """The left side of an augmented assignment. What it gives is for the store that follows."""

    __slots__ = ("_value",)

    def __init__(self, value: Any) -> None:
        self._value = value

    def _combine(self, right: Any, node: str) -> Any:
        value = self._value
        if type(value) is Peeked:
            if value.update(node, right):
                return _STORED
            value = value.reveal()
        return in_place(node, value, right)


for _node, _name in SPECIAL_NAMES.items():
    setattr(_Operand, f"__i{_name}__", functools.partialmethod(_Operand._combine, node=_node))
_STORED = object()


def _do(action: Callable[..., Any], location: Location, *more: Any) -> Any:
    attempt = local.attempt
    if attempt is None:
        return DIRECT
    attempt.site, attempt.last_read = location.site, None
    calls_before = attempt.ticks
    result = speculate(action, location, *more)
    if attempt.ticks != calls_before:
        attempt.last_read = None  # it was read by a getter, which may have done more with it
    return result


def _load(action: Callable[..., Any], location: Location) -> Any:
    value = _do(action, location)
    if value is DIRECT:
        return location.get()
    return _Operand(value) if location.updates else value


def _store(action: Callable[..., Any], location: Location, value: Any) -> None:
    if value is not _STORED and _do(action, location, value) is DIRECT:
        location.set(value)


class _Fields(tuple[Any, ...]):
    """Takes an object's place for one use of an attribute."""

    __slots__ = ()

    def __getattribute__(self, name: str) -> Any:
        owner, *rest = self
        return _load(attributes.get, Location(owner, name, False, *rest))

    def __setattr__(self, name: str, value: Any) -> None:
        owner, *rest = self
        _store(attributes.put, Location(owner, name, False, *rest), value)

    def __delattr__(self, name: str) -> None:
        owner, *rest = self
        if _do(attributes.delete, location := Location(owner, name, False, *rest)) is DIRECT:
            location.delete()


class _Items:
    """Takes an object's place for one use of an item."""

    __slots__ = ("_owner", "_rest")

    def __init__(self, owner: Any, *rest: Any) -> None:
        self._owner = owner
        self._rest = rest

    def __getitem__(self, key: Any) -> Any:
        return _load(operators.get_item, Location(self._owner, key, True, *self._rest))

    def __setitem__(self, key: Any, value: Any) -> None:
        _store(operators.put_item, Location(self._owner, key, True, *self._rest), value)

    def __delitem__(self, key: Any) -> None:
        if _do(operators.delete_item, location := Location(self._owner, key, True, *self._rest)) is DIRECT:
            location.delete()

    def __contains__(self, key: Any) -> Any:
        found = _do(operators.has_item, location := Location(self._owner, key, True, *self._rest))
        return location.contains() if found is DIRECT else is_true(found)


def fields(owner: Any, probe: Probe | None, site: str, updates: bool) -> Any:
    if local.attempt is not None:
        return _Fields((owner, probe, site, updates))
    return owner if probe is None else probe(owner, site)


def items(owner: Any, probe: Probe | None, site: str, updates: bool) -> Any:
    if local.attempt is not None:
        return _Items(owner, probe, site, updates)
    return owner if probe is None else probe(owner, site)


def _view_of_name(attempt: Attempt, store: Any, name: str, site: str) -> View:
    is_cell = type(store) is types.CellType
    if site:
        attempt.engine.before_access(attempt, store, name)
    view = attempt.view(CellView if is_cell else DictView, store)
    if name not in view.names:
        prefix = site_of(site).owner if is_cell else str(store.get("__name__")).rpartition(".")[2]
        view.names[name] = f"{prefix}.{name}"
    return view


class _NameRead(Location):
    def report_read(self) -> None:
        read_name(current(), self.owner, self.site, None)


class _NameStore(Location):
    def get_unprobed(self) -> Any:
        return value_of_name(self.owner, site_of(self.site).name, None)


def _get_name(attempt: Attempt, location: Location, name: str) -> Any:
    if attempt.owns(location.owner):
        value = value_of_name(location.owner, name, ABSENT)
    else:
        value = locations.read(
            attempt, _view_of_name(attempt, location.owner, name, location.site), name, location
        )
    if value is ABSENT:
        raise CannotSpeculate("")  # a builtin, or a NameError
    return value


def _put_name(attempt: Attempt, location: Location, value: Any) -> None:
    name = site_of(location.site).name
    if attempt.owns(location.owner):
        location.owner.cell_contents = value
    else:
        locations.write(
            attempt, _view_of_name(attempt, location.owner, name, location.site), name, location, value
        )


def _load_name(store: Any, name: str, site: str) -> tuple[Any] | None:
    value = _do(_get_name, _NameRead(store, name, False, None, site), name)
    return None if value is DIRECT else (value,)


def load_global(name: str, site: str) -> tuple[Any] | None:
    attempt = local.attempt
    if attempt is None:
        return None
    namespace = _frame(1).f_globals
    # Most globals are functions, modules and constants, which are read again and again.
    view = attempt.views.get((id(namespace), DictView))
    last = view.last.get(name) if view is not None and not (site and attempt.engine.feeds_detector) else None
    if last is not None and last.name == "get" and last.result is not ABSENT:
        attempt.last_read = None
        return (last.result,)
    return _load_name(namespace, name, site)


def load_cell(name: str, site: str, closure: Any) -> tuple[Any] | None:
    return None if local.attempt is None else _load_name(closure.__closure__[0], name, site)


class _Name:
    __slots__ = ("_location",)

    def __init__(self, location: Location) -> None:
        self._location = location

    @property
    def value(self) -> Any:
        return _load(
            lambda attempt, location: _get_name(attempt, location, site_of(location.site).name),
            self._location,
        )

    @value.setter
    def value(self, new: Any) -> None:
        _store(_put_name, self._location, new)


def name(closure: Any, site: str, updates: bool) -> Any:
    """`name(...).value = ...`, for a global or, with a `closure` that holds its cell, a closure variable."""
    store = _frame(1).f_globals if closure is None else closure.__closure__[0]
    if local.attempt is None:
        return Name(store, site)
    return _Name(_NameStore(store, "value", False, Name, site, updates))


# Operators


def binary(node: str, left: Any, right: Any) -> Any:
    if id(type(left)) not in SCALARS or id(type(right)) not in SCALARS:
        if (result := speculate(operators.binary, node, left, right)) is not DIRECT:
            return result
    return BINARY[node](left, right)


def in_place(node: str, left: Any, right: Any) -> Any:
    if id(type(left)) not in SCALARS or id(type(right)) not in SCALARS:
        if (result := speculate(operators.in_place, node, left, right)) is not DIRECT:
            return result
    return IN_PLACE[node](left, right)


def compare(node: str, left: Any, right: Any, tested: int | None) -> Any:
    answer = binary(node, left, right)
    if tested is not None and (attempt := local.attempt) is not None:
        operators.weaken_read(attempt, node, (left, right), tested, answer)
    return answer


class _Box:
    """An operand of `and` or `or`, whose truth has been worked out."""

    __slots__ = ("_truth", "value")

    def __init__(self, value: Any, truth: bool) -> None:
        self.value = value
        self._truth = truth

    def __bool__(self) -> bool:
        return self._truth


def box(value: Any) -> Any:
    answer = is_true(value)
    return value if answer is value else _Box(value, answer)


def unbox(value: Any) -> Any:
    return value.value if type(value) is _Box else value


# Whole containers


def _observe_read(probe: Probe, value: Any, site: str) -> None:
    proxy = probe(value, site)
    if probe is entry.size:
        len(proxy)


def reading(value: Any, probe: Probe, site: str) -> Any:
    """For the race detector's probes that only announce a use of all of `value`."""
    attempt = local.attempt
    if attempt is None:
        return probe(value, site)
    container = containers.behind(value)
    if id(type(container)) in CONTAINERS:
        attempt.site = site
        attempt.record_read(container, None, _observe_read, probe, value, site)
    elif id(type(value)) not in SCALARS and info_of(value).container and not attempt.owns(value):
        attempt.become_irrevocable(f"a use of all of a {type_name(type(value))}")
        return probe(value, site)
    return value


def change(value: Any, site: str) -> Any:
    attempt = local.attempt
    if attempt is not None and attempt.owns(value):
        return value
    effect(f"{site_of(site).name}()")
    return entry.change(value, site)


def reflect(site: str, owner: Any, *rest: Any) -> tuple[Any, ...]:
    attempt, builtin = local.attempt, site_of(site).name
    if attempt is not None and builtin in ("getattr", "hasattr") and type(rest[0]) is str:
        attempt.site = site
        attempt.record_read(owner, rest[0], entry.reflect, site, owner, rest[0])
        return owner, *rest
    effect(f"{builtin}()")
    return entry.reflect(site, owner, *rest)


def iterate(value: Any, probe: Probe | None, site: str, shape: Any) -> Any:
    attempt = local.attempt
    if attempt is not None:
        attempt.site = site
        iterable = speculate(iterating.iterable, value, probe, site)
        if iterable is not DIRECT:
            return iterable if shape is None else map(functools.partial(unpack, shape), iterable)
    return value if probe is None else probe(value, site)


def unpack(shape: Any, value: Any) -> Any:
    return or_as_it_is(iterating.unpackable, value, shape)


class _Manager:
    """A context manager of the program's, entered and left through its clones."""

    def __init__(self, enter: Any, leave: Any) -> None:
        self._enter = enter
        self._leave = leave

    def __enter__(self) -> Any:
        return calls.call(self._enter)

    def __exit__(self, *exception: Any) -> Any:
        answer = calls.call(self._leave, *exception)
        return answer if exception[0] is None else is_true(answer)


def _managed(attempt: Attempt, value: Any) -> Any:
    if issubclass(type(value), Mutex):
        if attempt.engine.run.elides_locks and value.is_own and not value.is_wrapped:
            return contextlib.nullcontext(True)
        raise CannotSpeculate(f"taking {value.label}")
    enter, leave = special_method(value, "__enter__"), special_method(value, "__exit__")
    if enter is None or leave is None or clones.of(enter.__func__) is None:
        raise CannotSpeculate(f"`with` on an object of type {type_name(type(value))}")
    return _Manager(enter, leave)


def enter(value: Any, site: str) -> Any:
    """The ordinary probe may take a lock at once, which an abort would leave held."""
    is_lock = local.attempt is not None and issubclass(type(value), Mutex)
    return value if is_lock else entry.enter(value, site)


def manager(value: Any) -> Any:
    return or_as_it_is(_managed, value)


# Clones reach this module through the global that all instrumented code has.
setattr(entry, "janus", sys.modules[__name__])  # noqa: B010
