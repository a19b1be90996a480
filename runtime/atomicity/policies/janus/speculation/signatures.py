"""Harmless functions that iterate, call back or look inside their arguments, and what each argument needs.

A treatment gives what to pass in an argument's place. It may make the task irrevocable, and what it gave
for the earlier arguments is then still good.
"""

from __future__ import annotations

import collections
import functools
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from atomicity.core.type_info import SCALARS
from atomicity.policies.janus.attempt import Attempt, CannotSpeculate, local
from atomicity.policies.janus.speculation import containers
from atomicity.policies.janus.speculation.iterating import is_true, iterable, or_as_it_is
from atomicity.policies.janus.speculation.operators import readable
from atomicity.policies.janus.speculation.values import (
    CONTAINERS,
    FROZEN,
    MAPPINGS,
    a_value,
    are_scalars,
    is_key,
    is_plain,
)

Treatment = Callable[[Attempt, Any], Any]


def untouched(attempt: Attempt, value: Any) -> Any:
    return value


def plain(attempt: Attempt, value: Any) -> Any:
    if not is_plain(attempt, value):
        raise CannotSpeculate(f"code outside the program that is given {a_value(value)}")
    return value


def key(attempt: Attempt, value: Any) -> Any:
    if not is_key(value):
        raise CannotSpeculate(f"hashing {a_value(value)}")
    return value


def _pair(attempt: Attempt, value: Any) -> Any:
    is_row = type(value) is tuple or (type(value) is list and attempt.owns(value))
    return value if is_row and value and is_key(value[0]) else plain(attempt, value)


def _treated(treatment: Treatment, value: Any) -> Any:
    return value if id(type(value)) in SCALARS else or_as_it_is(treatment, value)


def each(treatment: Treatment) -> Treatment:
    """For an iterable that the call uses up. A container keeps its type, on which a set's order depends."""

    def treat(attempt: Attempt, value: Any) -> Any:
        if id(type(containers.behind(value))) in CONTAINERS or type(value) in (tuple, frozenset):
            value = containers.private(attempt, value)
            for item in () if treatment is untouched or are_scalars(value) else value:
                treatment(attempt, item)
            return value
        if id(type(value)) in FROZEN or treatment is untouched:
            return iterable(attempt, value)
        return map(functools.partial(_treated, treatment), iterable(attempt, value))

    return treat


_items, keys, _plain_items, _pairs = each(untouched), each(key), each(plain), each(_pair)


def elements(attempt: Attempt, value: Any) -> Any:
    if type(value) is set and not attempt.owns(value):
        return tuple(containers.scan(attempt, value).rows)  # a copy may have another order
    return _items(attempt, value)


def _ordered_plain_items(attempt: Attempt, value: Any) -> Any:
    return _plain_items(attempt, elements(attempt, value) if type(value) is set else value)


def mapping(attempt: Attempt, value: Any) -> Any:
    if id(type(value)) not in MAPPINGS:
        raise CannotSpeculate(f"reading {a_value(value)} as a mapping")
    return containers.private(attempt, value)


def _mapping_or(treatment: Treatment) -> Treatment:
    def treat(attempt: Attempt, value: Any) -> Any:
        if id(type(value)) not in MAPPINGS and hasattr(type(value), "keys"):
            raise CannotSpeculate(f"reading {a_value(value)} as a mapping")
        return (mapping if id(type(value)) in MAPPINGS else treatment)(attempt, value)

    return treat


def _counts(attempt: Attempt, value: Any) -> Any:
    return readable(attempt, value) if id(type(value)) in MAPPINGS else _mapping_or(keys)(attempt, value)


def _truths(attempt: Attempt, value: Any) -> Any:
    return map(is_true, iterable(attempt, value))


def _call_back(finish: Callable[[Any], Any] | None, function: Any, *arguments: Any) -> Any:
    attempt = local.attempt
    result = function(*arguments) if attempt is None else attempt.engine.call(function, *arguments)
    return result if finish is None else finish(result)


def _callback(finish: Callable[[Any], Any] | None) -> Treatment:
    # No closure, since the iterator that holds it may outlive the attempt and be pickled.
    return lambda attempt, function: functools.partial(_call_back, finish, function)


_function, _predicate = _callback(None), _callback(is_true)
_sort_key = _callback(functools.partial(_treated, plain))


class Signature(NamedTuple):
    positional: Sequence[Treatment]  # the last one repeats
    keywords: Treatment = plain

    def apply(
        self, arguments: Sequence[Any], keywords: Mapping[str, Any]
    ) -> tuple[list[Any], dict[str, Any]]:
        treatments = itertools.chain(self.positional, itertools.repeat(self.positional[-1]))
        given = [_treated(treatment, value) for value, treatment in zip(arguments, treatments, strict=False)]
        if self.positional[0] is _predicate and given and given[0] is None:
            given[0] = is_true  # `filter(None, ...)` tests the items themselves
        named = {
            name: _treated(_sort_key if name == "key" and self.keywords is plain else self.keywords, value)
            for name, value in keywords.items()
        }
        return given, named


READING = Signature([readable])
STRICT = Signature([plain])
_BUILDING = Signature([_mapping_or(_pairs)], untouched)
_LAZY = Signature([iterable])
_FUNCTIONS: dict[Any, Signature] = {
    **dict.fromkeys([id, callable, functools.partial], Signature([untouched], untouched)),
    **dict.fromkeys([list, tuple, collections.deque], Signature([elements, plain])),
    **dict.fromkeys([set, frozenset], Signature([keys])),
    **dict.fromkeys([dict, collections.OrderedDict], _BUILDING),
    **dict.fromkeys([any, all], Signature([_truths])),
    **dict.fromkeys([enumerate, itertools.islice], Signature([iterable, plain])),
    **dict.fromkeys(
        [zip, itertools.chain, itertools.zip_longest, itertools.pairwise, itertools.cycle], _LAZY
    ),
    **dict.fromkeys([itertools.combinations, itertools.permutations], Signature([elements, plain])),
    **dict.fromkeys([filter, itertools.takewhile, itertools.dropwhile], Signature([_predicate, iterable])),
    **dict.fromkeys([itertools.count, operator.itemgetter], STRICT),
    collections.defaultdict: Signature([untouched, _mapping_or(_pairs)], untouched),
    collections.Counter: Signature([_counts]),
    itertools.product: Signature([elements]),
    itertools.repeat: Signature([untouched, plain]),
    hash: Signature([key]),
    map: Signature([_function, iterable]),
    sum: Signature([_ordered_plain_items, plain]),
}
_BY_ADDRESS = {id(function): signature for function, signature in _FUNCTIONS.items()}
_KEYED = Signature([key, untouched])
_FREE = Signature([plain, untouched])
# They compare or add the container's items, which may run the program's code.
_USES_ITEMS = frozenset({"sort", "most_common", "total", "elements", "subtract"})


def of_function(function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> Signature | None:
    if function is sorted or function is min or function is max:
        is_keyed = keywords.get("key") is not None
        if len(arguments) == 1:
            return Signature([elements if is_keyed else _ordered_plain_items])
        return Signature([untouched if is_keyed else plain])
    return _BY_ADDRESS.get(id(function))


def of_own_method(
    attempt: Attempt, container: Any, name: str, keywords: Mapping[str, Any]
) -> Signature | None:
    """For a container that the task has made."""
    cls = type(container)
    if name == "update":
        return (
            Signature([_counts])
            if cls is collections.Counter
            else Signature([keys])
            if cls is set
            else _BUILDING
        )
    operation = containers.operation_of(container, name)
    if operation is not None and name not in _USES_ITEMS:
        if operation.keyed:
            return _KEYED
        if cls is set:  # its other methods take iterables, or nothing
            return Signature([keys])
        if operation.value_at == 0:
            return Signature([elements if name.startswith("extend") else untouched])
        if not operation.searches:
            return _FREE
        if all(map(is_key, container)):
            return Signature([key])
    is_keyed_sort = name == "sort" and keywords.get("key") is not None
    return STRICT if is_keyed_sort or is_plain(attempt, container) else None


def of_frozen_method(owner: Any, name: str) -> Signature | None:
    """For a method of a string, a number, a pattern and the like, or of such a class."""
    if owner is dict and name == "fromkeys":
        return Signature([keys, untouched])
    if id(type(owner)) not in FROZEN and id(owner) not in FROZEN:
        return None
    return Signature([_ordered_plain_items]) if name == "join" else READING
