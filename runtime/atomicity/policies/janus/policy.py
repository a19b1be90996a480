"""The mode: each thread and each job is a transaction, and `janus.run` has an engine to run on."""

from __future__ import annotations

import functools
import threading
import types
import weakref
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

from atomicity.core import real
from atomicity.policies.base import ModePolicy
from atomicity.policies.janus.attempt import local
from atomicity.policies.janus.do_parallel import Worker
from atomicity.policies.janus.engine import DEFAULTS
from atomicity.policies.janus.implicit import ImplicitEngine, ImplicitTransaction
from atomicity.policies.janus.speculation.clones import clones
from atomicity.policies.janus.warmup import warmup
from atomicity_model.janus import JanusRecord, Statistics

if TYPE_CHECKING:
    from atomicity.core.run import Run
    from atomicity.core.shadow_memory import Variable
    from atomicity.core.tasks import Task, Wait
    from atomicity_model.effects import Operation
    from atomicity_model.sites import Site


# The main thread, and a pool's worker between jobs, are not meant to be transactions.
_TRANSACTIONAL = ("thread", "job", "foreign")


class Janus(ModePolicy):
    guards_accesses = True
    # Speculative code has probes of its own, and an attribute that nobody assigns needs no commit lock.
    sees_constants = False
    defaults = DEFAULTS

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._implicit: ImplicitEngine | None = None
        self._has_tasks = self._has_disengaged = False
        self._mutex = real.allocate_lock()
        # The live tasks that began in this run, and whether each has been made a transaction.
        self._began: dict[Task, bool] = {}
        self._adopted: dict[Task, ImplicitTransaction] = {}
        self._stats = Statistics()  # of the tasks that no engine ran
        self._nontransactional: weakref.WeakSet[Task] = weakref.WeakSet()

    @property
    def implicit(self) -> ImplicitEngine:
        """It reads the cache's file, so it is made by the first new task, never on an event loop's thread."""
        with self._mutex:
            if self._implicit is None:
                self._implicit = ImplicitEngine(self.run)
            return self._implicit

    def task_began(self, task: Task) -> None:
        self._began[task] = False

    def task_ended(self, task: Task) -> None:
        self._began.pop(task, None)
        self._close_adopted(task)

    def _close_adopted(self, task: Task) -> None:
        if (transaction := self._adopted.pop(task, None)) is not None:
            self.implicit.close(transaction)

    def body(self, task: Task, function: Callable[..., Any]) -> Callable[..., Any]:
        self._began[task] = True
        self._close_adopted(task)  # for a finalizer that ran first; the task would wait for itself
        if self._has_disengaged:
            return function
        if type(function) is types.MethodType:
            if type(function.__self__) is Worker:
                return function
            if function.__func__ is _THREAD_RUN:
                return functools.partial(_run_target, self.implicit, task, function.__self__)
        return functools.partial(self.implicit.run_body, task, function)

    def finish(self) -> None:
        if self._implicit is not None:
            self._implicit.finish()
        if self._stats.nontransactional:
            self.run.events.append(self._stats)

    def disengage(self) -> bool:
        """`janus.run` goes on as before, since clones and its commit lock do not need the probes to be on."""
        self._has_disengaged = True
        if self._implicit is not None:
            self._implicit.disengage()
        return True

    def warnings(self) -> list[str]:
        return [text for event in self.run.events if isinstance(event, Statistics) for text in event.notices]

    def record(self) -> JanusRecord:
        implicit = self._implicit
        if implicit is None:
            return JanusRecord()
        return JanusRecord(not self._has_disengaged, frozenset(implicit.unprotected))

    def covers_every_item(self, task: Task, variable: Variable) -> bool:
        return False

    def access(self, task: Task, site: Site, variable: Variable, operation: Operation, key: Hashable) -> bool:
        if task.kind in _TRANSACTIONAL and not self._began.get(task):
            self._adopt_or_name(task)
        implicit, transaction = self._implicit, local.transaction
        if implicit is None:
            return True
        if isinstance(transaction, ImplicitTransaction) and transaction.engine is implicit:
            # While it speculates, only a finalizer can get here.
            return transaction.attempt is None and implicit.access(transaction, site, variable, operation)
        if implicit.transactions and operation.writes:
            implicit.unprotected.add(variable.summary)
        return True

    def _adopt_or_name(self, task: Task) -> None:
        """For a task whose function we were not given, such as a job of some library's own pool."""
        if task in self._began:
            self._began[task] = True
            self._adopted[task] = self.implicit.adopt(task)
            return
        if task is self.run.main or task in self._nontransactional:
            return
        self._nontransactional.add(task)
        if task.kind == "foreign":
            name, why = "a thread", "its start was not seen"
        else:
            name, why = task.name, "it was already running"
        self._stats.nontransactional.append(f"{name}, since {why}")
        self._stats.notice(f"JANUS could not run a task as a transaction: {name}, since {why}")

    def waits(self, task: Task, wait: Wait) -> None:
        transaction = local.transaction
        if self._has_tasks and task.kind != "tool" and self.run.scheduler is None:
            warmup.extend(wait)
        if transaction is not None and transaction.engine.run is self.run:
            transaction.engine.waits(transaction, wait)
        elif self._implicit is not None and task.kind != "tool":
            self._implicit.nontransactional_waits(task, wait)

    def resumed(self, task: Task, wait: Wait) -> None:
        transaction = local.transaction
        if transaction is not None:
            transaction.engine.resumed(transaction)
        if self._implicit is not None:
            self._implicit.nontransactional_resumed(task, wait)

    def ordered(self, task: Task, kind: str, blocking: bool) -> None:
        if kind == "run" and local.attempt is None:
            self._has_tasks = True
            clones.compile_for_stack()
        if isinstance(local.transaction, ImplicitTransaction) and not blocking:
            local.transaction.signals = True

    def polled(self, task: Task) -> None:
        transaction = local.transaction
        if isinstance(transaction, ImplicitTransaction) and transaction.engine is self._implicit:
            self.implicit.poll_failed(transaction)


_THREAD_RUN = threading.Thread.run


def _run_target(engine: ImplicitEngine, task: Task, thread: Any) -> None:
    """As `Thread.run`, which cannot be retried, since it forgets its target."""
    try:
        if thread._target is not None:
            engine.run_body(task, thread._target, *thread._args, **thread._kwargs)
    finally:
        del thread._target, thread._args, thread._kwargs


POLICY = Janus
