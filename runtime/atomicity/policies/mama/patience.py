"""How long MAMA lets a holder keep a lock that another task waits for."""

from __future__ import annotations

from atomicity.core import real
from atomicity.core.stacks import capture_stack
from atomicity.core.tasks import Wait
from atomicity.policies.mama.locks import WRITING, Grant, Request
from atomicity.sync.stalls import REPEATS, Limits, StallDetector, Watch, running_frame
from atomicity_model.mama import Cause
from atomicity_model.sites import Site, Stack

# In multiples of `mama.patience`.
_LIMITS = Limits(blocked=2, polling=2, sleeping=8, looping=8, at_most=40)


class Patience:
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.stalls = StallDetector()
        # The sleep that the test's own body is in, if any.
        self.nap: Wait | None = None
        self._limits = _LIMITS.times(seconds)
        self._watches: dict[tuple[Request, Grant], Watch] = {}

    def is_overdue(self, request: Request, grant: Grant) -> bool:
        return grant.site in self.stalls.known or request.waited >= self.seconds

    def forget(self, request: Request) -> None:
        for key in [key for key in self._watches if key[0] is request]:
            del self._watches[key]

    def on_reread(self, request: Request, grant: Grant) -> Cause | None:
        """The holder is about to read the variable again, the best moment for it to let go."""
        if not self.is_overdue(request, grant):
            return None
        request.rereads = 0 if grant.wrote_last else request.rereads + 1
        watch = self._watch(request, grant)
        polls = grant.site.tests_loop or watch.sleeps > 0
        if request.rereads >= REPEATS and (polls or request.waited >= self._limits.looping):
            return "polling"
        return "stalled" if request.waited >= self.stalls.limit(watch, self._limits, grant.site) else None

    def on_tick(self, request: Request, grant: Grant) -> Cause | None:
        """Why the lock should be taken from a holder that does not come back to it, if it should."""
        if grant.holder.request is not None:
            return None
        watch, overdue = self._watch(request, grant), self.is_overdue(request, grant)
        if overdue:
            watch.reveal_steps(self.seconds)
        if watch.sleep_left is not None:
            if cause := self._during_nap(request, grant):
                return cause
            if overdue and grant.site.tests_loop and not grant.modes & WRITING:
                return "polling"
        limits = self._limits if overdue else self._limits._replace(sleeping=float("inf"))
        cause = self.stalls.check(watch, limits, grant.site)
        # A holder that takes steps gets a moment more, to reach a reread.
        is_early = request.waited < self.stalls.limit(watch, limits, grant.site) + self.seconds
        return None if cause == "stalled" and is_early else cause

    def _during_nap(self, request: Request, grant: Grant) -> Cause | None:
        """A test that sleeps expects the others to have got on by the time that it wakes."""
        nap, task, only_read = self.nap, grant.holder.task, not grant.modes & WRITING
        if nap is None:
            return None
        if task.waiting is nap:
            return "napping" if not (grant.awaits_write or grant.site.tests_loop) else None
        late = min(request.waited, real.monotonic() - nap.began) >= (nap.timeout or 0) / 3
        return "polling" if only_read and late and task.sleeps > grant.holder.earlier_sleeps + 1 else None

    def _watch(self, request: Request, grant: Grant) -> Watch:
        watch = self._watches.get((request, grant))
        if watch is None:
            watch = self._watches[request, grant] = Watch(grant.holder.task)
        return watch


def is_next_round(request: Request, grant: Grant, site: Site) -> bool:
    """Whether a task has reported, slept and come back to a flag that the test is waiting to set."""
    holder = grant.holder
    has_rested = holder.orderings != grant.orderings and holder.task.sleeps != grant.sleeps
    has_gone_round = site is grant.site and has_rested
    return has_gone_round and not grant.modes & WRITING and request.holder.task.kind == "main"


def stack_of(grant: Grant) -> Stack | None:
    frame = running_frame(grant.holder.task)
    return frame and capture_stack(frame)
