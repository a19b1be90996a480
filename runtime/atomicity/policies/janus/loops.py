"""Tells a sleep between two iterations of a `while` loop, which yields, from one within an update."""

from __future__ import annotations

import ast
import functools
from collections.abc import Iterator

from atomicity.core.stacks import user_frame
from atomicity.instrument.loader import finder


def is_between_iterations() -> bool:
    """For the call that the program is making now."""
    frame = user_frame()
    module = finder.loaded.get(frame.f_code.co_filename)
    return module is not None and frame.f_lineno in _boundaries(module.source)


@functools.lru_cache(maxsize=64)
def _boundaries(source: bytes) -> frozenset[int]:
    loops = (
        (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.While))
        if b"while" in source
        else ()
    )
    statements = (each for loop in loops for each in (loop.body[0], *_last(loop.body)))
    return frozenset(each.lineno for each in statements if isinstance(each, ast.Expr))


def _last(block: list[ast.stmt]) -> Iterator[ast.stmt]:
    for statement in block[-1:]:
        yield statement
        if isinstance(statement, ast.If | ast.Try):
            handlers = (handler.body for handler in getattr(statement, "handlers", ()))
            for branch in (statement.body, statement.orelse, *handlers):
                yield from _last(branch)
