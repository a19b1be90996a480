"""Builds the nodes that call probes. Every new node takes the position of the code that it serves."""

from __future__ import annotations

import ast
from typing import TypeVar

from atomicity.core.stacks import PROBES

Node = TypeVar("Node", bound=ast.expr | ast.stmt)
Placed = ast.expr | ast.stmt
LOAD = ast.Load()


def at(node: Node, place: Placed) -> Node:
    node.lineno, node.col_offset = place.lineno, place.col_offset
    node.end_lineno, node.end_col_offset = place.end_lineno, place.end_col_offset
    return node


def at_start(node: Node, place: Placed) -> Node:
    """On the first line of `place` alone, so that running it reports no line out of order."""
    node.lineno = node.end_lineno = place.lineno
    node.col_offset = node.end_col_offset = place.col_offset
    return node


def probes(name: str, place: Placed) -> ast.expr:
    return at_start(ast.Attribute(at_start(ast.Name(PROBES, LOAD), place), name, LOAD), place)


def constant(value: str, place: Placed) -> ast.expr:
    return at_start(ast.Constant(value), place)


def call_probe(name: str, place: Placed, *arguments: ast.expr) -> ast.expr:
    return at(ast.Call(probes(name, place), list(arguments), []), place)


def if_on(instrumented: ast.expr, plain: ast.expr) -> ast.expr:
    return at(ast.IfExp(probes("on", plain), instrumented, plain), plain)


def is_watched(name: str, place: Placed, known_on: bool) -> ast.expr:
    test = at_start(ast.Compare(constant(name, place), [ast.In()], [probes("watched", place)]), place)
    return test if known_on else when_on(test, place)


def when_on(action: ast.expr, place: Placed) -> ast.expr:
    return at_start(ast.BoolOp(ast.And(), [probes("on", place), action]), place)


def closure(body: ast.expr, place: Placed) -> ast.expr:
    return at_start(ast.Lambda(ast.arguments([], [], None, [], [], None, []), body), place)


def load(name: str, place: Placed) -> ast.expr:
    return at(ast.Name(name, LOAD), place)


def add_preamble(tree: ast.Module) -> None:
    """Import the probes, after the docstring and `__future__`. A module, so that cloudpickle can carry it."""
    index = int(ast.get_docstring(tree, clean=False) is not None)
    while index < len(tree.body) and getattr(tree.body[index], "module", None) == "__future__":
        index += 1
    if index < len(tree.body):
        following = tree.body[index]
        first: Placed = next(iter(getattr(following, "decorator_list", ())), following)
        alias = ast.alias("entry", PROBES, lineno=first.lineno, col_offset=0)
        tree.body.insert(index, at_start(ast.ImportFrom("atomicity.probes", [alias], 0), first))
