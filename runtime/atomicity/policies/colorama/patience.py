"""How long Colorama lets a section keep a color that another task waits for."""

from __future__ import annotations

from dataclasses import dataclass, field
from types import FrameType
from typing import Literal

from atomicity.policies.colorama.sections import LoopWatch, Section, is_at_work
from atomicity.policies.managed import Managed
from atomicity.sync.stalls import Limits, StallDetector, Watch
from atomicity_model.colorama import StallCause
from atomicity_model.sites import Site

# The names in the site of a loop: whether anything in the loop itself bounds it.
OPEN_ENDED, BOUNDED = "while", "for"
# "idle" is not reported: an inferred color, held outside the lines that it was inferred for.
Cause = StallCause | Literal["idle"]

# In multiples of `colorama.patience`. Nobody asked for an inferred color, so it is given up sooner.
# Instrumented loops report their iterations, so a waiter leaves polling to them for longer.
_EXPLICIT = Limits(blocked=2, polling=8, sleeping=8, looping=40, at_most=40)
_INFERRED = Limits(blocked=2, polling=4, sleeping=1, looping=4, at_most=4)
_EXPLICIT_LOOP = _EXPLICIT._replace(polling=1, looping=8, at_most=20)
_INFERRED_LOOP = _INFERRED._replace(polling=1, looping=2, at_most=3)
_IDLE = 0.08
_KNOWN = 0.02
_SPINS = 1000


@dataclass
class Known:
    """What has stalled, and is not waited for again. A session's runs share it."""

    stalls: StallDetector = field(default_factory=StallDetector)
    idle_at: set[object] = field(default_factory=set)
    # By a color's name: how long its holder is left alone while another task waits.
    graces: dict[str, float] = field(default_factory=dict)


class Patience:
    def __init__(self, seconds: float, managed: Managed) -> None:
        self.seconds = seconds
        self.known = Known()
        self._managed = managed

    def is_managed(self, section: Section) -> bool:
        return self._managed.covers(section.entry.path, (section.site or section.entry).path)

    def _grace(self, section: Section) -> float:
        return self.known.graces.get(section.color.name, _IDLE)

    def is_overdue(self, watch: Watch, section: Section) -> bool:
        return watch.waited / self.seconds >= self._grace(section)

    def on_iteration(self, section: Section, loop: Site, frame: FrameType) -> Cause | None:
        """Called by the holder at the top of a loop, the best place for its section to be cut short."""
        holder, is_open = section.holder, loop.name == OPEN_ENDED
        watch = holder.loops.get(loop.key)
        if watch is None or watch.tenure is not section.tenure:
            watch = holder.loops[loop.key] = LoopWatch(section)
        managed = self.is_managed(section)
        if loop in self.known.stalls.known and not managed:
            return "loop"
        if not is_at_work(section, frame):
            # A change of owner is dear, so a loop that gets on with its work keeps the color ever longer.
            longer = min(8 * max(self._grace(section), _IDLE), 2)
            self.known.graces[section.color.name] = _KNOWN if is_open else longer
            return "idle"
        limits = (_INFERRED_LOOP if section.color.inferred else _EXPLICIT_LOOP).times(self.seconds)
        if managed:
            # Any other loop that writes nothing may be slow work.
            tests_data = section.site is not None and section.site.tests_loop
            polling = limits.polling if is_open and tests_data else self._managed.limits.polling
            limits = self._managed.limits._replace(polling=polling)
        holder.task.loop_tests += is_open
        watch.iterations += 1
        watch.reveal_steps(self.seconds / 4)
        cause: Cause | None = self.known.stalls.check(
            watch, limits if is_open else limits._replace(looping=limits.at_most)
        )
        if is_open and watch.iterations >= _SPINS and watch.idle_for >= limits.polling:
            cause = "polling"
        elif is_open and cause == "stalled":
            cause = "loop"
        if cause is not None:
            # Its last use too, or the color would still be waited for over each iteration's sleeps.
            self.known.stalls.known.update((loop, section.site or loop))
            self.known.graces[section.color.name] = _KNOWN if cause == "polling" else _IDLE
        return cause

    def on_tick(self, watch: Watch, section: Section, frame: FrameType | None) -> Cause | None:
        """Called again and again by a waiting task. `frame` is what the holder is running."""
        wait, inferred = watch.task.waiting, section.color.inferred
        if wait is not None and wait.kind == "policy":  # the stall, if there is one, is further along
            watch.restart()
            return None
        position = watch.position()
        if self.is_managed(section):
            limits, stalls = self._managed.limits, StallDetector()
        else:
            limits, stalls = (_INFERRED if inferred else _EXPLICIT).times(self.seconds), self.known.stalls
        if inferred and position in stalls.known:
            return "blocked"
        if inferred and section.site in stalls.known:
            if wait is not None or self.is_overdue(watch, section):
                return "blocked" if wait or position else "stalled"
        cause = stalls.check(watch, limits)
        if inferred and cause in ("polling", "stalled") and section.site is not None:
            stalls.known.add(section.site)
        if not is_at_work(section, frame):
            # A holder that loops has had its chance by then to let go itself.
            late, standing = watch.waited / self.seconds - 1.5 * self._grace(section), watch.standing_at()
            if position in self.known.idle_at or (late >= 0 and standing is not None) or late >= 1:
                self.known.idle_at.update([standing] if standing else ())
                return "idle"
        return "blocked" if (watch.sleep_left or 0) > limits.sleeping else cause
