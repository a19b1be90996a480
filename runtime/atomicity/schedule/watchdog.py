"""The part of scheduling that needs real time: threads that leave our sight, and runs that stand still."""

from __future__ import annotations

import _thread
import os
import signal
import sys
import threading
from traceback import walk_stack
from types import FrameType
from typing import Any

from atomicity.core import real, tasks
from atomicity.core.stacks import PROBES, user_frame
from atomicity.schedule.clock import SECOND
from atomicity.schedule.control import Control
from atomicity.schedule.threads import ControlledThread
from atomicity.sync import wait_for
from atomicity.sync.stalls import KernelWatch, Steady

__tracebackhide__ = True  # for pytest: `Overdue` is about the program's frames

# All in real seconds. How often it checks, while a thread runs and while none does.
_LOOK, _IDLE_LOOK = 0.01, 0.001
# A thread is descheduled after so long without a step, if not before for being asleep in the kernel.
_BUSY = 2.0
# What work out of our sight gets before a sleep ends, before another wait times out, and before a
# standstill is believed.
_BEFORE_WAKING, _BEFORE_TIMING_OUT, _BEFORE_A_HANG = 0.02, 1.0, 0.01
# A run that does get somewhere has so many times the patience under control, and so many in all.
_LONGEST_CONTROL, LONGEST = 2, 8

_INTERRUPT = getattr(signal, "SIGURG", signal.SIGINT)


class Overdue(BaseException):
    """Raised in the main thread of a run that stands still for a reason that we cannot prove."""

    __module__ = "atomicity"


class Watchdog:
    def __init__(self, control: Control, patience: float) -> None:
        self.is_paused = False  # a debugger is open
        self.has_interrupted = False
        self._control = control
        self._patience = patience
        self._is_stopped = False
        self._handler: Any = None
        self._place: object = None  # where the last signal found the main thread
        self._kernel = KernelWatch(_BUSY)
        self._steps, self._progress = Steady(0), Steady(0)
        self._began = self._looked = 0.0

    def start(self) -> None:
        self._restart()
        if threading.current_thread() is threading.main_thread():
            self._handler = _signal(_INTERRUPT, self._raise)
        _thread.start_new_thread(self._watch, ())

    def stop(self) -> None:
        self._is_stopped = True
        self._control.wake_the_watchdog()
        if self._handler is not None:
            _signal(_INTERRUPT, self._handler)
            self._handler = None

    def _watch(self) -> None:
        control, ident = self._control, real.get_ident()
        tasks.local.task = tasks.Task("the watchdog", "tool")
        wait_for.tool_threads.add(ident)
        while not self._is_stopped:
            is_idle = control.dispatcher.running is None and not control.is_released
            control.alarm.acquire(True, _IDLE_LOOK if is_idle else _LOOK)
            running = control.dispatcher.running
            if self._is_stopped:
                break
            # Outside the mutex, since reading a file lets the other threads in.
            is_stalled = running is not None and self._is_stalled(running)
            with control.mutex:
                self._look(running, is_stalled)
        wait_for.tool_threads.discard(ident)

    def _restart(self) -> None:
        dispatcher = self._control.dispatcher
        self._began = self._looked = real.monotonic()
        self._steps, self._progress = Steady(dispatcher.steps), Steady(dispatcher.progress)

    def _is_stalled(self, running: ControlledThread) -> bool:
        if self.is_paused or not running.ident or running.inside:
            return False
        dispatcher = self._control.dispatcher
        return self._kernel.is_stalled(
            running.ident, running.native_id, (dispatcher.steps, dispatcher.slices)
        )

    def _look(self, running: ControlledThread | None, is_stalled: bool) -> None:
        control, dispatcher, now = self._control, self._control.dispatcher, real.monotonic()
        quiet, standstill = self._steps.seconds(dispatcher.steps), self._progress.seconds(dispatcher.progress)
        elapsed, self._looked = 0.0 if quiet is None else now - self._looked, now
        if self.is_paused:
            self._restart()
        elif (standstill or 0) > self._patience or now - self._began > LONGEST * self._patience:
            self._give_up(now)
        elif control.is_released or running is not dispatcher.running:
            pass
        elif now - self._began > _LONGEST_CONTROL * self._patience:
            dispatcher.doubt = (
                f"one schedule took over {now - self._began:.0f} s, so the rest of it ran uncontrolled"
            )
            control.has_kept_control = False
            control.release()
        elif running is None:
            self._pass_time(elapsed, quiet or 0.0)
        elif is_stalled and quiet is not None and not running.inside:
            running.state, dispatcher.running, self._steps = "outside", None, Steady(dispatcher.steps)
            control.dispatch()

    def _pass_time(self, elapsed: float, quiet: float) -> None:
        control, dispatcher = self._control, self._control.dispatcher
        frames = sys._current_frames()
        for thread in tuple(dispatcher.threads):
            if thread.state == "outside" and thread.ident not in frames:  # it was not started through us
                dispatcher.threads.remove(thread)
            elif thread.wait is not None and thread.wait.kind == "policy" and thread.state == "parked":
                if not dispatcher.runnable():  # only the policy can resolve its own deadlocks
                    thread.state = "outside"
                    thread.permit.release()
        control.dispatch()
        if dispatcher.running is not None:
            return
        unseen = control.unseen_work() or (
            "an unknown thread is at work" if wait_for.has_unknown_threads() else ""
        )
        sleeper = dispatcher.first_timer()
        if sleeper is None:
            control.time.advance(round(elapsed * SECOND))
            if not unseen and quiet > _BEFORE_A_HANG:
                control.failures.note_standstill()
                control.abort()
            return
        control.time.advance(round(min(elapsed, max(dispatcher.seconds_left(sleeper), 0)) * SECOND))
        is_sleep = sleeper.wait is not None and sleeper.wait.kind == "sleep"
        if dispatcher.seconds_left(sleeper) > 0:
            if control.keeps_real_time:
                self._progress = Steady(dispatcher.progress)
                return
            if quiet < (_BEFORE_WAKING if is_sleep else _BEFORE_TIMING_OUT):
                return
            dispatcher.doubt = f"a wait was cut short while {unseen}" if unseen else dispatcher.doubt
            dispatcher.cut_a_wait_short |= bool(unseen)
        control.time_out(sleeper)
        control.dispatch()

    def _give_up(self, now: float) -> None:
        control = self._control
        if not self.has_interrupted:
            cause = _describe_standstill(control)
            control.dispatcher.doubt = (
                f"{cause}; stopped after {now - self._began:.0f} s (see explore.patience)"
            )
        self.has_interrupted, control.has_kept_control = True, False
        self._restart()
        control.failures.is_aborted = True
        control.release()
        if self._handler is not None:
            if hasattr(signal, "pthread_kill"):
                signal.pthread_kill(control.main.ident, _INTERRUPT)
            else:
                _thread.interrupt_main(_INTERRUPT)

    def _raise(self, number: int, frame: FrameType | None) -> None:
        if self.has_interrupted:
            # The test runner may be reporting the last interruption, and must not be hit unless it is stuck.
            place, self._place = self._place, frame and (id(frame), frame.f_code)
            if place == self._place or any(PROBES in each.f_globals for each, _ in walk_stack(frame)):
                raise Overdue(f"inconclusive: {self._control.dispatcher.doubt}")
        elif callable(self._handler):
            self._handler(number, frame)


# Not `signal.signal`, whose conversions to enums cost as much as a short schedule.
_signal = sys.modules["_signal"].signal


def _describe_standstill(control: Control) -> str:
    frames, threads = sys._current_frames(), control.dispatcher.threads
    for thread in sorted(threads, key=lambda thread: (thread.state != "outside", -thread.ran_at)):
        if (thread.state != "parked" or thread.wait is None or thread.timer) and thread.ident in frames:
            frame = user_frame(frames[thread.ident])
            place = f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}"
            is_outside = thread.state == "outside"
            doing = "is blocked or busy outside Python's locks" if is_outside else "keeps running"
            return f"{thread.task.name} {doing} at {place}"
    return control.unseen_work() or "the tasks wait for something that never comes"
