"""The stall detector: tells a task that is at work from one that waits in a way that we cannot see.

A stall is the wait-for edge that the graph lacks: a task polls a flag, sleeps, or blocks in a system call,
perhaps for the very task that it keeps waiting. Only time shows that, so each user gives its own `Limits`.
"""

from __future__ import annotations

import dis
import os
import sys
import threading
from collections import Counter
from types import FrameType
from typing import Generic, Literal, NamedTuple, TypeVar

from atomicity.core import real
from atomicity.core.stacks import PROBES, user_frame
from atomicity.core.tasks import Task

Picture = TypeVar("Picture")
Cause = Literal["polling", "blocked", "stalled"]

# How often something must be seen before it counts as a habit.
REPEATS = 3
_BETWEEN_SAMPLES = 0.004
# Where the kernel does not say whether a thread is asleep: the seconds without a step that are taken for it.
_BLIND = 0.25
# Bound now, since a test may mock them.
_open, _read, _close = os.open, os.read, os.close
# A thread that computes gives up the interpreter at these, so finding it there is no sign of blocking.
_SWITCHES = frozenset(code for name, code in dis.opmap.items() if "BACKWARD" in name or name == "RESUME")
# Where event loops wait for their next event, by module and function. A loop written in C has no frame of its
# own, so its thread stands in the call that started it.
_POLLS = frozenset(
    {
        ("asyncio.base_events", "_run_once"),
        ("asyncio.runners", "run"),
        ("socketserver", "serve_forever"),
        ("trio._core._io_epoll", "get_events"),
        ("trio._core._io_kqueue", "get_events"),
        ("trio._core._io_windows", "get_events"),
        ("twisted.internet.epollreactor", "doPoll"),
    }
)


class Limits(NamedTuple):
    """For how many seconds a task may keep another waiting."""

    blocked: float  # while it stands in one call outside Python
    polling: float  # while it sleeps again and again, and takes no step
    sleeping: float  # the longest single sleep that is sat out
    looping: float  # while it goes round a `while` loop over shared state
    at_most: float  # whatever it does

    def times(self, factor: float) -> Limits:
        return Limits(*(limit * factor for limit in self))


class Watch:
    """What one waiter has seen of one task, from the counters on that task and from samples of its frame."""

    # Whether a wait for one of the program's locks counts as standing in a call.
    samples_waits = False

    def __init__(self, task: Task) -> None:
        self.task = task
        self._looked = self._sampled = 0.0
        self._positions: Counter[object] = Counter()
        self.restart()

    def restart(self) -> None:
        task = self.task
        self._steps, self._sleeps, self._loop_tests = task.steps, task.sleeps, task.loop_tests
        self._began = self._active = real.monotonic()
        self._positions.clear()

    @property
    def waited(self) -> float:
        return real.monotonic() - self._began

    @property
    def idle_for(self) -> float:
        """The seconds since the task's last step."""
        return real.monotonic() - self._active

    @property
    def sleeps(self) -> int:
        return self.task.sleeps - self._sleeps

    @property
    def loop_tests(self) -> int:
        return self.task.loop_tests - self._loop_tests

    @property
    def is_looping(self) -> bool:
        return self.loop_tests >= REPEATS

    @property
    def sleep_left(self) -> float | None:
        """None unless the task is asleep."""
        wait = self.task.waiting
        if wait is None or wait.kind != "sleep":
            return None
        return wait.began + (wait.timeout or 0) - real.monotonic()

    def reveal_steps(self, interval: float) -> None:
        """Accesses on the fast path count no step, so now and then send them through the slow one."""
        now = real.monotonic()
        if now - self._looked >= interval:
            self._looked = now
            self.task.refresh()

    def sample(self) -> None:
        task, now = self.task, real.monotonic()
        if task.steps != self._steps:
            self._steps, self._active = task.steps, now
            self._positions.clear()
        if now - self._sampled >= _BETWEEN_SAMPLES:
            self._sampled = now
            self._positions[self.position()] += 1

    def position(self) -> object:
        wait, frame = self.task.waiting, running_frame(self.task)
        if wait is None:
            return call_position(frame)
        return (
            call_position(user_frame(frame)) if frame and self.samples_waits and wait.kind == "lock" else None
        )

    def standing_at(self) -> object:
        """The one call at which nearly every sample since its last step found the task, if there is one."""
        total = self._positions.total()
        if total < REPEATS:
            return None
        position, count = self._positions.most_common(1)[0]
        return position if count >= 0.9 * total else None


class StallDetector:
    def __init__(self) -> None:
        # Places that have stalled. The next wait on one of them ends at once.
        self.known: set[object] = set()

    def check(self, watch: Watch, limits: Limits, place: object = None) -> Cause | None:
        """Sample the task, and say why it counts as stalled. `place` is where it took what it holds."""
        wait = watch.task.waiting
        if wait is not None and wait.kind == "policy":  # the stall, if there is one, is further along
            return None
        watch.sample()
        idle, left = watch.idle_for, watch.sleep_left
        if left is not None and left > limits.sleeping:
            return "polling"
        if watch.sleeps >= REPEATS and idle >= limits.polling:
            return "polling"
        position = watch.standing_at()
        if position is not None and (position in self.known or idle >= limits.blocked):
            self.known.add(position)
            return "blocked"
        return "stalled" if watch.waited >= self.limit(watch, limits, place) else None

    def limit(self, watch: Watch, limits: Limits, place: object = None) -> float:
        """How long a task that keeps taking steps is waited for."""
        if not watch.is_looping:
            return limits.at_most
        return 0.0 if place in self.known else limits.looping


class Steady(Generic[Picture]):
    """Measures for how long a picture of the tasks, such as a path in the wait-for graph, has not changed."""

    def __init__(self, picture: Picture) -> None:
        self._picture = picture
        self._since = real.monotonic()

    def seconds(self, picture: Picture) -> float | None:
        """None if it has just changed."""
        now = real.monotonic()
        if picture != self._picture:
            self._picture, self._since = picture, now
            return None
        return now - self._since


class KernelWatch:
    """Watches the one thread that a scheduler lets run, where a stall keeps every other thread parked."""

    def __init__(self, busy: float) -> None:
        self._busy = busy  # the seconds that the thread may go without a step
        self._position: Steady[object] = Steady(None)
        self._asleep = 0

    def is_stalled(self, ident: int, native_id: int, position: object) -> bool:
        """`position` changes with each of the thread's steps."""
        seconds = self._position.seconds((ident, position))
        is_asleep = seconds is not None and _is_asleep(ident, native_id)
        self._asleep = self._asleep + 1 if is_asleep else 0
        return self._asleep >= REPEATS or (seconds or 0) > (_BLIND if is_asleep is None else self._busy)


def _is_asleep(ident: int, native_id: int) -> bool | None:
    """None where the system does not say. A thread that only waits for a processor is not asleep."""
    # Nor is one that waits for another to come up or to go, which takes long on a busy machine.
    frame = sys._current_frames().get(ident)
    if frame is not None and frame.f_globals is vars(threading):
        return False
    try:
        file = _open(f"/proc/self/task/{native_id}/stat", os.O_RDONLY)
        try:
            return _read(file, 256).rpartition(b") ")[2].startswith(b"S")
        finally:
            _close(file)
    except OSError:
        return None


def is_on_event_loop() -> bool:
    """Whether this thread runs an event loop, which one blocked coroutine would stop altogether."""
    running_loop = getattr(sys.modules.get("asyncio"), "_get_running_loop", None)
    if running_loop is not None and running_loop() is not None:
        return True
    trio = getattr(sys.modules.get("trio._core._run"), "GLOBAL_RUN_CONTEXT", None)
    return hasattr(trio, "runner")


def is_idle_event_loop(task: Task) -> bool:
    """Whether the task's thread is in an event loop that has nothing to run."""
    frame = running_frame(task) if task.waiting is None else None
    for _ in range(3):
        if frame is None or PROBES in frame.f_globals:
            break
        if (frame.f_globals.get("__name__"), frame.f_code.co_name) in _POLLS:
            return True
        if frame.f_code.co_name not in ("select", "_poll"):
            break
        frame = frame.f_back
    return False


def running_frame(task: Task) -> FrameType | None:
    return sys._getframe() if task.ident == real.get_ident() else sys._current_frames().get(task.ident)


def call_position(frame: FrameType | None) -> object:
    """The program's call in which a thread stands, or None if it is at work in Python or in a probe."""
    if frame is None or user_frame(frame) is not frame or frame.f_code.co_code[frame.f_lasti] in _SWITCHES:
        return None
    return frame.f_code, frame.f_lasti
