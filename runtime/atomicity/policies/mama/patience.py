"""How long MAMA lets a holder keep a lock that another task waits for. Every answer is a `Break`'s cause.

In unmanaged code a wait ends within four times `mama.patience`, and a place at which one ran out is not
waited for again. Managed code, and all code if deadlocks raise, is *strict*: it loses a lock only to a stall.
"""

from __future__ import annotations

from atomicity.core import real
from atomicity.core.stacks import capture_stack, user_frame
from atomicity.core.tasks import Wait
from atomicity.policies.mama.locks import WRITING, Grant, Lock, Request
from atomicity.policies.managed import Managed
from atomicity.sync.stalls import REPEATS, Limits, StallDetector, Watch, is_idle_event_loop, running_frame
from atomicity.sync.wait_for import chain_from
from atomicity_model.mama import Cause
from atomicity_model.sites import Site, Stack

# In multiples of `mama.patience`.
_UNMANAGED = Limits(blocked=2, polling=2, sleeping=4, looping=3, at_most=4)
_RAISING = Limits(blocked=2, polling=2, sleeping=8, looping=8, at_most=40)
# What a holder gets when it is not waited for, if it may be in the middle of an access that we did not see.
_GRACE = 0.2
# A holder that keeps updating a variable keeps it this long, or tasks would do little but change places.
_TENURE = 0.04
# Where a lock has stalled, its uses stay off the fast path, so that `Grant.site` is exact. A grant that is
# used this often within so many seconds is hot: there the slow path would be most of the work.
_HOT_USES = 64
_HOT_SECONDS = 0.002


class Patience:
    def __init__(self, seconds: float, managed: Managed, raises: bool, is_scheduled: bool) -> None:
        self.seconds = seconds
        self.managed = managed
        # By a holder's last use of a variable, how it stalled there. A session's runs share it.
        self.known: dict[object, Cause] = {}
        # The sleep that the test's own body is in, if any.
        self.nap: Wait | None = None
        # A scheduler tries the order in which the waiter goes later too, so waiting is never in vain.
        self.is_scheduled = is_scheduled
        self._raises = raises
        self._stalls = StallDetector()
        self._limits = (_RAISING if raises else _UNMANAGED).times(seconds)
        self._watches: dict[Request, dict[Grant, Watch]] = {}
        # By a holder's last use: for how long in this run some task has waited for it, and until when.
        self.spent: dict[Site, tuple[float, float]] = {}

    def is_managed(self, request: Request, grant: Grant) -> bool:
        return self.managed.covers(grant.site.path, grant.first_site.path, request.site.path)

    def is_strict(self, request: Request, grant: Grant) -> bool:
        return self._raises or self.is_managed(request, grant)

    def is_overdue(self, request: Request, grant: Grant) -> bool:
        if grant.site in self.known or grant.holder.stalled:
            return grant.uses < _HOT_USES or self._watch(request, grant).waited >= _TENURE * self.seconds
        return request.waited >= self.seconds

    def may_skip(self, lock: Lock, grant: Grant) -> bool:
        """Whether repeats of the grant's latest use may take the fast path."""
        if not lock.has_stalled and grant.site in self.known:
            lock.has_stalled = True
            grant.holder.task.refresh()
        if lock.has_stalled and grant.uses < _HOT_USES:
            now = real.monotonic()
            if not grant.uses or now - grant.counted_since > _HOT_SECONDS:
                grant.uses, grant.counted_since = 0, now
            grant.uses += 1
            return False
        return not any(grant in each.blockers and self.is_overdue(each, grant) for each in lock.queue)

    def note_stall(self, grant: Grant, cause: Cause) -> None:
        self.known.setdefault(grant.site, cause)
        if grant.holder.stalled is None:
            grant.holder.stalled = cause
            grant.holder.advance(stalls=1)

    def forget(self, request: Request) -> None:
        self._watches.pop(request, None)
        if request.last_blocker is not None:
            site = request.last_blocker.site
            self.spent[site] = self._spent_with(request, site), real.monotonic()

    def _spent_with(self, request: Request, site: Site) -> float:
        seconds, until = self.spent.get(site, (0.0, 0.0))
        return seconds + real.monotonic() - max(request.began, until)

    def on_reread(self, request: Request, grant: Grant, site: Site) -> Cause | None:
        """The holder is about to read the variable again, the best moment for it to let go."""
        managed = self.is_managed(request, grant)
        strict = managed or self._raises
        if not strict and _is_next_round(request, grant, site):
            return "polling"
        if not self.is_overdue(request, grant):
            return None
        request.rereads = 0 if grant.wrote_last else request.rereads + 1
        watch, known = self._watch(request, grant), self.known.get(grant.site)
        if request.rereads >= REPEATS:
            # Reading it between sleeps may as well be slow work, which managed code is left to finish.
            naps = watch.sleeps > 0 and (not managed or watch.waited >= self.managed.limits.polling)
            if grant.site.tests_loop or naps or known == "polling":
                return "polling"
        if strict:
            limit = self._stalls.limit(watch, self.managed.limits if managed else self._limits)
            return "stalled" if watch.waited >= limit else None
        if known is not None or grant.is_updating:
            return known
        if grant.holder.stalled or self._spent_with(request, grant.site) >= self._limits.looping:
            return grant.holder.stalled or _overrun(watch)
        return None

    def on_tick(self, request: Request, grant: Grant) -> Cause | None:
        """Why the lock should be taken from a holder that does not come back to it, if it should."""
        managed = self.is_managed(request, grant)
        strict = managed or self._raises
        if cause := self.at_once(request, grant):
            return cause
        watch, overdue = self._watch(request, grant), self.is_overdue(request, grant)
        if overdue:
            watch.reveal_steps(self.seconds / 4)
        if not strict and (cause := self._when_unmanaged(request, grant, watch)):
            return cause
        if grant.holder.request is not None:  # the stall, if there is one, is further along
            return None
        if watch.sleep_left is not None:
            if cause := self._during_nap(request, grant, managed):
                return cause
            if overdue and grant.site.tests_loop and not grant.modes & WRITING and not managed:
                return "polling"
        known = self.known.get(grant.site) if self.managed.covers(grant.site.path) else None
        if known in ("polling", "blocked") and not grant.is_updating and watch.waited >= self.seconds:
            return known  # it has outlasted the patience for managed code before
        limits = self.managed.limits if managed else self._limits
        # A call that has stalled before may this time be merely slow, or part of an update.
        stalls = StallDetector() if strict or grant.is_updating else self._stalls
        cause = stalls.check(watch, limits if overdue else limits._replace(sleeping=float("inf")))
        if cause != "stalled" or strict:
            return cause
        # A holder that takes steps gets until the last moment to reach a reread.
        return _overrun(watch) if watch.waited >= limits.at_most else None

    def at_once(self, request: Request, grant: Grant) -> Cause | None:
        """The cases in which waiting would gain nothing."""
        holder, strict = grant.holder, self.is_strict(request, grant)
        known = None if strict else self.known.get(grant.site)
        if known and (request.lock.has_stalled and grant.uses < _HOT_USES or grant.has_moved_on):
            # Only the rest of a statement that stores is waited for, or the update would be lost.
            if not ((grant.wrote_last or grant.site.intends_write) and is_in_probe(grant)):
                return known
        if not (strict and grant.is_updating) and is_idle_event_loop(holder.task):
            return "idle"
        if holder.parked is not None and holder.parked.kind == "lock":
            # A lock that is merely busy comes free by itself, and then the holder's work stays whole.
            _, last = chain_from(holder.task, lambda wait: wait.kind == "lock")
            wait = last.waiting if last else None
            is_cycle = last is holder.task or last is request.holder.task
            if is_cycle or (last and last.ended) or (wait is not None and wait.is_ordering):
                return "lock"
        if strict:
            return None
        if request.is_on_event_loop:
            return "event loop"
        if grant.awaits_write or self.is_scheduled:
            return None
        if grant.phase.waits != holder.phase.waits:  # an earlier request would have had it from that wait
            return "signalled"
        lockset = request.holder.task.lockset()
        return "lock" if grant.is_guarded and any(hold.lock in lockset for hold in grant.holds) else None

    def _when_unmanaged(self, request: Request, grant: Grant, watch: Watch) -> Cause | None:
        holder = grant.holder
        had_grace = watch.waited >= _GRACE * self.seconds
        if (known := self.known.get(grant.site)) is not None:
            return known if had_grace else None
        if grant.is_updating:
            return None
        if holder.stalled is not None and (grant.phase.stalls != holder.phase.stalls or had_grace):
            return holder.stalled
        if request.waited >= self.seconds:
            if holder.parked is not None and holder.parked.kind == "lock":
                return "lock"
            if grant.has_moved_on:
                return "signalled"
        # It takes steps, but sleeps again and again and does not come back to this variable: it retries.
        if holder.task.sleeps - grant.sleeps >= REPEATS and watch.waited >= self._limits.polling:
            return "polling"
        is_over = self._spent_with(request, grant.site) >= self._limits.at_most
        return _overrun(watch) if is_over and not is_in_probe(grant) else None

    def _during_nap(self, request: Request, grant: Grant, managed: bool) -> Cause | None:
        """A test that sleeps expects the others to have got on by the time that it wakes."""
        nap, task, only_read = self.nap, grant.holder.task, not grant.modes & WRITING
        if nap is None:
            return None
        if task.waiting is nap:
            return "napping" if not (grant.awaits_write or grant.site.tests_loop) else None
        late = min(request.waited, real.monotonic() - nap.began) >= (nap.timeout or 0) / 3
        polls = only_read and task.sleeps > grant.holder.earlier_sleeps + 1
        return "polling" if late and polls and not managed else None

    def _watch(self, request: Request, grant: Grant) -> Watch:
        watches = self._watches.setdefault(request, {})
        return watches.get(grant) or watches.setdefault(grant, Watch(grant.holder.task))


def _overrun(watch: Watch) -> Cause:
    return "stalled" if watch.loop_tests else "slow"


def _is_next_round(request: Request, grant: Grant, site: Site) -> bool:
    """Whether a task has reported, slept and come back to a flag that the test is waiting to set."""
    holder = grant.holder
    has_rested = holder.phase.orderings != grant.phase.orderings and holder.task.sleeps != grant.sleeps
    has_gone_round = site is grant.site and has_rested
    return has_gone_round and not grant.modes & WRITING and request.holder.task.kind == "main"


def is_in_probe(grant: Grant) -> bool:
    """Whether the holder may have been granted an access that it has yet to make."""
    task, request = grant.holder.task, grant.holder.request
    if request is not None:
        return request.granted and request.site is grant.site
    frame = running_frame(task) if task.waiting is None else None
    if frame is None or (own := user_frame(frame)) is frame:
        return False
    site = grant.site
    return own.f_code.co_filename == site.path and site.line <= (own.f_lineno or 0) <= site.end_line


def stack_of(grant: Grant) -> Stack | None:
    frame = running_frame(grant.holder.task)
    return frame and capture_stack(frame)
