"""A task's waits: in virtual time while it is under control, and in real time before and after."""

from __future__ import annotations

from collections.abc import Container

from atomicity.core.errors import DeadlockError
from atomicity.core.tasks import Task, Wait
from atomicity.schedule import clock
from atomicity.schedule.control import Control
from atomicity.schedule.locations import location_of_call, name_of
from atomicity.schedule.threads import ControlledThread, Timer
from atomicity.schedule.timeouts import is_tests_own
from atomicity.sync.waiting import wait_for_real
from atomicity_model.schedule import BLOCK

__tracebackhide__ = True  # for pytest: what is raised here is about the program's frames

# Real seconds for a wait to end once the test has deadlocked.
_AFTERMATH = 0.5
# A wait that only so long a limit ends is a hang, unless the limit is the test's own.
_FOR_EVER = 3600


class Blocking:
    def __init__(self, control: Control, tests: Container[str], test_path: str) -> None:
        # Whether the test is known to use threads, so that even its first sleep may be skipped.
        self.expects_tasks = False
        self._control = control
        self._tests, self._test_path = tests, test_path

    def under_control(self, thread: ControlledThread, wait: Wait) -> bool | None:
        """None if control ended first."""
        control = self._control
        if wait.kind != "sleep" and wait.attempt(0):
            return True
        dispatcher, timer = control.dispatcher, self._timer_for(thread, wait)
        if (
            timer is not None
            and not timer.is_tests_own
            and wait.kind != "sleep"
            and (wait.timeout or 0) >= _FOR_EVER
        ):
            wait.timeout = timer = None
        location = location_of_call(BLOCK)
        with control.mutex:
            if control.is_released:
                return None
            thread.wait, thread.timer, thread.has_expired, thread.state = wait, timer, False, "parked"
            if timer is not None:
                dispatcher.timed.append(thread)
            step = dispatcher.note(thread, location, None, BLOCK)
            step.detail = f"{wait.kind} {name_of(wait.subject)}" if control.plan.explains else ""
            if wait.kind == "sleep" and not wait.timeout:
                thread.has_expired, thread.preempted_at = True, dispatcher.slices + 1
                dispatcher.running = None
            thread.refused_at = dispatcher.steps
            if dispatcher.steps > control.last_step:
                control.overrun(thread, step)
            elif timer is None and control.failures.closes_cycle(thread):
                control.abort()
            else:
                control.stop(thread, step)
        try:
            while True:
                control.park(thread)
                if control.is_released:
                    return None
                if wait.kind == "policy" and thread.is_outside:
                    return wait_for_real(thread.task, wait)
                if wait.kind != "sleep" and wait.attempt(0):
                    return True
                if thread.has_expired:
                    control.time.shown = max(control.time.shown, timer.shown if timer else 0)
                    return False
                with control.mutex:
                    thread.refused_at, thread.state, dispatcher.running = dispatcher.steps, "parked", None
                    control.dispatch()
        finally:
            with control.mutex:
                if timer is not None:
                    dispatcher.timed.remove(thread)
                    wait.timeout = (
                        max(dispatcher.seconds_left(thread), 0) if control.is_released else wait.timeout
                    )
                thread.wait = thread.timer = None

    def _timer_for(self, thread: ControlledThread, wait: Wait) -> Timer | None:
        if wait.timeout is None:
            return None
        control = self._control
        length = round(min(wait.timeout, 1e9) * clock.SECOND)
        kind: str = wait.kind
        is_own = kind == "io" or is_tests_own(thread.task, wait.timeout, self._tests, self._test_path)
        return Timer(control.time.waited + length, control.time.shown + length + clock.TICK, is_own)

    def freely(self, task: Task, wait: Wait) -> bool:
        control = self._control
        if (
            wait.kind == "sleep"
            and self.expects_tasks
            and not (control.is_engaged or control.keeps_real_time)
        ):
            if task is control.main.task:
                clock.skip(wait.timeout or 0)
                return False
        if control.failures.is_aborted and task is control.main.task and wait.kind not in ("sleep", "policy"):
            if wait.attempt(min(wait.timeout or _AFTERMATH, _AFTERMATH)):
                return True
            if wait.timeout is None:
                raise DeadlockError("no task is left that could end this wait, after a deadlock")
            return False
        return wait_for_real(task, wait)
