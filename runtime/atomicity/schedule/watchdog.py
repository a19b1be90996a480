"""The part of scheduling that needs real time: threads that leave our sight, and runs that stand still."""

from __future__ import annotations

import _thread
import os
import signal
import sys
import threading
from types import FrameType
from typing import TYPE_CHECKING, Any

from atomicity.core import real, tasks
from atomicity.core.stacks import user_frame
from atomicity.schedule.actors import Actor
from atomicity.schedule.clock import SECOND
from atomicity.sync import wait_for

if TYPE_CHECKING:
    from atomicity.schedule.scheduler import Scheduler

__tracebackhide__ = True  # for pytest: `Overdue` is about the program's frames

# All in real seconds. How often it looks, while a thread runs and while none does.
_LOOK, _IDLE_LOOK = 0.01, 0.001
# A thread loses its turn after so many looks asleep in the kernel, or after so long without a step.
_LOOKS_ASLEEP = 3
_BLIND, _BUSY = 0.25, 2.0
# What work out of our sight gets before a sleep ends, before another wait times out, and before a
# standstill is believed.
_BEFORE_WAKING, _BEFORE_TIMING_OUT, _BEFORE_A_HANG = 0.02, 1.0, 0.01
# A run that does get somewhere has so many times the patience under control, and so many in all.
_LONGEST_CONTROL, LONGEST = 2, 8

_INTERRUPT = getattr(signal, "SIGURG", signal.SIGINT)
_open, _read, _close = os.open, os.read, os.close


class Overdue(BaseException):
    """Raised in the main thread of a run that stands still for a reason that we cannot prove."""

    __module__ = "atomicity"


class Watchdog:
    def __init__(self, scheduler: Scheduler, patience: float) -> None:
        self.is_paused = False  # a debugger has the floor
        self.has_interrupted = False
        self._scheduler = scheduler
        self._patience = patience
        self._alarm = real.allocate_lock()
        self._alarm.acquire()
        self._is_stopped = False
        self._handler: Any = None
        self._steps = self._progress = self._asleep = 0
        self._began = self._stepped = self._progressed = self._looked = 0.0

    def start(self) -> None:
        self._began = self._stepped = self._progressed = self._looked = real.monotonic()
        if threading.current_thread() is threading.main_thread():
            self._handler = _signal(_INTERRUPT, self._raise)
        _thread.start_new_thread(self._watch, ())

    def stop(self) -> None:
        self._is_stopped = True
        self.alert()
        if self._handler is not None:
            _signal(_INTERRUPT, self._handler)
            self._handler = None

    def alert(self) -> None:
        try:
            self._alarm.release()
        except RuntimeError:  # it is on its way already
            pass

    def _watch(self) -> None:
        scheduler, ident = self._scheduler, real.get_ident()
        tasks.local.task = tasks.Task("the watchdog", "tool")
        wait_for.tool_threads.add(ident)
        while not self._is_stopped:
            is_idle = scheduler.turns.running is None and not scheduler.is_released
            self._alarm.acquire(True, _IDLE_LOOK if is_idle else _LOOK)
            running = scheduler.turns.running
            if self._is_stopped:
                break
            # Outside the mutex, since reading a file lets the other threads in.
            is_still = self._steps == scheduler.turns.steps
            is_asleep = _is_asleep(running) if running and is_still else False
            with scheduler.mutex:
                self._look(running, is_asleep)
        wait_for.tool_threads.discard(ident)

    def _look(self, running: Actor | None, is_asleep: bool | None) -> None:
        scheduler, turns, now = self._scheduler, self._scheduler.turns, real.monotonic()
        elapsed, self._looked = now - self._looked, now
        if self.is_paused or turns.progress != self._progress:
            self._progress, self._progressed = turns.progress, now
        if self.is_paused or turns.steps != self._steps:
            self._steps, self._stepped, self._asleep, elapsed = turns.steps, now, 0, 0.0
        if self.is_paused:
            self._began = now
        elif now - self._progressed > self._patience or now - self._began > LONGEST * self._patience:
            self._give_up(now)
        elif scheduler.is_released or running is not turns.running:
            pass
        elif now - self._began > _LONGEST_CONTROL * self._patience:
            turns.doubt = (
                f"one schedule took over {now - self._began:.0f} s, so the rest of it ran uncontrolled"
            )
            scheduler.has_kept_control = False
            scheduler.let_go()
        elif running is None:
            self._pass_time(elapsed, now - self._stepped)
        elif running.ident and not running.inside:
            self._asleep = self._asleep + 1 if is_asleep else 0
            limit = _BLIND if is_asleep is None else _BUSY
            if self._asleep >= _LOOKS_ASLEEP or now - self._stepped > limit:
                running.state, turns.running, self._stepped, self._asleep = "outside", None, now, 0
                scheduler.dispatch()

    def _pass_time(self, elapsed: float, quiet: float) -> None:
        scheduler, turns = self._scheduler, self._scheduler.turns
        frames = sys._current_frames()
        for actor in tuple(turns.actors):
            if actor.state == "outside" and actor.ident not in frames:  # it was not started through us
                turns.actors.remove(actor)
            elif actor.wait is not None and actor.wait.kind == "policy" and actor.state == "parked":
                if not turns.waiting_in_line():  # only the policy can untie its own knots
                    actor.state = "outside"
                    actor.gate.release()
        scheduler.dispatch()
        if turns.running is not None:
            return
        known = {task.ident for task in tuple(tasks.live)} | wait_for.tool_threads
        unseen = scheduler.unseen_work() or (
            "" if known.issuperset(frames) else "an unknown thread is at work"
        )
        sleeper = turns.first_timer()
        if sleeper is None:
            scheduler.timeline.advance(round(elapsed * SECOND))
            if not unseen and quiet > _BEFORE_A_HANG:
                scheduler.endings.note_standstill()
                scheduler.abandon()
            return
        scheduler.timeline.advance(round(min(elapsed, max(turns.seconds_left(sleeper), 0)) * SECOND))
        is_sleep = sleeper.wait is not None and sleeper.wait.kind == "sleep"
        if turns.seconds_left(sleeper) > 0:
            if scheduler.keeps_real_time:
                self._progressed = real.monotonic()
                return
            if quiet < (_BEFORE_WAKING if is_sleep else _BEFORE_TIMING_OUT):
                return
            turns.doubt = f"a wait was cut short while {unseen}" if unseen else turns.doubt
            turns.was_hasty |= bool(unseen)
        scheduler.time_out(sleeper)
        scheduler.dispatch()

    def _give_up(self, now: float) -> None:
        scheduler = self._scheduler
        if not self.has_interrupted:
            cause = _describe_standstill(scheduler)
            scheduler.turns.doubt = f"{cause}; stopped after {now - self._began:.0f} s (see explore.patience)"
        self.has_interrupted, scheduler.has_kept_control = True, False
        self._began = self._progressed = now
        scheduler.endings.is_abandoned = True
        scheduler.let_go()
        if self._handler is not None:
            if hasattr(signal, "pthread_kill"):
                signal.pthread_kill(scheduler.main.ident, _INTERRUPT)
            else:
                _thread.interrupt_main(_INTERRUPT)

    def _raise(self, number: int, frame: FrameType | None) -> None:
        if self.has_interrupted:
            raise Overdue(f"inconclusive: {self._scheduler.turns.doubt}")
        if callable(self._handler):
            self._handler(number, frame)


# Not `signal.signal`, whose conversions to enums cost as much as a short schedule.
_signal = sys.modules["_signal"].signal


def _describe_standstill(scheduler: Scheduler) -> str:
    frames, actors = sys._current_frames(), scheduler.turns.actors
    for actor in sorted(actors, key=lambda actor: (actor.state != "outside", -actor.ran_at)):
        if (actor.state != "parked" or actor.wait is None or actor.timer) and actor.ident in frames:
            frame = user_frame(frames[actor.ident])
            place = f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}"
            is_outside = actor.state == "outside"
            doing = "is blocked or busy outside Python's locks" if is_outside else "keeps running"
            return f"{actor.task.name} {doing} at {place}"
    return scheduler.unseen_work() or "the tasks wait for something that never comes"


def _is_asleep(actor: Actor) -> bool | None:
    """None where the system does not say. A thread that only waits for a processor is not asleep."""
    # Nor is one that waits for another to come up or to go, which takes long on a busy machine.
    frame = sys._current_frames().get(actor.ident)
    if frame is not None and frame.f_globals is vars(threading):
        return False
    try:
        file = _open(f"/proc/self/task/{actor.native_id}/stat", os.O_RDONLY)
        try:
            return _read(file, 256).rpartition(b") ")[2].startswith(b"S")
        finally:
            _close(file)
    except OSError:
        return None
