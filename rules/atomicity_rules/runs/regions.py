"""Pairs of one task's accesses that belong together, also across calls, and who can come between."""

from __future__ import annotations

import ast
import copy
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from atomicity_model.effects import READ, Effect
from atomicity_model.sites import Frame, Stack
from atomicity_model.variables import Access, Conflict, Part, Variable
from atomicity_rules.runs.flow import Level, flow_from, flow_from_parameters, is_caught
from atomicity_rules.runs.syntax import Point, calls_of, point_of_frame, point_of_site

# How far along a task's log the consequences of a check are looked for.
_LOOK_AHEAD = 300
_DEEPEST_HOOK = 4


@dataclass(frozen=True)
class Path:
    """The calls from the function that two accesses share down to one of them, outermost first."""

    points: tuple[Point, ...]
    frames: tuple[Frame, ...]  # innermost first

    @property
    def top(self) -> Point:
        return self.points[0]

    @property
    def is_direct(self) -> bool:
        return len(self.points) == 1


def _path(frames: tuple[Frame, ...], innermost: Point | None) -> Path | None:
    points = [point_of_frame(frame) for frame in reversed(frames[1:])]
    points.append(innermost)
    found = tuple(point.operation for point in points if point is not None)
    return Path(found, frames) if len(found) == len(points) else None


def _depths(first: Stack, second: Stack) -> tuple[int, int] | None:
    """How many frames of each stack lie at or inside the last function that both are in."""
    ones, others = calls_of(first), calls_of(second)
    for shared, (one, other) in enumerate(zip(reversed(ones), reversed(others), strict=False)):
        if one.code is not other.code or one.offset != other.offset:
            return len(ones) - shared, len(others) - shared
    return None


def paths_between(first: Access, stack: Stack, last: Point | None, exact: bool) -> tuple[Path, Path] | None:
    depths = _depths(first.stack, stack) if first.exact and exact else (1, 1)
    if depths is None:
        return None
    one = _path(calls_of(first.stack)[: depths[0]], point_of_site(first.site))
    other = _path(calls_of(stack)[: depths[1]], last)
    return (one, other) if one and other and one.top.body is other.top.body else None


def result_level(path: Path) -> Level:
    """How much of the value read at the end of `path` reaches the function at its top."""
    level = Level.COPIED
    for point in reversed(path.points[1:]):
        returned = flow_from(point).returned
        level = min(level, returned) if min(level, returned) < Level.COPIED else max(level, returned)
    return level


@dataclass(frozen=True)
class Region:
    first: Access
    last: Access
    opening: Path
    closing: Path

    @classmethod
    def between(cls, first: Access, last: Access) -> Region | None:
        paths = paths_between(first, last.stack, point_of_site(last.site), last.exact)
        return paths and cls(first, last, *paths)

    @property
    def is_augmented(self) -> bool:
        return self.opening.top == self.closing.top and self.last.site.intends_write

    @cached_property
    def _carried(self) -> Level:
        return result_level(self.opening)

    @cached_property
    def data(self) -> Level:
        """How the value that `last` stores depends on the one that `first` read."""
        if self.is_augmented:
            return Level.COMPUTED
        return self._passed_down(
            flow_from(self.opening.top).values.get(self.closing.top.node, Level.NONE), "values"
        )

    @cached_property
    def key(self) -> Level:
        """The same for the key that `last` uses."""
        flow = flow_from(self.opening.top)
        levels = flow.keys if self.closing.is_direct else flow.values
        return self._passed_down(levels.get(self.closing.top.node, Level.NONE), "keys")

    @cached_property
    def receiver(self) -> Level:
        """The same for the object that `last` is done to."""
        flow = flow_from(self.opening.top)
        return min(self._carried, flow.receivers.get(self.closing.top.node, Level.NONE))

    def _passed_down(self, level: Level, innermost: str) -> Level:
        levels = [self._carried, level]
        for point in self.closing.points[1:]:
            flow = flow_from_parameters(point.body)
            table = getattr(flow, innermost) if point is self.closing.points[-1] else flow.values
            levels.append(table.get(point.node, Level.NONE))
        return min(levels) if min(levels) < Level.COPIED else max(levels)

    @cached_property
    def is_decided(self) -> bool:
        """Whether `last` happens because of what `first` saw."""
        return bool(self._carried) and self.closing.top.node in flow_from(self.opening.top).controlled

    @property
    def is_dependent(self) -> bool:
        return self.is_decided or self.data >= Level.COPIED or self.key >= Level.COPIED

    @cached_property
    def lockset(self) -> frozenset[Any]:
        """The locks held without a break from one end to the other."""
        if self.first.skipped:  # a later repeat of `first`, under the same hold, may have gone unrecorded
            return self.last.lockset if self.first.lockset else frozenset()
        return frozenset(hold.lock for hold in self.first.holds if hold in self.last.holds)

    @property
    def is_split(self) -> bool:
        return bool((self.first.lockset & self.last.lockset) - self.lockset)

    def admits(self, intruder: Access) -> bool:
        return self.lockset.isdisjoint(intruder.lockset) and overlaps(self.first.variable, intruder.variable)

    def is_entered_by(self, other: Access) -> bool:
        """Whether `other` is another task at this region's start, which would go the same way."""
        if other.site is not self.first.site or other.variable is not self.first.variable:
            return False
        frames = self.opening.frames
        same_calls = len(frames) == 1 or (
            other.exact and calls_of(other.stack)[1 : len(frames)] == frames[1:]
        )
        return same_calls and not self.first.new.differs_from(other.new)

    def catches(self, *exceptions: str) -> bool:
        return any(is_caught(point, *exceptions) for point in self.closing.points)

    @property
    def lines(self) -> tuple[int, int]:
        first, last = self.opening.top.statement, self.closing.top.statement
        ends = [statement.end_lineno or 0 for statement in (first, last) if not hasattr(statement, "body")]
        guards = self.is_decided and first.lineno <= last.lineno <= (first.end_lineno or 0)
        end = (first.end_lineno or 0) if guards else max([*ends, self.closing.top.node.lineno])
        return min(first.lineno, last.lineno), end

    @cached_property
    def following(self) -> list[Access]:
        """What the task did after `first`, until it came to that place again."""
        first = self.first
        if first.log_index < 0:
            return []
        end = max(first.log_index + _LOOK_AHEAD, self.last.log_index + 1)
        return list(
            itertools.takewhile(
                lambda access: access.site is not first.site or access.stack is not first.stack,
                first.log[first.log_index + 1 : end],
            )
        )

    def decides(self, access: Access) -> bool:
        region = Region.between(self.first, access)
        return region is not None and region.opening == self.opening and region.is_decided

    def calls_down_to(self, access: Access) -> tuple[Point, ...]:
        region = Region.between(self.first, access)
        return region.closing.points if region else ()

    @cached_property
    def consequences(self) -> list[Access]:
        """The other writes that happen because of what `first` saw."""
        writes = (access for access in self.following if access.operation.writes and access is not self.last)
        return [write for write in writes if self.decides(write)]


class LazyAttribute(Region):
    """A hook such as `__getattr__` stores the attribute for which it was called.

    The check is the interpreter's own, so `first` is made up, and stands at the top of the hook.
    """

    is_decided = True

    @classmethod
    def ending_at(cls, last: Access) -> LazyAttribute | None:
        # Under a lock the hook may look again, which we would not see either.
        if not last.old.is_missing or last.lockset or last.log_index < 0:
            return None
        frames = calls_of(last.stack)
        for depth, frame in enumerate(frames[1:_DEEPEST_HOOK], 1):
            point = point_of_frame(frame)
            if point is not None and _looks_up(point.node, last.variable.key):
                closing = _path(frames[:depth], point_of_site(last.site))
                body = closing.top.body if closing else None
                if closing and isinstance(body, ast.FunctionDef):
                    start = Point(closing.top.source, body.body[ast.get_docstring(body) is not None])
                    first = copy.copy(last)
                    first.operation, first.earlier = READ, ()
                    return cls(first, last, Path((start,), frames[depth - 1 : depth]), closing)
        return None

    def is_entered_by(self, other: Access) -> bool:
        same_hook = other.site is self.last.site
        return other.variable is self.last.variable and (same_hook or not other.operation.writes)

    @cached_property
    def following(self) -> list[Access]:
        log, index = self.last.log, self.last.log_index
        before = itertools.takewhile(self.decides, reversed(log[max(index - _LOOK_AHEAD, 0) : index]))
        return [*reversed(list(before)), *itertools.takewhile(self.decides, log[index : index + _LOOK_AHEAD])]

    def _frames_inside(self, access: Access) -> tuple[Frame, ...]:
        outside, frames = calls_of(self.last.stack)[len(self.closing.frames) :], calls_of(access.stack)
        return frames[: -len(outside)] if frames[-len(outside) :] == outside else ()

    def decides(self, access: Access) -> bool:
        return bool(self._frames_inside(access))

    def calls_down_to(self, access: Access) -> tuple[Point, ...]:
        path = _path(self._frames_inside(access), point_of_site(access.site))
        return path.points if path else ()


def _looks_up(node: ast.AST, name: object) -> bool:
    if isinstance(node, ast.Call):
        return getattr(node.func, "id", "") in ("getattr", "hasattr")
    return isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Load) and node.attr == name


def _is_attribute(variable: Variable) -> bool:
    return variable.shadow.fields.get(variable.key) is variable


def overlaps(one: Variable, other: Variable) -> bool:
    return one is other or (one.summary is other.summary and Part.WHOLE in (one.key, other.key))


def regions_ending_at(last: Access) -> list[Region]:
    """The task's earlier reads of the variable on which `last` depends, the latest first.

    Looking stops at a read that shares a lock with `last`: that one checked again, so older ones
    were only hints. It stops too at the task's own store, where an earlier region ended.
    """
    regions: list[Region] = []

    def nearness(access: Access) -> tuple[bool, int]:
        # A familiar read under the same lock has come again since, unrecorded.
        repeats = (
            access.skipped and not access.operation.writes and not access.lockset.isdisjoint(last.lockset)
        )
        return repeats, access.sequence

    for first in sorted(set(last.earlier), key=nearness, reverse=True):
        if first.operation.effect is Effect.STORE and first.variable is last.variable:
            break
        if not first.operation.observes or not overlaps(first.variable, last.variable):
            continue
        if any(region.first.site is first.site for region in regions):
            continue
        region = Region.between(first, last)
        if region is not None and region.is_dependent:
            if regions and regions[-1].lockset - region.lockset:
                break
            regions.append(region)
    if not regions and last.operation.effect is Effect.STORE and _is_attribute(last.variable):
        return list(filter(None, [LazyAttribute.ending_at(last)]))
    return regions


@dataclass(frozen=True)
class Pair:
    """`access`, and an access of another task that nothing orders with it."""

    access: Access
    remote: Access
    # The program made `rival` come just before `access`.
    ordered: bool

    @property
    def is_unlocked(self) -> bool:
        return self.access.lockset.isdisjoint(self.remote.lockset)


def pairs_of(conflicts: Mapping[object, Sequence[Conflict]]) -> Iterator[Pair]:
    """Every conflict from both sides, in an order that does not depend on the schedule."""
    pairs = []
    for examples in list(conflicts.values()):
        for conflict in tuple(examples):
            if not (_in_finalizer(conflict.access) or _in_finalizer(conflict.remote)):
                pairs.append(Pair(conflict.access, conflict.remote, conflict.ordered))
                if not conflict.ordered:
                    pairs.append(Pair(conflict.remote, conflict.access, False))
    return iter(
        sorted(pairs, key=lambda pair: (pair.ordered, _position(pair.access), _position(pair.remote)))
    )


def _position(access: Access) -> tuple[str, int, int, int]:
    return access.site.path, access.site.line, access.site.column, access.task.number


def _in_finalizer(access: Access) -> bool:
    # It runs in whichever task drops the last reference, when no other can reach the object.
    return any(frame.code.co_name == "__del__" for frame in access.stack.frames)
