"""Turns `# atomicity: release self.total` and its kin into statements.

A trailing comment acts after its statement: after the value of a `return`, after the test of an `if` or a
`while`, and at the top of the body of a `for`, a `with` or a `def`. One on a line of its own acts there.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator
from typing import TypeVar

from atomicity_model.directives import LOCKING_VERBS, Directive

# Placeholders that the rewriter expands once it knows the scope.
ANNOTATION = "@annotation"
THEN = "@then"

Node = TypeVar("Node", bound=ast.AST)

_VERBS = (*LOCKING_VERBS, "colorcheck")


def insert_annotations(tree: ast.Module, directives: list[Directive]) -> list[str]:
    """Returns a complaint, starting with its line number, for each comment that cannot be understood."""
    complaints = []
    for directive in directives:
        if directive.verb not in _VERBS:
            continue
        targets = _parse_targets(directive.argument)
        if targets is None:
            complaints.append(
                f"{directive.line}: `{directive.verb}` needs a name, an attribute or a subscript, "
                f"not {directive.argument!r}"
            )
            continue
        for target in targets:
            arguments = [ast.Constant(directive.verb), target, ast.Constant(directive.line)]
            call = ast.Call(ast.Name(ANNOTATION, ast.Load()), arguments, [])
            (_insert_alone if directive.stands_alone else _insert_trailing)(tree, directive, call)
    return complaints


def _parse_targets(text: str) -> list[ast.expr] | None:
    try:
        node = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError):
        return None
    targets = node.elts if isinstance(node, ast.Tuple) else [node]
    binds = any(isinstance(part, ast.NamedExpr | ast.Yield | ast.Await) for part in ast.walk(node))
    if binds or not all(isinstance(target, ast.Name | ast.Attribute | ast.Subscript) for target in targets):
        return None
    return targets


def statements(node: ast.AST) -> Iterator[tuple[list[ast.stmt], ast.stmt]]:
    """Every statement below `node` with its block, in the order of the source."""
    for _, value in ast.iter_fields(node):
        if isinstance(value, list):
            for child in tuple(value):
                if isinstance(child, ast.stmt):
                    yield value, child
                if isinstance(child, ast.stmt | ast.ExceptHandler | ast.match_case):
                    yield from statements(child)


def _insert_trailing(tree: ast.Module, directive: Directive, call: ast.expr) -> None:
    covering = [
        (block, statement)
        for block, statement in statements(tree)
        if statement.lineno <= directive.line <= (statement.end_lineno or 0)
    ]
    if not covering:
        return
    block, statement = covering[-1]
    body = getattr(statement, "body", None)
    if isinstance(statement, ast.If | ast.While) and directive.line <= (statement.test.end_lineno or 0):
        statement.test = _then(statement.test, call)
    elif isinstance(statement, ast.Return) and statement.value is not None:
        statement.value = _then(statement.value, call)
    elif isinstance(statement, ast.Return | ast.Raise | ast.Break | ast.Continue):
        _insert(block, block.index(statement), call, statement)
    elif body is None:
        _insert(block, block.index(statement) + 1, call, statement)
    else:
        _insert_before_next(tree, directive, call)


def _insert_alone(tree: ast.Module, directive: Directive, call: ast.expr) -> None:
    earlier = [
        (block, statement)
        for block, statement in statements(tree)
        if (statement.end_lineno or 0) < directive.line and statement.col_offset + 1 == directive.column
    ]
    following = _next_statement(tree, directive)
    if earlier and (following is None or following[1].col_offset + 1 < directive.column):
        block, statement = earlier[-1]
        place = statement
        if hasattr(statement, "body"):  # its lines have branches, to which we must add none
            place = ast.Pass(lineno=directive.line, col_offset=0, end_lineno=directive.line, end_col_offset=0)
        _insert(block, block.index(statement) + 1, call, place)
    else:
        _insert_before_next(tree, directive, call)


def _next_statement(tree: ast.Module, directive: Directive) -> tuple[list[ast.stmt], ast.stmt] | None:
    later = ((block, found) for block, found in statements(tree) if found.lineno > directive.line)
    return next((pair for pair in later if not _is_docstring(*pair)), None)


def _insert_before_next(tree: ast.Module, directive: Directive, call: ast.expr) -> None:
    following = _next_statement(tree, directive)
    if following is not None:
        block, statement = following
        _insert(block, block.index(statement), call, statement)


def _is_docstring(block: list[ast.stmt], statement: ast.stmt) -> bool:
    return (
        block[0] is statement
        and isinstance(statement, ast.Expr)
        and isinstance(statement.value, ast.Constant)
    )


def _insert(block: list[ast.stmt], index: int, call: ast.expr, place: ast.stmt) -> None:
    block.insert(index, _placed(ast.Expr(call), place))


def _then(value: ast.expr, call: ast.expr) -> ast.expr:
    name = _placed(ast.Name(THEN, ast.Load()), value)
    return ast.copy_location(ast.Call(name, [value, _placed(call, value)], []), value)


def _placed(node: Node, place: ast.stmt | ast.expr) -> Node:
    for part in ast.walk(node):
        if isinstance(part, ast.expr | ast.stmt | ast.keyword):
            part.lineno = part.end_lineno = place.lineno
            part.col_offset = part.end_col_offset = place.col_offset
    return node
