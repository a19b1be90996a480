"""Asks z3 which parts of a condition always hold, and which never do. Importing this module loads z3."""

from __future__ import annotations

from typing import Any

import z3

from atomicity.policies.janus.operations import TESTS
from atomicity.policies.janus.terms import Term, both, conjuncts

# A context of our own, since the program may be using z3 on another thread. One caller runs at a time.
_context = z3.Context()


class Undecided(Exception):
    """The solver ran out of time."""


def decide(condition: Term, milliseconds: int) -> Term:
    """True, False, or what is left to evaluate in the entry state. It is equivalent to `condition`."""
    translation = _Translation(_context)
    solver = z3.SimpleSolver(ctx=translation.context)
    solver.set("timeout", milliseconds)
    solver.add(translation.of(("size",)) >= 0)

    def is_possible(formula: Any) -> bool:
        answer = solver.check(formula)
        if answer == z3.unknown:
            raise Undecided
        return bool(answer == z3.sat)

    if not is_possible(translation.of(condition)):
        return False
    return both(*(part for part in conjuncts(condition) if is_possible(z3.Not(translation.of(part)))))


class _Translation:
    """Every value is an integer here: an int stands for itself, and any other value for an unused one."""

    def __init__(self, context: Any) -> None:
        self.context = context
        self._integer, self._boolean = z3.IntSort(context), z3.BoolSort(context)
        self._done: dict[int, tuple[Term, Any]] = {}

    def of(self, term: Term) -> Any:
        if type(term) is bool:
            return z3.BoolVal(term, self.context)
        if type(term) is int:
            return z3.IntVal(term, self.context)
        if id(term) not in self._done:
            self._done[id(term)] = term, self._build(term)
        return self._done[id(term)][1]

    def _build(self, term: Term) -> Any:
        head = term[0]
        if head in ("size", "arg"):
            return z3.Int("".join(map(str, term)), self.context)
        parts = [self.of(part) for part in term[1:]]
        if head == "=":
            return parts[0] == parts[1]
        if head == "<":
            return parts[0] < parts[1]
        known = {"+": z3.Sum, "and": z3.And, "not": z3.Not, "if": z3.If}.get(head)
        if known is not None:
            return known(*parts)
        is_test = head == "has" or head.removeprefix("any-") in TESTS
        result = self._boolean if is_test else self._integer
        return z3.Function(head, *[self._integer] * len(parts), result)(*parts)
