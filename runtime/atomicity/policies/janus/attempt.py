"""A transaction, and one attempt at it: its views, its journal, validation and commit (Figure 7)."""

from __future__ import annotations

import _thread
import contextlib
import functools
import os
import sys
import types
import weakref
from collections.abc import Callable, Mapping
from typing import Any, NoReturn, Protocol

from atomicity.core import real
from atomicity.core.run import Run
from atomicity.core.stacks import capture_stack, site_of, user_frame
from atomicity.core.tasks import Task, Wait
from atomicity.core.type_info import SCALARS, info_of
from atomicity.policies.janus import detection
from atomicity.policies.janus.commit_lock import UNORDERED, Abort, CommitLock, Contender
from atomicity.policies.janus.detection import Address, Commit, Detector
from atomicity.policies.janus.operations import WHOLE, Op
from atomicity.policies.janus.ownership import Ownership, mark_exclusive
from atomicity.policies.janus.projection import Projection
from atomicity.policies.janus.relaxing import Relaxations
from atomicity.policies.janus.views import NotLoaded, View
from atomicity_model.janus import Overlap
from atomicity_model.sites import Frame, Stack

PACKAGE = os.path.dirname(__file__) + os.sep
# For the race detector: how often one read is journaled, and how many of a site's stacks are real.
_RECORDED_REPEATS = 3
_EXACT_STACKS = 32
_TICKS_PER_CHECKPOINT = 64
_INSPECTED_FREELY, _INSPECTED_PER_TICK = 1_000_000, 50
_LOOK_BACK = 256
# Each call between clones takes a little of the C stack.
_DEEPEST = 400
_SECONDS_PER_CHECK = 0.02


class CannotSpeculate(Exception):
    """The operation cannot be done speculatively, and no part of it that the program can see has been."""


class ViewIterator(Protocol):
    """An iterator over a view, which must go on over the real container once the attempt has committed."""

    stack: Stack | None

    def can_resume(self) -> bool: ...

    def resume(self) -> None: ...


class TransactionManager(Protocol):
    """What an attempt, and the code that speculates for it, needs of its engine. `Engine` explains each."""

    run: Run
    lock: CommitLock[Transaction]
    detector: Detector
    feeds_detector: bool

    def call(self, function: Any, /, *arguments: Any, **keywords: Any) -> Any: ...
    def name_of(self, function: Any) -> str: ...
    def before_call(self, attempt: Attempt, function: types.FunctionType) -> None: ...
    def before_access(self, attempt: Attempt, owner: object, key: Any) -> None: ...
    def allows_removal(self) -> bool: ...
    def is_overdue(self, attempt: Attempt) -> bool: ...
    def polled(self, attempt: Attempt) -> None: ...
    def sleep(self, attempt: Attempt, seconds: float, real_sleep: Callable[[float], object]) -> None: ...
    def waits(self, transaction: Transaction, wait: Wait) -> None: ...
    def resumed(self, transaction: Transaction) -> None: ...
    def needs_lock(self, attempt: Attempt) -> bool: ...
    def acquire_lock(self, transaction: Transaction) -> None: ...
    def committed_since(self, clock: int) -> list[Commit]: ...
    def committed(self, logs: Mapping[Address, Projection], overlaps: list[Overlap]) -> None: ...
    def count(self, overlap: Overlap) -> None: ...
    def went_irrevocable(self, frame: Frame, what: str) -> None: ...
    def attempt_ended(self, attempt: Attempt) -> None: ...


class Transaction(Contender):
    """One task of an engine, through all its attempts. It is irrevocable while it has none."""

    def __init__(self, engine: TransactionManager, task: Task, ticket: int = UNORDERED) -> None:
        super().__init__(task, ticket)
        self.engine = engine
        self.attempt: Attempt | None = None


class _Local(_thread._local):
    transaction: Transaction | None = None
    # Set only while the thread speculates. Without it every probe does what the program says.
    attempt: Attempt | None = None


local = _Local()


class Attempt:
    """Invariant: all views rest on the shared state as it was at `clock`, so no task sees a torn one."""

    def __init__(self, transaction: Transaction) -> None:
        self.transaction = transaction
        self.engine = transaction.engine
        self.begin = self.clock = self.engine.lock.clock
        self.started = self._checked = real.monotonic()
        self.views: dict[Address, View] = {}
        # What the program did, in order, as calls that do it again to the real objects.
        self.journal: list[tuple[Callable[..., Any], tuple[Any, ...], Stack | None]] = []
        self.owned = Ownership()
        self.iterators: weakref.WeakSet[Any] = weakref.WeakSet()
        self.labels: dict[int, str] = {}  # by address, the variable through which a container was reached
        self.site = ""  # of the latest probe
        self.intended: Exception | None = None  # the latest error that was raised in the interpreter's stead
        self.doing: object = None  # the harmless function whose arguments are being looked at
        self.found: dict[tuple[int, str], Any] = {}  # by class and name, what the MRO gave
        self.last_read: Op | None = None  # set if it was logged for the latest probe alone
        self.is_doomed = self.is_over = self.is_asleep = False
        self.wants_irrevocability = (
            False  # it should become irrevocable at the next chance, or run so if it aborts
        )
        self._recorded_reads: dict[object, int] = {}
        self._stacks: dict[tuple[str, bool], tuple[int, Stack]] = {}
        self._suspended: list[Any] = []
        self.ticks = self._inspected = 0

    @functools.cached_property
    def _relaxations(self) -> Relaxations:
        return Relaxations()

    @property
    def has_writes(self) -> bool:
        return any(view.writes for view in tuple(self.views.values()))

    def owns(self, value: object) -> bool:
        if type(value) is types.GeneratorType:
            return value in self.owned.generators
        return id(value) in self.owned.objects

    def has_written(self, value: object) -> bool:
        info = info_of(value)
        stores = {id(value), id(info.dictionary(value) if info.dictionary else value)}
        return any(view.writes for (address, _), view in self.views.items() if address in stores)

    def may_remove(self, view: View, key: Any) -> bool:
        return self.engine.allows_removal() or any(
            op.name == "put" and op.key == key for op in view.ops[-_LOOK_BACK:]
        )

    # Speculation

    def view(self, kind: type[View], target: Any, *more: Any) -> View:
        address = id(target), kind
        if address not in self.views:

            def create() -> None:
                label = self.labels.get(id(target)) or f"{type(target).__name__} object"
                self.views[address] = kind(target, label, self.clock, *more)

            self._consistently(create)
        return self.views[address]

    def perform(self, view: View, name: str, key: Any = WHOLE, argument: Any = None) -> Op:
        self.check()
        last = view.last.get(key)
        if last is not None and last.name == name and last.argument is argument is None:
            if name == "scan" or (name == "get" and view.model == "mapping"):
                self.last_read = None
                return last
        op = Op(name, key, argument, self.site)
        try:
            view.perform(op, False)
        except NotLoaded:
            self._consistently(functools.partial(self._load, view, op))
        self.last_read = op
        return op

    def _load(self, view: View, op: Op) -> None:
        # Code outside any transaction does not move the clock.
        if view.measure() != view.entry_size:
            self._rebase(view)
        view.perform(op, True)
        view.since.setdefault(op.key, self.clock)
        if op.name == "scan":
            self._rebase(view)

    def _consistently(self, action: Callable[[], None]) -> None:
        def act() -> bool:
            if self.clock != self.engine.lock.clock:
                self._validate()
            action()
            return True

        self.check()
        self.transaction.task.ignoring += 1
        try:
            self.engine.lock.when_free(self.transaction, act)
        except Abort:
            self.abort()
        finally:
            self.transaction.task.ignoring -= 1

    def _validate(self) -> None:
        """Move every view to the present, or abort if the task has seen something that no longer holds."""
        for view in self.views.values():
            if not view.is_current():
                self._rebase(view)
        self.clock = self.engine.lock.clock

    def _rebase(self, view: View) -> None:
        for op in view.rebase():
            if not self._relaxations.of(view, op.key).raw:
                self.abort(detection.cause_of(view, op, self.engine.committed_since(self.begin)))

    def record(self, replay: Callable[..., Any], *arguments: Any, stores: object = None) -> None:
        """Journal a change. `stores` is what it puts into shared state."""
        if not self.engine.feeds_detector:
            self.journal.append((replay, arguments, None))
            return
        if id(type(stores)) not in SCALARS and (published := self.owned.publish(stores)):
            self.journal.append((mark_exclusive, (self.transaction.task, published), None))
        self.journal.append((replay, arguments, self.stack()))

    def rewrite(self, index: int, replay: Callable[..., Any], *arguments: Any) -> None:
        self.journal[index] = replay, arguments, self.journal[index][2]

    def record_read(
        self, subject: object, key: object, replay: Callable[..., Any], *arguments: Any, always: bool = False
    ) -> None:
        """Journal a read, which only the race detector needs."""
        if not self.engine.feeds_detector or not self.site or id(subject) in self.owned.objects:
            return
        ticket = self.site, id(subject), key
        repeats = self._recorded_reads[ticket] = self._recorded_reads.get(ticket, 0) + 1
        if always or repeats <= _RECORDED_REPEATS:
            self.journal.append((replay, arguments, self.stack(writes=False)))
        if repeats == _RECORDED_REPEATS and site_of(self.site).tests_loop:
            self.engine.polled(self)

    def stack(self, writes: bool = True) -> Stack:
        uses, stack = self._stacks.get((self.site, writes), (0, None))
        if stack is None or uses < _EXACT_STACKS:
            stack = capture_stack()
            self._stacks[self.site, writes] = uses + 1, stack
        return stack

    def check(self) -> None:
        if self.is_doomed:
            raise Abort
        if self.is_over:
            raise CannotSpeculate

    def tick(self) -> None:
        """At each call and each iteration of a loop, so that no attempt runs on for ever on a stale state."""
        self.ticks += 1
        if self.is_doomed or self.wants_irrevocability or not self.ticks % _TICKS_PER_CHECKPOINT:
            self.checkpoint()

    def inspect(self, items: int) -> None:
        """Checking a large argument at every call, as of `heappush`, must not make a task quadratic."""
        self._inspected += items
        self.wants_irrevocability |= self._inspected > _INSPECTED_FREELY + _INSPECTED_PER_TICK * self.ticks

    def checkpoint(self) -> None:
        """Incremental validation, which ends a zombie: an attempt that runs on what no longer holds."""
        lock = self.engine.lock
        if self.is_doomed or lock.is_cancelled:
            self.abort()
        now = real.monotonic()
        if self.wants_irrevocability or self.engine.is_overdue(self) or _is_deep():
            self.become_irrevocable("")
        elif now - self._checked > _SECONDS_PER_CHECK and lock.holder is None:
            self._consistently(self._validate)
            # Checking a long log must stay a small share of the work.
            self._checked = now + 10 * (real.monotonic() - now)

    # The end

    def abort(self, cause: Overlap | None = None) -> NoReturn:
        if not self.is_doomed:
            self.is_doomed = True
            # Or the unwinding would finalize them, and an Abort from a finalizer is printed.
            self._suspended = list(self.owned.generators)
            if cause is not None:
                self.engine.count(cause)
        raise Abort from None

    def restart_irrevocably(self) -> NoReturn:
        """Give up speculating: the task runs again from its start, irrevocably."""
        self.wants_irrevocability = True
        self.abort()

    def become_irrevocable(self, what: str) -> None:
        """Commit what has been done, keep the commit lock, and let the task go on directly. May abort."""
        if self.is_over:
            return
        frame = user_frame()
        if self.doing is not None:
            what = f"{self.engine.name_of(self.doing)}, with {what.rpartition('given ')[2]}"
        self.commit()
        self.engine.went_irrevocable(Frame(frame.f_code, frame.f_lasti), what)

    def commit(self) -> None:
        """Returns with the commit lock held, unless the attempt touched nothing and needs none."""
        self.check()
        if self.iterators:
            self.owned.sweep()
            if not all(iterator.can_resume() for iterator in self.iterators):
                self.restart_irrevocably()
        engine, transaction = self.engine, self.transaction
        if engine.needs_lock(self):
            self._publish()
        self.is_over = True
        local.attempt = transaction.attempt = None
        try:
            self._replay()
        finally:
            transaction.is_committing = False
        engine.attempt_ended(self)

    def _publish(self) -> None:
        engine, transaction = self.engine, self.transaction
        transaction.task.ignoring += 1
        try:
            engine.acquire_lock(transaction)
            history = engine.committed_since(self.begin)
            logs = {address: Projection(view) for address, view in self.views.items() if view.ops}
            is_conflict, overlaps = engine.detector.overlaps(logs, history, self._relaxations.of)
            if is_conflict:
                self.abort(overlaps[0])
            # Irrevocable tasks, and code outside any transaction, leave no log to compare with.
            self._validate()
            engine.committed(logs, overlaps)
        except Abort:
            engine.lock.release(transaction, False)
            self.abort()
        except Exception as error:
            engine.lock.release(transaction, False)
            engine.run.fail(error)
            self.restart_irrevocably()
        finally:
            transaction.task.ignoring -= 1

    def _replay(self) -> None:
        task, is_silent = self.transaction.task, not self.engine.feeds_detector
        task.ignoring += is_silent
        try:
            for replay, arguments, task.standing_at in self.journal:
                # What failed for the program fails again, and so may a read that was relaxed.
                with contextlib.suppress(Exception):
                    replay(*arguments)
            for iterator in list(self.iterators):
                task.standing_at = iterator.stack
                iterator.resume()
        finally:
            task.standing_at = None
            task.ignoring -= is_silent
        mark_exclusive(task, self.owned.objects.values())
        self._forget()

    def discard(self) -> None:
        """After an abort. Its generators are closed while nothing that they do can take effect."""
        self.is_doomed = True
        for generator in (*self._suspended, *self.owned.generators):
            with contextlib.suppress(Abort, Exception):
                generator.close()
        local.attempt = self.transaction.attempt = None
        self._forget()
        self.engine.attempt_ended(self)

    def _forget(self) -> None:
        self.views, self.journal, self.owned, self._suspended = {}, [], Ownership(), []
        self.last_read, self.doing, self._recorded_reads, self.found = None, None, {}, {}
        self.intended = None


def _is_deep() -> bool:
    try:
        sys._getframe(_DEEPEST)
    except ValueError:
        return False
    return True
