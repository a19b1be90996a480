"""Grants the locks, and breaks every deadlock among them: silently where that is safe, else with a report.

Invariant: a task loses a lock only while it really waits on the program's own ordering or after a barrier, by
an annotation, by a downgrade whose soundness is checked afterwards, or with a `Break` on record.
Every method is called with the policy's mutex held.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from atomicity.core.stacks import capture_stack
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
from atomicity.policies.mama.patience import Patience, is_in_probe, stack_of
from atomicity.sync.wait_for import cycle_through, is_real_wait
from atomicity_model.mama import Break, Cause, Contention, Serialization
from atomicity_model.sites import Site
from atomicity_model.variables import Variable

_MOST_BREAKS_KEPT = 1000
# The causes that it takes a wait to find, which is why their places are remembered.
_STALLS = frozenset({"polling", "blocked", "stalled", "slow"})
Edge = tuple[Request, Grant]


class Arbiter:
    def __init__(self, patience: Patience, raises: bool, downgrades: bool) -> None:
        self.patience = patience
        self.requests: dict[Request, None] = {}
        self.breaks: dict[object, Break] = {}
        # The summaries of the variables that were not kept atomic.
        self.lost: set[Variable] = set()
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
        if grant.phase is not holder.phase and grant.phase.barriers != holder.phase.barriers:
            self._drop(lock, grant)
            return False
        if not grant.modes & COVERED_BY[mode]:
            return False
        if not writes:
            for request in lock.queue:
                if grant in request.blockers and (cause := self.patience.on_reread(request, grant, site)):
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
            if other.task.ended or (conflicts and _is_safe_to_take(grant)):
                self.counts["safe"] += bool(conflicts)
                if not (other.task.ended or grant.wrote_last or lock.scope == "container"):
                    _note_interruption(lock, other)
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
        if lock.interrupted and (stores := lock.interrupted.pop(holder, None)) is not None:
            if request.writes and lock.variable.stores != stores:  # over a write that it has not seen
                self.lost.add(lock.variable.summary)
        if lock.after:
            self._inherit(request, own)
        request.granted = True
        return True

    def preempt(self, request: Request) -> bool:
        """After `try_grant` has failed: take the lock from holders that are not to be waited for."""
        for grant in request.blockers:
            if request.lock.grants.get(grant.holder) is grant and not request.refusal:
                if cause := self.patience.at_once(request, grant):
                    self._break(cause, [(request, grant)])
        return request.granted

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
            total.elapsed = self.patience.spent[contention.last_site][0]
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

    def let_waiters_go_first(self, holder: Holder) -> None:
        """`holder` has found that others have got on. Without us, those that wait for it would have too."""
        for request in tuple(self.requests):
            grant = request.lock.grants.get(holder)
            if grant is not None and grant in request.blockers:
                if not grant.awaits_write and not self.patience.is_strict(request, grant):
                    self._break("signalled", [(request, grant)])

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

    def _yields_to_queue(self, request: Request) -> bool:
        """Newcomers stand back for a moment, so that a waiting writer is not overtaken for ever."""
        if request.holder in request.lock.grants or request.waited > self.patience.seconds / 5:
            return False
        if request.is_on_event_loop or request.lock.has_stalled:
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
        if is_in_probe(grant):
            return False
        grant.modes, grant.downgraded = READ, True
        grant.holder.task.refresh()
        self._mark_after(lock, grant.holder, grant.holder.phase.waits, WRITE)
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
            donation = self._donations[holder]
            self._count(donation.last_site, donation.variable, request.lock.variable)
            managed = self.patience.managed.covers(donation.last_site.path)
            broken = Break(
                "downgrade", (donation,), False, stack_of(own), managed, is_first=not holder.is_broken
            )
            self.breaks.setdefault(("downgrade", donation.last_site), broken)
            holder.is_broken = True

    def _cycle_through(self, start: Request) -> list[Edge] | None:
        """The waits for our locks in a cycle that may pass through the program's locks too."""
        cycle = cycle_through(
            start.holder.task, lambda wait: type(wait.subject) is Lock or wait.kind == "lock"
        )
        edges = [(edge.task.policy_state.request, edge.held) for edge in cycle if edge.wait.kind == "policy"]
        return edges if edges and all(request is not None for request, _ in edges) else None

    def _break_cycle(self, cycle: list[Edge]) -> None:
        def loss(edge: Edge) -> tuple[object, ...]:
            # A lock last used for a write is the least likely to be in the middle of an update.
            grant = edge[1]
            return (
                grant.is_updating,
                not grant.has_moved_on,
                not grant.wrote_last,
                grant.site.path,
                grant.site.line,
            )

        first = cycle.index(min(cycle, key=loss))
        if any(grant.holder.request is None for _, grant in cycle):
            self._break("lock", [cycle[first]])
        elif not cycle[first][1].has_moved_on and all(
            request.lock is cycle[0][0].lock and request.mode & WRITING for request, _ in cycle
        ):
            self.upgrading.update(grant.site for _, grant in cycle)
            self._break("upgrade", cycle)
        else:
            self._break("cycle", cycle[first:] + cycle[:first])

    def _break(self, cause: Cause, edges: list[Edge]) -> None:
        request, grant = edges[0]
        holder, patience = grant.holder, self.patience
        # A correct program hands data over in these ways, so they are no reason to stop it.
        is_ordinary = cause == "idle" or (cause in ("lock", "cycle") and grant.is_guarded)
        raises = self._raises and not is_ordinary
        self._count(grant.site, *(waiter.lock.variable for waiter, _ in edges))
        key = cause, grant.site, request.site
        if raises or (key not in self.breaks and len(self.breaks) < _MOST_BREAKS_KEPT):
            if request.holder.request is None:  # it has not had to wait
                request.stack = capture_stack()
            broken = Break(
                cause,
                tuple(waiter.contention(held) for waiter, held in edges),
                raised=raises,
                holder_stack=None if cause in ("upgrade", "cycle") else stack_of(grant),
                managed=patience.is_managed(request, grant),
                moved_on=grant.has_moved_on,
                is_first=not any(held.holder.is_broken or held.site in patience.known for _, held in edges),
            )
            self.breaks.setdefault(key, broken)
            request.refusal = str(broken) if raises else ""
        self.changed |= bool(request.lock.queue)
        if raises:
            request.blockers = []
            return
        holder.is_broken = True
        if cause in _STALLS or (cause in ("lock", "signalled") and request.waited >= patience.seconds):
            patience.note_stall(grant, cause)
        self._drop(request.lock, grant)
        holder.task.refresh()
        self.try_grant(request)

    def _count(self, place: Site, *variables: Variable) -> None:
        self.counts["liveness"] += 1
        self.places["liveness"].add(place)
        self.lost.update(variable.summary for variable in variables)


def _is_safe_to_take(grant: Grant) -> bool:
    holder = grant.holder
    wait = holder.parked
    return grant.phase.barriers != holder.phase.barriers or (wait is not None and is_real_wait(wait))


def _note_interruption(lock: Lock, holder: Holder) -> None:
    if lock.interrupted is None or len(lock.interrupted) > _MOST_BREAKS_KEPT:
        lock.interrupted = {}
    lock.interrupted[holder] = lock.variable.stores


def _donors(holder: Holder) -> Iterator[Holder]:
    """The running tasks that `holder` must follow in any serial order."""
    pending, seen = [holder], set()
    while pending:
        for donor, waits in pending.pop().after.items():
            if donor not in seen and donor.phase.waits == waits:
                seen.add(donor)
                pending.append(donor)
                yield donor
