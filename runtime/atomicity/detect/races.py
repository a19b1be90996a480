"""Finds conflicting accesses that happens-before leaves unordered, and records each one's lockset.

Locks add no happens-before edge: locksets are compared instead, so that an unrelated lock cannot hide a race.
The detector takes no lock. Each access is filed before the others are scanned, so of two simultaneous
accesses at least one sees the other.
"""

from __future__ import annotations

from typing import Any

from atomicity.core.shadow_memory import Variable, shadow_of
from atomicity.core.stacks import capture_stack
from atomicity.core.tasks import Task
from atomicity.core.type_info import MISSING, SCALARS, info_of
from atomicity.detect.history import TaskHistory, history_of, sequence, task_history
from atomicity.detect.sampling import FULLY_RECORDED, HOT_IN_RUN, as_of_now
from atomicity.detect.values import NOT_SEEN, describe, old_value
from atomicity.sync.locks import name_lock
from atomicity_model.effects import Effect, Operation
from atomicity_model.sites import Site, Stack
from atomicity_model.variables import (
    UNSEEN,
    Access,
    Conflict,
    History,
    Part,
    SharedObject,
    Sort,
    Value,
    variable_name,
)

# Once a whole run has recorded a site often, its last stack is used in place of the real one.
_EXACT_STACKS = 400
_MOST_FILED = 24
_RECENT = 8
_EXAMPLES = 4
_MOST_CONFLICTS = 20_000
_LOG_PER_TASK = 4_000
_LOG_PER_RUN = 60_000


class RaceDetector:
    def __init__(self) -> None:
        self.conflicts: dict[object, list[Conflict]] = {}
        self.recorded = 0
        self._records: dict[str, int] = {}  # by site
        self._stacks: dict[str, tuple[int, Stack]] = {}

    def record(
        self,
        task: Task,
        site: Site,
        variable: Variable,
        operation: Operation,
        owner: Any,
        key: Any,
        new: object,
    ) -> None:
        held = old_value(variable, owner, key)
        stored = describe(new, follow=True) if operation.writes else UNSEEN
        given = describe(key) if operation.searches else stored
        access = self._check(task, site, variable, operation, describe(held), given)
        if stored.shadow is not None:
            if stored.shadow.creator is task and stored.shadow.publication is None:
                stored.shadow.publication = access
            _label(stored.shadow, variable, site)
        elif id(type(held)) not in SCALARS and held is not MISSING and held is not NOT_SEEN:
            info = info_of(held)
            if info.container is not None:
                _label(shadow_of(held), variable, site)
            elif info.synchronizes and not variable.is_item:
                name_lock(held, variable_name(variable, site))

    def _check(
        self, task: Task, site: Site, variable: Variable, operation: Operation, old: Value, new: Value
    ) -> Access:
        access = Access()
        access.task, access.site, access.variable, access.operation = task, site, variable, operation
        access.holds, access.lockset = task.holds, task.lockset()
        access.slot, access.epoch, access.sequence = task.slot, task.epoch, next(sequence)
        for hold in task.holds:
            hold.is_reusable = False
            if not hasattr(hold, "began"):
                hold.began = task.epoch
        access.old, access.new = old, new
        access.resizes = operation.writes and _resizes(operation, old)
        access.kept = access.saw_another = False
        total = self._records[site.key] = self._records.get(site.key, 0) + 1
        spent = task.budget[site.key] = total if total > HOT_IN_RUN else task.budget.get(site.key, 0) + 1
        access.skipped = spent >= FULLY_RECORDED
        self._find_stack(task, access)
        task.stamp, task.last_access_epoch = None, task.epoch
        self._log(task, access)

        summary = variable.summary
        history = history_of(variable)
        whole_history = history if summary is variable else history_of(summary)
        before = whole_history.candidate_lockset
        whole_history.candidate_lockset = access.lockset if before is None else before & access.lockset
        # An entry for any key rests on a lock that guards the container, or on its having no writer.
        is_first_write = operation.writes and summary is not variable and not summary.stamps
        if is_first_write or (before and not whole_history.candidate_lockset):
            variable.shadow.close_fast_entries()
        own = task_history(variable, task)
        if summary is variable:
            own_in_container = own
            access.earlier = tuple(own.accesses)
            scanned: tuple[Variable, ...] = (variable,)
        else:
            own_in_container = task_history(summary, task)
            access.earlier = (*own.accesses[-2:], *own_in_container.accesses)
            _extend(own_in_container, access)
            _file(whole_history, access)
            whole = variable.shadow.contents()
            scanned = (
                (summary,)
                if variable is whole
                else (whole,)
                if variable.key is Part.REST
                else (variable, whole)
            )
        if task.unsampled:
            access.earlier = tuple([as_of_now(task, earlier) for earlier in access.earlier])
        _file(history, access)
        for other in scanned:
            # Most variables are only ever used by one task.
            if other.history is not None and (other.history is not history or history.is_shared):
                self._scan(task, variable, access, other.history, own, own_in_container)
        if operation.writes:
            if own.accesses and history.last_write is not None and variable.key is not Part.REST:
                self._check_overwrite(access, as_of_now(task, own.accesses[-1]), history.last_write)
            history.last_write = access
            variable.shadow.changed = access.sequence
            if site.intends_write or operation.effect in (Effect.ADD, Effect.REMOVE):
                variable.shadow.accumulated = access.sequence
        elif history.last_write is None:
            history.unwritten_reads += 1
            if history.unwritten_reads > FULLY_RECORDED:
                history.read_sites |= {site}
        _extend(own, access)
        return access

    def _find_stack(self, task: Task, access: Access) -> None:
        uses, stack = self._stacks.get(access.site.key, (0, None))
        access.exact = uses < _EXACT_STACKS and not (access.skipped and uses > 2 * FULLY_RECORDED)
        if access.exact or stack is None:
            stack = task.standing_at or capture_stack()
            self._stacks[access.site.key] = uses + 1, stack
        access.stack = stack

    def _log(self, task: Task, access: Access) -> None:
        self.recorded += 1
        log = access.log = task.log
        access.log_index = -1
        if access.exact and len(log) < _LOG_PER_TASK and self.recorded < _LOG_PER_RUN:
            access.log_index = len(log)
            log.append(access)

    def _scan(
        self,
        task: Task,
        variable: Variable,
        access: Access,
        history: History,
        own: TaskHistory,
        own_in_container: TaskHistory,
    ) -> None:
        remotes = list(history.writes.values())
        if access.operation.writes:
            remotes += list(history.reads.values())
        clock, own_slot = task.clock, task.slot
        confined = variable.shadow.confined_to == task.ident
        for remote in remotes:
            slot = remote.slot
            if slot == own_slot:
                continue
            known = clock.get(slot, 0)
            # Emptying a container hands nothing over, whichever part of it was read afterwards.
            reads_from = (own_in_container if remote.operation.effect is Effect.CLEAR else own).reads_from
            if reads_from and slot in reads_from and reads_from[slot][1] == known:
                known = reads_from[slot][0]
            if known < remote.epoch and not (confined and remote.task.ident == task.ident):
                if not (remote.holds and _follows_section(task, remote, known)):
                    self._keep(access, remote, False)
            elif task.before_reads is not None and not confined and access.lockset.isdisjoint(remote.lockset):
                unread, sync_count, position = task.before_reads
                if sync_count == task.sync_count and unread.get(slot, 0) < remote.epoch:
                    if (
                        _may_end_region(access)
                        or _may_end_region(remote)
                        or (remote.operation.writes and remote.old.is_none)
                    ):
                        self._keep(access, remote, False, position)

    def _check_overwrite(self, access: Access, previous: Access, last_write: Access) -> None:
        between = last_write.task is not access.task and last_write.sequence > previous.sequence
        if between and not previous.operation.writes and not previous.skipped:
            self._keep(access, last_write, True)

    def _keep(self, access: Access, remote: Access, ordered: bool, by_reads: int | None = None) -> None:
        key = (
            access.stack,
            remote.stack,
            access.site,
            remote.site,
            ordered,
            by_reads is None,
            access.lockset.isdisjoint(remote.lockset),
        )
        examples = self.conflicts.get(key)
        if examples is None:
            if len(self.conflicts) >= _MOST_CONFLICTS:
                return
            examples = self.conflicts.setdefault(key, [])
        if len(examples) < _EXAMPLES:
            access.kept = remote.kept = True
            examples.append(Conflict(access, remote, ordered, by_reads))


def _may_end_region(access: Access) -> bool:
    return access.operation.effect is Effect.ITERATE or (access.operation.writes and bool(access.earlier))


def _follows_section(task: Task, remote: Access, known: int) -> bool:
    """Inside a lock, to happen after one part of another's critical section is to come after all of it."""
    holds: Any = remote.holds
    return any(
        hold.began <= min(known, task.clock_under.get(hold.lock, {}).get(remote.slot, 0))
        for hold in holds
        if hold.lock in remote.lockset
    )


def _resizes(operation: Operation, old: Value) -> bool:
    if operation.effect in (Effect.STORE, Effect.FILL):
        return old.is_missing
    if operation.effect is Effect.REMOVE and operation.keyed:
        return old.sort not in (Sort.MISSING, Sort.UNSEEN)
    return True


def _file(history: History, access: Access) -> None:
    table = history.writes if access.operation.writes else history.reads
    # The latest of equal accesses is the one that is ordered before the least.
    key = (access.site, access.stack, access.task, access.lockset, access.resizes, access.exact)
    table.pop(key, None)
    table[key] = access
    if len(table) > _MOST_FILED:
        for oldest in list(table)[: _MOST_FILED // 4]:
            table.pop(oldest, None)


def _extend(own: TaskHistory, access: Access) -> None:
    accesses = own.accesses
    accesses.append(access)
    if len(accesses) > _RECENT:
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


def _label(shadow: SharedObject, variable: Variable, site: Site) -> None:
    if not shadow.label:
        name = variable_name(variable, site)
        # Only once, or the names along a linked list would take quadratic space.
        shadow.label = f"{name}[...]" if variable.is_item and not name.endswith("[...]") else name
