"""The relational model (the paper's section 6): what a sequence does to a state, as terms.

Every type is one relation with a functional dependency from key to value. A variable has one tuple, a set
maps its members to True, a dict also ranks its keys, and a list or a deque is keyed by position.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from atomicity.policies.janus.operations import POPS, PUSHES, TAKE_ARGUMENT, TESTS, UPDATES
from atomicity.policies.janus.terms import (
    SIZE,
    Term,
    both,
    choice,
    either,
    equal,
    implies,
    less,
    negation,
    plus,
)

MODELS = ("cell", "set", "dict", "sequence")
# A step that is spelled with this suffix indexes a sequence from its end.
FROM_END = "-from-end"
_KEYLESS = frozenset({"len", "scan", "clear", *PUSHES, *POPS})


class Query(NamedTuple):
    """Two sequences with symbols for their keys and values. `integers` says that all values are ints."""

    model: str
    integers: bool
    mine: tuple[str, ...]
    theirs: tuple[str, ...]


class Conditions(NamedTuple):
    """When each test of the paper's Figure 8 passes."""

    my_reads: Term  # SAMEREAD, for the transaction that wants to commit
    their_reads: Term
    commute: Term


class Row(NamedTuple):
    present: Term
    value: Term
    rank: Term  # 0 while the key keeps its place from the entry state


class Relation(NamedTuple):
    """The entry relation, or the empty one, and then each change as `when, key, row`."""

    changes: tuple[tuple[Term, Term, Row], ...] = ()
    is_cleared: bool = False

    def change(self, key: Term, row: Row, when: Term = True) -> Relation:
        return self._replace(changes=(*self.changes, (when, key, row)))

    def insert(self, key: Term, value: Term, rank: Term = 0) -> Relation:
        return self.change(key, Row(True, value, rank))

    def remove(self, key: Term) -> Relation:
        return self.change(key, Row(False, 0, 0))

    def select(self, key: Term) -> Row:
        """The content formula of the paper's Table 4, restricted to one key."""
        row = Row(False, 0, 0) if self.is_cleared else Row(("has", key), ("at", key), 0)
        for when, changed, new in self.changes:
            matches = both(when, equal(key, changed))
            row = Row(*(choice(matches, *parts) for parts in zip(new, row, strict=True)))
        return row


class State(NamedTuple):
    relation: Relation = Relation()
    size: Term = SIZE
    head: Term = 0
    steps: int = 0


class Step(NamedTuple):
    name: str
    key: Term
    argument: Term


# What a read gives: terms, or for a read of everything the state itself.
Reading = tuple[Term, ...] | State


def takes_key(model: str, name: str) -> bool:
    return model != "cell" and name not in _KEYLESS


def conditions_for(query: Query) -> Conditions:
    """Arguments are numbered in order, mine first, and in one step the key before the value."""
    symbols = (("arg", number) for number in itertools.count())
    mine, theirs = (list(_steps(query.model, side, symbols)) for side in (query.mine, query.theirs))
    after_mine, my_reads_first = _run(query, mine, State())
    after_theirs, their_reads_first = _run(query, theirs, State())
    mine_last, my_reads_second = _run(query, mine, after_theirs)
    theirs_last, their_reads_second = _run(query, theirs, after_mine)
    return Conditions(
        _same_reads(query.model, my_reads_first, my_reads_second),
        _same_reads(query.model, their_reads_first, their_reads_second),
        _same_state(query.model, mine_last, theirs_last),
    )


def _steps(model: str, names: tuple[str, ...], symbols: Iterator[Term]) -> Iterator[Step]:
    for name in names:
        key = next(symbols) if takes_key(model, name) else 0
        yield Step(name, key, next(symbols) if name.removesuffix(FROM_END) in TAKE_ARGUMENT else 0)


def _run(query: Query, steps: list[Step], state: State) -> tuple[State, list[Reading]]:
    readings: list[Reading] = []
    transform = _on_sequence if query.model == "sequence" else _on_mapping
    for step in steps:
        state = state._replace(steps=state.steps + 1)
        if step.name == "len":
            readings.append((state.size,))
        elif step.name == "scan":
            readings.append(state)
        elif step.name == "clear":
            state = State(Relation(is_cleared=True), 0, 0, state.steps)
        else:
            state, reading = transform(state, step, query.integers)
            readings.append(reading)
    return state, readings


def _on_mapping(state: State, step: Step, integers: bool) -> tuple[State, Reading]:
    name, key, argument = step
    relation, row = state.relation, state.relation.select(key)
    if name == "del":
        size = plus(state.size, choice(row.present, -1, 0))
        return state._replace(relation=relation.remove(key), size=size), ()
    if name in ("put", "fill"):
        value = choice(row.present, row.value, argument) if name == "fill" else argument
        relation = relation.insert(key, value, choice(row.present, row.rank, state.steps))
        return state._replace(relation=relation, size=plus(state.size, choice(row.present, 0, 1))), ()
    return _on_row(state, step, row, integers)


def _on_row(state: State, step: Step, row: Row, integers: bool, when: Term = True) -> tuple[State, Reading]:
    """The operations that need the row to be there, and so read whether it is."""
    name, key, argument = step
    if name == "has":
        return state, (row.present,)
    if name == "get":
        return state, (row.present, choice(row.present, row.value, 0))
    if name == "get-or":
        return state, (choice(row.present, row.value, argument),)
    if name in TESTS:
        return state, (row.present, both(row.present, _test(name, row.value, argument, integers)))
    if name in UPDATES:
        exact = integers and name == "add"
        argument = plus(row.value, argument) if exact else (f"any-{name}", row.value, argument)
    relation = state.relation.change(key, row._replace(value=argument), when)
    return state._replace(relation=relation), (row.present,)


def _test(name: str, value: Term, other: Term, integers: bool) -> Term:
    if not integers:
        return (f"any-{name}", value, other)
    if name in ("eq", "ne"):
        answer = equal(value, other)
    else:
        answer = less(value, other) if name in ("lt", "ge") else less(other, value)
    return negation(answer) if name in ("ne", "ge", "le") else answer


def _on_sequence(state: State, step: Step, integers: bool) -> tuple[State, Reading]:
    name, index, argument = step
    relation, size, head, steps = state
    tail = plus(head, size)
    if name == "append":
        return State(relation.insert(tail, argument), plus(size, 1), head, steps), ()
    if name == "appendleft":
        head = plus(head, -1)
        return State(relation.insert(head, argument), plus(size, 1), head, steps), ()
    if name in POPS:
        filled = less(0, size)
        taken = relation.select(plus(tail, -1) if name == "pop" else head).value
        head = head if name == "pop" else plus(head, choice(filled, 1, 0))
        after = State(relation, plus(size, choice(filled, -1, 0)), head, steps)
        return after, (filled, choice(filled, taken, 0))
    if name.endswith(FROM_END):
        position, inside = plus(tail, index), less(-1, plus(size, index))
    else:
        position, inside = plus(head, index), less(index, size)
    row = Row(inside, relation.select(position).value, 0)
    return _on_row(state, Step(name.removesuffix(FROM_END), position, argument), row, integers, inside)


def _same_reads(model: str, some: list[Reading], others: list[Reading]) -> Term:
    parts: list[Term] = []
    for first, second in zip(some, others, strict=True):
        if isinstance(first, State) and isinstance(second, State):
            parts.append(_same_state(model, first, second))
        else:
            parts.extend(map(equal, first, second))
    return both(*parts)


def _same_state(model: str, first: State, second: State) -> Term:
    """The two relations can differ only under a key that one of them has changed."""
    if model == "cell":
        return _same_row(first.relation.select(0), second.relation.select(0))
    same_size = equal(first.size, second.size)
    if first.relation.is_cleared != second.relation.is_cleared:
        return both(same_size, equal(first.size, 0))
    keys = list(dict.fromkeys(key for state in (first, second) for _, key, _ in state.relation.changes))
    rows = [(first.relation.select(key), second.relation.select(key)) for key in keys]
    if model == "sequence":
        tail = plus(first.head, first.size)
        items = (
            implies(both(negation(less(key, first.head)), less(key, tail)), equal(one.value, other.value))
            for key, (one, other) in zip(keys, rows, strict=True)
        )
        return both(same_size, either(equal(first.size, 0), both(equal(first.head, second.head), *items)))
    parts = [_same_row(one, other) for one, other in rows]
    if model == "dict":
        parts += (equal(equal(one.rank, 0), equal(other.rank, 0)) for one, other in rows)
        parts += (
            equal(less(one.rank, two.rank), less(other.rank, another.rank))
            for (one, other), (two, another) in itertools.combinations(rows, 2)
        )
    return both(*parts)


def _same_row(one: Row, other: Row) -> Term:
    return both(equal(one.present, other.present), implies(one.present, equal(one.value, other.value)))
