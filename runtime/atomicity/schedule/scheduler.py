"""Parks every thread but one. It takes control when a second task is created, and never for good."""

from __future__ import annotations

import _thread
import contextlib
import gc
import sys
import threading
import weakref
from collections.abc import Container, Iterator
from concurrent.futures import Future

from atomicity.core import real, tasks
from atomicity.core.errors import DeadlockError
from atomicity.core.shadow_memory import Variable
from atomicity.core.stacks import PROBES
from atomicity.core.tasks import Task, Wait
from atomicity.schedule import clock
from atomicity.schedule.actors import (
    BLOCK,
    END,
    Actor,
    Member,
    Step,
    Timer,
    is_restless,
    name_of,
    spot_of_access,
    spot_of_call,
)  # fmt: skip
from atomicity.schedule.endings import Abandoned, Endings
from atomicity.schedule.limits import is_tests_own
from atomicity.schedule.plans import Plan, Switch
from atomicity.schedule.strategies import Script, strategy_for
from atomicity.schedule.turns import Turns
from atomicity.schedule.watchdog import Watchdog
from atomicity.sync.waiting import wait_for_real
from atomicity_model.effects import Operation
from atomicity_model.sites import Site

__tracebackhide__ = True  # for pytest: what is raised here is about the program's frames

_MOST_STEPS = 1_000_000
_STEPS_PER_COLLECTION = 20_000
# After the test: the steps and the sleeps that its leftover threads get.
_LAST_STEPS, _LAST_SLEEPS = 20_000, 50
# Real seconds: for an older thread to pick up a job, and for a wait to end once the test has deadlocked.
_PICKING_UP, _AFTERMATH = 0.2, 0.5
_TICK, _LONGEST_TICK = 1000, 10_000_000

_collect = gc.collect
# Tasks of runs that we gave up on. Nothing is to be hoped from them.
_lost: weakref.WeakSet[Task] = weakref.WeakSet()


class Scheduler:
    """Implements `_policy.Scheduler` for one run."""

    def __init__(self, plan: Plan, tests: Container[str], test_path: str, patience: float) -> None:
        self.plan = plan
        self.mutex = real.allocate_lock()
        self.timeline = clock.Timeline(self._on_reading)
        self.turns = Turns(strategy_for(plan), self.timeline, plan.explains)
        self.endings = Endings(self.turns, plan)
        self.watchdog = Watchdog(self, patience)
        self.is_engaged = self.is_released = False
        self.has_kept_control = True
        # Whether the test is known to use threads, so that even its first sleep may be skipped.
        self.expects_tasks = False
        # Another process is at work, and it keeps real time.
        self.keeps_real_time = plan.keeps_real_time
        # Tasks from before the schedule. They come under control at their next step.
        self.strangers: list[Task] = []
        self.had_strangers = False
        # Tasks whose waits we have ended with an exception.
        self.doomed: list[Task] = []
        self.main = Actor(Member(tasks.current(), "0", 0), is_ours=False)
        self._tests, self._test_path = tests, test_path
        self._members = {self.main.task: self.main.member}
        self._actors: dict[int, Actor] = {}
        self._unborn: dict[Task, Actor] = {}
        self._offered: Task | None = None
        self._last_step = _MOST_STEPS
        self._last_sleeps = _LAST_SLEEPS
        self._collected = False
        self._script = self.turns.strategy

    # The protocol

    def task_created(self, parent: Task, task: Task) -> None:
        if self.is_released or task.kind == "tool" or parent.kind == "tool":
            return
        if not self.is_engaged:
            if parent is not self.main.task:
                return
            self._engage()
        with self.mutex:
            elder = self._member(parent)
            elder.children[task.kind] += 1
            key = f"{elder.key}.{task.kind[0]}{elder.children[task.kind]}"
            member = self._members[task] = Member(task, key, self.turns.steps)
            if task.kind != "job":
                actor = self._unborn[task] = Actor(member, is_ours=True)
                self.turns.actors.append(actor)
            elif self.strangers:
                self._offered = task

    def task_began(self, task: Task) -> None:
        actor = self._unborn.pop(task, None)
        if actor is not None:
            self._introduce(actor)
            self._park(actor)
            actor.inside = False
        elif (actor := self._enter(task)) is not None:
            actor.inside = False

    def task_ended(self, task: Task) -> None:
        if not self.is_engaged or self.is_released:
            return
        actor = self._unborn.pop(task, None)
        if actor is not None:  # its thread could not be started
            with self.mutex:
                self.turns.actors.remove(actor)
            return
        actor = self._actors.get(real.get_ident())
        self.endings.task_ended(task)
        if actor is None or task.kind == "job":
            return
        with self.mutex:
            del self._actors[actor.ident]
            actor.member = self._member(task)
            self.turns.actors.remove(actor)
            self.turns.progress += 1
            if self.turns.running is actor and not self.is_released:
                self._stop(actor, self.turns.note(actor, spot_of_call(END), None, END))

    def point(self, task: Task, site: Site | None, subject: object, operation: Operation | str) -> None:
        if self.is_released:
            self.turns.progress += not isinstance(operation, str) and operation.writes
            return
        actor = self._enter(task)
        if actor is None:
            return
        try:
            if isinstance(operation, str):
                spot, identity = spot_of_call(operation), id(subject)
                if isinstance(subject, Future):
                    self.endings.future_used(task, subject, operation)
            else:
                assert site is not None and isinstance(subject, Variable)
                spot = spot_of_access(site, operation.writes)
            with self.mutex:
                turns = self.turns
                if self.is_released:
                    return
                step = turns.note(actor, spot, subject if spot.site else identity, operation)
                if self.plan.explains and spot.site is None:
                    step.detail = name_of(subject)
                chosen = turns.after_step(actor, step)
                if turns.steps > self._last_step:
                    return self._overrun(actor, step)
                if chosen is not actor:
                    actor.state = "parked"
                    turns.hand_to(chosen)
            if chosen is not actor:
                self._park(actor)
        finally:
            actor.inside = False
        if step.number % _STEPS_PER_COLLECTION == 0 and self._collected:
            _collect(1)

    def block(self, task: Task, wait: Wait) -> bool:
        is_tools = wait.awaited is not None and wait.awaited.kind == "tool"
        actor = None if is_tools or self.is_released else self._enter(task)
        if actor is None:
            return self._wait_freely(task, wait)
        try:
            ended = self._wait_in_turn(actor, wait)
        finally:
            actor.inside = False
        if actor.doom is not None and ended is None:
            doom, actor.doom = actor.doom, None
            raise doom
        return self._wait_freely(task, wait) if ended is None else ended

    # Taking turns

    def _engage(self) -> None:
        self.strangers = [
            task for task in tuple(tasks.live) if task is not self.main.task and task.kind != "tool"
        ]
        self.had_strangers = bool(self.strangers)
        self._introduce(self.main)
        self.main.inside = False
        self.turns.actors.append(self.main)
        self.turns.running, self.main.state = self.main, "running"
        # Finalizers must run at the same steps every time.
        self._collected = gc.isenabled()
        gc.disable()
        self.timeline.origins = clock.Timeline(self._on_reading).origins
        clock.follow(self.timeline)
        self.is_engaged = True
        self.watchdog.start()

    def _introduce(self, actor: Actor) -> None:
        actor.inside = True
        actor.ident, actor.native_id = real.get_ident(), _thread.get_native_id()
        actor.is_daemon = not actor.is_ours or threading.current_thread().daemon
        self._actors[actor.ident] = actor

    def _member(self, task: Task) -> Member:
        member = self._members.get(task)
        if member is None:
            number = sum(other.key.startswith("x") for other in self._members.values()) + 1
            member = self._members[task] = Member(task, f"x{number}", 0)
        return member

    def _enter(self, task: Task) -> Actor | None:
        """The current thread's actor, `inside` and with the turn. None if it is not ours to stop."""
        actor = self._actors.get(real.get_ident())
        if actor is None:
            if not self.is_engaged or self.is_released or task.kind == "tool" or task.ended:
                return None
            actor = self._adopt(task)
        elif actor.inside:
            return None
        actor.inside = True
        if actor.member.task is not task:
            actor.member = self._member(task)
        if self._offered is not None and actor.state == "running":
            self._see_job_taken()
        if actor.state != "running":
            with self.mutex:
                if actor.state == "outside" and not self.is_released:
                    actor.state = "parked"
                    self.dispatch()
            self._park(actor)
        return actor

    def _adopt(self, task: Task) -> Actor:
        with self.mutex:
            actor = Actor(self._member(task), is_ours=False)
            self._introduce(actor)
            actor.state = "parked"
            self.turns.actors.append(actor)
            self.strangers = [other for other in self.strangers if other.ident != actor.ident]
            self.dispatch()
        return actor

    def _see_job_taken(self) -> None:
        """An older executor's thread wakes in real time. Waiting for it keeps the order repeatable."""
        job, self._offered = self._offered, None
        give_up = real.monotonic() + _PICKING_UP
        while job is not None and real.monotonic() < give_up:
            coming = (task for task in self.strangers if task.kind == "worker" and is_restless(task))
            if job.ident in self._actors or not (job.ident or any(coming)):
                return
            real.sleep(0.0002)

    def _park(self, actor: Actor) -> None:
        try:
            if not self.is_released:
                actor.gate.acquire()
        except BaseException:  # a signal's handler raised
            self.release()
            raise

    def _wait_in_turn(self, actor: Actor, wait: Wait) -> bool | None:
        """None if control ended first."""
        if wait.kind != "sleep" and wait.attempt(0):
            return True
        turns, timer = self.turns, self._timer_for(actor, wait)
        spot = spot_of_call(BLOCK)
        with self.mutex:
            if self.is_released:
                return None
            actor.wait, actor.timer, actor.has_expired, actor.state = wait, timer, False, "parked"
            if timer is not None:
                turns.timed.append(actor)
            step = turns.note(actor, spot, None, BLOCK)
            step.detail = f"{wait.kind} {name_of(wait.subject)}" if self.plan.explains else ""
            if wait.kind == "sleep" and not wait.timeout:
                actor.has_expired, actor.held_since = True, turns.turns + 1
                turns.running = None
            actor.refused_at = turns.steps
            if turns.steps > self._last_step:
                self._overrun(actor, step)
            elif timer is None and self.endings.closes_cycle(actor):
                self.abandon()
            else:
                self._stop(actor, step)
        try:
            while True:
                self._park(actor)
                if self.is_released:
                    return None
                if wait.kind == "policy" and actor.is_outside:
                    return wait_for_real(actor.task, wait)
                if wait.kind != "sleep" and wait.attempt(0):
                    return True
                if actor.has_expired:
                    self.timeline.shown = max(self.timeline.shown, timer.shown if timer else 0)
                    return False
                with self.mutex:
                    actor.refused_at, actor.state, turns.running = turns.steps, "parked", None
                    self.dispatch()
        finally:
            with self.mutex:
                if timer is not None:
                    turns.timed.remove(actor)
                    wait.timeout = max(turns.seconds_left(actor), 0) if self.is_released else wait.timeout
                actor.wait = actor.timer = None

    def _timer_for(self, actor: Actor, wait: Wait) -> Timer | None:
        if wait.timeout is None:
            return None
        length = round(min(wait.timeout, 1e9) * clock.SECOND)
        kind: str = wait.kind
        is_own = kind == "io" or is_tests_own(actor.task, wait.timeout, self._tests, self._test_path)
        return Timer(self.timeline.waited + length, self.timeline.shown + length + _TICK, is_own)

    def _stop(self, actor: Actor, step: Step) -> None:
        chosen = self.turns.after_stop(actor, step)
        self.turns.running = None
        if chosen is None:
            self.dispatch()
        else:
            self.turns.hand_to(chosen)

    def dispatch(self) -> None:
        """With the mutex held: if nobody runs, let someone. What needs real time is the watchdog's."""
        turns = self.turns
        if turns.running is not None or self.is_released:
            return
        line = turns.waiting_in_line()
        if not line:
            sleeper = turns.first_timer()
            if self.main.wait is not None and self.main.wait.subject is turns:
                sleeper = self._last_sleeper(sleeper)
            if sleeper is None or (sleeper is not self.main or sleeper.timer) and self.unseen_work():
                return self.watchdog.alert()
            self.time_out(sleeper)
            line = turns.waiting_in_line()
        turns.hand_to(line[0])

    def time_out(self, actor: Actor) -> None:
        self.turns.expire(actor)
        self.endings.note_stalls()

    def _last_sleeper(self, first: Actor | None) -> Actor:
        """After the test, only a thread that would keep the process alive gets to finish its sleeps."""
        self._last_sleeps -= 1
        sleeps = any(
            not actor.is_daemon and actor.wait and actor.wait.kind == "sleep" for actor in self.turns.timed
        )
        return first if first is not None and sleeps and self._last_sleeps > 0 else self.main

    def unseen_work(self) -> str:
        """What may yet end a wait, out of our sight."""
        for actor in self.turns.actors:
            kind: str = actor.wait.kind if actor.wait else ""
            if actor.state == "outside" or kind in ("io", "policy"):
                return f"{actor.task.name} is blocked or busy outside the instrumented code"
        for task in self.strangers:
            if not task.ended and task not in _lost and is_restless(task):
                return f"{task.name}, which is older than the test, is still at work"
        return "something else may be at work" if self.keeps_real_time else ""

    def _on_reading(self) -> None:
        actor, caller = self._actors.get(real.get_ident()), sys._getframe(2)
        if actor is None or actor.inside:
            return
        if PROBES in caller.f_globals and not actor.task.ignoring:
            self.point(tasks.current(), None, None, "clock")
        # A loop that waits for the clock gets there sooner and sooner.
        place = caller.f_code, caller.f_lasti
        count = actor.readings[place] = actor.readings[place] + 1
        if count > 200 and (PROBES in caller.f_globals or count > 5000):
            self.timeline.advance(min(count * count // 4, _LONGEST_TICK))
        self.timeline.shown += _TICK

    @contextlib.contextmanager
    def undisturbed(self) -> Iterator[None]:
        """No other thread runs during the block, unless this one waits."""
        actor = self._actors.get(real.get_ident()) or Actor(self.main.member, is_ours=False)
        actor.atomic += 1
        try:
            yield
        finally:
            actor.atomic -= 1

    # Letting go

    def _wait_freely(self, task: Task, wait: Wait) -> bool:
        if wait.kind == "sleep" and self.expects_tasks and not (self.is_engaged or self.keeps_real_time):
            if task is self.main.task:
                clock.skip(wait.timeout or 0)
                return False
        if self.endings.is_abandoned and task is self.main.task and wait.kind not in ("sleep", "policy"):
            if wait.attempt(min(wait.timeout or _AFTERMATH, _AFTERMATH)):
                return True
            if wait.timeout is None:
                raise DeadlockError("no task is left that could end this wait, after a deadlock")
            return False
        return wait_for_real(task, wait)

    def _overrun(self, actor: Actor, step: Step) -> None:
        if self._last_step == _MOST_STEPS:
            self.has_kept_control = False
            where = step.spot.label.rpartition(":")[0]
            self.turns.doubt = (
                f"it did not end in {_MOST_STEPS:,} steps; {actor.task.name} was at {where}, "
                "perhaps in a loop that waits for something that never comes"
            )
        self.let_go()

    def abandon(self) -> None:
        """With the mutex held: the waits can never end, so end them with an exception."""
        failure = self.endings.failure
        self.endings.is_abandoned = True
        self.main.doom = DeadlockError(failure.text if failure else "deadlock")
        for actor in self.turns.actors:
            if actor.is_ours and actor.wait and actor.timer is None and actor.task.kind != "worker":
                self._doom(actor)
        self.let_go()

    def _doom(self, actor: Actor) -> None:
        actor.doom = Abandoned()
        self.doomed.append(actor.task)

    def let_go(self) -> None:
        """With the mutex held: from here on every thread runs freely, in real time."""
        if self.is_released:
            return
        self.is_released = True
        if self.is_engaged:
            clock.resume()
            if self._collected:
                gc.enable()
        for actor in self.turns.actors:
            if actor.gate.locked():
                actor.gate.release()

    def release(self) -> None:
        with self.mutex:
            self.let_go()

    def follow_usual_order(self) -> None:
        """The test has failed, and what happens while that is reported is no part of the schedule."""
        self.turns.strategy = Script(())

    def missed(self) -> tuple[Switch, ...]:
        return self._script.missed()

    def close(self) -> None:
        """On the main thread, after the test: let the others get as far as they can, and take stock."""
        if self.is_engaged and not self.is_released and len(self.turns.actors) > 1:
            self.follow_usual_order()
            self._last_step = self.turns.steps + _LAST_STEPS
            self.block(self.main.task, Wait("drain", self.turns, lambda seconds: self.is_released))
        with self.mutex:
            if self.is_engaged and not self.is_released:
                for actor in self.endings.take_stock():
                    self._doom(actor)
            self.let_go()
        if self.watchdog.has_interrupted:
            _lost.update(actor.task for actor in self.turns.actors if actor.is_ours)
        self.watchdog.stop()
        clock.correct_the_date()
