"""The language of commutativity conditions: terms over two sequences' arguments and their entry state.

A term is an integer, a boolean, or a tuple of an operator and its operands. The builders fold what is
obvious, so most conditions never reach the solver. Evaluating a term runs nothing but the operators here.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from atomicity.policies.janus.operations import ABSENT, TESTS, UPDATES, same

Term = Any
SIZE = ("size",)
# Arithmetic of which the solver knows nothing, since floats do not associate and `+` may join tuples.
OPAQUE = {f"any-{name}": function for name, function in (UPDATES | TESTS).items()}
# None stands for any number of operands.
_ARITY: dict[str, int | None] = {
    "size": 0, "arg": 1, "has": 1, "at": 1, "not": 1, "=": 2, "<": 2, "if": 3, "+": None, "and": None,
    **dict.fromkeys(OPAQUE, 2),
}  # fmt: skip
_DEEPEST = 120


class Valuation(NamedTuple):
    """What a condition is evaluated in."""

    arguments: Sequence[Any]
    lookup: Callable[[Any], Any]  # the entry state: a key's value, or ABSENT
    size: int


def _addends(term: Term) -> tuple[int, tuple[Term, ...]]:
    if type(term) is int:
        return term, ()
    return (term[1], term[2:]) if term[0] == "+" else (0, (term,))


def plus(first: Term, second: Term) -> Term:
    """A sum of integers, in a normal form."""
    (left, some), (right, others) = _addends(first), _addends(second)
    constant, rest = left + right, sorted((*some, *others), key=repr)
    if not rest:
        return constant
    return rest[0] if len(rest) == 1 and not constant else ("+", constant, *rest)


def equal(first: Term, second: Term) -> Term:
    if type(first) is bool or type(second) is bool:
        known, other = (first, second) if type(first) is bool else (second, first)
        return other if known else negation(other)
    (left, some), (right, others) = _addends(first), _addends(second)
    return left == right if some == others else ("=", first, second)


def less(first: Term, second: Term) -> Term:
    (left, some), (right, others) = _addends(first), _addends(second)
    if some == others:
        return left < right
    if not some and others == (SIZE,) and left < right:
        return True
    return ("<", first, second)


def negation(term: Term) -> Term:
    if type(term) is bool:
        return not term
    return term[1] if term[0] == "not" else ("not", term)


def conjuncts(term: Term) -> tuple[Term, ...]:
    return () if term is True else term[1:] if term is not False and term[0] == "and" else (term,)


def both(*terms: Term) -> Term:
    parts = tuple(dict.fromkeys(part for term in terms for part in conjuncts(term)))
    if any(part is False for part in parts):
        return False
    return ("and", *parts) if len(parts) > 1 else parts[0] if parts else True


def either(*terms: Term) -> Term:
    return negation(both(*map(negation, terms)))


def implies(premise: Term, conclusion: Term) -> Term:
    return either(negation(premise), conclusion)


def choice(test: Term, then: Term, otherwise: Term) -> Term:
    if type(test) is bool:
        return then if test else otherwise
    return then if then == otherwise else ("if", test, then, otherwise)


def evaluate(term: Term, valuation: Valuation) -> Any:
    if type(term) is not tuple:
        return term
    head = term[0]
    if head == "arg":
        return valuation.arguments[term[1]]
    if head == "size":
        return valuation.size
    if head == "and":
        return all(evaluate(part, valuation) for part in term[1:])
    if head == "if":
        return evaluate(term[2] if evaluate(term[1], valuation) else term[3], valuation)
    values = [evaluate(part, valuation) for part in term[1:]]
    if head == "has":
        return valuation.lookup(values[0]) is not ABSENT
    if head == "at":
        found = valuation.lookup(values[0])
        return 0 if found is ABSENT else found
    if head == "not":
        return not values[0]
    if head == "=":
        return same(*values)
    if head == "+":
        return sum(values)
    if not all(type(value) in (int, float, tuple) for value in values):
        raise TypeError("only numbers are compared and combined")
    return values[0] < values[1] if head == "<" else OPAQUE[head](*values)


def holds(condition: Term, valuation: Valuation) -> bool:
    try:
        return evaluate(condition, valuation) is True
    except (TypeError, OverflowError, IndexError):
        return False


def is_larger(term: Term, limit: int) -> bool:
    """Than so many nodes, when it is written out or evaluated."""
    pending = [term]
    while pending and limit >= 0:
        part, limit = pending.pop(), limit - 1
        pending += part[1:] if type(part) is tuple else ()
    return limit < 0


def from_data(data: Any, depth: int = 0) -> Term:
    """The term that JSON spells. Raises ValueError for anything else."""
    if type(data) in (int, bool):
        return data
    if type(data) is not list or not data or type(data[0]) is not str or depth > _DEEPEST:
        raise ValueError("a condition is not a term")
    if data[0] not in _ARITY or _ARITY[data[0]] not in (None, len(data) - 1):
        raise ValueError(f"a condition has a bad use of {data[0]!r}")
    return (data[0], *(from_data(part, depth + 1) for part in data[1:]))
