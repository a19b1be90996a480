"""Colors that enforce nothing, and only check lock-based code (section 6.2) and measure it (section 8)."""

from __future__ import annotations

import ast
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from types import CodeType, FrameType
from typing import TYPE_CHECKING, Any

from atomicity.core import tasks
from atomicity.core.shadow_memory import Variable, watched
from atomicity.core.stacks import user_frame
from atomicity.core.tasks import Hold, Task
from atomicity.policies.colorama import probes
from atomicity.policies.colorama.matching import Matcher, Taken
from atomicity.policies.colorama.palette import Color
from atomicity.policies.colorama.policy import Colorama
from atomicity.policies.colorama.rewriter import ColorRewriter, call_hook, followed_by, without_line
from atomicity.policies.colorama.sections import Holder, place_of
from atomicity_model import colorama as records
from atomicity_model.colorama import (
    BUILDERS,
    MOST_RECORDS,
    ColoramaRecord,
    Entry,
    Measurements,
    Mixed,
    Split,
    Unlocked,
    Use,
    section_key,
)
from atomicity_model.effects import Operation
from atomicity_model.sites import Frame, Site
from atomicity_model.variables import variable_name

if TYPE_CHECKING:
    from atomicity.core.run import Run

_MOST_COLORS = 8
_STARTERS = frozenset({"Thread", "ThreadPoolExecutor", "submit"})


@dataclass(eq=False)
class _Span:
    """One hold. Times count the task's accesses to objects that it may share."""

    lock: str
    taken: Frame
    frame: FrameType | None
    began: int
    ended: int | None = None
    uses: dict[records.Color, dict[Site, Use]] = field(default_factory=dict)


@dataclass
class _Activation:
    """The sections that have ended in a subroutine that has not."""

    count: int = 0
    ends: int = 0  # the sum of their times
    uncombined: Counter[tuple[Hashable, Frame]] = field(default_factory=Counter)
    latest: dict[records.Color, _Span] = field(default_factory=dict)


@dataclass
class _Progress:
    time: int = 0
    has_fast_path: bool = False
    spans: dict[Hold, _Span] = field(default_factory=dict)
    activations: dict[FrameType | None, _Activation] = field(default_factory=dict)


class Meter(Matcher):
    def __init__(self, policy: Checking) -> None:
        super().__init__(policy.run)
        self._policy = policy
        self.measurements = Measurements()
        self.counts, self.places = self.measurements.counts, self.measurements.places
        self.splits: dict[object, Split] = {}
        self.mixed: dict[object, Mixed] = {}

    def progress(self, task: Task) -> _Progress:
        holder = self._policy.holder(task)
        if holder.backend is None:
            holder.backend = _Progress()
        return holder.backend  # type: ignore[no-any-return]

    def began(self, task: Task, hold: Hold, frame: FrameType) -> None:
        holder, progress = self._policy.holder(task), self.progress(task)
        if progress.has_fast_path:
            progress.has_fast_path = False
            task.refresh()
        subroutine = holder.subroutine(frame)
        holder.by_frame.setdefault(subroutine, [])  # so that its exit is reported
        progress.spans[hold] = _Span(hold.lock.label, place_of(frame), subroutine, progress.time)
        uncombined = progress.activations.setdefault(subroutine, _Activation()).uncombined
        # Under the exit policy the subroutine's earlier sections would still be open, and nest this one.
        for key in [key for key in uncombined if key[0] is not hold.lock]:
            self.counts["combined"] += uncombined.pop(key)
            self.places["combined"].add(key[1])

    def ended(self, task: Task, hold: Hold, taken: Taken, frame: FrameType | None) -> bool:
        is_matched = super().ended(task, hold, taken, frame)
        progress = self.progress(task)
        span = progress.spans.pop(hold, None)
        if span is None or not hold.lock.is_mutex:
            return is_matched
        self.counts["sections"] += 1
        self.places["sections"].add(span.taken)
        activation = progress.activations.get(span.frame)
        if not is_matched:
            self.counts["unmatched"] += 1
            self.places["unmatched"].add(span.taken)
        elif activation is not None:
            self.counts["size"] += progress.time - span.began
            activation.count += 1
            activation.ends += progress.time
            activation.uncombined[hold.lock, span.taken] += 1
            # A wait on a condition ends one hold and begins another, on purpose.
            if frame is not None:
                self._compare(activation, span)
        span.frame = None
        return is_matched

    def _compare(self, activation: _Activation, span: _Span) -> None:
        for color, uses in span.uses.items():
            earlier, activation.latest[color] = activation.latest.get(color), span
            if earlier is not None and earlier.taken != span.taken and len(self.splits) < MOST_RECORDS:
                first, second = tuple(earlier.uses[color].values()), tuple(uses.values())
                split = Split(span.lock, earlier.taken, span.taken, first, second)
                self.splits.setdefault((earlier.taken, span.taken, color.name), split)
        if len(activation.latest) > MOST_RECORDS:
            activation.latest.clear()

    def exited(self, holder: Holder, frame: FrameType | None) -> None:
        progress = self.progress(holder.task)
        activation = progress.activations.pop(frame, None)
        if activation is not None:
            self.counts["growth"] += activation.count * progress.time - activation.ends
        for span in progress.spans.values():
            if span.frame is frame:
                span.frame = None

    def used(self, task: Task, holds: tuple[Hold, ...], use: Use) -> None:
        colors_under = self.measurements.colors_under
        for hold in holds:
            key = section_key(hold)
            if key in colors_under or len(colors_under) < MOST_RECORDS:
                colors = colors_under.setdefault(key, set())
                if len(colors) < MOST_RECORDS:
                    colors.add(use.color)
        spans = self.progress(task).spans
        span = spans.get(holds[-1])
        if span is None:
            return
        if use.color not in span.uses and len(span.uses) >= _MOST_COLORS:
            return
        others = [color for color in span.uses if color is not use.color and not color.inferred]
        if others and len(holds) == 1 and not use.color.inferred and span.taken not in self.mixed:
            first = next(iter(span.uses[others[0]].values()))
            self.mixed.setdefault(span.taken, Mixed(span.lock, span.taken, (first, use)))
        # Under a lock that stays held, two inner sections leave no gap.
        outermost = spans.get(holds[0], span)
        outermost.uses.setdefault(use.color, {}).setdefault(use.site, use)


class Checking(Colorama):
    always_on = True
    sees_constants = True

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.matcher = self.meter = Meter(self)
        self._unlocked: dict[object, Unlocked] = {}

    def start(self) -> None:
        super().start()
        if not self.run.task_count:
            self.pause_detector()
        self.entered = 1
        probes.watch_exit(self, None)

    def finish(self) -> None:
        super().finish()
        for events in (self._unlocked, self.meter.mixed, self.meter.splits):
            self.run.events += list(events.values())

    def disengage(self) -> bool:
        return False  # or the measurements would stop short

    def record(self) -> ColoramaRecord:
        return replace(super().record(), measurements=self.meter.measurements)

    @classmethod
    def rewriter(cls, settings: dict[str, Any]) -> type[ColorRewriter]:
        return CheckingRewriter

    def access(self, task: Task, site: Site, variable: Variable, operation: Operation, key: Hashable) -> bool:
        self.notice(task)
        progress = self.meter.progress(task)
        progress.time += 1
        color = self.colors.of_variable(variable, site.path) or self.colors.claim(variable, site)
        if color is None:
            # Only from a section's start to its subroutine's exit does each access count.
            progress.has_fast_path |= not progress.activations
            return not progress.activations
        if variable.summary is variable:
            self.colors.lend(variable, color)
            # A field that never changes, such as the lock of a colored object, needs no lock.
            if not operation.writes and variable.key not in watched:
                return False
        use, holds = Use(color, site, variable_name(variable, site)), task.held()
        if holds:
            self.meter.used(task, holds, use)
        elif not _is_building(variable, task):
            alone = all(other is task or other.kind in ("tool", "worker") for other in tasks.live.copy())
            if (site, alone) not in self._unlocked:
                code = user_frame().f_code
                self._unlocked[site, alone] = Unlocked(use, code.co_qualname, alone and _is_driver(code))
        return False

    def check(self, task: Task, colors: Sequence[Color], entry: Entry, frame: FrameType) -> None:
        pass

    def leave(self, holder: Holder, frame: FrameType | None, why: str) -> None:
        holder.by_frame.pop(frame, None)
        self.meter.exited(holder, frame)


def _is_driver(code: CodeType) -> bool:
    is_named_so = code.co_name.lower().startswith(("test", "setup", "teardown", "main", "<module>"))
    return is_named_so or not _STARTERS.isdisjoint(code.co_names)


def _is_building(variable: Variable, task: Task) -> bool:
    frame: FrameType | None = user_frame()
    for _ in range(3):
        if frame is None or frame.f_code.co_name in BUILDERS:
            return frame is not None and variable.shadow.creator in (task, None)
        frame = frame.f_back
    return False


class CheckingRewriter(ColorRewriter):
    def _checked(self, original: ast.expr, visited: ast.expr) -> ast.expr:
        return visited

    def visit_With(self, node: ast.With) -> Any:
        super().visit_With(node)
        if not self.probing:
            return node
        node.body = [
            ast.copy_location(ast.Expr(call_hook("locks_changed", node.items[0].context_expr)), node),
            followed_by(node.body, "locks_may_change"),
        ]
        before = without_line(ast.Expr(call_hook("locks_may_change", node)))
        return [before, followed_by([node], "locks_changed")]


POLICY = Checking
