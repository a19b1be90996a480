"""Finds pairs of accesses that the program's own synchronization leaves unordered.

Locks order nothing here: they are compared as sets, so that an unrelated one cannot hide a race. Order
comes from the primitives in `_waiting`, and from a task reading what another wrote, which is how flags,
pools and published objects hand work over. The observer takes no lock. Each access is filed before the
others are scanned, so of two simultaneous accesses at least one sees the other.
"""

from __future__ import annotations

import itertools
from typing import Any

from atomicity._containers import Effect, Operation
from atomicity._memory import Part, Variable
from atomicity._observe.values import Sort, Value
from atomicity._sites import Site, Stack, capture_stack, site_of
from atomicity._tasks import Hold, Stamp, Task

# A task's first accesses at a site are all recorded; after that only those to a new variable or with
# new locks. Once a whole run has recorded a site often, its last stack stands in for the real one.
FULLY_RECORDED = 24
_EXACT_STACKS = 400
_ROUTINE = 64
_MOST_FILED = 24
_TRAIL = 8
_MOST_TRAILS = 32
_EXAMPLES = 4
_MOST_CONFLICTS = 20_000
_LOG_PER_TASK = 4_000
_LOG_PER_RUN = 60_000

_sequence = itertools.count(1)


class Access:
    """One recorded access. `old` is what the variable held before it, and `new` what it stores or seeks."""

    __slots__ = (
        "earlier", "exact", "holds", "kept", "locks", "log", "log_index", "new", "old", "operation",
        "resizes", "sequence", "site", "skipped", "slot", "stack", "task", "time", "variable",
    )  # fmt: skip

    task: Task
    site: Site
    variable: Variable
    operation: Operation
    stack: Stack
    exact: bool  # false when `stack` is that of another access at the same site
    skipped: bool  # repeats of it may have gone unrecorded
    holds: tuple[Hold, ...]
    locks: frozenset[Any]
    slot: int
    time: int
    sequence: int
    old: Value
    new: Value
    resizes: bool
    # The same task's latest accesses to this variable or container, oldest first.
    earlier: tuple[Access, ...]
    kept: bool
    log: list[Access]
    log_index: int  # where it stands in `log`, or -1

    def __repr__(self) -> str:
        return f"<{self.operation.name} of {self.variable.name} at line {self.site.line} by {self.task.name}>"


class Trail:
    """One task's recent past with one variable."""

    __slots__ = ("accesses", "doubts", "era", "routine")

    def __init__(self) -> None:
        self.accesses: list[Access] = []
        # Order learned by reading this very variable says nothing about races on it. By slot: what the
        # task knew before that, and after.
        self.doubts: dict[int, tuple[int, int]] | None = None
        self.era = 0
        self.routine = 0  # of a container: the records since the last one at an unfamiliar site


class History:
    __slots__ = ("guards", "last_write", "reads", "trails", "writes")

    def __init__(self) -> None:
        self.reads: dict[object, Access] = {}
        self.writes: dict[object, Access] = {}
        self.trails: dict[Task, Trail] = {}
        self.last_write: Access | None = None
        self.guards: frozenset[Any] | None = None  # of a container: the locks held at every access so far


class Conflict:
    """`access` came after `rival` in this run, and one of them writes."""

    __slots__ = ("access", "ordered", "rival")

    def __init__(self, access: Access, rival: Access, ordered: bool) -> None:
        self.access = access
        self.rival = rival
        # The program forced `rival` in between an earlier read by the task of `access` and `access`.
        self.ordered = ordered


def _history(variable: Variable) -> History:
    history = variable.history
    if history is None:
        history = variable.history = History()
    return history


def _trail(variable: Variable, task: Task) -> Trail:
    trails = _history(variable).trails
    trail = trails.get(task)
    if trail is None:
        if len(trails) > _MOST_TRAILS:
            for other in list(trails):
                if other.ended:
                    trails.pop(other, None)
        trail = trails[task] = Trail()
    if trail.era != task.era:
        trail.era, trail.doubts = task.era, None
    return trail


class Observer:
    def __init__(self) -> None:
        self.conflicts: dict[object, list[Conflict]] = {}
        self.recorded = 0
        self._stacks: dict[str, tuple[int, Stack]] = {}

    def record(
        self, task: Task, site: Site, variable: Variable, operation: Operation, old: Value, new: Value
    ) -> Access:
        access = Access()
        access.task, access.site, access.variable, access.operation = task, site, variable, operation
        access.holds, access.locks = task.holds, task.locks()
        access.slot, access.time, access.sequence = task.slot, task.time, next(_sequence)
        for hold in task.holds:
            if not hasattr(hold, "began"):
                hold.began = task.time
        access.old, access.new = old, new
        access.resizes = operation.writes and _resizes(operation, old)
        access.kept = False
        spent = task.budget[site.key] = task.budget.get(site.key, 0) + 1
        access.skipped = spent >= FULLY_RECORDED
        self._find_stack(access)
        task.stamp, task.last_access_time = None, task.time
        self._log(access)

        gate = variable.gate
        trail = _trail(variable, task)
        if gate is variable:
            container_trail = trail
            access.earlier = tuple(trail.accesses)
            scanned: tuple[Variable, ...] = (variable,)
        else:
            container_trail = _trail(gate, task)
            access.earlier = (*trail.accesses[-2:], *container_trail.accesses)
            _extend(container_trail, access)
            container_trail.routine = container_trail.routine + 1 if access.skipped else 0
            history = _history(gate)
            history.guards = access.locks if history.guards is None else history.guards & access.locks
            _file(gate, access)
            whole = variable.shadow.contents()
            scanned = (
                (gate,) if variable is whole else (whole,) if variable.key is Part.REST else (variable, whole)
            )
        _file(variable, access)
        for other in scanned:
            if other.history is not None:
                self._scan(access, other.history, trail, container_trail)
        history = _history(variable)
        if operation.writes:
            if trail.accesses and history.last_write is not None and variable.key is not Part.REST:
                self._check_overwrite(access, trail.accesses[-1], history.last_write)
            history.last_write = access
            variable.shadow.changed = access.sequence
            if site.intends_write or operation.effect in (Effect.ADD, Effect.REMOVE):
                variable.shadow.accumulated = access.sequence
        _extend(trail, access)
        return access

    def _find_stack(self, access: Access) -> None:
        uses, stack = self._stacks.get(access.site.key, (0, None))
        access.exact = uses < _EXACT_STACKS and not (access.skipped and uses > 2 * FULLY_RECORDED)
        if access.exact or stack is None:
            stack = access.task.standing_at or capture_stack()
            self._stacks[access.site.key] = uses + 1, stack
        access.stack = stack

    def _log(self, access: Access) -> None:
        self.recorded += 1
        log = access.log = access.task.log
        access.log_index = -1
        if access.exact and len(log) < _LOG_PER_TASK and self.recorded < _LOG_PER_RUN:
            access.log_index = len(log)
            log.append(access)

    def _scan(self, access: Access, history: History, trail: Trail, container_trail: Trail) -> None:
        rivals = list(history.writes.values())
        if access.operation.writes:
            rivals += list(history.reads.values())
        task = access.task
        clock, own_slot = task.clock, task.slot
        confined = access.variable.shadow.confined_to == task.ident
        for rival in rivals:
            slot = rival.slot
            if slot == own_slot:
                continue
            known = clock.get(slot, 0)
            # Emptying a container hands nothing over, whichever part of it was read afterwards.
            doubts = (container_trail if rival.operation.effect is Effect.CLEAR else trail).doubts
            if doubts and slot in doubts and doubts[slot][1] == known:
                known = doubts[slot][0]
            if known < rival.time and not (confined and rival.task.ident == task.ident):
                if not (rival.holds and _follows_section(task, rival, known)):
                    self._keep(access, rival, False)

    def _check_overwrite(self, access: Access, previous: Access, last_write: Access) -> None:
        between = last_write.task is not access.task and last_write.sequence > previous.sequence
        if between and not previous.operation.writes and not previous.skipped:
            self._keep(access, last_write, True)

    def _keep(self, access: Access, rival: Access, ordered: bool) -> None:
        key = (
            access.stack,
            rival.stack,
            access.site,
            rival.site,
            ordered,
            access.locks.isdisjoint(rival.locks),
        )
        examples = self.conflicts.get(key)
        if examples is None:
            if len(self.conflicts) >= _MOST_CONFLICTS:
                return
            examples = self.conflicts.setdefault(key, [])
        if len(examples) < _EXAMPLES:
            access.kept = rival.kept = True
            examples.append(Conflict(access, rival, ordered))


def is_routine(task: Task, site: Site, variable: Variable) -> bool:
    """Whether this is one more key at a familiar site, in a container that one lock has always guarded."""
    history = variable.gate.history
    if history is None or not history.guards or task.budget.get(site.key, 0) < FULLY_RECORDED:
        return False
    trail = history.trails.get(task)
    return trail is not None and trail.routine >= _ROUTINE and not history.guards.isdisjoint(task.locks())


def _follows_section(task: Task, rival: Access, known: int) -> bool:
    """Whoever learns of one part of a critical section while inside that lock comes after all of it."""
    return any(
        hold.began <= min(known, task.clock_under.get(hold.lock, {}).get(rival.slot, 0))
        for hold in rival.holds
        if hold.lock in rival.locks
    )


def _resizes(operation: Operation, old: Value) -> bool:
    if operation.effect in (Effect.STORE, Effect.FILL):
        return old.is_missing
    if operation.effect is Effect.REMOVE and operation.keyed:
        return old.sort not in (Sort.MISSING, Sort.UNSEEN)
    return True


def _file(variable: Variable, access: Access) -> None:
    history = _history(variable)
    table = history.writes if access.operation.writes else history.reads
    # The latest of equal accesses is the one that is ordered before the least.
    key = (access.site, access.stack, access.task, access.locks, access.resizes, access.exact)
    table.pop(key, None)
    table[key] = access
    if len(table) > _MOST_FILED:
        for oldest in list(table)[: _MOST_FILED // 4]:
            table.pop(oldest, None)


def _extend(trail: Trail, access: Access) -> None:
    accesses = trail.accesses
    accesses.append(access)
    if len(accesses) > _TRAIL:
        # A loop must not push out the check that led to it.
        latest = {earlier.site: earlier for earlier in accesses}
        for dropped in accesses:
            if latest[dropped.site] is not dropped:
                break
        else:
            dropped = accesses[0]
        accesses.remove(dropped)
        # Or each access would keep all before it alive.
        if dropped.log_index < 0 and not dropped.kept:
            dropped.earlier = ()


def post(task: Task, variable: Variable) -> None:
    """Before a write: leave the task's stamp for whoever reads the value."""
    stamp = task.stamp or task.now()
    gate = variable.gate
    if variable.stamps is None:
        variable.stamps = {}
    if variable.stamps.get(stamp.slot) is stamp:
        return
    if gate.stamps is None:
        gate.stamps = {}
    variable.stamps[stamp.slot] = gate.stamps[stamp.slot] = stamp
    gate.version = next(_sequence)
    passes = variable.shadow.passes
    if passes and gate is variable:
        for site_key, context in list(variable.passes):
            if context.task is not task and passes.pop(site_key, None) is context:
                site = site_of(site_key)
                if not site.updates:
                    context.task.unheard = site, variable


def hear(task: Task, site: Site, variable: Variable) -> None:
    """At a read: order the task after the writes that it may have seen."""
    if variable.gate is variable:
        task.note_clock()  # it may have heard of the writer already, outside the lock
        sources: tuple[Variable, ...] = (variable,)
    elif variable.vague or variable.key is Part.WHOLE:
        sources = (variable.gate,)
    else:
        sources = (variable, variable.shadow.contents())
    for source in sources:
        stamps = source.stamps
        if not stamps:
            continue
        for stamp in list(stamps.values()):
            before = task.clock.get(stamp.slot, 0)
            if task.learn(stamp) and not site.tests_loop:
                _doubt(_trail(variable, task), stamp, before)
                if variable.gate is not variable:
                    _doubt(_trail(variable.gate, task), stamp, before)
        if len(stamps) > _MOST_TRAILS:
            _compact(task, stamps)


def _doubt(trail: Trail, stamp: Stamp, before: int) -> None:
    if trail.doubts is None:
        trail.doubts = {}
    first, last = trail.doubts.get(stamp.slot, (before, before))
    trail.doubts[stamp.slot] = (first if last == before else before), stamp.time


def _compact(task: Task, stamps: dict[int, Any]) -> None:
    """Replace many stamps by one of a task that knows them all, so that each reader's work stays small."""
    covered = [slot for slot, stamp in list(stamps.items()) if task.follows(slot, stamp.time)]
    stamps[task.slot] = task.now()
    for slot in covered:
        if slot != task.slot:
            stamps.pop(slot, None)
