"""The mode: each thread and each job is a transaction, and `janus.run` has an engine to run on."""

from __future__ import annotations

import functools
import threading
import types
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any

from atomicity.core import real
from atomicity.policies.base import ModePolicy
from atomicity.policies.janus.ambient import Ambient
from atomicity.policies.janus.attempt import local
from atomicity.policies.janus.batch import Worker
from atomicity.policies.janus.engine import DEFAULTS
from atomicity.policies.janus.events import Tally
from atomicity.policies.janus.speculation.twins import twins
from atomicity_model import variables as records

if TYPE_CHECKING:
    from atomicity.core.run import Run
    from atomicity.core.shadow_memory import Variable
    from atomicity.core.tasks import Task, Wait
    from atomicity_model.effects import Operation
    from atomicity_model.sites import Site


class Janus(ModePolicy):
    guards_accesses = True
    # Speculative code has probes of its own, and an attribute that nobody assigns needs no turn.
    sees_constants = False
    defaults = DEFAULTS

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._ambient: Ambient | None = None
        self._has_tasks = False
        self._mutex = real.allocate_lock()

    @property
    def ambient(self) -> Ambient:
        """Made on demand, so that a test without threads pays nothing for it."""
        with self._mutex:
            if self._ambient is None:
                self._ambient = Ambient(self.run)
            return self._ambient

    def body(self, task: Task, function: Callable[..., Any]) -> Callable[..., Any]:
        if self.ambient.has_disengaged:
            return function
        if type(function) is types.MethodType:
            if type(function.__self__) is Worker:
                return function
            if function.__func__ is _THREAD_RUN:
                return functools.partial(_run_target, self.ambient, task, function.__self__)
        return functools.partial(self.ambient.run_task, task, function)

    def finish(self) -> None:
        if self._ambient is not None:
            self._ambient.finish()

    def disengage(self) -> bool:
        """`janus.run` goes on as before, since twins and its turn do not need the probes to be on."""
        self.ambient.disengage()
        return True

    def warnings(self) -> list[str]:
        return [text for event in self.run.events if isinstance(event, Tally) for text in event.notices]

    def record(self) -> Any:
        return self

    def protected(self, variable: records.Variable, sites: Sequence[Site]) -> bool:
        ambient = self._ambient
        return (
            ambient is not None and not ambient.has_disengaged and variable.summary not in ambient.unprotected
        )

    def access(self, task: Task, site: Site, variable: Variable, operation: Operation, key: Hashable) -> bool:
        ambient, member = self._ambient, local.member
        if ambient is None:
            return True
        if member is not None and member.engine is ambient:
            # While it speculates, only a finalizer can get here.
            return member.attempt is None and ambient.access(member, site, variable, operation)
        if ambient.members and operation.writes:
            ambient.unprotected.add(variable.summary)
        return True

    def waits(self, task: Task, wait: Wait) -> None:
        member = local.member
        if self._has_tasks and task.kind != "tool":
            self.ambient.make_up_for_preparing(wait)
        if member is not None and member.engine.run is self.run:
            member.engine.waits(member, wait)
        elif self._ambient is not None and task.kind != "tool":
            self._ambient.outsider_waits(task, wait)

    def resumed(self, task: Task, wait: Wait) -> None:
        member = local.member
        if member is not None:
            member.engine.resumed(member, wait)
        if self._ambient is not None:
            self._ambient.outsider_resumed(task, wait)

    def ordered(self, task: Task, kind: str, blocking: bool) -> None:
        if kind == "run" and local.attempt is None:
            self._has_tasks = True
            twins.compile_for_stack()
        if local.member is not None and not blocking:
            local.member.signals = True

    def polled(self, task: Task) -> None:
        member = local.member
        if member is not None and member.engine is self._ambient:
            self.ambient.asked_in_vain(member)


_THREAD_RUN = threading.Thread.run


def _run_target(engine: Ambient, task: Task, thread: Any) -> None:
    """As `Thread.run`, which cannot be retried, since it forgets its target."""
    try:
        if thread._target is not None:
            engine.run_task(task, thread._target, *thread._args, **thread._kwargs)
    finally:
        del thread._target, thread._args, thread._kwargs


POLICY = Janus
