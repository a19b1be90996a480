"""Tells a holder that is at work from one that may be waiting, unseen, for the task that it blocks."""

from __future__ import annotations

import dis
import sys
from collections import Counter

from atomicity import _real
from atomicity._mama.events import Cause
from atomicity._mama.locks import WRITING, Grant, Request
from atomicity._sites import Site, Stack, capture_stack, user_frame
from atomicity._waiting.seam import Wait

# In multiples of `mama.patience`: how long a holder keeps its lock while it stands in one call outside
# Python, while it goes round a `while` loop over shared state, and whatever it does.
_WHEN_BLOCKED = 2
_WHEN_LOOPING = 8
_AT_MOST = 40
_REPEATS = 3
# A thread that computes gives up the interpreter at these, so finding it there is no sign of blocking.
_LOOP_BACK = frozenset(code for name, code in dis.opmap.items() if "BACKWARD" in name or name == "RESUME")


class Stalls:
    def __init__(self, patience: float) -> None:
        self.patience = patience
        # Places found to stall in this run. The next wait on one of them ends at once.
        self.known: set[object] = set()
        # The sleep that the test's own body is in, if any.
        self.nap: Wait | None = None
        self._watches: dict[tuple[Request, Grant], _Watch] = {}

    def is_overdue(self, request: Request, grant: Grant) -> bool:
        return grant.site in self.known or request.waited >= self.patience

    def forget(self, request: Request) -> None:
        for key in [key for key in self._watches if key[0] is request]:
            del self._watches[key]

    def on_reread(self, request: Request, grant: Grant) -> Cause | None:
        """The holder is about to read the variable again, the best moment for it to let go."""
        if not self.is_overdue(request, grant):
            return None
        request.rereads = 0 if grant.wrote_last else request.rereads + 1
        watch = self._watch(request, grant)
        polls = grant.site.tests_loop or grant.holder.sleeps > watch.sleeps
        if request.rereads >= _REPEATS and (polls or request.waited >= _WHEN_LOOPING * self.patience):
            return "polling"
        return "stalled" if request.waited >= self._limit(watch, grant) else None

    def on_tick(self, request: Request, grant: Grant) -> Cause | None:
        """Why the lock should be taken from a holder that does not come back to it, if it should."""
        holder = grant.holder
        if holder.request is not None:  # the stall, if there is one, is further along
            return None
        watch = self._watch(request, grant)
        watch.sample(grant)
        waited, parked = request.waited, holder.parked
        overdue = self.is_overdue(request, grant)
        if overdue and watch.look_again(self.patience):
            holder.task.refresh()  # makes its next accesses show
        idle = watch.idle_for
        if parked is not None and parked.kind == "sleep":
            if cause := self._during_nap(request, grant):
                return cause
            left = parked.began + (parked.timeout or 0) - _real.monotonic()
            tests_loop = grant.site.tests_loop and not grant.modes & WRITING
            if overdue and (tests_loop or left > _WHEN_LOOPING * self.patience):
                return "polling"
        if holder.sleeps - watch.sleeps >= _REPEATS and idle >= _WHEN_BLOCKED * self.patience:
            return "polling"
        position = watch.standing_at()
        if position is not None and (position in self.known or idle >= _WHEN_BLOCKED * self.patience):
            self.known.add(position)
            return "blocked"
        return "stalled" if waited >= self._limit(watch, grant) + self.patience else None

    def _during_nap(self, request: Request, grant: Grant) -> Cause | None:
        """A test that sleeps expects the others to have got on by the time that it wakes."""
        nap, only_read = self.nap, not grant.modes & WRITING
        if nap is None:
            return None
        if grant.holder.parked is nap:
            return "napping" if not (grant.awaits_write or grant.site.tests_loop) else None
        late = min(request.waited, _real.monotonic() - nap.began) >= (nap.timeout or 0) / 3
        return "polling" if only_read and late and grant.holder.sleeps > 1 else None

    def _limit(self, watch: _Watch, grant: Grant) -> float:
        looping = grant.holder.loop_tests - watch.loop_tests >= _REPEATS
        if looping and grant.site in self.known:
            return 0.0
        return (_WHEN_LOOPING if looping else _AT_MOST) * self.patience

    def _watch(self, request: Request, grant: Grant) -> _Watch:
        watch = self._watches.get((request, grant))
        if watch is None:
            watch = self._watches[request, grant] = _Watch(grant)
        return watch


class _Watch:
    def __init__(self, grant: Grant) -> None:
        holder = grant.holder
        self.steps, self.sleeps, self.loop_tests = holder.steps, holder.sleeps, holder.loop_tests
        self._active = _real.monotonic()
        self._looked = self._sampled = 0.0
        self._positions: Counter[object] = Counter()

    @property
    def idle_for(self) -> float:
        return _real.monotonic() - self._active

    def look_again(self, interval: float) -> bool:
        now = _real.monotonic()
        if now - self._looked < interval:
            return False
        self._looked = now
        return True

    def sample(self, grant: Grant) -> None:
        holder, now = grant.holder, _real.monotonic()
        if holder.steps != self.steps:
            self.steps, self._active = holder.steps, now
            self._positions.clear()
        if now - self._sampled < 0.004:
            return
        self._sampled = now
        frame = sys._current_frames().get(holder.task.ident)
        in_program = frame is not None and holder.parked is None and user_frame(frame) is frame
        in_call = frame is not None and frame.f_code.co_code[frame.f_lasti] not in _LOOP_BACK
        self._positions[(frame.f_code, frame.f_lasti) if frame and in_program and in_call else None] += 1

    def standing_at(self) -> object:
        """The one instruction at which nearly every look found the holder, if there is one."""
        total = self._positions.total()
        if total < _REPEATS:
            return None
        position, count = self._positions.most_common(1)[0]
        return position if count >= 0.9 * total else None


def is_next_round(request: Request, grant: Grant, site: Site) -> bool:
    """Whether a task has reported, slept and come back to a flag that the test is waiting to set."""
    holder = grant.holder
    has_rested = holder.orderings != grant.orderings and holder.sleeps != grant.sleeps
    has_gone_round = site is grant.site and has_rested
    return has_gone_round and not grant.modes & WRITING and request.holder.task.kind == "main"


def stack_of(grant: Grant) -> Stack | None:
    frame = sys._current_frames().get(grant.holder.task.ident)
    return frame and capture_stack(frame)
