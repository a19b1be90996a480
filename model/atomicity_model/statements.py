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
