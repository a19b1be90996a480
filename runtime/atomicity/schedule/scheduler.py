"""Parks every thread but one. It takes control when a second task is created, and never for good."""

from __future__ import annotations

import contextlib
import gc
import sys
from collections.abc import Callable, Container, Iterator
from concurrent.futures import Future
from typing import Any

from atomicity.core import tasks
from atomicity.core.run import state
from atomicity.core.shadow_memory import Variable
from atomicity.core.stacks import PROBES
from atomicity.core.tasks import Task, Wait
from atomicity.schedule import clock
from atomicity.schedule.blocking import Blocking
from atomicity.schedule.control import Control, lost
from atomicity.schedule.locations import location_of_access, location_of_call, name_of
from atomicity.schedule.plans import Plan
from atomicity.schedule.registry import Registry
from atomicity.schedule.strategies import Replay
from atomicity.schedule.watchdog import Watchdog
from atomicity_model.effects import Operation
from atomicity_model.schedule import Switch
from atomicity_model.sites import Site

__tracebackhide__ = True  # for pytest: what is raised here is about the program's frames

_STEPS_PER_COLLECTION = 20_000
# After the test: the steps that its leftover threads get.
_LAST_STEPS = 20_000
_LONGEST_TICK = 10_000_000

_collect = gc.collect


class Scheduler:
    """Implements `core.protocols.Scheduler` for one run."""

    def __init__(self, plan: Plan, tests: Container[str], test_path: str, patience: float) -> None:
        control = self.control = Control(plan, self._on_clock_reading)
        self.blocking = Blocking(control, tests, test_path)
        self.watchdog = Watchdog(control, patience)
        self._registry = Registry(control)
        self._strategy = control.dispatcher.strategy
        self.sees_constants = True
        # For a host that wants to see what tasks return.
        self.wrap_body: Callable[[Task, Callable[..., Any]], Callable[..., Any]] | None = None

    def task_created(self, parent: Task, task: Task) -> None:
        control = self.control
        if control.is_released or task.kind == "tool" or parent.kind == "tool":
            return
        if not control.is_engaged:
            if parent is not control.main.task:
                return
            self._registry.register(control.main)
            control.main.inside = False
            control.engage()
            self.watchdog.start()
        self._registry.created(parent, task)

    def task_began(self, task: Task) -> None:
        self._registry.began(task)

    def body(self, task: Task, function: Callable[..., Any]) -> Callable[..., Any]:
        return function if self.wrap_body is None else self.wrap_body(task, function)

    def key_of_current_task(self) -> str:
        thread = self._registry.current()
        return thread.member.key if thread else ""

    def task_ended(self, task: Task) -> None:
        if self.control.is_engaged and not self.control.is_released:
            self._registry.ended(task)

    def point(self, task: Task, site: Site | None, subject: object, operation: Operation | str) -> None:
        control, dispatcher = self.control, self.control.dispatcher
        if control.is_released:
            dispatcher.progress += not isinstance(operation, str) and operation.writes
            return
        thread = self._registry.enter(task)
        if thread is None:
            return
        try:
            if isinstance(operation, str):
                location, identity = location_of_call(operation), id(subject)
                if isinstance(subject, Future):
                    control.failures.future_used(task, subject, operation)
            else:
                assert site is not None and isinstance(subject, Variable)
                location = location_of_access(site, operation.writes)
                if control.plan.allowance is not None and not self._strategy.missed():
                    thread.probed += 1
                    if thread.probed > control.plan.allowance:
                        state.switch(False)  # until another thread is scheduled
            with control.mutex:
                if control.is_released:
                    return
                step = dispatcher.note(thread, location, subject if location.site else identity, operation)
                if control.plan.explains and location.site is None:
                    step.detail = name_of(subject)
                chosen = dispatcher.after_step(thread, step)
                if dispatcher.steps > control.last_step:
                    return control.overrun(thread, step)
                if chosen is not thread:
                    thread.state = "parked"
                    dispatcher.switch_to(chosen)
            if chosen is not thread:
                control.park(thread)
        finally:
            thread.inside = False
        if step.number % _STEPS_PER_COLLECTION == 0 and control.collects_garbage:
            _collect(1)

    def block(self, task: Task, wait: Wait) -> bool:
        is_tools = wait.awaited is not None and wait.awaited.kind == "tool"
        thread = None if is_tools or self.control.is_released else self._registry.enter(task)
        if thread is None:
            return self.blocking.freely(task, wait)
        try:
            ended = self.blocking.under_control(thread, wait)
        finally:
            thread.inside = False
        if thread.abort_with is not None and ended is None:
            error, thread.abort_with = thread.abort_with, None
            raise error
        return self.blocking.freely(task, wait) if ended is None else ended

    def _on_clock_reading(self) -> None:
        thread, caller = self._registry.current(), sys._getframe(2)
        if thread is None or thread.inside:
            return
        if PROBES in caller.f_globals and not thread.task.ignoring:
            self.point(tasks.current(), None, None, "clock")
        # A loop that waits for the clock gets there sooner and sooner.
        place = caller.f_code, caller.f_lasti
        count = thread.readings[place] = thread.readings[place] + 1
        if count > 200 and (PROBES in caller.f_globals or count > 5000):
            self.control.time.advance(min(count * count // 4, _LONGEST_TICK))
        self.control.time.shown += self.control.time.tick

    @contextlib.contextmanager
    def undisturbed(self) -> Iterator[None]:
        """No other thread runs during the block, unless this one waits."""
        thread = self._registry.current()
        if thread is not None:
            thread.atomic += 1
        try:
            yield
        finally:
            if thread is not None:
                thread.atomic -= 1

    def release(self) -> None:
        """From here on every thread runs freely, in real time."""
        with self.control.mutex:
            self.control.release()

    def follow_usual_order(self) -> None:
        """The test has failed, and what happens while that is reported is no part of the schedule."""
        self.control.dispatcher.strategy = Replay(())

    def missed(self) -> tuple[Switch, ...]:
        return self._strategy.missed()

    def close(self) -> None:
        """On the main thread, after the test: let the others get as far as they can, and see what is left."""
        control, dispatcher = self.control, self.control.dispatcher
        if control.is_engaged and not control.is_released and len(dispatcher.threads) > 1:
            self.follow_usual_order()
            control.last_step = dispatcher.steps + _LAST_STEPS
            self.block(control.main.task, Wait("drain", dispatcher, lambda seconds: control.is_released))
        with control.mutex:
            if control.is_engaged and not control.is_released:
                for thread in control.failures.check_leftovers():
                    control.abort_wait(thread)
            control.release()
        if self.watchdog.has_interrupted:
            lost.update(thread.task for thread in dispatcher.threads if thread.is_ours)
        self.watchdog.stop()
        clock.correct_the_date()
