"""Where, in a failing schedule, one task came between two steps of another."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from atomicity.schedule.actors import BLOCK, Step
from atomicity.schedule.guards import covering
from atomicity.schedule.leads import conflicts, group_of
from atomicity.schedule.plans import Switch
from atomicity_model.sites import Frame
from atomicity_model.variables import Variable
from atomicity_rules.runs.syntax import own_frames, source_of

_MOST_PAUSES = 30
# How many of a task's own steps on either side of a pause are looked at.
_REACH = 3000
# A task that waits for these expects others to change things meanwhile.
_AWAITING = ("join", "future", "drain")


class Span(NamedTuple):
    """Whole statements of one function."""

    path: str
    first: int
    last: int

    def holds(self, path: str, line: int) -> bool:
        return path == self.path and self.first <= line <= self.last


@dataclass(frozen=True)
class Crossing:
    """While a task stood at `pause`, the `rivals` ran. They conflict with its steps `before` and `after`."""

    pause: Step
    before: Sequence[Step]
    remotes: Sequence[Step]
    after: Sequence[Step]

    @property
    def opening(self) -> Step | None:
        """The last step before the pause that matters, by choice one on the variable of the next."""
        shared = max((_shared_depth(step, self.closing) for step in self.before), default=0)
        near = [step for step in self.before if _shared_depth(step, self.closing) == shared]
        same = (step for step in reversed(near) if group_of(step) is group_of(self.closing))
        return next(same, near[-1] if near else None)

    @property
    def closing(self) -> Step:
        return self.after[0] if self.after else self.pause

    def rivals_of(self, *steps: Step | None) -> list[Step]:
        return [remote for remote in self.remotes if any(step and clash(step, remote) for step in steps)]


def moment(step: Step) -> tuple[int, bool]:
    """When a step took effect, which for one that was held is later than its number says."""
    return step.resumed, step.resumed != step.number


def is_access(step: Step) -> bool:
    return isinstance(step.subject, Variable)


def clash(one: Step, other: Step) -> bool:
    return group_of(one) == group_of(other) and conflicts(one, other)


def find_crossings(
    trace: Sequence[Step], failed_at: int, remedy: Sequence[Switch], tests: Container[str]
) -> list[Crossing]:
    """The likeliest first: at the schedule's own switches, or else where a task had to wait."""
    pauses = [step for step in trace if step.resumed > step.number and step.number <= failed_at]
    waits = (step for step in pauses if step.operation == BLOCK and not step.detail.startswith(_AWAITING))
    forced = [_crossing(trace, step) for step in pauses if step.was_held][:_MOST_PAUSES]
    natural = [_crossing(trace, step) for step, _ in zip(waits, range(_MOST_PAUSES), strict=False)]
    found = [_inside_the_call(crossing, tests) for crossing in forced if crossing.remotes]
    found.sort(key=lambda crossing: not (crossing.before and crossing.after))
    found += [crossing for crossing in natural if crossing.before and crossing.after]
    return found or list(_in_wrong_order(trace, remedy)) or forced


def _crossing(trace: Sequence[Step], pause: Step) -> Crossing:
    meanwhile: dict[object, list[Step]] = defaultdict(list)
    for step in trace:
        if step.member is not pause.member and (pause.number, False) <= moment(step) < moment(pause):
            meanwhile[group_of(step)].append(step)
    own = [step for step in trace if step.member is pause.member]
    index = own.index(pause)
    sides = own[max(index - _REACH, 0) : index], own[index : index + _REACH]
    pairs = [
        (step, remote)
        for step in (*sides[0], *sides[1])
        for remote in _ends(meanwhile.get(group_of(step), []))
        if conflicts(step, remote)
    ]
    # Primitives matter only where no variable does.
    pairs = [pair for pair in pairs if is_access(pair[0])] or pairs
    mine = {step for step, _ in pairs}
    before, after = ([step for step in side if step in mine] for side in sides)
    return Crossing(pause, before, sorted({remote for _, remote in pairs}, key=moment), after)


def _inside_the_call(crossing: Crossing, tests: Container[str]) -> Crossing:
    """A region within one line of a test, as when a lookup goes on to `__getattr__`, is the callee's bug."""
    opening, closing = crossing.opening, crossing.closing
    if opening is not None and opening.spot.path in tests and closing.spot.path not in tests:
        frames = common_frames(opening, closing)
        if frames is not None and frames[0].line == frames[1].line:
            return replace(crossing, before=[step for step in crossing.before if step.spot.path not in tests])
    return crossing


def _ends(steps: list[Step]) -> list[Step]:
    return steps if len(steps) <= 100 else steps[:50] + steps[-50:]


def _in_wrong_order(trace: Sequence[Step], remedy: Sequence[Switch]) -> Iterator[Crossing]:
    """No task was interrupted: one step merely came before another, and the remedy is to hold it."""
    moments = {switch[:3] for switch in remedy}
    for index, step in enumerate(trace):
        if (step.member.key, step.spot.label, step.visit) in moments:
            for own in (later for later in trace[index : index + _REACH] if later.member is step.member):
                late = next((other for other in trace[index : index + _REACH] if clash(own, other)), None)
                if late is not None:
                    yield Crossing(late, [], [own], [late])
                    break


def calls(step: Step) -> list[Frame]:
    """Outermost first."""
    return own_frames(step.stack)[::-1]


def _shared_depth(one: Step, other: Step) -> int:
    """How many functions both steps are in."""
    depth = 0
    for mine, theirs in zip(calls(one), calls(other), strict=False):
        if mine.code is not theirs.code:
            break
        depth += 1
        if mine.offset != theirs.offset:
            break
    return depth


def common_frames(one: Step, other: Step) -> tuple[Frame, Frame] | None:
    """Where the two steps are in the innermost function that both are in."""
    depth = _shared_depth(one, other)
    return (calls(one)[depth - 1], calls(other)[depth - 1]) if depth else None


def span_between(one: Step, other: Step) -> Span | None:
    frames = common_frames(one, other)
    return frames and span_over(frames[0].path, frames[0].line, frames[1].line)


def span_over(path: str, *lines: int) -> Span | None:
    source = source_of(path)
    found = source and covering(source.tree, min(lines), max(lines))
    return Span(path, found[1][0].lineno, found[1][-1].end_lineno or 0) if found else None


def span_within(steps: Sequence[Step], frame: Frame) -> Span | None:
    """The statements of the function of `frame` from which any of the steps were taken."""
    lines = [other.line for step in steps for other in calls(step) if other.code is frame.code]
    return span_over(frame.path, frame.line, *lines)
