"""The debugging aids of sections 4.3 and 6.1, which need no bad interleaving to see a bug."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType, FrameType

from atomicity.core.shadow_memory import Variable
from atomicity.policies.colorama.palette import Color
from atomicity.policies.colorama.sections import Exit, Holder, Section, held_by, is_subroutine, place_of
from atomicity_model import colorama as records
from atomicity_model.colorama import BUILDERS, MOST_RECORDS, ColorDeadlock, Contention, Held, Reentry, Usage
from atomicity_model.sites import Frame, Site
from atomicity_model.variables import variable_name

_NEAREST = 6


@dataclass(frozen=True)
class _Nesting:
    """`held.task` went on to enter another color."""

    held: Held
    guards: frozenset[object]
    slot: int
    time: int
    known: dict[int, int]

    def precedes(self, other: _Nesting) -> bool:
        return self.slot == other.slot or other.known.get(self.slot, 0) >= self.time


class Audit:
    def __init__(self, window: int) -> None:
        self._window = window
        self.reentries: dict[object, Reentry] = {}
        self.usages: dict[records.Color, Usage] = {}
        self._nestings: dict[tuple[Color, Color], dict[object, _Nesting]] = {}

    def returned(self, holder: Holder, frame: FrameType, ended: list[Section]) -> None:
        """A subroutine exits, and with it these sections."""
        for color, earlier in tuple(holder.recent.items()):
            earlier.returns += 1
            if earlier.returns >= self._window:
                del holder.recent[color]
        callers = None
        for section in ended[-_NEAREST:] if self._window else ():
            if section.color in holder.founded:
                holder.founded.discard(section.color)
            elif section.touched and frame.f_code.co_name not in BUILDERS:
                callers = callers or self._callers(holder, frame)
                holder.recent[section.color] = Exit(section, place_of(frame), callers)

    def _callers(self, holder: Holder, start: FrameType) -> list[tuple[int, CodeType, int]]:
        callers: list[tuple[int, CodeType, int]] = []
        frame = start.f_back
        while frame is not None and len(callers) < self._window:
            if is_subroutine(frame) or frame in holder.lambdas or frame.f_code.co_name == "<module>":
                callers.append((id(frame), frame.f_code, frame.f_lasti))
            frame = frame.f_back
        return callers

    def entered(self, section: Section, start: FrameType) -> None:
        holder = section.holder
        if holder.recent and (earlier := holder.recent.pop(section.color, None)) is not None:
            self._reentered(section, earlier, start)
        if holder.sections and not section.color.inferred and holder.task.kind != "tool":
            self._nested(section)

    def _reentered(self, section: Section, earlier: Exit, start: FrameType) -> None:
        # Each return has taken one caller off the stack at most.
        frame: FrameType | None = start
        while frame is not None:
            for depth, (address, code, offset) in enumerate(earlier.callers):
                if address == id(frame) and code is frame.f_code:
                    key = id(code), offset, frame.f_lasti, section.color.name
                    if key not in self.reentries and len(self.reentries) < MOST_RECORDS:
                        inner = (Frame(*caller[1:]) for caller in earlier.callers[:depth])
                        self.reentries[key] = Reentry(
                            section.color, Frame(code, offset), place_of(frame), earlier.entry,
                            section.entry, (earlier.exited, *inner), frozenset(earlier.reads.copy()),
                        )  # fmt: skip
                    return
            frame = frame.f_back

    def _nested(self, section: Section) -> None:
        holder, task = section.holder, section.holder.task
        outer = list(itertools.islice(reversed(holder.sections.values()), _NEAREST))
        for other in outer:
            if other.held and other.touched and not other.color.inferred:
                pair = other.color, section.color
                if pair not in self._nestings and len(self._nestings) >= MOST_RECORDS:
                    return
                by_task = self._nestings.setdefault(pair, {})
                if task not in by_task and len(by_task) < _NEAREST:
                    colors = (each.color for each in holder.sections.values() if each.held)
                    # Order learned from the colored data itself is the luck of this run.
                    known = task.clock.copy() if task.kind == "main" else holder.start_clock
                    by_task[task] = _Nesting(
                        held_by(other), task.lockset().union(colors), task.slot, task.epoch, known
                    )  # fmt: skip

    def used(self, color: Color, site: Site, variable: Variable, writes: bool) -> None:
        usage = self.usages.get(color)
        if usage is None:
            if len(self.usages) >= MOST_RECORDS:
                return
            usage = self.usages.setdefault(color, Usage(color.key == color.name or type(color.key) is int))
        if not variable.is_item:
            usage.first_object = usage.first_object or id(variable.shadow)
            usage.spans_objects |= usage.first_object != id(variable.shadow)
        if site not in usage.sites:
            usage.sites[site] = variable_name(variable, site), writes

    def possible_deadlocks(self) -> Iterator[ColorDeadlock]:
        """Two colors that two tasks entered in opposite orders, with nothing to keep the tasks apart."""
        seen: set[object] = set()
        for (first, second), ones in list(self._nestings.items()):
            others = self._nestings.get((second, first), {}) if first.number < second.number else {}
            for one, other in itertools.product(list(ones.values()), list(others.values())):
                key = frozenset((one.held.entry, other.held.entry))
                if key in seen or one.guards & other.guards or one.precedes(other) or other.precedes(one):
                    continue
                seen.add(key)
                yield ColorDeadlock(
                    (
                        Contention(one.held, other.held.task, other.held.stack),
                        Contention(other.held, one.held.task, one.held.stack),
                    ),
                    happened=False,
                )
