"""Enters a color's critical section when its data is touched, and ends it with the subroutine."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Sequence
from types import FrameType
from typing import TYPE_CHECKING, Any

from atomicity.core import tasks
from atomicity.core.shadow_memory import Shadow, Variable, shadow_of
from atomicity.core.stacks import user_frame
from atomicity.core.tasks import Task, Wait
from atomicity.core.type_info import MISSING, SCALARS, info_of, peek
from atomicity.policies.base import ModePolicy
from atomicity.policies.colorama import declarations, palette, probes
from atomicity.policies.colorama.arbiter import Arbiter
from atomicity.policies.colorama.audit import Audit
from atomicity.policies.colorama.colors import Colors, holds_painted
from atomicity.policies.colorama.matching import Matcher
from atomicity.policies.colorama.palette import Color
from atomicity.policies.colorama.patience import Known
from atomicity.policies.colorama.rewriter import ColorRewriter
from atomicity.policies.colorama.sections import Holder, Section, is_at_work
from atomicity.probes import color_hooks as hooks
from atomicity.sync.wait_for import is_real_wait
from atomicity_model.colorama import ColoramaRecord, Coloring, Entry
from atomicity_model.effects import Operation
from atomicity_model.sites import Site
from atomicity_model.variables import Part

if TYPE_CHECKING:
    from atomicity.core.run import Run
    from atomicity.instrument.rewriter import Rewriter

# Closing the fast path makes the detector record everything anew, which costs more than the slow path.
# So it is opened to a section without a context of its own only once that has proved long.
_SHORT_SECTION = 64
_MOST_USES = 4096


class Colorama(ModePolicy):
    """A back end is a subclass that replaces `take` and `give`."""

    guards_accesses = True
    sees_constants = False
    defaults = {
        "colorama.backend": ("locks", "transactions"),
        "colorama.infer": True,
        "colorama.enforce": True,
        "colorama.window": 1,
        "colorama.patience": 0.25,
        "managed-timeout": 30.0,
    }

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        if run.settings["colorama.window"] < 0 or run.settings["colorama.patience"] <= 0:
            raise ValueError("colorama.window cannot be negative, and colorama.patience must be above 0")
        self.holders: dict[Task, Holder] = {}
        self.colors = Colors(run)
        self.arbiter = Arbiter(run)
        self.audit = Audit(run.settings["colorama.window"])
        self.matcher = Matcher(run)
        # Whether the program has colors of its own.
        self.is_colored = False
        self._is_alone = False
        self.entered = 0
        self.exits: set[str] = set()  # those of `hooks.EXITS` that report
        self._reads: dict[Entry, set[Site]] = {}
        # Accesses to one variable, one after the other in a task, that fell into different sections.
        self._gaps: set[tuple[Site, Site]] = set()

    @classmethod
    def rewriter(cls, settings: dict[str, Any]) -> type[Rewriter]:
        return ColorRewriter

    def share_stalls(self, memory: dict[object, Any]) -> None:
        patience = self.arbiter.patience
        patience.known = memory.setdefault(("colorama", patience.seconds), Known())

    def start(self) -> None:
        for complaint in declarations.survey.update():
            self.run.complain(complaint)
        self.colors.note_painted_types()
        self.colors.fetch_hints()
        probes.install(self)
        if declarations.survey.found_any or palette.is_in_use():
            self._notice_colors()

    def _notice_colors(self) -> None:
        # The exit policy can be broken, and seen to be, with one thread. Other programs keep their speed.
        if not self.is_colored:
            self.is_colored = True
            if not self.run.on:
                self.pause_detector()
            self.run.keep_on()

    def pause_detector(self) -> None:
        """Until there is a second task: the probes are on for us alone, and no race can be seen."""
        if self.run.observes and self.run.scheduler is None:
            self._is_alone, self.run.observes = True, False

    def _resume_detector(self) -> None:
        if self._is_alone:
            self._is_alone, self.run.observes = False, True

    def notice(self, task: Task) -> None:
        """For a thread that is older than the run, and has woken."""
        if self._is_alone and task is not self.run.main:
            self._resume_detector()
            self.run.main.refresh()

    def task_began(self, task: Task) -> None:
        self._resume_detector()

    def ordered(self, task: Task, kind: str, blocking: bool) -> None:
        if kind == "run":
            self._resume_detector()
        self.notice(task)
        if blocking and hooks.wanted and not task.ignoring and self.run.scheduler is None:
            with probes.Ignoring(self, task):
                self.arbiter.let_waiters_go_first(task)

    def finish(self) -> None:
        self._resume_detector()
        self.task_ended(self.run.main)
        probes.uninstall(self)
        self.arbiter.finish()
        for complaint in declarations.survey.update():
            self.run.complain(complaint)
        self.run.events += [
            *list(self.arbiter.breaks.values()),
            *self.audit.possible_deadlocks(),
            *list(self.audit.reentries.values()),
            *list(self.matcher.unmatched.values()),
        ]

    def disengage(self) -> bool:
        # Colors that the program has asked for are enforced to the end.
        if not self.is_colored:
            self.arbiter.finish()
        return not self.is_colored

    def warnings(self) -> list[str]:
        return [f"{broken}; atomicity was broken" for broken in self.arbiter.breaks.values()]

    def record(self) -> ColoramaRecord:
        examples = (each for conflicts in list(self.run.races.conflicts.values()) for each in conflicts)
        accesses = (access for each in examples for access in (each.access, each.remote))
        objects = {access.variable.shadow for access in accesses}
        found = {each: self.colors.of_shadow(each) for each in objects if isinstance(each, Shadow)}
        return ColoramaRecord(
            colorings={each: Coloring(known.whole, known.fields) for each, known in found.items()},
            usages=self.audit.usages.copy(),
            is_colored=self.is_colored,
            sections=self.entered,
            waits=self.arbiter.waits,
            broken=self.arbiter.broken,
            gaps=self._gaps,
        )

    # The back end

    def take(self, section: Section) -> None:
        self.arbiter.take(section)

    def give(self, section: Section, why: str) -> None:
        self.arbiter.give(section)

    # Entering

    def holder(self, task: Task) -> Holder:
        holder = self.holders.get(task)
        if holder is None:
            holder = self.holders[task] = Holder(task)
        return holder

    def access(self, task: Task, site: Site, variable: Variable, operation: Operation, key: Hashable) -> bool:
        coloring = variable.shadow.policy_state or self.colors.of_shadow(variable.shadow, site.path)
        self.notice(task)
        holder = self.holders.get(task)
        task.steps += operation.writes
        color = coloring.of(variable.key) or self.colors.claim(variable, site)
        if color is None:
            if variable.key is not Part.WHOLE or not coloring.checked:
                return True
            # All of a dictionary whose keys have colors.
            for color in coloring.checked:
                self._use(holder or self.holder(task), color, site, variable, operation)
            return False
        if self.is_colored and color.inferred and not variable.is_item and holds_painted(variable):
            return False
        holder = holder or self.holder(task)
        if self._use(holder, color, site, variable, operation).inner is not None:
            return True
        holder.seen += 1
        if holder.seen <= _SHORT_SECTION:
            return False
        holder.has_fast_path = True
        return True

    def _use(
        self, holder: Holder, color: Color, site: Site, variable: Variable, operation: Operation
    ) -> Section:
        section = holder.sections.get(color)
        if section is None or not section.held:
            section = self.enter(holder, color, site, user_frame())
        section.site, section.touched = site, True
        summary = variable.summary
        last = holder.last_uses.get(summary)
        if last is None or last[1] is not section.tenure:
            if last is not None:
                self._gaps.add((last[0], site))
            elif len(holder.last_uses) > _MOST_USES:
                holder.last_uses.clear()
            if summary is variable:
                self.colors.lend(variable, color)
        elif last[0] is not site and summary is variable and not operation.writes and variable.stores:
            self.colors.lend(variable, color)
        holder.last_uses[summary] = site, section.tenure
        if operation.observes:
            section.reads.add(site)
        if not color.inferred:
            self.audit.used(color, site, variable, operation.writes)
        return section

    def enter(self, holder: Holder, color: Color, entry: Entry, frame: FrameType) -> Section:
        """Return once the task has the color. `frame` is running the access or the colorcheck."""
        section = holder.sections.get(color)
        if section is None:
            if len(holder.sections) >= holder.next_pruning:
                self._prune(holder)
            section = Section(color, holder, holder.subroutine(frame), entry)
            section.reads = self._reads.setdefault(entry, section.reads)
            if color.inferred and section.frame is not None:
                section.call_spans = self.colors.call_spans(section.frame.f_code.co_filename)
            self.audit.entered(section, frame)
            holder.open(section)
            self.entered += 1
            # The heuristic of section 6.1 counts every return, which only an explicit color is worth.
            probes.watch_exit(self, section.frame if color.inferred else None)
        if not section.held:
            self._hold(section)
        return section

    def _hold(self, section: Section) -> None:
        section.tenure, section.touched = object(), False
        section.outer = section.inner = None
        self.take(section)
        section.color.section = section
        if self.run.skips and section.holder.is_worth_a_context(section.color):
            section.step_in()

    def _prune(self, holder: Holder) -> None:
        """A subroutine that runs for long would otherwise collect a section for every object that it met."""
        for section in tuple(holder.sections.values()):
            if not section.color.is_worn():
                del holder.sections[section.color]
                self._let_go(section, "release")
                section.frame, section.ended = None, True
        for sections in holder.by_frame.values():
            sections[:] = [section for section in sections if not section.ended]
        holder.next_pruning = max(holder.next_pruning, 2 * len(holder.sections))

    # Leaving

    def leave(self, holder: Holder, frame: FrameType | None, why: str) -> None:
        """End the sections of a subroutine that exits or is suspended."""
        ended = holder.by_frame.pop(frame, [])
        if why == "exit" and frame is not None:
            self.audit.returned(holder, frame, ended)
        elif holder.recent:
            holder.recent.clear()
        for section in ended:
            if holder.sections.get(section.color) is section:
                del holder.sections[section.color]
        try:
            for section in reversed(ended):
                self._let_go(section, why)
        finally:
            for section in ended:
                section.frame, section.ended = None, True

    def _let_go(self, section: Section, why: str) -> None:
        section.step_out()
        if section.color.section is section:
            section.color.section = None
        if section.held:
            section.held = False
            self.give(section, why)

    def close(self, section: Section, why: str) -> None:
        section.holder.sections.pop(section.color, None)
        try:
            self._let_go(section, why)
        finally:
            section.holder.forget(section)

    def squash(self, holder: Holder) -> None:
        for section in tuple(holder.sections.values()):
            section.held = False
            holder.forget(section)
        holder.recent.clear()
        holder.last_uses.clear()
        holder.task.refresh()

    def task_ended(self, task: Task) -> None:
        holder = self.holders.get(task)
        if holder is not None:
            with probes.Ignoring(self, task):
                for frame in reversed(tuple(holder.by_frame)):
                    self.leave(holder, frame, "end")
            del self.holders[task]

    # Waiting

    def waits(self, task: Task, wait: Wait) -> None:
        holder = self.holders.get(task)
        if holder is None:
            return
        parked: list[Section] = []
        if wait.is_ordering:
            holder.parked.append(parked)
            holder.recent.clear()  # what follows is not expected to be atomic with what went before
        if not holder.sections or task.ignoring:
            return
        with probes.Ignoring(self, task):
            frame, is_real = sys._getframe(), is_real_wait(wait)
            for section in reversed(tuple(holder.sections.values())):
                if section.color.inferred and (is_real or not is_at_work(section, frame)):
                    self.close(section, "wait")
                elif section.held and is_real:
                    parked.append(section)
                    self._let_go(section, "wait")
            # Or a loop that writes would look idle, and its last use would go unseen.
            if (hooks.overdue or self.arbiter.broken) and holder.sections:
                task.refresh()

    def resumed(self, task: Task, wait: Wait) -> None:
        holder = self.holders.get(task)
        if holder is not None and wait.is_ordering and holder.parked:
            parked = holder.parked.pop()
            with probes.Ignoring(self, task):
                for section in reversed(parked):
                    if not section.held and not section.ended:
                        self._hold(section)

    def polled(self, task: Task) -> None:
        task.sleeps += 1

    # What the program asks for

    def recolored(self, value: object, founded: Color | None) -> None:
        self._notice_colors()
        if self.colors.forget(value):
            for task in tasks.live.copy():
                task.refresh()
        if founded is not None and len(founded.wearers or ()) == 1:
            holder = self.holder(tasks.current())
            if len(holder.founded) > _MOST_USES:
                holder.founded.clear()
            holder.founded.add(founded)

    def colors_at(self, owner: object, key: object, is_item: bool) -> tuple[Color, ...]:
        """The colors that `owner`, `owner.key` or `owner[key]` stands for: its value's, or else its own."""
        if key is MISSING:
            value = owner
        elif type(owner) is dict:
            value = owner.get(key, MISSING) if id(type(key)) in SCALARS else MISSING
        elif is_item:
            fits = type(owner) in (list, tuple) and type(key) is int and -len(owner) <= key < len(owner)  # type: ignore[arg-type]
            value = owner[key] if fits else MISSING  # type: ignore[index]
        else:
            value = peek(owner, key)  # type: ignore[arg-type]
        colors: tuple[Color, ...] = ()
        if value is not MISSING and palette.is_colorable(value):
            colors = self.colors.of_object(palette.wearer(value))
        if colors or key is MISSING or (info_of(owner).immutable and not palette.is_colorable(owner)):
            return colors
        color = self.colors.of_shadow(shadow_of(palette.wearer(owner)), user_frame().f_code.co_filename).of(
            key
        )
        return (color,) if color else ()

    def check(self, task: Task, colors: Sequence[Color], entry: Entry, frame: FrameType) -> None:
        for color in colors:
            self.enter(self.holder(task), color, entry, frame)

    def release(self, task: Task, colors: Sequence[Color] | None, *, for_now: bool = False) -> None:
        """With no colors given, all of the task's."""
        holder = self.holder(task)
        for color in tuple(holder.sections) if colors is None else colors:
            holder.recent.pop(color, None)
            section = holder.sections.get(color)
            if section is None:
                continue
            if not for_now:
                self.close(section, "release")
                continue
            # It stays with its subroutine, which thereby tells it when it has exited.
            del holder.sections[color]
            holder.set_aside.append(section)
            self._let_go(section, "release")

    def reacquire(self, task: Task, entry: Entry, frame: FrameType) -> None:
        holder = self.holder(task)
        set_aside, holder.set_aside = holder.set_aside, []
        for section in set_aside:
            holder.recent.pop(section.color, None)
            if section.ended:
                self.enter(holder, section.color, entry, frame)
                continue
            meanwhile = holder.sections.get(section.color)
            if meanwhile is not None:
                self.close(meanwhile, "release")
            holder.sections[section.color] = section
            self._hold(section)

    def annotation(
        self, task: Task, site: Site, verb: str, owner: object, key: object, is_item: bool
    ) -> None:
        if verb in ("release", "colorcheck"):
            with probes.Ignoring(self, task):
                colors = self.colors_at(owner, key, is_item)
                if verb == "release":
                    self.release(task, colors)
                else:
                    self.check(task, colors, site, user_frame())


POLICY = Colorama
