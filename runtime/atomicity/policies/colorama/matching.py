"""Follows the program's own critical sections, to see which begin and end in one subroutine (section 8.1).

It compares a task's locks before and after each call that may take or release one. Functions that only
wrap a lock are not probed, so their callers get the credit, as in the paper's profiler.
"""

from __future__ import annotations

import weakref
from types import FrameType
from typing import TYPE_CHECKING

from atomicity.core.tasks import Hold, Task
from atomicity.policies.colorama.sections import place_of
from atomicity_model.colorama import MOST_RECORDS, Unmatched
from atomicity_model.sites import Frame

if TYPE_CHECKING:
    from atomicity.core.run import Run


class Taken:
    """Where a hold began. The frame is known by id, so that its locals are not kept."""

    __slots__ = ("frame", "place")

    def __init__(self, place: Frame, frame: int | None) -> None:
        self.place = place
        self.frame = frame

    def is_in(self, frame: FrameType) -> bool:
        return self.place.code is frame.f_code and self.frame in (None, id(frame))


class Matcher:
    def __init__(self, run: Run) -> None:
        self._known: weakref.WeakKeyDictionary[Task, dict[Hold, Taken]] = weakref.WeakKeyDictionary()
        self.unmatched: dict[object, Unmatched] = {}

    def may_change(self, task: Task, frame: FrameType) -> None:
        """Take in what happened unseen, so that `changed` credits the subroutine with its own deeds alone."""
        known = self._known.setdefault(task, {})
        for hold in [hold for hold in known if hold.released]:
            self.ended(task, hold, known.pop(hold), None)
        for hold in task.holds:
            if hold not in known and not hold.released:
                known[hold] = Taken(Frame(hold.code, hold.offset), None)

    def changed(self, task: Task, frame: FrameType) -> None:
        known = self._known.setdefault(task, {})
        for hold in [hold for hold in known if hold.released]:
            self.ended(task, hold, known.pop(hold), frame)
        for hold in task.holds:
            if hold not in known and not hold.released:
                known[hold] = Taken(place_of(frame), id(frame))
                self.began(task, hold, frame)

    def began(self, task: Task, hold: Hold, frame: FrameType) -> None:
        """The subroutine of `frame` has taken a lock."""

    def ended(self, task: Task, hold: Hold, taken: Taken, frame: FrameType | None) -> bool:
        """`frame` has released it, if it is known which did. Returns whether the section is matched."""
        if frame is None or taken.is_in(frame) or not hold.lock.is_mutex:
            return True
        if taken.frame is None and not _is_on_stack(taken.place, frame):
            return True  # taken by a wrapper, for we know not whom
        event = Unmatched(hold.lock.label, taken.place, place_of(frame))
        if len(self.unmatched) < MOST_RECORDS:
            self.unmatched.setdefault((event.taken, event.released), event)
        return False


def _is_on_stack(place: Frame, frame: FrameType | None) -> bool:
    while frame is not None and frame.f_code is not place.code:
        frame = frame.f_back
    return frame is not None
