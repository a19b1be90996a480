"""Binary operators and comparisons on anything but two scalars, and subscripts of anything at all."""

from __future__ import annotations

import operator
from typing import Any

from atomicity.core.containers import type_attribute, type_mro, type_name
from atomicity.core.type_info import info_of
from atomicity.policies.janus.attempt import Attempt, CannotSpeculate
from atomicity.policies.janus.operations import is_number
from atomicity.policies.janus.speculation import containers, harmless
from atomicity.policies.janus.speculation.fallback import DIRECT, speculate
from atomicity.policies.janus.speculation.locations import IN_PLACE, SPECIAL_NAMES, Location
from atomicity.policies.janus.speculation.values import (
    CONTAINERS,
    FROZEN,
    SEQUENCES,
    a_value,
    are_keys,
    has_plain_items,
    is_comparable,
    is_key,
    is_plain,
    is_tuple,
    special_method,
)

_COMPARISONS = {"Eq": "eq", "NotEq": "ne", "Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge"}
_MIRRORED = {"eq": "eq", "ne": "ne", "lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}
_NAMES = SPECIAL_NAMES | _COMPARISONS
BINARY = {node: getattr(operator, f"__{name}__") for node, name in _NAMES.items()}


def readable(attempt: Attempt, value: Any) -> Any:
    """`value`, or a private copy of it, for code that reads all of it and keeps none of it."""
    copy = containers.private(attempt, value)
    if not is_plain(attempt, copy):
        raise CannotSpeculate(f"code outside the program that is given {a_value(value)}")
    return copy


def binary(attempt: Attempt, node: str, left: Any, right: Any) -> Any:
    method = special_method(left, f"__{_NAMES[node]}__")
    if method is not None and id(type(left)) not in FROZEN and not is_tuple(type(left)):
        return _by_method(attempt, node, method, right)
    left, right = containers.private(attempt, left), containers.private(attempt, right)
    if not _is_harmless(attempt, node, left, right):
        raise CannotSpeculate(f"an operator on {a_value(right if is_plain(attempt, left) else left)}")
    return attempt.owned.adopt([BINARY[node](left, right)])


def _by_method(attempt: Attempt, node: str, method: Any, right: Any) -> Any:
    """The interpreter's dispatch, spelled out, since the first method may not be called a second time."""
    left, name = method.__self__, _NAMES[node]
    if type(right) is not type(left) and any(base is type(left) for base in type_mro(type(right))):
        raise CannotSpeculate("an operator that a subclass may reflect")
    result = attempt.engine.call(method, right)
    is_comparison = name in _MIRRORED
    reflected = type_attribute(type(right), f"__{_MIRRORED[name]}__" if is_comparison else f"__r{name}__")
    if (
        result is NotImplemented
        and reflected is not None
        and (is_comparison or type(right) is not type(left))
    ):
        result = attempt.engine.call(reflected.__get__(right, type(right)), left)
    if result is not NotImplemented:
        return result
    if node in ("Eq", "NotEq"):
        return (left is right) == (node == "Eq")
    # Objects of the same names that have no methods make the interpreter word the error.
    return BINARY[node](*(type(type_name(type(side)), (), {})() for side in (left, right)))


def _is_harmless(attempt: Attempt, node: str, left: Any, right: Any) -> bool:
    if node == "Eq" or node == "NotEq":
        return all(_can_compare(attempt, side) for side in (left, right))
    if node in ("Add", "Mult") and all(_is_row(side) or type(side) is int for side in (left, right)):
        return True
    if all(type(side) in (set, frozenset, dict) and are_keys(side) for side in (left, right)):
        return True
    return is_plain(attempt, left) and is_plain(attempt, right)


def _can_compare(attempt: Attempt, value: Any) -> bool:
    return is_comparable(attempt, value) or (type(value) in (list, set) and are_keys(value))


def _is_row(value: object) -> bool:
    """Joining or repeating one does not look at its items."""
    return type(value) is tuple or type(value) is list


def in_place(attempt: Attempt, node: str, left: Any, right: Any) -> Any:
    cls, name = type(left), f"__i{SPECIAL_NAMES[node]}__"
    if type_attribute(cls, name) is None:
        return binary(attempt, node, left, right)
    if (id(cls) in SEQUENCES and node == "Add") or (node == "BitOr" and cls is type(right) in (set, dict)):
        attempt.engine.call(left.extend if node == "Add" else left.update, right)
        return left
    if is_plain(attempt, left):
        return IN_PLACE[node](left, readable(attempt, right))
    method = special_method(left, name)
    if method is None or id(cls) in CONTAINERS:
        raise CannotSpeculate(f"an augmented assignment to {a_value(left)}")
    result = attempt.engine.call(method, right)
    if result is NotImplemented and (result := speculate(binary, node, left, right)) is DIRECT:
        return BINARY[node](left, right)
    return result


def weaken_read(attempt: Attempt, node: str, sides: tuple[Any, Any], tested: int, answer: bool) -> None:
    """The number that was just read has only been compared, so log the comparison in its place."""
    if attempt.last_read is None or not is_number(sides[0]) or not is_number(sides[1]):
        return
    op, attempt.last_read = attempt.last_read, None
    if op.name == "get" and op.result is sides[tested]:
        name = _COMPARISONS[node]
        op.name, op.argument, op.result = _MIRRORED[name] if tested else name, sides[1 - tested], answer


# Subscripts


def _hook(owner: object, name: str) -> Any:
    method = special_method(owner, name)
    # An override in a container's subclass ends in C code that we have no view for.
    if method is None or info_of(owner).container is not None:
        raise CannotSpeculate(f"an item of {a_value(owner)}")
    return method


def _is_fixed(owner: object) -> bool:
    return id(type(owner)) in FROZEN or is_tuple(type(owner))


def get_item(attempt: Attempt, location: Location) -> Any:
    owner, key = location.owner, location.key
    if id(type(owner)) in CONTAINERS:
        return containers.get(attempt, location)
    if (_is_fixed(owner) or harmless.is_private_tool(attempt, owner)) and is_plain(attempt, key):
        return attempt.owned.adopt([owner[key]])
    return attempt.engine.call(_hook(owner, "__getitem__"), key)


def put_item(attempt: Attempt, location: Location, value: Any) -> None:
    owner, key = location.owner, location.key
    if id(type(owner)) in CONTAINERS:
        containers.put(attempt, location, value)
    elif harmless.is_private_tool(attempt, owner) and is_plain(attempt, (key, value)):
        owner[key] = value
    else:
        attempt.engine.call(_hook(owner, "__setitem__"), key, value)


def delete_item(attempt: Attempt, location: Location) -> None:
    if id(type(location.owner)) in CONTAINERS:
        containers.delete(attempt, location)
    else:
        attempt.engine.call(_hook(location.owner, "__delitem__"), location.key)


def has_item(attempt: Attempt, location: Location) -> Any:
    owner, key = location.owner, location.key
    if id(type(containers.behind(owner))) in CONTAINERS:
        return containers.contains(attempt, location)
    if type(owner) is frozenset and is_key(key):
        return key in owner
    if is_tuple(type(owner)) and is_comparable(attempt, key):
        if are_keys(owner) or has_plain_items(attempt, owner):
            return key in owner
    if id(type(owner)) in FROZEN and is_plain(attempt, key):
        return key in owner
    return attempt.engine.call(_hook(owner, "__contains__"), key)
