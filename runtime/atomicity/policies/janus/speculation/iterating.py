"""Iteration and truth. Invariant: the next step of an iterator that an attempt owns is safe to take."""

from __future__ import annotations

import collections
import enum
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

from atomicity.core.containers import type_attribute
from atomicity.core.type_info import SCALARS, info_of
from atomicity.policies.janus.attempt import Attempt, CannotSpeculate
from atomicity.policies.janus.operations import ABSENT, WHOLE
from atomicity.policies.janus.speculation import containers
from atomicity.policies.janus.speculation.fallback import DIRECT, speculate
from atomicity.policies.janus.speculation.locations import Probe
from atomicity.policies.janus.speculation.values import (
    CONTAINERS,
    FROZEN,
    TEMPLATES,
    VIEW_NAMES,
    a_value,
    is_tuple,
    special_method,
)


class Cursor:
    """Steps through a shared container's view, and through the container itself after the commit."""

    def __init__(
        self, attempt: Attempt, source: Any, probe: Probe | None, site: str, backwards: bool = False
    ):
        self.attempt: Attempt | None = attempt
        self.stack = attempt.stack() if probe is not None and attempt.engine.feeds_detector else None
        self._source, self._probe, self._site, self._backwards = source, probe, site, backwards
        self._view = view = containers.scan(attempt, containers.behind(source))
        self._keys = (
            range(view.size) if view.model == "sequence" else [key for key, _ in view.last[WHOLE].result]
        )
        self._reshapes, self._taken = view.reshapes, 0
        # A list may grow and shrink under its iterator. Anything else then raises, or gives who knows what.
        self._is_elastic = type(source) is list and not backwards
        self._real: Iterator[Any] | None = None
        attempt.iterators.add(self)
        if probe is not None:
            attempt.record_read(view.target, None, probe, source, site)

    def __iter__(self) -> Cursor:
        return self

    def __next__(self) -> Any:
        if self._real is not None or self.attempt is None:
            return next(self._real or iter(()))
        view = self._view
        if not self._is_elastic and not self.can_resume():
            self.attempt.restart_irrevocably()
        if self._taken >= view.size:
            self._real = iter(())
            raise StopIteration
        key = (
            self._taken if self._is_elastic else self._keys[~self._taken if self._backwards else self._taken]
        )
        self._taken += 1
        value = view.item(key) if view.model == "sequence" else view.rows.get(key, ABSENT)
        if value is ABSENT:
            self.attempt.restart_irrevocably()
        part = VIEW_NAMES.get(id(type(self._source)), "values" if view.model == "sequence" else "keys")
        return key if part == "keys" else value if part == "values" else (key, value)

    def __reduce__(self) -> Any:
        return (self._real or iter(())).__reduce__()  # only an irrevocable task can ask

    def can_resume(self) -> bool:
        if self._real is not None:
            return True
        return self._taken <= self._view.size if self._is_elastic else self._view.reshapes == self._reshapes

    def resume(self) -> None:
        if self._real is None:
            source = self._source if self._probe is None else self._probe(self._source, self._site)
            self._real = reversed(source) if self._backwards else iter(source)
            collections.deque(itertools.islice(self._real, self._taken), maxlen=0)
        self.attempt = None
        del self._view, self._keys, self._source


def is_safe_iterator(attempt: Attempt, value: object) -> bool:
    if type(value) is Cursor:
        return value.attempt is attempt
    step = type_attribute(type(value), "__next__")
    return attempt.owns(value) and step is not None and special_method(value, "__next__") is None


def iterable(attempt: Attempt, value: Any, probe: Probe | None = None, site: str = "") -> Any:
    """Something that gives the items of `value`, and that code written in C may step through."""
    cls, container = type(value), containers.behind(value)
    if id(cls) in FROZEN or id(cls) in TEMPLATES or cls is frozenset or is_tuple(cls) or cls is enum.EnumType:
        return value
    if id(type(container)) in CONTAINERS or cls is bytearray:
        if attempt.owns(container):
            attempt.owned.pin(container)
            return value
        if cls is not bytearray:
            return Cursor(attempt, value, probe, site)
    if is_safe_iterator(attempt, value):
        return value
    start = special_method(value, "__iter__")
    if start is None or info_of(value).container is not None:
        raise CannotSpeculate(f"iterating over {a_value(value)}")
    iterator = attempt.engine.call(start)
    if type(iterator) is not Cursor and (step := special_method(iterator, "__next__")):
        return attempt.owned.add(iter(functools.partial(attempt.engine.call, step), object()))
    return or_as_it_is(iterable, iterator)


def or_as_it_is(action: Callable[..., Any], value: Any, *more: Any) -> Any:
    """What `action` makes of the value, or the value itself once the task is irrevocable."""
    result = speculate(action, value, *more)
    return value if result is DIRECT else result


def unpackable(attempt: Attempt, value: Any, shape: Any) -> Any:
    """`shape` has None for each name of the target, "*" for a starred one, and a tuple to unpack further."""
    is_flat = all(part is None or part == "*" for part in shape)
    if is_flat and (type(value) is tuple or not containers.is_shared(attempt, value)):
        return iterable(attempt, value)
    if type(value) is list or is_tuple(type(value)):
        items = tuple(containers.private(attempt, value))
        if is_flat:
            return items
        if len(items) == len(shape) and "*" not in shape and "**" not in shape:
            pairs = list(zip(items, shape, strict=True))
            # Targets are assigned between the unpackings, so only what cannot change is taken early.
            if all(part is None or is_tuple(type(item)) for item, part in pairs):
                return tuple(
                    item if part is None else unpackable(attempt, item, part) for item, part in pairs
                )
    raise CannotSpeculate(f"unpacking {a_value(value)}")


def length(attempt: Attempt, value: Any) -> int:
    cls = type(value)
    if id(type(containers.behind(value))) in CONTAINERS:
        return containers.size(attempt, value)
    if id(cls) in FROZEN or cls is frozenset or is_tuple(cls) or (cls is bytearray and attempt.owns(value)):
        return len(value)
    measure = special_method(value, "__len__")
    if measure is None:
        raise CannotSpeculate(f"len() of {a_value(value)}")
    return len(_Answer(attempt.engine.call(measure)))


def truth(attempt: Attempt, value: Any) -> bool:
    cls = type(value)
    if id(cls) in FROZEN or (issubclass(cls, enum.Enum) and _is_plain_enum(cls)):
        return bool(value)
    if test := special_method(value, "__bool__"):
        return bool(_Verdict(attempt.engine.call(test)))
    if type_attribute(cls, "__bool__") is not None:
        raise CannotSpeculate(f"the truth of {a_value(value)}")
    return type_attribute(cls, "__len__") is None or length(attempt, value) > 0


def _is_plain_enum(cls: type) -> bool:
    test, measure = type_attribute(cls, "__bool__"), type_attribute(cls, "__len__")
    return test in (None, int.__bool__) and measure in (None, str.__len__)


def is_true(value: Any) -> Any:
    """Stands for `value` in a test."""
    return value if id(type(value)) in SCALARS else or_as_it_is(truth, value)


class _Answer:
    """Lets the interpreter check what the program's `__len__` returned."""

    def __init__(self, answer: Any) -> None:
        self._answer = answer

    def __len__(self) -> Any:
        return self._answer


class _Verdict(_Answer):
    __bool__ = _Answer.__len__
