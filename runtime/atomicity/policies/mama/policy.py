"""Maps accesses and annotations to locks, and makes tasks wait for them."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Container, Hashable, Iterator
from typing import TYPE_CHECKING, Any

from atomicity.core import real
from atomicity.core.errors import DeadlockError
from atomicity.core.shadow_memory import Variable
from atomicity.core.stacks import capture_stack, is_outermost, user_frame
from atomicity.core.tasks import Task, Wait
from atomicity.instrument.loader import finder
from atomicity.policies.base import ModePolicy
from atomicity.policies.mama.arbiter import Arbiter
from atomicity.policies.mama.locks import READ, READS_ITEMS, WRITE, WRITES_ITEMS, Holder, Lock, Request
from atomicity.policies.mama.patience import Patience
from atomicity.policies.mama.table import Table
from atomicity.policies.managed import Managed
from atomicity.sync import waiting
from atomicity.sync.stalls import is_on_event_loop
from atomicity.sync.wait_for import is_real_wait
from atomicity_model.effects import Effect, Operation
from atomicity_model.hints import CONTENTS
from atomicity_model.mama import MamaRecord
from atomicity_model.sites import Site
from atomicity_model.variables import Part

if TYPE_CHECKING:
    from atomicity.core.run import Run

_TICK = 0.01
# The mutex is held for microseconds, unless a finalizer runs inside and blocks.
_MUTEX_LIMIT = 5.0


class _Section:
    """The arbiter's mutex. Leaving it wakes the waiters if anything changed."""

    def __init__(self, arbiter: Arbiter) -> None:
        self._arbiter = arbiter
        self._mutex = real.allocate_rlock()
        self.sleepers: list[Any] = []

    def __enter__(self) -> None:
        if not self._mutex.acquire(True, _MUTEX_LIMIT):
            raise TimeoutError("a finalizer blocked while MAMA's state was locked")

    def __exit__(self, *exception: object) -> None:
        if self._arbiter.changed:
            self._arbiter.changed = False
            while self.sleepers:
                self.sleepers.pop().release()
        self._mutex.release()


class Mama(ModePolicy):
    guards_accesses = True
    sees_constants = False
    lock_tenure = 0.2  # each change of hands moves every lock that the section uses
    defaults = {
        "mama.write-intent": True,
        "mama.on-deadlock": ("break", "raise"),
        "mama.chunks": 0,
        "mama.auto-downgrade": True,
        "mama.patience": 0.25,
        "managed-timeout": 30.0,
    }

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        settings = run.settings
        self._write_intent: bool = settings["mama.write-intent"]
        self._table = Table(settings["mama.chunks"])
        self._breaks: bool = settings["mama.on-deadlock"] == "break"
        self._managed = Managed(run)
        self._patience = Patience(
            settings["mama.patience"], self._managed, not self._breaks, run.scheduler is not None
        )
        self._arbiter = Arbiter(self._patience, not self._breaks, settings["mama.auto-downgrade"])
        self._intents: dict[str, Container[tuple[int, int, str]]] = {}
        self._section = _Section(self._arbiter)
        self._finished = False

    def share_stalls(self, memory: dict[object, Any]) -> None:
        self._patience.known = memory.setdefault(("mama", self._patience.seconds), {})

    def start(self) -> None:
        # Now, since managed code needs its hints even where it first runs on an event loop's thread.
        for path in list(finder.loaded) if self.run.is_relied_on and self._write_intent else ():
            if self._managed.covers(path):
                self._intents[path] = self.run.hints(path).write_intent

    def finish(self) -> None:
        arbiter, run = self._arbiter, self.run
        with self._section:
            self._finished = arbiter.changed = True
            run.events += [*arbiter.breaks.values(), *arbiter.serializations.values()]
            run.counts.update(arbiter.counts)
            for kind, sites in arbiter.places.items():
                run.places[kind] = {(site.path, site.line) for site in sites}

    def disengage(self) -> bool:
        with self._section:
            self._finished = self._arbiter.changed = True
        return True

    def warnings(self) -> list[str]:
        return [
            f"{broken}; atomicity was broken" for broken in self._arbiter.breaks.values() if not broken.raised
        ]

    def record(self) -> MamaRecord:
        return MamaRecord(frozenset(self._arbiter.lost), self.run.disengaged)

    def access(self, task: Task, site: Site, variable: Variable, operation: Operation, key: Hashable) -> bool:
        writes = operation.writes
        exclusive = writes or (self._write_intent and self._intends_write(site, variable))
        if not variable.is_item:
            return self._take(task, self._table.lock(variable), WRITE if exclusive else READ, site, writes)
        shadow = variable.shadow
        whole = self._table.lock(shadow.contents())
        if not operation.keyed or key is Part.REST:
            # Writing an element leaves a list's length alone.
            length_only = (
                operation.effect is Effect.SIZE and shadow.kind is not None and shadow.kind.is_sequence
            )
            mode = WRITE if exclusive else READS_ITEMS if length_only else READ
            return self._take(task, whole, mode, site, writes)
        settled = self._take(task, whole, WRITES_ITEMS if exclusive else READS_ITEMS, site, writes)
        settled &= self._take(
            task, self._table.item_lock(variable, key), WRITE if exclusive else READ, site, writes
        )
        return settled and variable.key is not Part.REST

    def covers_every_item(self, task: Task, variable: Variable) -> bool:
        grant = self._table.lock(variable.shadow.contents()).grants.get(task.policy_state)
        return grant is not None and bool(grant.modes & WRITE)

    def _intends_write(self, site: Site, variable: Variable) -> bool:
        if site.intends_write or site in self._arbiter.upgrading:
            return True
        intents = self._intents.get(site.path)
        if intents is None:
            if is_on_event_loop():  # where we read no file
                return False
            intents = self._intents[site.path] = self.run.hints(site.path).write_intent
        if variable.is_item:
            return (site.line, site.column, CONTENTS) in intents
        unmangled = site.name[site.name.find("__") :] if site.owner else site.name
        return (site.line, site.column, site.name) in intents or (
            site.line,
            site.column,
            unmangled,
        ) in intents

    def _take(self, task: Task, lock: Lock, mode: int, site: Site, writes: bool) -> bool:
        """Return once the task has the lock. False keeps repeats of the access off the fast path."""
        arbiter, patience, holder = self._arbiter, self._patience, _holder(task)
        with self._section:
            task.steps += 1
            task.loop_tests += site.tests_loop
            if self._finished:
                return True
            if arbiter.renew(holder, lock, mode, site, writes):
                return not (lock.queue or patience.known) or patience.may_skip(lock, lock.grants[holder])
            request = Request(holder, lock, mode, site, writes)
            if not arbiter.try_grant(request):
                request.is_on_event_loop = is_on_event_loop()
                arbiter.preempt(request)
            if request.granted:
                return not patience.known or patience.may_skip(lock, lock.grants[holder])
            request.stack = capture_stack()
            arbiter.enqueue(request)
        try:
            attempt = functools.partial(self._attempt, request)
            waiting.block(task, Wait("policy", lock, attempt, blockers=request.current_blockers))
        finally:
            with self._section:
                arbiter.dequeue(request)
                self._catch_up(holder)
        if request.refusal:
            raise DeadlockError(request.refusal)
        return False

    def _attempt(self, request: Request, seconds: float | None) -> bool:
        with self._section:
            self._arbiter.review(request)
            if request.granted or request.refusal or self._finished:
                return True
        if seconds != 0 and request.is_on_event_loop:
            real.sleep(_TICK / 10)  # tools that watch a loop for blocking calls raise in `Lock.acquire`
        elif seconds != 0:
            sleeper = real.allocate_lock()
            sleeper.acquire()
            with self._section:
                if request.granted or self._arbiter.try_grant(request):
                    return True
                self._section.sleepers.append(sleeper)
                # Changes wake a waiter anyway. Looking for a stall is left to the first of a crowd.
                crowd = len(self._arbiter.requests)
                ticks = 1 + crowd // 16 if request.lock.queue[0] is request else crowd
            # Where a lock has stalled, the holder is waited for only to finish an access.
            if not sleeper.acquire(True, _TICK * ticks / (10 if request.lock.has_stalled else 1)):
                with self._section, contextlib.suppress(ValueError):
                    self._section.sleepers.remove(sleeper)
        return False

    def _catch_up(self, holder: Holder) -> None:
        if holder.lost_lock:
            holder.lost_lock = False
            holder.task.refresh()

    @contextlib.contextmanager
    def _acting(self, task: Task) -> Iterator[Holder]:
        """Change a task's state from outside a probe, then let the waiters look again."""
        task.ignoring += 1
        try:
            with self._section:
                holder = _holder(task)
                yield holder
                self._arbiter.changed = bool(self._arbiter.requests)
                self._catch_up(holder)
        finally:
            task.ignoring -= 1

    def task_ended(self, task: Task) -> None:
        if task.policy_state is not None:
            with self._acting(task):
                pass

    def waits(self, task: Task, wait: Wait) -> None:
        if wait.kind == "sleep" and task is self.run.main and self._breaks and is_outermost(user_frame()):
            self._patience.nap = wait
        if task.policy_state is not None:
            with self._acting(task) as holder:
                holder.parked = wait
                if is_real_wait(wait):
                    holder.advance(waits=1)

    def resumed(self, task: Task, wait: Wait) -> None:
        if wait is self._patience.nap:
            self._patience.nap = None
        if task.policy_state is not None:
            with self._acting(task) as holder:
                holder.parked = None

    def ordered(self, task: Task, kind: str, blocking: bool) -> None:
        if task.policy_state is not None:
            with self._acting(task) as holder:
                is_barrier = kind == "barrier"
                holder.advance(barriers=is_barrier, waits=is_barrier, orderings=1)
                if blocking and not is_barrier and self.run.scheduler is None:
                    self._arbiter.let_waiters_go_first(holder)

    def polled(self, task: Task) -> None:
        holder = task.policy_state
        # Asking once means nothing. Asking while another task has long been kept waiting is polling.
        if holder is not None and any(
            grant.holder is holder and request.waited >= self._patience.seconds
            for request in list(self._arbiter.requests)
            for grant in request.blockers
        ):
            self.ordered(task, "poll", False)

    def annotation(
        self, task: Task, site: Site, verb: str, owner: object, key: object, is_item: bool
    ) -> None:
        if verb == "acquire":
            task.ignoring += 1
            try:
                for lock, mode in self._table.to_acquire(owner, key, is_item):
                    self._take(task, lock, mode, site, False)
            finally:
                task.ignoring -= 1
        elif verb in ("release", "downgrade"):
            locks = list(self._table.to_release(owner, key, is_item))
            with self._acting(task) as holder:
                if sum(self._arbiter.release(holder, lock, verb == "downgrade") for lock in locks):
                    self._arbiter.counts["performance"] += 1
                    self._arbiter.places["performance"].add(site)
                    task.refresh()


def _holder(task: Task) -> Holder:
    holder: Holder | None = task.policy_state
    if holder is None:
        holder = task.policy_state = Holder(task)
    return holder


POLICY = Mama
