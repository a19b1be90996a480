"""Grants the locks, and breaks every deadlock among them: silently where that is safe, else with a report.

Invariant: between two of its uses of the program's own ordering, a task loses a lock only by an
annotation, by a downgrade whose soundness is checked afterwards, or with a `Break` on record.
Every method is called with the policy's mutex held.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from atomicity.policies.mama.locks import (
    COVERED_BY,
    EXCLUDES,
    READ,
    WRITE,
    WRITING,
    Grant,
    Holder,
    Lock,
    Request,
)
from atomicity.policies.mama.patience import Patience, is_next_round, stack_of
from atomicity.sync.wait_for import chain_from, cycle_through
from atomicity_model.mama import Break, Cause, Contention, Serialization
from atomicity_model.sites import Site

_MOST_BREAKS_KEPT = 200
Edge = tuple[Request, Grant]


class Arbiter:
    def __init__(self, patience: float, raises: bool, downgrades: bool) -> None:
        self.patience = Patience(patience)
        self.requests: dict[Request, None] = {}
        self.breaks: dict[object, Break] = {}
        self.serializations: dict[Site, Serialization] = {}
        self.counts: Counter[str] = Counter()
        self.places: dict[str, set[Site]] = {"liveness": set(), "performance": set()}
        # Reads that have led to an upgrade deadlock.
        self.upgrading: set[Site] = set()
        self.changed = False  # waiters should look again
        self._donations: dict[Holder, Contention] = {}
        self._raises = raises
        self._downgrades = downgrades

    def renew(self, holder: Holder, lock: Lock, mode: int, site: Site, writes: bool) -> bool:
        """Whether `holder` may go on under a grant that it has."""
        grant = lock.grants.get(holder)
        if grant is None:
            return False
        if grant.barriers != holder.barriers:
            self._drop(lock, grant)
            return False
        if not grant.modes & COVERED_BY[mode]:
            return False
        if not writes:
            for request in lock.queue:
                if grant not in request.blockers:
                    continue
                is_polling = not self._raises and is_next_round(request, grant, site)
                cause: Cause | None = "polling" if is_polling else self.patience.on_reread(request, grant)
                if cause is not None:
                    self._break(cause, [(request, grant)])
                    return holder in lock.grants
        grant.note_use(site, mode, writes)
        return True

    def try_grant(self, request: Request) -> bool:
        """Grant the request unless another task must first let go."""
        holder, lock = request.holder, request.lock
        excluded = EXCLUDES[request.mode]
        request.blockers = blockers = []
        for other, grant in tuple(lock.grants.items()):
            if other is holder:
                continue
            conflicts = grant.modes & excluded
            if other.task.ended or (conflicts and self._is_safe_to_take(request, grant)):
                self.counts["safe"] += bool(conflicts)
                self._drop(lock, grant)
            elif conflicts and not self._downgrade(request, grant):
                blockers.append(grant)
        if blockers:
            request.last_blocker = blockers[0]
        if blockers or (lock.queue and self._yields_to_queue(request)):
            return False
        own = lock.grants.get(holder)
        if own is None:
            own = lock.grants[holder] = Grant(holder, request.site, not request.writes, lock.variable.stores)
        own.modes |= request.mode
        own.note_use(request.site, request.mode, request.writes)
        if lock.after:
            self._inherit(request, own)
        request.granted = True
        return True

    def enqueue(self, request: Request) -> None:
        request.lock.queue += (request,)
        request.holder.request = request
        self.requests[request] = None
        self.changed = True  # a task that waits for this one's own lock may now have to lose it

    def dequeue(self, request: Request) -> None:
        request.lock.queue = tuple(other for other in request.lock.queue if other is not request)
        request.holder.request = None
        self.requests.pop(request, None)
        self.patience.forget(request)
        self.changed |= bool(request.lock.queue)
        if request.last_blocker is not None:
            contention, seconds = request.contention(request.last_blocker), request.waited
            total = self.serializations.setdefault(contention.last_site, Serialization(contention))
            total.seconds += seconds
            total.waits += 1
            if seconds > total.longest_seconds:
                total.longest, total.longest_seconds = contention, seconds

    def review(self, request: Request) -> None:
        """Look again at a waiting request: grant it, or break whatever deadlock it is part of."""
        while not (request.granted or request.refusal or self.try_grant(request)):
            cycle = self._cycle_through(request)
            if cycle is not None:
                self._break_cycle(cycle)
                continue
            causes = ((grant, self.patience.on_tick(request, grant)) for grant in request.blockers)
            grant, cause = next(((grant, cause) for grant, cause in causes if cause), (None, None))
            if grant is None or cause is None:
                return
            self._break(cause, [(request, grant)])

    def hand_over(self, holder: Holder) -> None:
        """`holder` is at one of the program's ordering points: let go of what others have long waited for."""
        for request in tuple(self.requests):
            grant = request.lock.grants.get(holder)
            if grant is not None and grant in request.blockers and self.patience.is_overdue(request, grant):
                self.review(request)
                self.changed = True

    def release(self, holder: Holder, lock: Lock, keep_reading: bool) -> bool:
        grant = lock.grants.get(holder)
        if grant is None:
            return False
        if not keep_reading:
            self._drop(lock, grant)
        elif grant.modes & WRITING:
            # WRITE becomes READ, and WRITES_ITEMS becomes READS_ITEMS.
            grant.modes = grant.modes & ~WRITING | (grant.modes & WRITING) >> 1
        for request in lock.queue:
            if not request.granted:
                self.try_grant(request)
                self.changed = True
        return True

    def _is_safe_to_take(self, request: Request, grant: Grant) -> bool:
        holder = grant.holder
        parked = holder.parked
        if grant.barriers != holder.barriers or (parked is not None and parked.is_ordering):
            return True
        if parked is not None and parked.kind == "lock":
            # A lock that is merely busy comes free by itself, and then the holder's work stays whole.
            _, last = chain_from(holder.task)
            wait = last and last.waiting
            stuck = last is None or last is request.holder.task or (wait is not None and wait.kind != "sleep")
            if stuck or request.waited >= self.patience.seconds:
                return True
        if grant.orderings != holder.orderings and self.patience.is_overdue(request, grant):
            self.patience.stalls.known.add(grant.site)
            return True
        return False

    def _yields_to_queue(self, request: Request) -> bool:
        """Newcomers stand back for a moment, so that a waiting writer is not overtaken for ever."""
        if request.holder in request.lock.grants or request.waited > self.patience.seconds / 5:
            return False
        for earlier in request.lock.queue:
            if earlier is request:
                break
            if earlier.mode & EXCLUDES[request.mode] and not earlier.granted:
                return True
        return False

    def _drop(self, lock: Lock, grant: Grant) -> None:
        holder = grant.holder
        del lock.grants[holder]
        holder.lost_lock = True
        for donor, waits in holder.after.items():
            self._mark_after(lock, donor, waits, grant.modes)

    # A downgrade lets readers see a write of a task that is still running. That is serializable only
    # if the writer never comes to depend on them in turn, so that order is tracked from there on.

    def _downgrade(self, request: Request, grant: Grant) -> bool:
        lock = request.lock
        if not self._downgrades or request.mode != READ or grant.modes != WRITE or grant.read_first:
            return False
        if lock.scope == "container" or grant.downgraded or lock.variable.stores - grant.stores != 1:
            return False
        readers = {other.holder for other in (*lock.queue, request) if other.mode == READ}
        if len(readers) < 2 and not (lock.queue and request.waited >= self.patience.seconds):
            return False
        grant.modes, grant.downgraded = READ, True
        grant.holder.task.refresh()
        self._mark_after(lock, grant.holder, grant.holder.waits, WRITE)
        self.counts["performance"] += 1
        self.places["performance"].add(grant.site)
        self.changed = True
        self._donations[grant.holder] = request.contention(grant)
        return True

    def _mark_after(self, lock: Lock, donor: Holder, waits: int, modes: int) -> None:
        if lock.after is None:
            lock.after = {}
        lock.after[donor] = waits, modes | lock.after.get(donor, (0, 0))[1]

    def _inherit(self, request: Request, own: Grant) -> None:
        holder = request.holder
        for donor, (waits, modes) in tuple((request.lock.after or {}).items()):
            rereads_own = donor is holder and own.downgraded and not request.mode & WRITING
            if modes & EXCLUDES[request.mode] and not rereads_own:
                holder.after[donor] = waits
        if holder in set(_donors(holder)):
            holder.after.clear()
            self._record(Break("downgrade", (self._donations[holder],), holder_stack=stack_of(own)))

    def _cycle_through(self, start: Request) -> list[Edge] | None:
        cycle = cycle_through(start.holder.task, lambda wait: type(wait.subject) is Lock)
        edges = [(edge.task.policy_state.request, edge.held) for edge in cycle]
        return edges if edges and all(request is not None for request, _ in edges) else None

    def _break_cycle(self, cycle: list[Edge]) -> None:
        for request, grant in cycle:
            if grant.waits != grant.holder.waits:  # it has not been used since its holder last waited
                self.counts["safe"] += 1
                self._drop(request.lock, grant)
                self.changed = True
                return
        if all(request.lock is cycle[0][0].lock and request.mode & WRITING for request, _ in cycle):
            self.upgrading.update(grant.site for _, grant in cycle)
            self._break("upgrade", cycle)
            return
        # A lock last used for a write is the least likely to be in the middle of an update.
        first = min(
            range(len(cycle)),
            key=lambda i: (not cycle[i][1].wrote_last, cycle[i][1].site.path, cycle[i][1].site.line),
        )
        self._break("cycle", cycle[first:] + cycle[:first])

    def _break(self, cause: Cause, edges: list[Edge]) -> None:
        request, grant = edges[0]
        stack = None if cause in ("upgrade", "cycle") else stack_of(grant)
        broken = Break(cause, tuple(waiter.contention(held) for waiter, held in edges), self._raises, stack)
        self._record(broken)
        self.changed = True
        if self._raises:
            request.refusal = str(broken)
            request.blockers = []
            return
        if stack is not None and cause != "napping":
            self.patience.stalls.known.add(grant.site)
        self._drop(request.lock, grant)
        grant.holder.task.refresh()
        self.try_grant(request)

    def _record(self, broken: Break) -> None:
        first = broken.contentions[0]
        self.counts["liveness"] += 1
        self.places["liveness"].add(first.last_site)
        if len(self.breaks) < _MOST_BREAKS_KEPT:
            self.breaks.setdefault((broken.cause, first.last_site, first.site), broken)


def _donors(holder: Holder) -> Iterator[Holder]:
    """The running tasks that `holder` must follow in any serial order."""
    pending, seen = [holder], set()
    while pending:
        for donor, waits in pending.pop().after.items():
            if donor not in seen and donor.waits == waits:
                seen.add(donor)
                pending.append(donor)
                yield donor
