"""DETECTCONFLICTS: a transaction's log against each log that committed while it ran."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from atomicity.core.stacks import site_of
from atomicity.policies.janus import terms
from atomicity.policies.janus.cache import Cache
from atomicity.policies.janus.declared import Relaxation
from atomicity.policies.janus.operations import ABSENT, PUSHES, READS, UPDATES, WHOLE, WRITES, Op, same, spell
from atomicity.policies.janus.projection import Projection, SequencePair, dependent_pairs, query_for, writes
from atomicity.policies.janus.views import View
from atomicity_model.janus import Overlap, Pattern, Statistics
from atomicity_model.sites import Site

# They add to what is there, so replaying them in the order of commits loses nothing.
_ACCUMULATING = frozenset({"fill", *UPDATES, *PUSHES})
# A view is known by its object's address and its class: one object may have slots and a dictionary.
Address = tuple[int, type]


class Commit(NamedTuple):
    clock: int
    logs: Mapping[Address, Projection]


class Options(NamedTuple):
    detection: str
    on_miss: str
    abstracts: bool
    infers: bool
    is_ordered: bool


class Verdict(NamedTuple):
    my_reads: bool
    their_reads: bool
    commute: bool


class Detector:
    def __init__(self, options: Options, cache: Cache, stats: Statistics) -> None:
        self.options = options
        self.cache = cache
        self.stats = stats
        self.most_compared = 8

    def overlaps(
        self,
        logs: Mapping[Address, Projection],
        history: Sequence[Commit],
        relaxation: Callable[[View, Any], Relaxation],
    ) -> tuple[bool, list[Overlap]]:
        """Whether there is a conflict; and then that one overlap, or else the harmless ones."""
        harmless: dict[object, Overlap] = {}
        if self.options.infers and not self.options.is_ordered and self.options.detection == "sequence":
            # Only our own reads matter then, and validation checks those against every commit at once.
            history = history[-self.most_compared :]
        for index, commit in enumerate(history):
            for address in logs.keys() & commit.logs.keys():
                mine, theirs = logs[address], commit.logs[address]
                lookup = _entry_state(address, history[index:])
                for pair in dependent_pairs(mine, theirs):
                    if pair.is_only_order and not self._may_reorder_keys(mine, theirs, lookup):
                        continue
                    view = mine.view
                    # A commit from before the first touch is one that this transaction already follows.
                    is_seen = commit.clock <= view.since.get(pair.key, view.born)
                    verdict = self._verdict(theirs.view, pair, lookup)
                    if not is_seen and not self._tolerates(
                        verdict or _by_write_sets(pair), pair, relaxation(view, pair.key)
                    ):
                        return True, [overlap_of(view, pair, None)]
                    pattern = _pattern(view, theirs.view, pair) if verdict and verdict.my_reads else None
                    if pattern is not None and (name_of(view, pair.key), pattern) not in harmless:
                        harmless[name_of(view, pair.key), pattern] = overlap_of(view, pair, pattern)
        return False, list(harmless.values())

    def _may_reorder_keys(self, mine: Projection, theirs: Projection, lookup: Callable[[Any], Any]) -> bool:
        """Whether the order of a dictionary's keys has to be judged."""
        if self.options.infers:
            return False
        if self.options.detection == "write-set" or mine.removes or theirs.removes:
            return True
        some, others = ([key for key in log.stored_keys if lookup(key) is ABSENT] for log in (mine, theirs))
        return list(dict.fromkeys(some + others)) != list(dict.fromkeys(others + some))

    def _verdict(self, theirs: View, pair: SequencePair, lookup: Callable[[Any], Any]) -> Verdict | None:
        """None where write sets decide."""
        if self.options.detection == "write-set":
            return None
        query, valuation, is_modelled = query_for(theirs, pair, lookup, self.options.abstracts)
        self.stats.queries.add(query)
        conditions = self.cache.known.get(query)
        if conditions is None:
            self.stats.misses.add(query)
            if self.options.on_miss == "write-set":
                return None
            conditions = self.cache.solve(query) if is_modelled else None
            if conditions is None:
                # The reads of the later one are checked by value before it commits, whatever we say here.
                return Verdict(True, False, False)
        return Verdict(*(terms.holds(condition, valuation) for condition in conditions))

    def _tolerates(self, verdict: Verdict, pair: SequencePair, relaxed: Relaxation) -> bool:
        """Relaxations, declared or inferred, drop the same tests whichever detector has applied them."""
        # Their reads came before our commit and our writes come after theirs, which is a serial order.
        inferred = self.options.infers and (
            not self.options.is_ordered or all(op.name in _ACCUMULATING for op in pair.mine)
        )
        reads = relaxed.raw or (verdict.my_reads and (verdict.their_reads or inferred))
        return reads and (relaxed.waw or verdict.commute or inferred)


def _by_write_sets(pair: SequencePair) -> Verdict:
    """The three tests, from no more than who reads the location and who writes it."""
    mine, theirs = pair.mine, pair.theirs
    return Verdict(
        my_reads=not (_reads(mine) and writes(theirs)),
        their_reads=not (_reads(theirs) and writes(mine)),
        commute=not (writes(mine) and writes(theirs)),
    )


def _reads(ops: Sequence[Op]) -> bool:
    """As a write-set detector counts: an update reads, and a read of the transaction's own write does not."""
    return ops[0].name not in ("put", "del", "clear")


def _entry_state(address: Address, later: Sequence[Commit]) -> Callable[[Any], Any]:
    """The state from which the first of these commits ran: what the next one to touch a key found there."""

    def lookup(key: Any) -> Any:
        views = [commit.logs[address].view for commit in later if address in commit.logs]
        if views[0].model == "sequence" and not 0 <= key < views[0].entry_size:
            return ABSENT
        shift = 0
        for view in views:
            at = key - shift if shift else key
            if view.is_complete or at in view.entry:
                return view.entry.get(at, ABSENT)
            if view.is_cleared:
                return object()  # lost, so equal to nothing
            shift += getattr(view, "head", 0)
        return views[0].fetch(key - shift if shift else key)

    return lookup


def _pattern(mine: View, theirs: View, pair: SequencePair) -> Pattern | None:
    key = pair.key
    sides = [(view, ops) for view, ops in ((mine, pair.mine), (theirs, pair.theirs)) if writes(ops)]
    changes = [[op for op in ops if op.name in WRITES] for _, ops in sides]
    if all(ops[0].name in ("put", "del", "clear") and _uses_own_write(ops) for _, ops in sides):
        return "shared-as-local"
    if len(sides) == 2 and all(op.name == "put" for ops in changes for op in ops):
        if same(changes[0][-1].argument, changes[1][-1].argument):
            return "reduction" if type(mine.target) is set else "equal-writes"
    if any(view.restores(key) for view, _ in sides) and all(len(ops) > 1 for ops in changes):
        return "identity"
    if len(sides) == 1:
        return "spurious-reads"
    if all(op.name in _ACCUMULATING for ops in changes for op in ops):
        return "reduction"
    return "shared-as-local" if pair.mine[0].name in ("put", "del", "clear") else None


def _uses_own_write(ops: Sequence[Op]) -> bool:
    return ops[0].key is WHOLE or any(op.name in READS for op in ops)


def name_of(view: View, key: Any) -> str:
    return view.names.get(key) or view.label


def overlap_of(view: View, pair: SequencePair, pattern: Pattern | None) -> Overlap:
    mine, theirs = pair.mine, pair.theirs
    name = name_of(view, pair.key)
    return Overlap(name, pattern, _site(mine), spell(mine), _site(theirs), spell(theirs))


def _site(ops: Sequence[Op]) -> Site | None:
    return next((site_of(op.site) for op in ops if op.site), None)


def cause_of(view: View, stale: Op, history: Sequence[Commit]) -> Overlap:
    """The overlap to blame for a read that no longer gives what it gave."""
    mine, address = Projection(view), (id(view.target), type(view))
    for commit in reversed(history):
        for pair in dependent_pairs(mine, commit.logs[address]) if address in commit.logs else ():
            if writes(pair.theirs) and (pair.key is WHOLE or stale in pair.mine):
                return overlap_of(view, pair, None)
    ops = view.ops if stale.key is WHOLE else mine.by_key.get(stale.key, [stale])
    return overlap_of(view, SequencePair(stale.key, ops, []), None)
