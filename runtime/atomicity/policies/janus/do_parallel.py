"""DOPARALLEL: the engine behind `janus.run`, whose tasks were written to be transactions."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from atomicity.core import real, tasks
from atomicity.core.tasks import SyncClock, Wait
from atomicity.policies.janus.attempt import Transaction, local
from atomicity.policies.janus.commit_lock import UNORDERED, Abort
from atomicity.policies.janus.engine import Engine
from atomicity.sync import wait_for
from atomicity.sync.stalls import Steady, Watch

if TYPE_CHECKING:
    from atomicity.core.run import Run

# Seconds for which nothing at all may move before we believe that the tasks wait for each other.
_WHEN_STUCK = 0.25
_WHEN_STUCK_AGAIN = 0.02
_WHEN_TIMED = 1.0
# A thread outside may be what it waits for, or may just never rest.
_WHILE_OTHERS_MOVE = 60.0
_AT_A_BARRIER = 2.0


class Worker(threading.Thread):
    """Its body is no transaction itself."""


class DoParallel(Engine):
    def __init__(self, run: Run, tasks: Sequence[Callable[[], Any]], ordered: bool, detection: str | None):
        super().__init__(run, is_ordered=ordered, detection=detection)
        self.results: list[Any] = [None] * len(tasks)
        self._tasks = tasks
        self._numbers = itertools.count()
        self._error: BaseException | None = None
        # Commits order the tasks as the program's own synchronization would, so they do not race.
        self._commits = SyncClock()
        self._steady = Steady[object](None)

    def execute(self, threads: int, trains: bool) -> None:
        if trains:
            self.start_training()
        self.run.events.append(self.stats)
        count = min(threads, len(self._tasks))
        workers = [Worker(target=self._work, name=f"janus-{number}", daemon=True) for number in range(count)]
        try:
            for worker in workers:
                worker.start()
            for worker in workers:
                worker.join()
        finally:
            self.lock.cancel()
        error, self._error = self._error, None
        if error is not None:
            raise error
        self.finish_training()

    def _work(self) -> None:
        task = tasks.current()
        while not self.lock.is_cancelled:
            with self.lock.mutex:
                number = next(self._numbers)
            if number >= len(self._tasks):
                return
            transaction = local.transaction = Transaction(
                self, task, number if self.options.is_ordered else UNORDERED
            )
            try:
                self.results[number] = self.run_task(transaction, self._tasks[number])
            except Abort:
                return
            except BaseException as error:
                # As in a loop: what it did before raising stays, and no later task takes effect.
                self._error = self._error or error
                self.lock.cancel()
            finally:
                local.transaction = None
            self._commits.release(task)
            self.end(transaction)

    def acquire_lock(self, transaction: Transaction) -> None:
        self.lock.acquire(transaction, to_commit=transaction.attempt is not None, while_cancelled=False)
        self._commits.acquire(transaction.task)

    def run_directly(self, transaction: Transaction) -> None:
        self.acquire_lock(transaction)
        super().run_directly(transaction)

    def should_preempt(self, holder: Transaction, watch: Watch) -> bool:
        """Only to end a wait that none but a later task can end, which in sequence would last for ever."""
        wait = holder.task.waiting
        if wait is None or wait.kind in ("sleep", "policy"):
            return False
        patience = _AT_A_BARRIER if wait.kind == "barrier" else _WHILE_OTHERS_MOVE
        if real.monotonic() - wait.began < patience:
            others = wait_for.all_blocked(_never_times_out, but=holder.task)
            seconds = self._steady.seconds((wait, others))
            limit = _WHEN_STUCK_AGAIN if self.stats.counts["broken"] else _WHEN_STUCK
            if not others or seconds is None or seconds < (limit if wait.timeout is None else _WHEN_TIMED):
                return False
        self.stats.counts["broken"] += 1
        self.stats.notice("a task of janus.run() waited for another, so it was not atomic across that wait")
        return True

    def resumed(self, transaction: Transaction) -> None:
        if transaction.attempt is None and self.lock.holder is not transaction:
            self.lock.acquire(transaction)


def _never_times_out(wait: Wait) -> bool:
    return wait.timeout is None
