"""Where, in a failing schedule, one task came between two steps of another."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from atomicity_model.schedule import BLOCK, Step, Switch, conflicts
from atomicity_model.sites import Frame
from atomicity_model.statements import covering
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
class Interleaving:
    """The `remotes` ran while a task stood at `pause`, and conflict with its steps `before` and `after`."""

    pause: Step
    before: Sequence[Step]
    remotes: Sequence[Step]
    after: Sequence[Step]

    @cached_property
    def opening(self) -> Step | None:
        """The last step before the pause that matters, by choice one on the variable of the next."""
        shared = max((_shared_depth(step, self.closing) for step in self.before), default=0)
        near = [step for step in self.before if _shared_depth(step, self.closing) == shared]
        same = (step for step in reversed(near) if step.group is self.closing.group)
        return next(same, near[-1] if near else None)

    @property
    def closing(self) -> Step:
        return self.after[0] if self.after else self.pause

    def conflicting_with(self, *steps: Step | None) -> list[Step]:
        return [remote for remote in self.remotes if any(step and conflicts(step, remote) for step in steps)]


def moment(step: Step) -> tuple[int, bool]:
    """When a step took effect, which for one that was preempted is later than its number says."""
    return step.resumed, step.resumed != step.number


def is_access(step: Step) -> bool:
    return isinstance(step.subject, Variable)


def find_interleavings(
    trace: Sequence[Step], failed_at: int, remedy: Sequence[Switch], tests: Container[str]
) -> list[Interleaving]:
    """The likeliest first: at the schedule's own switches, or else where a task had to wait."""
    pauses = [step for step in trace if step.resumed > step.number and step.number <= failed_at]
    waits = (step for step in pauses if step.operation == BLOCK and not step.detail.startswith(_AWAITING))
    forced = [_interleaving(trace, step) for step in pauses if step.was_preempted][:_MOST_PAUSES]
    natural = [_interleaving(trace, step) for step, _ in zip(waits, range(_MOST_PAUSES), strict=False)]
    found = [_inside_the_call(interleaving, tests) for interleaving in forced if interleaving.remotes]
    found.sort(key=lambda interleaving: not (interleaving.before and interleaving.after))
    found += [interleaving for interleaving in natural if interleaving.before and interleaving.after]
    return found or list(_in_wrong_order(trace, remedy)) or forced


def _interleaving(trace: Sequence[Step], pause: Step) -> Interleaving:
    meanwhile: dict[object, list[Step]] = defaultdict(list)
    for step in trace:
        if step.member is not pause.member and (pause.number, False) <= moment(step) < moment(pause):
            meanwhile[step.group].append(step)
    own = [step for step in trace if step.member is pause.member]
    index = own.index(pause)
    sides = own[max(index - _REACH, 0) : index], own[index : index + _REACH]
    pairs = [
        (step, remote)
        for step in (*sides[0], *sides[1])
        for remote in _ends(meanwhile.get(step.group, []))
        if conflicts(step, remote)
    ]
    # Primitives matter only where no variable does.
    pairs = [pair for pair in pairs if is_access(pair[0])] or pairs
    mine = {step for step, _ in pairs}
    before, after = ([step for step in side if step in mine] for side in sides)
    return Interleaving(pause, before, sorted({remote for _, remote in pairs}, key=moment), after)


def _inside_the_call(interleaving: Interleaving, tests: Container[str]) -> Interleaving:
    """A region within one line of a test, as when a lookup goes on to `__getattr__`, is the callee's bug."""
    opening, closing = interleaving.opening, interleaving.closing
    if opening is not None and opening.location.path in tests and closing.location.path not in tests:
        frames = common_frames(opening, closing)
        if frames is not None and frames[0].line == frames[1].line:
            return replace(
                interleaving, before=[step for step in interleaving.before if step.location.path not in tests]
            )
    return interleaving


def _ends(steps: list[Step]) -> list[Step]:
    return steps if len(steps) <= 100 else steps[:50] + steps[-50:]


def _in_wrong_order(trace: Sequence[Step], remedy: Sequence[Switch]) -> Iterator[Interleaving]:
    """No task was interrupted: one step merely came before another, and the remedy is to preempt it."""
    moments = {switch[:3] for switch in remedy}
    for index, step in enumerate(trace):
        if (step.member.key, step.location.label, step.visit) in moments:
            for own in (later for later in trace[index : index + _REACH] if later.member is step.member):
                late = next((other for other in trace[index : index + _REACH] if conflicts(own, other)), None)
                if late is not None:
                    yield Interleaving(late, [], [own], [late])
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
