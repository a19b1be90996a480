"""Strongly connected components. Importing networkx for these alone would be a tenth of a check."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TypeVar

_Node = TypeVar("_Node", bound=Hashable)


def components(successors: Mapping[_Node, Sequence[_Node]]) -> Iterator[list[_Node]]:
    """Tarjan's algorithm, without recursion. A component comes after every one that it leads to."""
    lowest: dict[_Node, int] = {}
    stack: list[_Node] = []
    finished = len(successors)
    for root in successors:
        walk = [] if root in lowest else [(root, iter(successors[root]), len(stack))]
        while walk:
            node, rest, position = walk[-1]
            if node not in lowest:
                lowest[node] = position
                stack.append(node)
            for following in rest:
                if following not in lowest:
                    walk.append((following, iter(successors[following]), len(stack)))
                    break
                lowest[node] = min(lowest[node], lowest[following])
            else:
                walk.pop()
                if lowest[node] < position:
                    parent = walk[-1][0]
                    lowest[parent] = min(lowest[parent], lowest[node])
                    continue
                component, stack[position:] = stack[position:], []
                lowest.update(dict.fromkeys(component, finished))
                yield component
