"""Critical sections, the tasks that hold them, and the subroutines that they belong to."""

from __future__ import annotations

import dis
import inspect
from collections.abc import Sequence
from types import CodeType, FrameType
from typing import TYPE_CHECKING, Any

from atomicity.core.stacks import capture_stack
from atomicity.policies.colorama.palette import Color
from atomicity.probes.color_hooks import exit_at
from atomicity.sync.stalls import Watch, running_frame
from atomicity_model.colorama import Entry, Held
from atomicity_model.sites import Frame, Site, Stack

if TYPE_CHECKING:
    from atomicity.core.shadow_memory import Variable
    from atomicity.core.tasks import Context, Task

_FEW = 4
_MOST_CONTEXTS = 64
_SUSPENDS = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
_DELEGATING = frozenset(dis.opmap[name] for name in ("SEND", "YIELD_VALUE", "RESUME", "CACHE"))


class Section:
    """Only its task changes it, but for `held`, which the arbiter clears when it takes the color away."""

    __slots__ = (
        "call_spans", "color", "ended", "entry", "frame", "held", "holder", "inner", "outer", "reads", "site",
        "tenure", "touched",
    )  # fmt: skip

    def __init__(self, color: Color, holder: Holder, frame: FrameType | None, entry: Entry) -> None:
        self.color = color
        self.holder = holder
        # The subroutine whose exit ends it. None if there is none, and it lasts as long as the task.
        self.frame = frame
        self.entry = entry
        self.site: Site | None = None  # the latest access that was seen
        self.reads: set[Site] = set()  # by all sections with this entry
        # The lines over which its subroutine's file passes the result of one call on to another.
        self.call_spans: Sequence[Sequence[int]] = ()
        self.held = False
        self.ended = False
        # A new object for each unbroken stretch of holding, and whether the data was used in this one.
        self.tenure = object()
        self.touched = False
        # The task's context around the section and within it, if it has one of its own.
        self.outer: Context | None = None
        self.inner: Context | None = None

    def step_in(self) -> None:
        """Give the section a context, as a lock has, so that the fast path stays open from hold to hold."""
        task = self.holder.task
        outer = self.outer = task.context
        known = outer.inner.get(self.color)
        self.touched = known is not None  # its accesses may now go unseen
        self.inner = task.context = known or outer.holding(self.color)
        if not self.held:  # preempted just now, and we may have undone the refresh
            task.refresh()

    def step_out(self) -> None:
        """On the task's own thread: close the fast path to what it accessed under the color."""
        holder, task = self.holder, self.holder.task
        if self.outer is not None and task.context is self.inner and not holder.has_fast_path:
            task.context = self.outer
        elif self.outer is not None:
            task.refresh()
        holder.revoke_fast_path()
        self.outer = self.inner = None


class Exit:
    """A section that ended a few returns ago. Callers are known by id, so that none is kept alive."""

    __slots__ = ("callers", "entry", "exited", "reads", "returns")

    def __init__(self, section: Section, exited: Frame, callers: list[tuple[int, CodeType, int]]) -> None:
        self.entry = section.entry
        self.reads = section.reads
        self.exited = exited
        self.callers = callers
        self.returns = 0


class SectionWatch(Watch):
    """What has been seen of a section's task in one unbroken stretch of holding. Its steps are its writes."""

    samples_waits = True

    def __init__(self, section: Section) -> None:
        super().__init__(section.holder.task)
        self.tenure = section.tenure


class LoopWatch(SectionWatch):
    """One execution of one loop, since another task began to wait."""

    iterations = 0


class Holder:
    """The paper's Thread Color Status, and what the diagnostics remember of a task."""

    __slots__ = (
        "backend", "by_frame", "entries", "founded", "has_fast_path", "holdings", "lambdas", "last_uses",
        "loops", "next_pruning", "parked", "recent", "sections", "seen", "set_aside", "start_clock", "task",
    )  # fmt: skip

    def __init__(self, task: Task) -> None:
        self.task = task
        self.start_clock = task.clock.copy()
        self.sections: dict[Color, Section] = {}  # outermost first
        self.by_frame: dict[FrameType | None, list[Section]] = {}
        self.lambdas: set[FrameType] = set()  # running lambdas that will report their exit
        self.set_aside: list[Section] = []  # by `color_temp_release`
        self.parked: list[list[Section]] = []  # given up for each wait in progress
        self.next_pruning = 64
        self.entries: dict[Color, int] = {}  # how often it has lately taken each color
        self.holdings = 0
        # Accesses seen since a section last ended, and whether some may now go unseen.
        self.seen = 0
        self.has_fast_path = False
        self.loops: dict[str, LoopWatch] = {}
        self.recent: dict[Color, Exit] = {}
        self.founded: set[Color] = set()
        self.last_uses: dict[Variable, tuple[Site, object]] = {}
        self.backend: Any = None

    def holds_any(self) -> bool:
        return any(section.held for section in self.sections.values())

    def is_worth_a_context(self, color: Color) -> bool:
        """A new context makes the detector record everything anew, which pays only if it is used for long."""
        if len(self.entries) > _MOST_CONTEXTS:
            self.entries.clear()
        count = self.entries[color] = self.entries.get(color, 0) + 1
        self.holdings += 1
        # Inside one of the program's locks, it would outlive that lock's context.
        return not self.task.holds and (count > _FEW or self.holdings <= _FEW)

    def open(self, section: Section) -> None:
        self.sections[section.color] = section
        self.by_frame.setdefault(section.frame, []).append(section)

    def forget(self, section: Section) -> None:
        if self.sections.get(section.color) is section:
            del self.sections[section.color]
        siblings = self.by_frame.get(section.frame)
        if siblings and section in siblings:
            siblings.remove(section)
        section.frame, section.ended = None, True

    def revoke_fast_path(self) -> None:
        """Close the fast path to what it accessed in sections that have no context of their own."""
        self.seen = 0
        if self.has_fast_path:
            self.has_fast_path = False
            self.task.refresh()

    def subroutine(self, frame: FrameType | None) -> FrameType | None:
        """The innermost subroutine from `frame` outwards that will say when it is left."""
        in_generator = False
        while frame is not None:
            code = frame.f_code
            if is_subroutine(frame) or frame in self.lambdas:
                # One that is in `yield from` is suspended, unasked, whenever its source yields.
                if not (in_generator and code.co_flags & _SUSPENDS and _is_delegating(frame)):
                    return frame
            elif code.co_flags & inspect.CO_GENERATOR:
                in_generator = True
            frame = frame.f_back
        return None


def is_subroutine(frame: FrameType) -> bool:
    return exit_at(frame.f_code.co_firstlineno) in frame.f_code.co_names


def _is_delegating(frame: FrameType) -> bool:
    code, offset = frame.f_code.co_code, frame.f_lasti
    while offset > 0 and code[offset] == dis.opmap["CACHE"]:
        offset -= 2
    return code[offset] in _DELEGATING


def place_of(frame: FrameType) -> Frame:
    return Frame(frame.f_code, frame.f_lasti)


def held_by(section: Section) -> Held:
    """The record of a section that is still open."""
    task = section.holder.task
    frame = running_frame(task)
    stack = capture_stack(frame) if frame else Stack(())
    return Held(section.color, task, section.entry, stack, section.site)


def is_at_work(section: Section, frame: FrameType | None) -> bool:
    """Whether the section may be in the middle of something, when its task is running `frame`.

    An explicit one always may. An inferred one was made for particular lines: outside those, as in a
    test that has merely made a call, nothing is lost by ending it.
    """
    if not section.color.inferred:
        return True
    while frame is not None:
        path, line = frame.f_code.co_filename, frame.f_lineno or 0
        if any(first <= line <= last and path == home for home, first, last in section.color.spans):
            return True
        if frame is section.frame:
            # A test that sleeps or blocks between two calls does so to let other tasks get on.
            is_test = frame.f_code.co_name.startswith("test")
            return not is_test and any(first <= line <= last for first, last in section.call_spans)
        frame = frame.f_back
    return False
