"""Finds the whole statements that some lines belong to."""

import ast
from collections.abc import Iterator


def _blocks(node: ast.AST) -> Iterator[list[ast.stmt]]:
    """Outermost first."""
    for parent in ast.walk(node):
        for name in ("body", "orelse", "finalbody"):
            block = getattr(parent, name, None)
            if isinstance(block, list) and not isinstance(parent, ast.Module | ast.ClassDef):
                yield block


def covering(tree: ast.Module, first: int, last: int) -> tuple[list[ast.stmt], list[ast.stmt]] | None:
    """A block, and the fewest whole statements of it that cover the lines."""
    best: tuple[list[ast.stmt], list[ast.stmt]] | None = None
    for block in _blocks(tree):
        chosen = [node for node in block if node.lineno <= last and first <= (node.end_lineno or 0)]
        covers = chosen and chosen[0].lineno <= first and last <= (chosen[-1].end_lineno or 0)
        if covers and (best is None or best[1][0].lineno < chosen[0].lineno):
            best = block, chosen
    return best


def wrap(tree: ast.Module, first: int, last: int, manager: str) -> bool:
    """Put the lines inside `with manager:`. They keep their numbers. False if they cannot be."""
    best = covering(tree, first, last)
    if best is None:
        return False
    block, chosen = best
    if any(
        isinstance(node, ast.Yield | ast.YieldFrom | ast.Await) for part in chosen for node in ast.walk(part)
    ):
        return False
    statement = ast.parse(f"with {manager}: pass").body[0]
    assert isinstance(statement, ast.With)
    for node in ast.walk(statement):
        if isinstance(node, ast.expr | ast.stmt):
            # A place of its own, which no probe of the original has.
            node.lineno = node.end_lineno = chosen[0].lineno
            node.col_offset = node.end_col_offset = 0
    statement.body, statement.end_lineno = chosen, chosen[-1].end_lineno
    start = block.index(chosen[0])
    block[start : start + len(chosen)] = [statement]
    return True
