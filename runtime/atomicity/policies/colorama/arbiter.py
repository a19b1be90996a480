"""The lock-based back end: one lock a color, with the table of owners and waiters of section 4.3."""

from __future__ import annotations

from functools import partial
from types import FrameType
from typing import TYPE_CHECKING

from atomicity.core import real
from atomicity.core.stacks import capture_stack
from atomicity.core.tasks import Task, Wait, current
from atomicity.policies.colorama.palette import Color
from atomicity.policies.colorama.patience import Cause, Patience
from atomicity.policies.colorama.sections import Holder, Section, SectionWatch, held_by, is_at_work
from atomicity.policies.managed import Managed
from atomicity.probes import color_hooks as hooks
from atomicity.sync import waiting
from atomicity.sync.stalls import is_on_event_loop, running_frame
from atomicity.sync.wait_for import cycle_through
from atomicity_model.colorama import ColorDeadlock, Contention, Stall
from atomicity_model.sites import Site

if TYPE_CHECKING:
    from atomicity.core.run import Run

# Seconds between a waiter's looks at the owner.
_FIRST_TICK = 0.001
_TICK = 0.01
_TICK_IN_LINE = 0.1
# A released color goes to whoever asks first, which spares a thread switch for each short section,
# unless a task has waited for this long.
_FAIR_AFTER = 0.002


class Request:
    __slots__ = ("began", "is_due", "is_on_event_loop", "is_overdue", "section", "stack", "wakeup", "watch")

    def __init__(self, section: Section) -> None:
        self.section = section
        self.stack = capture_stack()
        self.began = real.monotonic()
        self.watch: SectionWatch | None = None
        self.is_due = False  # it may no longer be overtaken
        self.is_overdue = False
        self.is_on_event_loop = is_on_event_loop()
        self.wakeup = real.allocate_lock()
        self.wakeup.acquire()

    def wake(self) -> None:
        if self.wakeup.locked():
            self.wakeup.release()


class Arbiter:
    """Invariant, under the mutex: a section is `held` exactly while it is its color's owner."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._mutex = real.allocate_rlock()
        self._owners: dict[Color, Section] = {}
        self._requests: list[Request] = []  # oldest first
        self.patience = Patience(run.settings["colorama.patience"], Managed(run))
        self._finished = False
        self.breaks: dict[object, ColorDeadlock | Stall] = {}
        # Colors that were taken from a section in the middle of its work.
        self.broken: set[Color] = set()
        self.waits = 0

    def take(self, section: Section) -> None:
        with self._mutex:
            if self._owners.setdefault(section.color, section) is section or self._finished:
                section.held = True
                return
            request = Request(section)
            self._requests.append(request)
            self.waits += 1
            hooks.wanted = True
        try:
            attempt, blockers = partial(self._attempt, request), partial(self._blockers, request)
            waiting.block(section.holder.task, Wait("policy", section.color, attempt, blockers=blockers))
        finally:
            with self._mutex:
                self._withdraw(request)

    def give(self, section: Section) -> None:
        with self._mutex:
            section.held = False
            if self._owners.get(section.color) is not section:
                return
            del self._owners[section.color]
            for request in self._requests:
                if request.section.color is section.color:
                    # A schedule must not depend on the clock.
                    has_waited = (
                        self._run.scheduler is None and real.monotonic() - request.began > _FAIR_AFTER
                    )
                    if request.is_due or has_waited:
                        self._grant(request)
                    request.wake()
                    return

    def let_waiters_go_first(self, task: Task) -> None:
        """`task` has found that others have got on. Without us, those that wait here would have too."""
        with self._mutex:
            for request in tuple(self._requests):
                request.is_due = True
                owner = self._owners.get(request.section.color)
                if owner is None:
                    self._grant(request)
                elif owner.holder.task is task and owner.color.inferred:
                    self._end_stall(request, owner, "idle", None)

    def finish(self) -> None:
        with self._mutex:
            self._finished = True
            for request in tuple(self._requests):
                self._grant(request)

    def _withdraw(self, request: Request) -> None:
        if request in self._requests:
            self._requests.remove(request)
            hooks.wanted = bool(self._requests)
            hooks.overdue = any(other.is_overdue for other in self._requests)

    def _grant(self, request: Request) -> None:
        section = request.section
        self._owners[section.color] = section
        section.held = True
        self._withdraw(request)
        request.wake()
        if following := self._first_for(section):  # the first in the queue watches the owner
            following.wake()

    def _attempt(self, request: Request, seconds: float | None) -> bool:
        with self._mutex:
            if request in self._requests:
                self._review(request)
            if request not in self._requests:
                return True
            is_next = self._first_for(request.section) is request
        if seconds != 0 and request.is_on_event_loop:
            real.sleep(_FIRST_TICK)  # tools that watch a loop for blocking calls raise in `Lock.acquire`
        elif seconds != 0:
            waited = real.monotonic() - request.began
            request.wakeup.acquire(True, min(max(waited, _FIRST_TICK), _TICK) if is_next else _TICK_IN_LINE)
        return False

    def _review(self, request: Request) -> None:
        owner = self._owners.get(request.section.color)
        # A section that ended while `_end_stall` looked at it was not given back.
        if owner is None or owner.ended:
            self._grant(request)
            return
        edges, locks = self._cycle(request)
        if edges:
            self._break_cycle(edges, locks)
        elif request.is_on_event_loop and owner.color.inferred and not self.patience.is_managed(owner):
            self._end_stall(request, owner, "event loop", None)
        elif self._first_for(owner) is request:
            frame = running_frame(owner.holder.task)
            watch = _watch(request, owner)
            request.is_overdue = self.patience.is_overdue(watch, owner)
            hooks.overdue |= request.is_overdue
            cause = self.patience.on_tick(watch, owner, frame)
            if cause is not None:
                self._end_stall(request, owner, cause, None)

    def _first_for(self, owner: Section) -> Request | None:
        return next((request for request in self._requests if request.section.color is owner.color), None)

    def _blockers(self, request: Request) -> list[tuple[Task, tuple[Request, Section]]]:
        """Its edge in the wait-for graph."""
        owner = self._owners.get(request.section.color)
        return (
            [] if owner is None or request not in self._requests else [(owner.holder.task, (request, owner))]
        )

    def _cycle(self, start: Request) -> tuple[list[tuple[Request, Section]], list[str]]:
        """The waits for colors, and the program's locks, that lead from a request back to its task."""
        cycle = cycle_through(
            start.section.holder.task, lambda wait: wait.kind == "lock" or type(wait.subject) is Color
        )
        edges = [edge.held for edge in cycle if edge.wait.kind == "policy"]
        return edges, [edge.wait.subject.label for edge in cycle if edge.wait.kind == "lock"]

    def _break_cycle(self, edges: list[tuple[Request, Section]], locks: list[str]) -> None:
        def loss(edge: tuple[Request, Section]) -> int:
            owner = edge[1]
            if not owner.touched or not is_at_work(owner, running_frame(owner.holder.task)):
                return 0
            return 1 if owner.color.inferred else 2

        edges.sort(key=loss)
        if loss(edges[0]):
            contentions = tuple(_contention(*edge) for edge in edges)
            key = frozenset(contention.held.entry for contention in contentions)
            self.breaks.setdefault(key, ColorDeadlock(contentions, tuple(locks)))
            self.broken.add(edges[0][1].color)
        self._preempt(*edges[0])

    def loop_repeats(self, holder: Holder, loop: Site, frame: FrameType) -> None:
        for request in tuple(self._requests):
            owner = self._owners.get(request.section.color)
            if request.is_overdue and owner is not None and owner.holder is holder:
                cause = self.patience.on_iteration(owner, loop, frame)
                if cause is not None:
                    with self._mutex:
                        if owner.held and request in self._requests:
                            self._end_stall(request, owner, cause, loop)

    def _end_stall(self, request: Request, owner: Section, cause: Cause, loop: Site | None) -> None:
        # Before looking, so that a holder that is not yet at work cannot begin unnoticed.
        _dispossess(owner)
        frame = running_frame(owner.holder.task)
        # After a colorcheck, code that is not instrumented may be at work on an explicit color's data.
        if (owner.touched or not owner.color.inferred) and is_at_work(owner, frame):
            if cause == "idle":
                owner.held = True
                return
            self.broken.add(owner.color)
            key = loop or owner.entry
            if key not in self.breaks:
                self.breaks[key] = Stall(cause, _contention(request, owner), loop)
        self._preempt(request, owner)

    def _preempt(self, request: Request, owner: Section) -> None:
        """Its task takes the color back when it next touches the data."""
        if owner.held:
            _dispossess(owner)
        owner.holder.loops = {}
        self._grant(request)


def _dispossess(owner: Section) -> None:
    owner.held = False
    if owner.holder.task is current():
        owner.step_out()
    else:
        owner.holder.task.refresh()


def _watch(request: Request, owner: Section) -> SectionWatch:
    if request.watch is None or request.watch.tenure is not owner.tenure:
        request.watch = SectionWatch(owner)
    return request.watch


def _contention(request: Request, owner: Section) -> Contention:
    return Contention(held_by(owner), request.section.holder.task, request.stack)
