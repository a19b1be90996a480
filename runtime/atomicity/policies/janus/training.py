"""Training (the paper's section 5.1): mines the sequences of a serial run and decides each pair of them."""

from __future__ import annotations

import itertools
from collections.abc import Mapping

from atomicity.policies.janus.cache import Cache
from atomicity.policies.janus.detection import Address
from atomicity.policies.janus.operations import ABSENT, WHOLE, Op
from atomicity.policies.janus.projection import Projection, SequencePair, dependent_pairs, query_for, writes
from atomicity.policies.janus.relations import Query
from atomicity.policies.janus.views import View

# Bounds on the pairs for one object, which grow with the square of its distinct sequences.
_MOST_PER_OBJECT = 24


class Miner:
    """Follows the dependence graph of a run whose tasks commit one after another.

    Two operations depend on each other where their footprints overlap, so the maximal path for a location is
    all its operations in order, and cutting it at the tasks' boundaries gives each task's projection.
    """

    def __init__(self, abstracts: bool, judges_order: bool) -> None:
        self._abstracts = abstracts
        self._judges_order = judges_order
        self.queries: set[Query] = set()
        # By object, one example of each shape. A container's keys are pooled, so that two sequences
        # count as a pair though a small input never brought them to one key.
        self._cells: dict[object, dict[object, tuple[View, list[Op], object]]] = {}
        self._wholes: dict[Address, dict[object, Projection]] = {}

    def add(self, logs: Mapping[Address, Projection]) -> None:
        for address, log in logs.items():
            view = log.view
            for key, ops in log.by_key.items() if not log.moves_ends else ():
                pool = self._cells.setdefault((address, key if key in view.names else None), {})
                self._add_cell(pool, view, ops, view.entry.get(key, ABSENT))
            if log.clear is not None:
                self._add_cell(self._cells.setdefault((address, None), {}), view, [log.clear], ABSENT)
            if not view.names and log.ops:
                self._add_whole(self._wholes.setdefault(address, {}), log)

    def _add_cell(
        self, pool: dict[object, tuple[View, list[Op], object]], view: View, ops: list[Op], entry: object
    ) -> None:
        shape = self._query(view, SequencePair(0, ops, ops), entry, keeps=False)
        if shape in pool or len(pool) >= _MOST_PER_OBJECT:
            return
        pool[shape] = view, ops, entry
        for _, others, other_entry in pool.values():
            if writes(ops) or writes(others):
                self._query(view, SequencePair(0, ops, others), other_entry)
                self._query(view, SequencePair(0, others, ops), entry)

    def _add_whole(self, pool: dict[object, Projection], log: Projection) -> None:
        shape = self._query(log.view, SequencePair(WHOLE, log.ops, log.ops), ABSENT, keeps=False)
        if shape in pool or len(pool) >= _MOST_PER_OBJECT:
            return
        pool[shape] = log
        for other in pool.values():
            for mine, theirs in itertools.permutations((log, other)):
                for pair in dependent_pairs(mine, theirs):
                    if pair.key is WHOLE and (self._judges_order or not pair.is_only_order):
                        self._query(theirs.view, pair, ABSENT)

    def _query(self, view: View, pair: SequencePair, entry: object, keeps: bool = True) -> Query:
        query, _, is_modelled = query_for(view, pair, lambda key: entry, self._abstracts)
        if keeps and is_modelled:
            self.queries.add(query)
        return query

    def solve_into(self, cache: Cache) -> None:
        for query in sorted(self.queries):
            cache.solve(query)
