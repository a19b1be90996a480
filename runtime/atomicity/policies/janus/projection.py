"""DECOMPOSE (the paper's Figure 8): a log as one sequence for each location, and their symbolic form."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from atomicity.policies.janus.abstraction import fold_cell, fold_container
from atomicity.policies.janus.operations import (
    ABSENT,
    POPS,
    PUSHES,
    TAKE_ARGUMENT,
    TESTS,
    UPDATES,
    WHOLE,
    WRITES,
    Op,
)
from atomicity.policies.janus.relations import FROM_END, Query, takes_key
from atomicity.policies.janus.terms import Valuation
from atomicity.policies.janus.views import View

# Conditions grow quickly with the sequences, most of all where keys are symbols.
_LONGEST_FOR_CELL = 12
_LONGEST_FOR_CONTAINER = 4


class Projection:
    """The footprints of the paper's Table 3: an operation belongs to its key, or to the whole object."""

    def __init__(self, view: View) -> None:
        self.view = view
        self.ops = [op for op in view.ops if op.name != "peek"]
        self.by_key: dict[Any, list[Op]] = {}
        self.clear: Op | None = None
        self.reads_whole = False
        # Positions in a sequence name fixed locations only while nothing moves its ends.
        self.moves_ends = False
        is_sequence = view.model == "sequence"
        for op in self.ops:
            if op.key is not WHOLE:
                if op.key not in self.by_key:
                    self.by_key[op.key] = self.on(op.key)
                self.by_key[op.key].append(op)
                self.moves_ends |= is_sequence and op.key < 0
            elif op.name not in WRITES:
                self.reads_whole |= op.name == "scan" or not is_sequence
            elif is_sequence:
                self.moves_ends = True
            else:
                self.clear = Op("del", site=op.site)
                for ops in self.by_key.values():
                    ops.append(self.clear)

    def on(self, key: Any) -> list[Op]:
        return self.by_key.get(key) or ([self.clear] if self.clear else [])

    @property
    def removes(self) -> bool:
        return any(op.name in ("del", "clear") for op in self.ops)

    @property
    def stored_keys(self) -> list[Any]:
        """In the order in which they would be inserted."""
        return [op.key for op in self.ops if op.name in ("put", "fill")]

    @property
    def may_insert(self) -> bool:
        return self.view.is_ordered and bool(self.view.reshapes) and not self.view.names


class SequencePair(NamedTuple):
    """Two transactions' sequences for one location, of which at least one writes."""

    key: Any
    mine: list[Op]
    theirs: list[Op]
    is_only_order: bool = False  # they overlap in nothing but the order of a dictionary's keys


def writes(ops: Sequence[Op]) -> bool:
    return any(op.name in WRITES for op in ops)


def dependent_pairs(mine: Projection, theirs: Projection) -> Iterator[SequencePair]:
    my_view, their_view = mine.view, theirs.view
    if not (my_view.writes or their_view.writes):
        return
    reads_changed = (mine.reads_whole and their_view.writes) or (theirs.reads_whole and my_view.writes)
    if mine.moves_ends or theirs.moves_ends or reads_changed:
        yield SequencePair(WHOLE, mine.ops, theirs.ops)
        return
    keys = dict.fromkeys(key for key in mine.by_key if theirs.clear or key in theirs.by_key)
    for key in keys | dict.fromkeys(theirs.by_key if mine.clear else ()):
        if writes(mine.on(key)) or writes(theirs.on(key)):
            yield SequencePair(key, mine.on(key), theirs.on(key))
    if bool(mine.clear) != bool(theirs.clear):
        return  # every key that the other side fills has been judged above
    if (mine.may_insert and their_view.writes) or (theirs.may_insert and my_view.writes):
        yield SequencePair(WHOLE, mine.ops, theirs.ops, is_only_order=True)


class BoundQuery(NamedTuple):
    query: Query
    valuation: Valuation
    is_modelled: bool


def query_for(view: View, pair: SequencePair, lookup: Callable[[Any], Any], abstracts: bool) -> BoundQuery:
    """`view` is that of the earlier transaction, and `lookup` gives the state from which it ran."""
    key, mine, theirs, _ = pair
    if key is not WHOLE:
        return _about_cell(mine, theirs, lookup(key), abstracts)
    is_sequence = view.model == "sequence"
    if abstracts:
        mine, theirs = fold_container(mine), fold_container(theirs)
        if mine and theirs and all(op.name == "append" for op in (*mine, *theirs)):
            # (append)+ joins one tuple to the end, whatever was there.
            joins = ([Op("add", 0, tuple(op.argument for op in side))] for side in (mine, theirs))
            return _about_cell(next(joins), next(joins), (), False)
    model = "sequence" if is_sequence else "dict" if view.is_ordered else "set"
    # Keys that are equal, such as 1 and 1.0, get one number.
    numbers: dict[Any, int] = {}
    arguments = []
    for op in (*mine, *theirs):
        if takes_key(model, op.name):
            arguments.append(op.key if is_sequence else numbers.setdefault(op.key, len(numbers)))
        if op.name in TAKE_ARGUMENT:
            arguments.append(op.argument)
    keys = list(numbers)
    valuation = Valuation(
        arguments, lookup if is_sequence else lambda number: lookup(keys[number]), view.entry_size
    )
    is_bounded = type(view.target) is deque and view.target.maxlen is not None
    is_modelled = max(len(mine), len(theirs)) <= _LONGEST_FOR_CONTAINER and not any(
        op.name == "replace" or (is_bounded and op.name in PUSHES | POPS) for op in (*mine, *theirs)
    )
    shapes = (tuple(_spelled(op, is_sequence) for op in side) for side in (mine, theirs))
    return BoundQuery(Query(model, False, *shapes), valuation, is_modelled)


def _spelled(op: Op, is_sequence: bool) -> str:
    return op.name + FROM_END if is_sequence and op.key is not WHOLE and op.key < 0 else op.name


def _about_cell(mine: list[Op], theirs: list[Op], entry: Any, abstracts: bool) -> BoundQuery:
    ops = (*mine, *theirs)
    integers = (
        any(op.name in UPDATES or op.name in TESTS for op in ops)
        and (entry is ABSENT or type(entry) is int)
        and all(type(op.argument) is int for op in ops if op.name in TAKE_ARGUMENT)
    )
    if abstracts:
        mine, theirs = fold_cell(mine, integers), fold_cell(theirs, integers)
        ops = (*mine, *theirs)
        integers &= any(op.name in UPDATES or op.name in TESTS for op in ops)
    valuation = Valuation([op.argument for op in ops if op.name in TAKE_ARGUMENT], lambda key: entry, 0)
    query = Query("cell", integers, tuple(op.name for op in mine), tuple(op.name for op in theirs))
    return BoundQuery(query, valuation, max(len(mine), len(theirs)) <= _LONGEST_FOR_CELL)
