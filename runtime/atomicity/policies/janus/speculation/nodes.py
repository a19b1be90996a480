"""Builds the nodes that call a clone's probes, and recognizes those that call the race detector's."""

from __future__ import annotations

import ast
from typing import Any

from atomicity.core.stacks import PROBES
from atomicity.instrument import building as build
from atomicity.instrument.building import at, at_start, constant

LOADS = ("load_global", "load_cell")


def call_probe(name: str, place: build.Placed, *arguments: ast.expr) -> ast.expr:
    function = at_start(ast.Attribute(build.probes("janus", place), name, build.LOAD), place)
    return at(ast.Call(function, list(arguments), []), place)


def literal(value: Any, place: build.Placed) -> ast.expr:
    return at_start(ast.Constant(value), place)


def item_of(sequence: ast.expr, index: int) -> ast.expr:
    return at(ast.Subscript(sequence, literal(index, sequence), build.LOAD), sequence)


def after(first: ast.expr, value: ast.expr) -> ast.expr:
    return item_of(at(ast.Tuple([first, value], build.LOAD), value), 1)


def probe_statement(name: str, place: build.Placed, *arguments: ast.expr) -> ast.stmt:
    return at_start(ast.Expr(at_start(call_probe(name, place, *arguments), place)), place)


def effect(what: str, place: build.Placed) -> ast.stmt:
    return probe_statement("effect", place, constant(what, place))


def probe_name(node: ast.AST) -> str:
    """For an expression that names a probe, its dotted name."""
    if not isinstance(node, ast.Attribute):
        return ""
    if isinstance(node.value, ast.Name):
        return node.attr if node.value.id == PROBES else ""
    return probe_name(node.value) and f"{probe_name(node.value)}.{node.attr}"


def probe_of(node: ast.AST) -> str:
    return probe_name(node.func) if isinstance(node, ast.Call) else ""


def shape_of(target: ast.expr) -> object:
    """How deeply a target unpacks: None for not at all, "*" for a star, else its parts' shapes."""
    if isinstance(target, ast.Starred):
        return "*" if shape_of(target.value) is None else "**"
    return tuple(map(shape_of, target.elts)) if isinstance(target, ast.Tuple | ast.List) else None


def is_load(node: ast.expr) -> bool:
    if isinstance(node, ast.IfExp) and probe_name(node.test) == "on":
        node = node.body
    return isinstance(node, ast.Attribute | ast.Subscript) or probe_of(node) in LOADS
