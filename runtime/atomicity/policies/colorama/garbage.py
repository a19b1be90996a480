"""Finds the cycles that only the palette keeps alive, which the collector takes to be in use."""

from __future__ import annotations

import gc
import itertools
import sys
import types

# Whatever lies beyond these, or beyond this many objects, counts as in use.
_BOUNDARIES = (type, types.ModuleType)
_MOST_OBJECTS = 200_000


def unreachable(nodes: list[object], pins: dict[int, int]) -> list[int]:
    """The ids of those of `nodes` that would be garbage without `pins`, our references to each.

    As in the collector, an object is in use if it has more references than the objects looked at account
    for, or is reached from one that has. `nodes` must be the caller's only list of them.
    """
    _extend(nodes)
    # One call of a builtin, so that no other thread moves a reference between the two readings.
    readings = list(itertools.chain(map(sys.getrefcount, nodes), map(gc.get_referents, nodes)))
    addresses = list(map(id, nodes))
    # One reference is the list's and one the argument's.
    outside = {a: count - 2 - pins.get(a, 0) for a, count in zip(addresses, readings, strict=False)}  # type: ignore[operator]
    edges = {
        address: [id(part) for part in parts if id(part) in outside]  # type: ignore[attr-defined]
        for address, parts in zip(addresses, readings[len(nodes) :], strict=True)
    }
    for targets in edges.values():
        for target in targets:
            outside[target] -= 1
    pending = [address for address, count in outside.items() if count > 0]
    in_use = set(pending)
    while pending:
        found = set(edges[pending.pop()]) - in_use
        in_use |= found
        pending += found
    return [address for address in pins if address in outside and address not in in_use]


def _extend(nodes: list[object]) -> None:
    seen = set(map(id, nodes))
    for node in nodes:
        if len(nodes) > _MOST_OBJECTS:
            return
        if type(node) is types.FunctionType:
            parts: list[object] = [node.__closure__, node.__defaults__]  # not its globals
        else:
            parts = gc.get_referents(node)
        for part in parts:
            if id(part) not in seen and gc.is_tracked(part) and not issubclass(type(part), _BOUNDARIES):
                seen.add(id(part))
                nodes.append(part)
