"""Assembles a run from the layers: the mode's policy, the detectors, the patches and the rewriter."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from typing import Any

from atomicity.core.protocols import Scheduler
from atomicity.core.run import COMMON_SETTINGS, Run, state
from atomicity.core.tasks import Task
from atomicity.detect.lock_order import LockOrderDetector
from atomicity.detect.races import RaceDetector
from atomicity.instrument import loader
from atomicity.policies.base import DetectOnly, ModePolicy
from atomicity.sync import deadlocks, patches
from atomicity_model.hints import HintSource
from atomicity_model.modes import MODES
from atomicity_model.trace import Trace


def policy_for(mode: str, settings: Mapping[str, Any]) -> type[ModePolicy]:
    if mode not in MODES:
        raise ValueError(f"unknown mode {mode!r}; choose from {', '.join(MODES)}")
    if mode == "detect":
        return DetectOnly
    module = f"{mode}.policy"
    if mode == "colorama" and not settings.get("colorama.enforce", True):
        module = "colorama.checking"
    elif mode == "colorama" and settings.get("colorama.backend") == "transactions":
        module = "janus.colorama"
    policy: type[ModePolicy] = importlib.import_module(f"atomicity.policies.{module}").POLICY
    return policy


class ModeRun(Run):
    """Use as a context manager. Afterwards it holds what was seen."""

    policy: ModePolicy

    def __init__(
        self,
        mode: str,
        settings: Mapping[str, Any] | None = None,
        hints: HintSource | None = None,
        scheduler: Scheduler | None = None,
    ) -> None:
        policy = policy_for(mode, settings or {})
        defaults = {**COMMON_SETTINGS, **policy.defaults}
        chosen = {key: value[0] if isinstance(value, tuple) else value for key, value in defaults.items()}
        chosen.update(settings or {})
        super().__init__(mode, chosen, RaceDetector(), LockOrderDetector(), hints, scheduler)
        self.policy = policy(self)
        # Runs that `enforce` blocks made within this one.
        self.inner_runs: list[ModeRun] = []
        self._outer: Run | None = None
        self._older_tasks: list[Task] = []
        self._idle_tasks = 0

    @property
    def had_two_tasks(self) -> bool:
        """Once it is over. A thread that an earlier run left counts only if it reached instrumented code."""
        return self.task_count > self._idle_tasks or any(run.had_two_tasks for run in self.inner_runs)

    def __enter__(self) -> ModeRun:
        patches.install()
        if state.withdrawn:
            return self
        self._outer = state.run
        self._resume()
        self._older_tasks = [task for task in self._unjoined if task.kind != "worker"]
        self.policy.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if state.run is not self:  # this process is a forked child, or we have withdrawn
            return
        self.deactivate()
        self._idle_tasks = sum(not (task.budget or task.ended) for task in self._older_tasks)
        self.policy.finish()
        deadlocks.report_stuck(self)
        self.lock_order.finish()
        self.reset_tasks()
        if isinstance(self._outer, ModeRun):
            self._outer._resume()

    def trace(self) -> Trace:
        """The record of the run, once it is over."""
        return Trace(
            mode=self.mode,
            settings=self.settings,
            conflicts=self.races.conflicts,
            locks=self.lock_order.events,
            events=self.events,
            policy=self.policy.record(),
            counts=self.counts,
            places=self.places,
            lock_uses=self.lock_uses,
            modules=loader.finder.loaded,
            failures=self.failures,
            observes=self.observes,
            disengaged=self.disengaged,
            elides_locks=self.elides_locks,
            inner=[run.trace() for run in self.inner_runs],
        )

    def _resume(self) -> None:
        loader.use_rewriter(self.policy.rewriter(self.settings))
        self.activate()
