"""Accesses to shared variables as both passes give them to the judge, and the regions that they form."""

from __future__ import annotations

import enum
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from atomicity_analyzer.facts import Event, Function, Guard, Op
from atomicity_analyzer.linking.objects import CallChain, Site
from atomicity_analyzer.operations import REMOVALS, WRITES
from atomicity_model.effects import LOOKUP_ERRORS
from atomicity_model.flow import Flow, Level, Link, link, outcome
from atomicity_model.variables import UNSEEN, Sort, Value

# The key of a step that is about the container as a whole.
WHOLE = None
# Writes that read too.
_GIVE_THE_ITEM = (Op.SETDEFAULT, Op.REMOVE, Op.DISCARD)


class Fate(enum.IntEnum):
    """What becomes of an object once it is stored."""

    UNKNOWN = 0
    CONSTANT = 1  # it has nothing that the program changes
    STATEFUL = 2
    CHANGED = 3
    BUILT_ON = 4  # changes are made to it that add to its state


class Step:
    """One access by one task. Source fills in what may be so, and a run what it saw."""

    is_observed: ClassVar[bool]

    chain: CallChain
    op: Op
    # An attribute, a name or a container; and for a container the item, or WHOLE.
    variable: Hashable
    key: Hashable
    # "dict", "list", "set" or "deque"; "?" for a container of unknown type; "" for an attribute or a name.
    container: str
    # The critical sections that it is in, each with its lock.
    holds: dict[Hashable, Hashable]
    resizes: bool
    # Repeats of it may have gone unrecorded.
    is_sampled = False
    # If it is a call, which argument is the key.
    key_at: int | None = 0
    # A negative index, or what `pop()` takes.
    is_from_end = False

    @property
    def old(self) -> Value:
        """What the variable held before."""
        return UNSEEN

    @property
    def new(self) -> Value:
        """What it stores or seeks."""
        return UNSEEN

    @property
    def name(self) -> str:
        raise NotImplementedError

    @property
    def fate(self) -> Fate:
        raise NotImplementedError

    @property
    def is_fresh(self) -> bool:
        """Whether what it stores was made for the purpose, and is not one that a lookup would give again."""
        raise NotImplementedError

    @property
    def is_shared(self) -> bool:
        raise NotImplementedError

    @property
    def is_lasting(self) -> bool:
        """Whether the variable's value is known to be used by calls other than the one that stored it."""
        raise NotImplementedError

    def earlier(self) -> Sequence[Step]:
        """The same task's steps on this variable that lead here, the nearest first."""
        raise NotImplementedError

    def before(self) -> Sequence[Step]:
        """The same on any variable."""
        raise NotImplementedError

    def after(self) -> Sequence[Step]:
        """The steps that follow, in order."""
        raise NotImplementedError

    def is_within(self, store: Step) -> bool:
        """Whether it is done to the object that `store` stored."""
        raise NotImplementedError

    def may_meet(self, remote: Step) -> bool:
        """Whether a step of another task may touch what this one does."""
        return self.overlaps(remote)

    def surely_meets(self, remote: Step) -> bool:
        return self.overlaps(remote)

    def surely_precedes(self, other: Step) -> bool:
        return True

    def is_composed_by_test(self, depth: int) -> bool:
        """Whether the function at that depth is a test, which calls the code that makes this step."""
        return False

    def is_constant(self) -> bool:
        """Whether a run has shown that no task writes its variable."""
        return False

    def is_fixed_point(self) -> bool:
        """Whether this update was seen to give one value only, also when it started from that value."""
        return False

    @property
    def origin(self) -> Site:
        return self.chain[-1]

    @property
    def writes(self) -> bool:
        return self.op in WRITES

    @property
    def stores(self) -> bool:
        """Whether it gives one attribute, name or item its value."""
        return self.op in (Op.STORE, Op.PUT) or (
            self.op is Op.ADD and self.container == "set" and self.key is not WHOLE
        )

    @property
    def empties(self) -> bool:
        """Whether it takes away something that another step may need."""
        if self.op in (Op.STORE, Op.PUT):
            return self.new.is_none
        return self.op is Op.UNBIND or (self.op in REMOVALS and self.resizes)

    @property
    def is_strict(self) -> bool:
        """Whether it raises when its item is gone, or its variable is None."""
        keyed_move = self.op is Op.REORDER and self.key is not WHOLE
        return keyed_move or self.op in (Op.ITEM, Op.REMOVE, Op.PICK, Op.BASE, Op.UNBIND)

    @cached_property
    def is_dereferenced(self) -> bool:
        """Whether what it reads is used as an object, with no test of its own for None."""
        if self.op not in (Op.LOAD, Op.ITEM, Op.GET):
            return self.op is Op.BASE
        for flow, (function, event) in zip(outcome(self.chain[-3:]), self.chain[-3:], strict=True):
            size = len(event.ref) + (event.op not in (Op.LOAD, Op.BASE))
            for use in (
                function.events[event.index + 1 :] if flow.seeds.get(event.index) is Level.COPIED else ()
            ):
                is_its = len(use.ref) == size + (use.op in (Op.LOAD, Op.BASE, Op.CALL, Op.STORE))
                if event.index in use.base and is_its and use.ref[: len(event.ref)] == event.ref:
                    return not flow.decisions
        return False

    def fails_after(self, remote: Step) -> bool:
        """Whether it raises on finding what `remote` has left."""
        return remote.empties and (self.is_dereferenced if remote.stores else self.is_strict)

    @cached_property
    def locks(self) -> frozenset[Hashable]:
        return frozenset(self.holds.values())

    @property
    def errors(self) -> tuple[str, ...]:
        return LOOKUP_ERRORS if self.container else ("AttributeError", "TypeError", "KeyError", "NameError")

    @cached_property
    def is_tried(self) -> bool:
        """Whether a handler names the error that it raises on finding nothing, which makes it a check."""
        attempts = (attempt for site in self.chain for attempt in site.event.context.attempts)
        caught = {name for attempt in attempts if attempt.part == "body" for name in attempt.caught}
        if self.op is Op.LOAD or self.op is Op.BASE:
            return not caught.isdisjoint(
                ("AttributeError", "NameError", "KeyError" * bool(self.origin.event.key))
            )
        return self.is_strict and not caught.isdisjoint(self.errors)

    def catches(self, *errors: str, depth: int = 0) -> bool:
        """Whether a handler, from that depth inwards, takes one of the errors and does not raise in turn."""
        return any(_handles(site, errors, site is self.chain[-1]) for site in self.chain[depth:])

    def overlaps(self, other: Step) -> bool:
        return self.variable == other.variable and (self.key == other.key or WHOLE in (self.key, other.key))

    def is_at(self, other: Step) -> bool:
        """Whether the two are about the same attribute, name or item."""
        return self.variable == other.variable and self.key == other.key and self.key is not WHOLE

    @cached_property
    def regions(self) -> list[Region]:
        return self.find_regions()

    def find_regions(self) -> list[Region]:
        """The earlier reads of the variable on which this step depends, the nearest first.

        The task's own store ends what earlier checks vouched for. So does a read that shares a lock with
        this step: that one checked again, so older ones were only hints.
        """
        regions: list[Region] = []
        seen: set[object] = set()
        is_overwritten = False
        for first in self.earlier():
            if first.stores and first.is_at(self) and first.surely_precedes(self):
                if regions or first.origin == self.origin:
                    break
                is_overwritten = True
            if (
                (first.writes and first.op not in _GIVE_THE_ITEM)
                or not first.overlaps(self)
                or (first.chain, first.op) in seen
            ):
                continue
            region = Region.between(first, self)
            if region is None or not (
                region.is_update if first.writes or is_overwritten else region.is_dependent
            ):
                continue
            seen.add((first.chain, first.op))
            if not any(nearer.locks - region.locks and _checks_again(nearer, region) for nearer in regions):
                regions.append(region)
        return regions

    @property
    def is_update(self) -> bool:
        return any(region.is_update for region in self.regions)

    @property
    def check(self) -> Region | None:
        """The nearest region whose read decides whether this step runs."""
        return next((region for region in self.regions if region.guard), None)


def _handles(site: Site, errors: tuple[str, ...], is_innermost: bool) -> bool:
    function, event = site
    for attempt in event.context.attempts:
        if attempt.part == "body" and not {*errors, "Exception", "BaseException"}.isdisjoint(attempt.caught):
            handler = Guard(attempt.number, False, "handler")
            # A caller's catch-all that stores or logs the error reports a failure, and does not undo it.
            if not is_innermost and set(errors).isdisjoint(attempt.caught):
                handling = (e for e in function.events[event.index :] if handler in e.context.guards)
                if any(e.op in (Op.STORE, Op.PUT, Op.CALL) for e in handling):
                    continue
            ends = (e.context.guards for e in function.events[event.index :] if e.op is Op.RAISE)
            inner = (guards[guards.index(handler) + 1 :] for guards in ends if handler in guards)
            if all(any(guard.kind == "branch" for guard in guards) for guards in inner):
                return True
    return False


def _checks_again(nearer: Region, older: Region) -> bool:
    """A value that flows from the older read is good only if the nearer one is compared or mixed with it."""
    if older.link.value < Level.COMPUTED or nearer.link.value or nearer.guard is None:
        return True
    return nearer.link.depth != older.link.depth or nearer.guard.decision in older.flow.decisions


def is_blank(value: Value) -> bool:
    return value.is_missing or (value.sort is Sort.SCALAR and not value.scalar)


@dataclass(frozen=True, eq=False)
class Region:
    """Two steps of one call, between which another task may come."""

    first: Step
    last: Step
    link: Link

    @classmethod
    def between(cls, first: Step, last: Step) -> Region | None:
        found = link(first.chain, last.chain, first.is_tried, last.key_at)
        return found and cls(first, last, found)

    @property
    def function(self) -> Function:
        return self.first.chain[self.link.depth].function

    @property
    def opening(self) -> Event:
        return self.first.chain[self.link.depth].event

    @property
    def closing(self) -> Event:
        return self.last.chain[self.link.depth].event

    @property
    def guard(self) -> Guard | None:
        return self.link.guard

    @property
    def guard_kind(self) -> str:
        return self.link.guard.kind if self.link.guard else ""

    @cached_property
    def flow(self) -> Flow:
        """What depends on the first step, in the function that holds both."""
        return outcome(self.first.chain[self.link.depth :], self.first.is_tried)[0]

    @property
    def is_dependent(self) -> bool:
        return bool(self.guard or self.link.value >= Level.COPIED or self.link.key >= Level.COPIED)

    @property
    def is_update(self) -> bool:
        """Whether the last step stores something made from what the first read."""
        first, last = self.first, self.last
        if first.op is Op.SIZE:  # a number taken from the size, as in `ids[name] = len(ids)`
            return (
                self.link.value >= Level.COPIED
                and last.resizes
                and last.op in (Op.PUT, Op.ADD, Op.SETDEFAULT)
            )
        if self.link.value is not Level.COMPUTED or first.op is Op.CONTAINS:
            return False
        if last.op is Op.ADD:  # as in `counts.update(a=counts["a"] + 1)`
            return last.container == "dict" and first.key is not WHOLE
        return last.stores and (first.is_at(last) or last.op is Op.STORE)

    @cached_property
    def locks(self) -> frozenset[Hashable]:
        """The locks held without a break from one end to the other."""
        first, last = self.first, self.last
        # A later repeat of the first, under the last's hold, may have gone unrecorded.
        if first.is_sampled or self._spans_two_runs_of_a_with():
            return last.locks if first.locks else frozenset()
        return frozenset(lock for hold, lock in first.holds.items() if hold in last.holds)

    def _spans_two_runs_of_a_with(self) -> bool:
        """Whether both ends stand in one `with` and were seen under different locks."""
        first, last, withs = self.first, self.last, self.opening.context.withs
        is_one_body = len(first.chain) == len(last.chain) == self.link.depth + 1
        is_one_with = is_one_body and bool(withs) and withs == self.closing.context.withs
        return first.is_observed and is_one_with and bool(last.locks) and first.locks.isdisjoint(last.locks)

    @property
    def is_direct(self) -> bool:
        """Whether passing the check all but ensures the last step: it is in no further branch."""
        first, *callees = (site.event.context.guards for site in self.last.chain[self.link.guard_depth :])
        later = [guard for guard in first if self.guard and guard.decision > self.guard.decision]
        return all(guard.kind in ("raised", "left") for guards in (later, *callees) for guard in guards)

    @property
    def is_split(self) -> bool:
        """Whether both ends hold one lock, in two critical sections."""
        return bool((self.first.locks & self.last.locks) - self.locks)

    def admits(self, remote: Step) -> bool:
        return self.locks.isdisjoint(remote.locks)

    def starts_at(self, step: Step) -> bool:
        """Whether `step` is the first step of this region, in the same task or another."""
        own = self.first.chain[self.link.depth :]
        same_calls = step.chain[-len(own) :] == own and not step.writes
        return same_calls and self.first.may_meet(step) and not self.first.new.differs_from(step.new)

    def decides(self, step: Step) -> bool:
        """Whether a step runs for the same reason as the last."""
        other = Region.between(self.first, step)
        if other is None or other.guard is None or self.guard is None or other.link.depth != self.link.depth:
            return False
        same_arm = other.guard.decision != self.guard.decision or other.guard.arm == self.guard.arm
        return other.guard.kind not in ("maybe", "chosen") and same_arm

    @cached_property
    def decided(self) -> list[Step]:
        """The other steps that run because of what the first one saw."""
        return [step for step in self.first.after() if step is not self.last and self.decides(step)]
