"""Tells a section that is merely long from one that will not end while another task waits for it.

Times are in multiples of `colorama.patience`. A place that has stalled once in a run is not waited for again.
"""

from __future__ import annotations

import dis
from types import FrameType

from atomicity.core import real
from atomicity.core.stacks import user_frame
from atomicity.policies.colorama.events import StallCause
from atomicity.policies.colorama.sections import Section, is_at_work
from atomicity_model.sites import Site

# The names in the site of a loop: whether anything in the loop itself bounds it.
OPEN_ENDED, BOUNDED = "while", "for"

_POLLING = 1
_BLOCKED = 2
_LOOPING = 8
_AT_MOST = 40
# Nobody asked for an inferred color, so it is given up sooner, and soonest outside its own functions.
_INFERRED_LOOPING = 2
_INFERRED_AT_MOST = 8
_IDLE = 0.08
_KNOWN = 0.02
_REPEATS = 3
_SPINS = 1000
# A thread that computes gives up the interpreter at these, so finding it there is no sign of blocking.
_SWITCHES = frozenset(code for name, code in dis.opmap.items() if "BACKWARD" in name or name == "RESUME")


class LoopWatch:
    """One execution of one loop, since another task began to wait."""

    __slots__ = ("began", "idle_since", "idle_turns", "looked", "sleeps", "tenure", "turns", "writes")

    def __init__(self, section: Section, now: float) -> None:
        self.tenure = section.tenure
        self.began = self.idle_since = self.looked = now
        self.turns = self.idle_turns = 0
        self.writes, self.sleeps = section.holder.writes, section.holder.sleeps


class Watch:
    """What a waiting task has seen of the section that it waits for."""

    def __init__(self, section: Section) -> None:
        self.section = section
        self.tenure = section.tenure
        self.began = self.moved = self.wrote = real.monotonic()
        self.position: object = None
        self.looks = 0
        self.writes, self.sleeps = section.holder.writes, section.holder.sleeps


class Stalls:
    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._known: set[object] = set()
        self._idle_at: set[object] = set()
        # By a color's name: how long its holder is left alone while another task waits.
        self._graces: dict[str, float] = {}

    def _grace(self, section: Section) -> float:
        return self._graces.get(section.color.name, _IDLE)

    def is_overdue(self, watch: Watch) -> bool:
        return (real.monotonic() - watch.began) / self._patience >= self._grace(watch.section)

    def of_loop(self, section: Section, loop: Site, frame: FrameType) -> StallCause | None:
        """Called by the holder at the top of a loop."""
        holder, now = section.holder, real.monotonic()
        watch = holder.loops.get(loop.key)
        if watch is None or watch.tenure is not section.tenure:
            watch = holder.loops[loop.key] = LoopWatch(section, now)
        watch.turns += 1
        waited = (now - watch.began) / self._patience
        if loop in self._known:
            return "loop"
        if not is_at_work(section, frame):
            # A change of hands is dear, so a loop that gets on with its work has longer and longer turns.
            longer = min(8 * max(self._grace(section), _IDLE), 2 * _POLLING)
            self._graces[section.color.name] = longer if loop.name == BOUNDED else _KNOWN
            return "idle"
        if holder.writes != watch.writes:
            watch.writes, watch.sleeps = holder.writes, holder.sleeps
            watch.idle_since, watch.idle_turns = now, 0
        if (now - watch.looked) / self._patience >= _POLLING / 4:
            watch.looked = now
            holder.task.refresh()  # or a loop that writes would look idle
        watch.idle_turns += 1
        is_open = loop.name == OPEN_ENDED
        naps = holder.sleeps - watch.sleeps >= _REPEATS
        idle = (now - watch.idle_since) / self._patience
        inferred = section.color.inferred
        cause: StallCause
        if idle >= _POLLING and (naps or (is_open and watch.idle_turns >= _SPINS)):
            cause = "polling"
        elif is_open and watch.turns >= _REPEATS and waited >= (_INFERRED_LOOPING if inferred else _LOOPING):
            cause = "loop"
        elif waited >= (_INFERRED_AT_MOST if inferred else _AT_MOST) / 2:
            cause = "stalled"
        else:
            return None
        self._known.add(loop)
        self._graces[section.color.name] = _KNOWN if cause == "polling" else _IDLE
        return cause

    def of_holder(self, watch: Watch, frame: FrameType | None) -> StallCause | None:
        """Called again and again by a waiting task. `frame` is what the holder is running."""
        section, now = watch.section, real.monotonic()
        holder, inferred = section.holder, section.color.inferred
        if holder.request is not None:  # the stall, if there is one, is further along
            watch.began = watch.moved = watch.wrote = now
            return None
        wait = holder.task.waiting
        position = _position(frame, wait is not None)
        if inferred and position in self._known:
            return "blocked"
        if position in self._idle_at and not is_at_work(section, frame):
            return "idle"
        if position != watch.position or position is None or holder.writes != watch.writes:
            watch.position, watch.moved, watch.looks = position, now, 0
        if holder.writes != watch.writes:
            watch.writes, watch.sleeps, watch.wrote = holder.writes, holder.sleeps, now
        watch.looks += 1
        still = (now - watch.moved) / self._patience if watch.looks >= _REPEATS else 0.0
        waited = (now - watch.began) / self._patience
        # A holder that loops has had its chance by now to let go itself.
        late = waited - 1.5 * self._grace(section)
        if late >= 0 and not is_at_work(section, frame) and (still or late >= _POLLING):
            self._idle_at.update([position] if still else ())
            return "idle"
        if wait is not None and wait.kind == "sleep":
            if (wait.timeout or 0) / self._patience > (_POLLING if inferred else _LOOPING):
                return "blocked"
            # Polling in code that is not instrumented, whose loops do not report.
            if holder.sleeps - watch.sleeps > _REPEATS and (now - watch.wrote) / self._patience >= _LOOPING:
                return "polling"
        elif still >= _BLOCKED or (still and position in self._known):
            self._known.add(position)
            return "blocked"
        return "stalled" if waited >= (_INFERRED_AT_MOST if inferred else _AT_MOST) else None


def _position(frame: FrameType | None, is_waiting: bool) -> object:
    """The call that the holder stands in, or None if it is at work in Python."""
    if frame is None:
        return None
    own = user_frame(frame)
    if not is_waiting and (own is not frame or own.f_code.co_code[own.f_lasti] in _SWITCHES):
        return None
    return own.f_code, own.f_lasti
