"""A run: one test, one program, or one `enforce` block, under one policy."""

from __future__ import annotations

import itertools
import os
import random
from collections import Counter
from types import ModuleType
from typing import Any

from atomicity.core import real, shadow_memory, tasks
from atomicity.core.delay import tool_delay
from atomicity.core.protocols import AccessListener, LockListener, Policy, Scheduler
from atomicity.core.tasks import Task
from atomicity_model.hints import NO_HINTS, Hints, HintSource
from atomicity_model.trace import record_fault

# Each setting's default, or a tuple of its choices with the default first. A policy adds its own.
COMMON_SETTINGS: dict[str, Any] = {
    "elide-locks": False,
    "delay.probability": 0.0,
    "delay.max": 0.001,
    "seed": 0,
    "max-accesses": 100_000,
}
_SOON = 1.0
# Towards `max-accesses`: an access that takes the slow path unrecorded costs about half as much.
_SAMPLED_PER_RECORD = 2


class _EveryName:
    def __contains__(self, name: object) -> bool:
        return True


class _State:
    __slots__ = ("probes", "run", "withdrawn")

    def __init__(self) -> None:
        self.run: Run | None = None
        # The module whose `on` instrumented code tests. It imports this one, so it registers itself.
        self.probes: ModuleType | None = None
        # Why nothing can be observed in this process any more, if so.
        self.withdrawn = ""

    def switch(self, on: bool) -> None:
        setattr(self.probes, "on", on)  # noqa: B010


state = _State()


class Run:
    """The state that all layers share while a run lasts. `atomicity.modes` assembles and starts one."""

    def __init__(
        self,
        mode: str,
        settings: dict[str, Any],
        races: AccessListener,
        lock_order: LockListener,
        hints: HintSource | None,
        scheduler: Scheduler | None,
    ) -> None:
        self.mode = mode
        self.settings = settings
        self.scheduler = scheduler
        self.races = races
        self.lock_order = lock_order
        # What the policy and the deadlock detector have to report.
        self.events: list[object] = []
        # Uses of each kind of synchronization, and the places that they came from.
        self.counts: Counter[str] = Counter()
        self.places: dict[str, set[tuple[str, int]]] = {}
        self.failures: list[str] = []
        self._new_tasks = self._sampled = 0
        self._older_at_work: set[Task] = set()
        self.thread_numbers = itertools.count(1)
        self.lock_uses = self.audit_events = 0
        self.began = real.monotonic()
        self.elides_locks: bool = self.settings["elide-locks"]
        self.delay_probability: float = self.settings["delay.probability"]
        # Whether the fast path is open.
        self.skips = scheduler is None and not self.delay_probability
        self.plain_locks = scheduler is None and not self.elides_locks
        # Past `max-accesses` the detector stops, and the policy too unless the program relies on it.
        self.observes = True
        self.disengaged = False
        self.is_relied_on = bool(self.elides_locks or self.settings.get("managed"))
        self.policy = Policy()
        self.on = False
        self.main = tasks.become_main()
        self._older = {task for task in list(tasks.live) if task is not self.main}
        self.hint_source = hints
        self._fetching_hints = real.allocate_rlock()
        self._hints_by_path: dict[str, Hints] = {}
        self._unjoined: dict[Task, None] = {}
        self._randoms: dict[Task, random.Random] = {}
        self._ordinals: dict[Task, int] = {}

    @property
    def task_count(self) -> int:
        """The tasks besides the main one. An older task counts only if it has made an access."""
        return self._new_tasks + len(self._older_at_work)

    def deactivate(self) -> None:
        state.run = None
        self._switch(False)

    def activate(self) -> None:
        """Make this the run that probes and primitives report to."""
        state.run = self
        self._watch()
        self.reset_tasks()
        self._switch(self.policy.always_on)
        soon = real.monotonic() + _SOON
        for task in list(tasks.live):
            # One that is blocked for long, such as an idle worker, shows up if it wakes.
            wait = task.waiting
            if wait is None or (wait.timeout is not None and wait.began + wait.timeout < soon):
                self.saw(task)

    def _watch(self) -> None:
        every_name = self.policy.sees_constants or (
            self.scheduler is not None and self.scheduler.sees_constants
        )
        every_name |= shadow_memory.ANY_NAME in shadow_memory.watched
        setattr(state.probes, "watched", _EveryName() if every_name else shadow_memory.watched)  # noqa: B010

    def reset_tasks(self) -> None:
        shadow_memory.forget_everything()
        for task in (self.main, *tasks.live):
            task.budget, task.clock_under, task.log, task.policy_state = {}, {}, [], None
            task.unsampled = {}
            task.exclusive = tasks.Exclusive(task)
            task.refresh()

    def _switch(self, on: bool) -> None:
        self.on = on and not self.disengaged
        state.switch(self.on)

    def recorded_one(self, task: Task) -> None:
        if task in self._older:
            self._older_at_work.add(task)
        self._check_cost()

    def sampled_one(self) -> None:
        self._sampled += 1
        if not self._sampled % 64:
            self._check_cost()

    def _check_cost(self) -> None:
        limit, cost = (
            self.settings["max-accesses"],
            self.races.recorded + self._sampled // _SAMPLED_PER_RECORD,
        )
        if limit and cost >= limit and self.scheduler is None and self.observes:
            self.observes = False
            if not self.is_relied_on and self.policy.disengage():
                self.disengaged = True
                self._switch(False)
                shadow_memory.unpin_all()

    def keep_on(self) -> None:
        """Probe from here to the end of the run, even while there is only one task."""
        self.policy.always_on = self.policy.sees_constants = True
        self._watch()
        self._switch(True)

    def saw(self, task: Task) -> None:
        """Note that `task` is at work, so that accesses matter from here on."""
        if task not in self._unjoined and task is not self.main and task.kind != "tool":
            self._unjoined[task] = None
            if self.delay_probability:
                self._ordinals.setdefault(task, len(self._ordinals) + 1)
            self._new_tasks += task.kind != "worker" and task not in self._older
            self._switch(True)

    def joined(self, task: Task) -> None:
        """After a join: with no other task left unordered, stop probing and let go of every object."""
        if task is not self.main or self.policy.always_on:
            return
        for other in list(self._unjoined):
            if other.final is None or not task.happens_after(other.final.slot, other.final.epoch):
                return
            del self._unjoined[other]
        self._switch(False)
        shadow_memory.forget_everything()
        if self._unjoined:  # one woke meanwhile
            self._switch(True)

    def hints(self, path: str) -> Hints:
        """What the static pass knows about a module. The runtime works without."""
        found = self._hints_by_path.get(path)
        if found is None:
            # One at a time, since the parser of 3.11 and 3.12 fails when two threads are inside it.
            with tool_delay, self._fetching_hints:
                found = self._hints_by_path[path] = self.hint_source(path) if self.hint_source else NO_HINTS
        return found

    def count(self, kind: str, path: str, line: int) -> None:
        self.counts[kind] += 1
        (self.places.get(kind) or self.places.setdefault(kind, set())).add((path, line))

    def delay(self, task: Task) -> None:
        """Perhaps pause before an access. Each task draws from its own seeded sequence."""
        chance = self._randoms.get(task)
        if chance is None:
            seed = f"{self.settings['seed']}/{self._ordinals.get(task, 0)}"
            chance = self._randoms[task] = random.Random(seed)
        if chance.random() < self.delay_probability:
            self.counts["delays"] += 1
            real.sleep(chance.random() * self.settings["delay.max"])

    def complain(self, message: str) -> None:
        """Record bad input, such as a comment that cannot be carried out."""
        if message not in self.failures:
            self.failures.append(message)

    def fail(self, error: Exception) -> None:
        """Record a fault of our own. The program goes on as if the probe were not there."""
        record_fault(self.failures, error)


def _after_fork() -> None:
    # The child has no other thread, and our locks may have been held by one.
    state.run = None
    if state.probes is not None:
        state.switch(False)
    tasks.live.clear()
    tasks.live[tasks.current()] = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
