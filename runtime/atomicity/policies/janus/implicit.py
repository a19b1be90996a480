"""Implicit transactions: ordinary threads and jobs, which were not written to be transactions.

They wait for each other, poll, and sleep to let others go ahead, and the main thread is no transaction.
Wherever buffering a write or keeping the commit lock could change what a test sees, atomicity gives way.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from atomicity.core import real
from atomicity.core.tasks import Wait
from atomicity.policies.janus.attempt import Attempt, Transaction, local
from atomicity.policies.janus.commit_lock import TICK
from atomicity.policies.janus.engine import Engine
from atomicity.policies.janus.event_loops import is_on_event_loop
from atomicity.policies.janus.loops import is_between_iterations
from atomicity.policies.janus.warmup import warmup
from atomicity.sync.stalls import REPEATS, Limits, StallDetector, Watch

if TYPE_CHECKING:
    from atomicity.core.run import Run
    from atomicity.core.shadow_memory import Variable
    from atomicity.core.tasks import Task
    from atomicity_model.effects import Operation
    from atomicity_model.sites import Site

# How long an irrevocable transaction may keep others waiting: at work, in a `while` loop over shared state,
# once it has slept or polled, and when a test expects to see progress.
_WORKING = Limits(blocked=0.1, polling=0.25, sleeping=math.inf, looping=0.25, at_most=10.0)
_IN_A_LOOP = _WORKING._replace(at_most=2.0)
_PAUSING = _WORKING._replace(at_most=0.25)
_URGENT = _WORKING._replace(looping=0.0, at_most=0.0)
# After so many seconds without a shared access it counts as pausing: it may poll something outside Python.
_LONGEST_IDLE = 0.5
# By then the patterns are known, and comparing many logs would only keep others waiting.
_COMMITS_STUDIED = 64
_MOST_USED = 4096
# A sleep this long is taken for a way to let others run: after a signal, and in a task that uses locks.
_PAUSE_AFTER_SIGNAL = 0.005
_PAUSE_WITH_LOCKS = 0.02
# Writes are buffered for so long at most, and from so many operations.
_LONGEST_SPECULATION = 1.0
_LONGEST_JOURNAL = 5_000
# A time limit from here on is extended by the time that we cost; see `waiting`.
_EXTENDED = 0.5


class ImplicitTransaction(Transaction):
    """With what it has been seen to do while irrevocable, from which its waits are told from its work."""

    def __init__(self, engine: ImplicitEngine, task: Task) -> None:
        super().__init__(engine, task)
        self.outer = local.transaction  # of the worker whose thread a job runs on
        self.is_preempted = False  # it lost the commit lock for good, and runs unprotected
        self.failed_polls = 0
        self.signals = self.uses_locks = False
        # By variable: how many commits it had made at its last use, and whether it has written it.
        self.used: dict[Variable, tuple[int, bool]] = {}

    @property
    def polls(self) -> bool:
        return self.failed_polls >= REPEATS


class ImplicitEngine(Engine):
    feeds_detector = True
    most_aborts = 3

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.transactions: dict[Transaction, None] = {}
        self.unprotected: set[Variable] = set()
        self.is_finished = False
        # For each task outside that is letting time pass: from when on it expects to see progress.
        self._expecting: dict[Task, float] = {}
        self._stalls = StallDetector()

    def run_body(self, task: Task, function: Callable[..., Any], /, *given: Any, **named: Any) -> Any:
        transaction = self._open(task)
        try:
            if is_on_event_loop(task.started_at):
                # It then needs no clones, and the loop's timers would run out while those are compiled.
                self.run_directly(transaction)
                return function(*given, **named)
            return self.run_task(transaction, function, *given, **named)
        finally:
            self.close(transaction)

    def adopt(self, task: Task) -> ImplicitTransaction:
        """For a job that is under way, and so cannot be restarted. The caller ends it, with `close`."""
        transaction = self._open(task)
        if transaction.outer is not None:
            self.lock.release(transaction.outer, True)
        self.run_directly(transaction)
        return transaction

    def _open(self, task: Task) -> ImplicitTransaction:
        transaction = local.transaction = ImplicitTransaction(self, task)
        self.transactions[transaction] = None
        return transaction

    def close(self, transaction: ImplicitTransaction) -> None:
        local.transaction = transaction.outer
        del self.transactions[transaction]
        self.end(transaction)
        if self.stats.counts["commits"] > _COMMITS_STUDIED:
            self.detector.most_compared = 1

    def disengage(self) -> None:
        """As at the end of the run: attempts commit, and nobody keeps the commit lock."""
        self.is_finished = True

    def finish(self) -> None:
        self.is_finished = True
        if self.transactions and self.run.scheduler is None:
            self.quiesce()
        try:
            self.finish_training()
        except OSError as error:
            self.run.complain(f"cannot write the JANUS cache {self.cache.path}: {error.strerror}")
        if self.stats.counts["broken"]:
            self.stats.notice("a task kept others waiting, so JANUS let them go on; atomicity was broken")
        self.run.events.append(self.stats)

    @property
    def _is_urgent(self) -> bool:
        return self.is_finished or any(since <= real.monotonic() for since in self._expecting.copy().values())

    # Speculative tasks

    def needs_lock(self, attempt: Attempt) -> bool:
        return bool(attempt.journal)

    def is_overdue(self, attempt: Attempt) -> bool:
        if len(attempt.journal) > _LONGEST_JOURNAL or self._is_urgent:
            return True
        return self.run.scheduler is None and real.monotonic() - attempt.started > _LONGEST_SPECULATION

    def allows_removal(self) -> bool:
        # The main thread takes no commit lock, and could take the same item between validation and replay.
        return False

    def polled(self, attempt: Attempt) -> None:
        attempt.wants_irrevocability = True

    def sleep(self, attempt: Attempt, seconds: float, real_sleep: Callable[[float], object]) -> None:
        """Sleep in slices, so that writes can be published halfway."""
        if is_between_iterations():
            attempt.become_irrevocable("")
        elif self.run.scheduler is None and attempt.has_writes:
            end = real.monotonic() + seconds
            while (seconds := end - real.monotonic()) > TICK and not self.is_overdue(attempt):
                real.sleep(TICK)
            if self.is_overdue(attempt):
                attempt.become_irrevocable("")
                seconds = end - real.monotonic()
        attempt.is_asleep = not attempt.has_writes
        try:
            real_sleep(max(seconds, 0))
        finally:
            attempt.is_asleep = False

    # Irrevocable tasks. One takes the commit lock at its first access, and again after each wait.

    def access(
        self, transaction: ImplicitTransaction, site: Site, variable: Variable, operation: Operation
    ) -> bool:
        if self.lock.holder is not transaction and not transaction.is_preempted:
            self.lock.acquire(transaction)
        commits, was_written = transaction.used.get(variable, (transaction.commits, False))
        if transaction.is_preempted or commits != transaction.commits:
            self.unprotected.add(variable.summary)
        if len(transaction.used) > _MOST_USED:
            transaction.used.clear()
        transaction.used[variable] = transaction.commits, was_written or operation.writes
        transaction.task.steps += 1
        transaction.uses_locks |= bool(transaction.task.holds)
        if not site.tests_loop or was_written or operation.writes:
            return True
        self.poll_failed(transaction)
        return transaction.polls

    def poll_failed(self, transaction: ImplicitTransaction) -> None:
        """It found a flag unchanged, an event unset, a queue empty or a lock taken."""
        transaction.failed_polls += 1
        transaction.task.loop_tests += 1

    def waits(self, transaction: Transaction, wait: Wait) -> None:
        assert isinstance(transaction, ImplicitTransaction)
        if (
            self.lock.holder is transaction
            and not transaction.is_committing
            and self._commits_at(transaction, wait)
        ):
            self.lock.release(transaction, True)
            transaction.task.refresh()

    def _commits_at(self, transaction: ImplicitTransaction, wait: Wait) -> bool:
        if wait.kind == "lock":
            hold = wait.subject.hold
            return hold is not None and hold.task.kind != "main"
        if (
            wait.kind != "sleep"
            or transaction.polls
            or (not transaction.task.holds and is_between_iterations())
        ):
            return True
        if transaction.signals:
            return (wait.timeout or 0) >= _PAUSE_AFTER_SIGNAL
        uses_locks = transaction.uses_locks or transaction.task.holds
        return (wait.timeout or 0) >= (_PAUSE_WITH_LOCKS if uses_locks else _PAUSING.at_most)

    def _limits(self, holder: ImplicitTransaction, watch: Watch) -> Limits:
        if holder.task.waiting is not None or watch.sleeps or holder.polls:
            return _URGENT if self._is_urgent else _PAUSING
        if watch.idle_for >= _LONGEST_IDLE and self.run.scheduler is None:
            return _PAUSING
        return _IN_A_LOOP if holder.failed_polls else _WORKING

    def should_preempt(self, holder: Transaction, watch: Watch) -> bool:
        assert isinstance(holder, ImplicitTransaction)
        if warmup.depth:
            watch.restart()
        watch.reveal_steps(0)
        watch.sample()
        if not self.is_finished and self._stalls.check(watch, self._limits(holder, watch)) is None:
            return False
        holder.is_preempted = True
        self.unprotected.update(variable.summary for variable in holder.used.copy())
        self.stats.counts["broken"] += not self.is_finished
        return True

    # Non-transactional tasks

    def nontransactional_waits(self, task: Task, wait: Wait) -> None:
        if self._expects_progress(wait):
            self._expecting[task] = real.monotonic() + (wait.timeout or 0) / 2

    def nontransactional_resumed(self, task: Task, wait: Wait) -> None:
        try:
            if task in self._expecting and wait.kind == "sleep" and self._has_pending_writes():
                self.quiesce()
                real.sleep(min((wait.timeout or 0) / 2, 5 * TICK))  # the time that they were meant to have
        finally:
            self._expecting.pop(task, None)

    def _expects_progress(self, wait: Wait) -> bool:
        if not self.transactions or wait.timeout is None or self.run.scheduler is not None:
            return False
        return wait.timeout >= _PAUSE_AFTER_SIGNAL and (wait.kind == "sleep" or wait.timeout < _EXTENDED)

    def _has_pending_writes(self) -> bool:
        attempts = self.attempts.copy()
        return any(not attempt.is_asleep for attempt in attempts) or any(
            transaction.is_waiting or transaction.is_committing for transaction in self.transactions.copy()
        )

    def quiesce(self) -> None:
        """Give the transactions a moment to publish what they have done."""
        warmup.wait_until_idle()
        end = real.monotonic() + _PAUSING.at_most
        while self._has_pending_writes() and real.monotonic() < end:
            real.sleep(TICK / 5)
