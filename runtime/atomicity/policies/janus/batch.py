"""DOPARALLEL: the engine behind `janus.run`, whose tasks were written to be transactions."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from atomicity.core import real, tasks
from atomicity.core.tasks import SyncClock, Wait
from atomicity.policies.janus.attempt import local
from atomicity.policies.janus.engine import Engine
from atomicity.policies.janus.turn import Abort, Member, Watch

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


class Batch(Engine):
    def __init__(self, run: Run, tasks: Sequence[Callable[[], Any]], ordered: bool, detection: str | None):
        super().__init__(run, is_ordered=ordered, detection=detection)
        self.results: list[Any] = [None] * len(tasks)
        self._tasks = tasks
        self._numbers = itertools.count()
        self._error: BaseException | None = None
        # Commits order the tasks as the program's own synchronization would, so they do not race.
        self._commits = SyncClock()

    def execute(self, threads: int, trains: bool) -> None:
        if trains:
            self.start_training()
        self.run.events.append(self.tally)
        count = min(threads, len(self._tasks))
        workers = [Worker(target=self._work, name=f"janus-{number}", daemon=True) for number in range(count)]
        try:
            for worker in workers:
                worker.start()
            for worker in workers:
                worker.join()
        finally:
            self.turn.cancel()
        error, self._error = self._error, None
        if error is not None:
            raise error
        self.finish_training()

    def _work(self) -> None:
        task = tasks.current()
        while not self.turn.is_cancelled:
            with self.turn.mutex:
                number = next(self._numbers)
            if number >= len(self._tasks):
                return
            member = local.member = Member(self, task, number if self.rules.is_ordered else -1)
            try:
                self.results[number] = self.transact(member, self._tasks[number])
            except Abort:
                return
            except BaseException as error:
                # As in a loop: what it did before raising stays, and no later task takes effect.
                self._error = self._error or error
                self.turn.cancel()
            finally:
                local.member = None
            self._commits.release(task)
            self.conclude(member)

    def take_turn(self, member: Member) -> None:
        self.turn.take(member, while_cancelled=False)
        self._commits.acquire(member.task)

    def run_directly(self, member: Member) -> None:
        self.take_turn(member)
        super().run_directly(member)

    def should_yield(self, watch: Watch) -> bool:
        """Only to end a wait that none but a later task can end, which in sequence would last for ever."""
        wait, now = watch.holder.parked, real.monotonic()
        if wait is None or wait.kind == "sleep":
            return False
        patience = _AT_A_BARRIER if wait.kind == "barrier" else _WHILE_OTHERS_MOVE
        if now - max(watch.began, wait.began) < patience and _can_others_move(watch.holder.task):
            watch.active = now
            return False
        limit = _WHEN_STUCK_AGAIN if self.tally.counts["broken"] else _WHEN_STUCK
        if now - max(watch.active, wait.began) < (limit if wait.timeout is None else _WHEN_TIMED):
            return False
        self.tally.counts["broken"] += 1
        self.tally.notice("a task of janus.run() waited for another, so it was not atomic across that wait")
        return True

    def resumed(self, member: Member, wait: Wait) -> None:
        member.parked = None
        if member.attempt is None and self.turn.holder is not member:
            self.turn.take(member)


def _can_others_move(holder: tasks.Task) -> bool:
    live = [task for task in tasks.live.copy() if task.kind != "tool"]
    busy = {task.ident for task in live if task.kind == "job"}
    waits = [
        task.waiting
        for task in live
        if task is not holder and not (task.kind == "worker" and task.ident in busy)
    ]
    return any(wait is None or wait.timeout is not None for wait in waits)
