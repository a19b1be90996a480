"""The state of a controlled run that its threads and its watchdog share, and how control ends."""

from __future__ import annotations

import contextlib
import gc
import weakref
from collections.abc import Callable

from atomicity.core import real, tasks
from atomicity.core.errors import DeadlockError
from atomicity.core.run import state
from atomicity.core.tasks import Task
from atomicity.schedule import clock
from atomicity.schedule.dispatcher import Dispatcher
from atomicity.schedule.failures import Aborted, Failures
from atomicity.schedule.plans import Plan
from atomicity.schedule.threads import ControlledThread, may_be_running
from atomicity_model.schedule import ScheduledTask, Step

MOST_STEPS = 1_000_000
# After the test: the sleeps that its leftover threads get.
_LAST_SLEEPS = 50

# Tasks of runs that we gave up on. Nothing is to be hoped from them.
lost: weakref.WeakSet[Task] = weakref.WeakSet()


class Control:
    """Methods are called with `mutex` held, unless they say otherwise."""

    def __init__(self, plan: Plan, on_clock_reading: Callable[[], None]) -> None:
        self.plan = plan
        self.mutex = real.allocate_lock()
        self.time = clock.VirtualTime(on_clock_reading, plan.noise)
        self.dispatcher = Dispatcher(plan, self.time)
        self.failures = Failures(self.dispatcher, plan)
        main = tasks.current()
        self.main = ControlledThread(ScheduledTask(main, "0", 0), main, is_ours=False)
        self.is_engaged = self.is_released = False
        self.has_kept_control = True
        # Another process is at work, and it keeps real time.
        self.keeps_real_time = plan.keeps_real_time
        # Tasks from before the schedule. They come under control at their next step.
        self.older_tasks: list[Task] = []
        self.had_older_tasks = False
        # Tasks whose waits we have ended with an exception.
        self.aborted: list[Task] = []
        self.last_step = MOST_STEPS
        self.collects_garbage = False
        # The watchdog sleeps on this.
        self.alarm = real.allocate_lock()
        self.alarm.acquire()
        self._last_sleeps = _LAST_SLEEPS

    def engage(self) -> None:
        """On the main thread, before any other is under control."""
        main = self.main
        self.older_tasks = [
            task for task in tuple(tasks.live) if task is not main.task and task.kind != "tool"
        ]
        self.had_older_tasks = bool(self.older_tasks)
        self.dispatcher.threads.append(main)
        self.dispatcher.running, main.state = main, "running"
        # Finalizers must run at the same steps every time.
        self.collects_garbage = gc.isenabled()
        gc.disable()
        clock.follow(self.time)
        self.is_engaged = True

    def park(self, thread: ControlledThread) -> None:
        """Without the mutex: returns when the thread is scheduled, or when control has ended."""
        try:
            if not self.is_released:
                thread.permit.acquire()
            if self.plan.allowance is not None and state.run is not None:
                state.switch(state.run.on)
        except BaseException:  # a signal's handler raised
            with self.mutex:
                self.release()
            raise

    def stop(self, thread: ControlledThread, step: Step) -> None:
        """The running thread has blocked or ended."""
        chosen = self.dispatcher.after_stop(thread, step)
        self.dispatcher.running = None
        if chosen is None:
            self.dispatch()
        else:
            self.dispatcher.switch_to(chosen)

    def dispatch(self) -> None:
        """If no thread runs, schedule one. What needs real time is left to the watchdog."""
        dispatcher = self.dispatcher
        if dispatcher.running is not None or self.is_released:
            return
        queue = dispatcher.runnable()
        if not queue:
            sleeper = dispatcher.first_timer()
            if self.main.wait is not None and self.main.wait.subject is dispatcher:
                sleeper = self._last_sleeper(sleeper)
            if sleeper is None or (sleeper is not self.main or sleeper.timer) and self.unseen_work():
                return self.wake_the_watchdog()
            self.time_out(sleeper)
            queue = dispatcher.runnable()
        dispatcher.switch_to(queue[0])

    def wake_the_watchdog(self) -> None:
        with contextlib.suppress(RuntimeError):  # it is on its way already
            self.alarm.release()

    def time_out(self, thread: ControlledThread) -> None:
        self.dispatcher.expire(thread)
        self.failures.note_blocked_tasks()

    def _last_sleeper(self, first: ControlledThread | None) -> ControlledThread:
        """After the test, only a thread that would keep the process alive gets to finish its sleeps."""
        self._last_sleeps -= 1
        sleeps = any(
            not thread.is_daemon and thread.wait and thread.wait.kind == "sleep"
            for thread in self.dispatcher.timed
        )
        return first if first is not None and sleeps and self._last_sleeps > 0 else self.main

    def unseen_work(self) -> str:
        """What may yet end a wait, out of our sight."""
        for thread in self.dispatcher.threads:
            kind: str = thread.wait.kind if thread.wait else ""
            if thread.state == "outside" or kind in ("io", "policy"):
                return f"{thread.task.name} is blocked or busy outside the instrumented code"
        for task in self.older_tasks:
            if not task.ended and task not in lost and may_be_running(task):
                return f"{task.name}, which is older than the test, is still at work"
        return "something else may be at work" if self.keeps_real_time else ""

    def overrun(self, thread: ControlledThread, step: Step) -> None:
        if self.last_step == MOST_STEPS:
            self.has_kept_control = False
            where = step.location.label.rpartition(":")[0]
            self.dispatcher.doubt = (
                f"it did not end in {MOST_STEPS:,} steps; {thread.task.name} was at {where}, "
                "perhaps in a loop that waits for something that never comes"
            )
        self.release()

    def abort(self) -> None:
        """The waits can never end, so end them with an exception."""
        failure = self.failures.failure
        self.failures.is_aborted = True
        self.main.abort_with = DeadlockError(failure.text if failure else "deadlock")
        for thread in self.dispatcher.threads:
            if thread.is_ours and thread.wait and thread.timer is None and thread.task.kind != "worker":
                self.abort_wait(thread)
        self.release()

    def abort_wait(self, thread: ControlledThread) -> None:
        thread.abort_with = Aborted()
        self.aborted.append(thread.task)

    def release(self) -> None:
        """From here on every thread runs freely, in real time."""
        if self.is_released:
            return
        self.is_released = True
        if self.is_engaged:
            clock.resume()
            if self.collects_garbage:
                gc.enable()
        for thread in self.dispatcher.threads:
            if thread.permit.locked():
                thread.permit.release()
