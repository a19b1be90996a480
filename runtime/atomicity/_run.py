"""A run: one test, one program, or one `enforce` block, under one policy."""

from __future__ import annotations

import itertools
import os
import random
import traceback
from collections import Counter
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

from atomicity import _memory, _real, _tasks
from atomicity._observe.accesses import Observer
from atomicity._observe.locking import LockObserver
from atomicity._policy import Scheduler, policy_for
from atomicity._tasks import Task

Hints = Callable[[str], Mapping[str, Any]]

# Each setting's default, or a tuple of its choices with the default first. A policy adds its own.
COMMON_SETTINGS: dict[str, Any] = {
    "elide-locks": False,
    "delay.probability": 0.0,
    "delay.max": 0.001,
    "seed": 0,
    "max-accesses": 100_000,
}


class _EveryName:
    def __contains__(self, name: object) -> bool:
        return True


class _State:
    __slots__ = ("probes", "run")

    def __init__(self) -> None:
        self.run: Run | None = None
        # The module whose `on` instrumented code tests. It imports this one, so it registers itself.
        self.probes: ModuleType | None = None

    def switch(self, on: bool) -> None:
        setattr(self.probes, "on", on)  # noqa: B010


state = _State()


class Run:
    """Use as a context manager. Afterwards it holds what was seen, for the rules to judge."""

    def __init__(
        self,
        mode: str,
        settings: Mapping[str, Any] | None = None,
        hints: Hints | None = None,
        scheduler: Scheduler | None = None,
    ) -> None:
        self.mode = mode
        policy = policy_for(mode)
        defaults = {**COMMON_SETTINGS, **policy.defaults}
        self.settings = {
            key: value[0] if isinstance(value, tuple) else value for key, value in defaults.items()
        }
        self.settings.update(settings or {})
        # Runs that `enforce` blocks made within this one.
        self.inner_runs: list[Run] = []
        self.scheduler = scheduler
        self.observer = Observer()
        self.locking = LockObserver()
        # What the policy and the deadlock detector have to report.
        self.events: list[object] = []
        # Uses of each kind of synchronization, and the places that they came from.
        self.counts: Counter[str] = Counter()
        self.places: dict[str, set[tuple[str, int]]] = {}
        self.failures: list[str] = []
        self.task_count = 0
        self.thread_numbers = itertools.count(1)
        self.lock_uses = 0
        self.began = _real.monotonic()
        self.elides_locks: bool = self.settings["elide-locks"]
        self.delay_probability: float = self.settings["delay.probability"]
        # Whether a probe may skip an access that it has seen before.
        self.skips = scheduler is None and not self.delay_probability
        self.plain_locks = scheduler is None and not self.elides_locks
        # Past `max-accesses` the observer stops, and the policy too unless the program relies on it.
        self.observes = True
        self.stood_down = False
        self.is_relied_on = bool(self.elides_locks or self.settings.get("managed"))
        self.policy = policy(self)
        self.on = False
        self.main = _tasks.become_main()
        self.hint_source = hints
        self._hints_by_path: dict[str, Mapping[str, Any]] = {}
        self._unjoined: dict[Task, None] = {}
        self._randoms: dict[Task, random.Random] = {}
        self._ordinals: dict[Task, int] = {}
        self._outer: Run | None = None

    def __enter__(self) -> Run:
        from atomicity._instrument import loader
        from atomicity._waiting import patches

        patches.install()
        loader.use_rewriter(self.policy.rewriter(self.settings))
        self._outer = state.run
        self._take_over()
        self.policy.start()
        return self

    def __exit__(self, *exception: object) -> None:
        from atomicity._instrument import loader
        from atomicity._waiting import deadlocks

        if state.run is not self:  # this process is a forked child
            return
        state.run = None
        self._switch(False)
        self.policy.finish()
        deadlocks.report_stuck(self)
        self.locking.finish()
        self._reset_tasks()
        if self._outer is not None:
            loader.use_rewriter(self._outer.policy.rewriter(self._outer.settings))
            self._outer._take_over()

    def _take_over(self) -> None:
        state.run = self
        self._watch()
        self._reset_tasks()
        self._switch(self.policy.always_on)
        for task in list(_tasks.live):
            # One that is blocked for good, such as an idle worker, shows up if it ever wakes.
            if task.waiting is None or task.waiting.timeout is not None:
                self.saw(task)

    def _watch(self) -> None:
        # A schedule must not depend on which other modules happen to be loaded.
        every_name = self.policy.sees_constants or self.scheduler is not None
        every_name |= _memory.ANY_NAME in _memory.watched
        setattr(state.probes, "watched", _EveryName() if every_name else _memory.watched)  # noqa: B010

    def _reset_tasks(self) -> None:
        _memory.forget_everything()
        for task in (self.main, *_tasks.live):
            task.budget, task.clock_under, task.log, task.policy_state = {}, {}, [], None
            task.token = _tasks.Token(task)
            task.refresh()

    def _switch(self, on: bool) -> None:
        self.on = on and not self.stood_down
        state.switch(self.on)

    def recorded_one(self) -> None:
        limit = self.settings["max-accesses"]
        if limit and self.observer.recorded >= limit and self.scheduler is None and self.observes:
            self.observes = False
            if not self.is_relied_on and self.policy.stand_down():
                self.stood_down = True
                self._switch(False)
                _memory.unpin_all()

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
            self.task_count += task.kind != "worker"
            self._switch(True)

    def joined(self, task: Task) -> None:
        """After a join: with no other task left unordered, stop probing and let go of every object."""
        if task is not self.main or self.policy.always_on:
            return
        for other in list(self._unjoined):
            if other.final is None or not task.follows(other.final.slot, other.final.time):
                return
            del self._unjoined[other]
        self._switch(False)
        _memory.forget_everything()
        if self._unjoined:  # one woke meanwhile
            self._switch(True)

    def hints(self, path: str) -> Mapping[str, Any]:
        """What the static pass knows about a module. The runtime works without."""
        found = self._hints_by_path.get(path)
        if found is None:
            from atomicity._waiting.seam import held_up

            with held_up:
                found = self._hints_by_path[path] = self.hint_source(path) if self.hint_source else {}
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
            _real.sleep(chance.random() * self.settings["delay.max"])

    def complain(self, message: str) -> None:
        """Record bad input, such as a comment that cannot be carried out."""
        if message not in self.failures:
            self.failures.append(message)

    def fail(self, error: Exception) -> None:
        """Record a fault of our own. The program goes on as if the probe were not there."""
        if not isinstance(error, RecursionError | MemoryError) and len(self.failures) < 3:
            where = traceback.extract_tb(error.__traceback__)[-1]
            self.failures.append(
                f"atomicity failed inside its runtime, which is no fault of your code: {error!r} "
                f"at {os.path.basename(where.filename)}:{where.lineno}"
            )


def _after_fork() -> None:
    # The child has no other thread, and our locks may have been held by one.
    state.run = None
    if state.probes is not None:
        state.switch(False)
    _tasks.live.clear()
    _tasks.live[_tasks.current()] = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
