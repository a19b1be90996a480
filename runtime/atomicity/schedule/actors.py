"""The threads under control, and the steps that they take."""

from __future__ import annotations

import os
import sys
import threading
from collections import Counter
from types import CodeType, FrameType
from typing import Any, Literal, NamedTuple

from atomicity.core import real
from atomicity.core.stacks import PROBES
from atomicity.core.tasks import Hold, Task, Wait
from atomicity_model.effects import Operation
from atomicity_model.sites import Site, Stack

# Uses of a primitive that change nothing.
LOOKS = frozenset({"is_set", "is_alive", "done", "look", "join", "result", "clock"})
# The steps at which a thread cannot go on.
BLOCK, END = "block", "end"

# The standard library runs the program's code in these while it holds a lock that we cannot see.
_CRITICAL = {
    "queue": {"put", "get", "qsize", "empty", "full"},
    "threading": {"_release"},
    "concurrent.futures._base": {"add_result", "add_exception", "add_cancelled"},
    "concurrent.futures.thread": {"shutdown"},
    "importlib._bootstrap": {"_find_spec"},
    "logging": {"format"},
}


class Spot(NamedTuple):
    """A place where tasks may switch. Its label is the same on any machine."""

    label: str
    path: str
    line: int
    site: Site | None


_spots: dict[object, Spot] = {}


def spot_of_access(site: Site, writes: bool) -> Spot:
    spot = _spots.get((site, writes))
    if spot is None:
        label = f"{os.path.basename(site.path)}:{site.line}:{site.column}{'w' if writes else 'r'}"
        spot = _spots[site, writes] = Spot(label, site.path, site.line, site)
    return spot


def spot_of_call(verb: str) -> Spot:
    """The line of instrumented code on whose behalf the current thread uses a primitive."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and PROBES not in frame.f_globals:
        frame = frame.f_back
    key = (frame.f_code.co_filename, frame.f_lineno or 0, verb) if frame else ("", 0, verb)
    spot = _spots.get(key)
    if spot is None:
        path, line, _ = key
        label = f"{os.path.basename(path)}:{line}:{verb}" if path else verb
        spot = _spots[key] = Spot(label, path, line, None)
    return spot


def is_in_critical_code() -> bool:
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        module = frame.f_globals.get("__name__")
        if type(module) is str and frame.f_code.co_name in _CRITICAL.get(module, ()):
            return True
        frame = frame.f_back
    return False


class Member:
    """A task as a schedule knows it."""

    __slots__ = ("born", "children", "key", "task", "visits")

    def __init__(self, task: Task, key: str, born: int) -> None:
        self.task = task
        self.key = key
        self.born = born  # the number of steps before it was created
        self.children: Counter[str] = Counter()
        self.visits: dict[str, int] = {}


class Step:
    """What a task is about to do. If it is held here, `resumed` says when it went on and did it."""

    __slots__ = (
        "after", "detail", "has_company", "holds", "member", "number", "operation", "resumed", "spins",
        "spot", "stack", "subject", "timer", "visit", "was_held", "writes",
    )  # fmt: skip

    member: Member
    spot: Spot
    visit: int
    number: int
    # A variable, or the id of a primitive, which must not be kept alive.
    subject: Any
    operation: Operation | str
    writes: bool
    holds: tuple[Hold, ...]
    after: int  # the number of switches before it
    has_company: bool  # another thread could have run
    timer: str  # the thread whose wait could have timed out here
    spins: bool
    was_held: bool
    resumed: int
    # Only in a run that explains.
    stack: Stack | None
    detail: str


class Timer(NamedTuple):
    """On the timeline: when a wait times out, and what the clock must show by then."""

    deadline: int
    shown: int
    is_tests_own: bool


class Actor:
    """A thread. Unless it is `outside`, it runs only while it has the turn."""

    __slots__ = (
        "atomic", "doom", "gate", "has_expired", "held_since", "ident", "inside", "is_daemon", "is_ours",
        "key", "member", "native_id", "own", "ran_at", "readings", "refused_at", "repeats", "state", "timer",
        "wait", "wrote_at",
    )  # fmt: skip

    def __init__(self, member: Member, is_ours: bool) -> None:
        self.key = member.key
        # An executor's thread is its own task between jobs.
        self.own = self.member = member
        self.is_ours = is_ours  # started during this schedule
        self.is_daemon = True
        self.ident = self.native_id = 0
        self.gate = real.allocate_lock()
        self.gate.acquire()
        # "outside" is in the kernel or in code without probes, where it runs as it pleases.
        self.state: Literal["parked", "running", "outside"] = "parked"
        self.inside = False  # in the scheduler's own code, which a finalizer may re-enter
        self.atomic = 0
        self.wait: Wait | None = None
        self.timer: Timer | None = None
        self.has_expired = False
        self.refused_at = -1
        # Its place in line: by the turn at which it was held back, if it was, and then by its last turn.
        self.held_since = self.ran_at = 0
        # How often it has looked at each thing since anyone changed that thing.
        self.repeats: dict[object, tuple[int, int]] = {}
        self.readings: Counter[tuple[CodeType, int]] = Counter()
        self.wrote_at = 0
        self.doom: BaseException | None = None

    @property
    def task(self) -> Task:
        return self.member.task

    @property
    def is_outside(self) -> bool:
        return self.state == "outside"

    def can_run(self, steps: int) -> bool:
        if self.state != "parked":
            return False
        return self.wait is None or self.has_expired or (self.refused_at != steps and may_end(self.wait))


def may_end(wait: Wait) -> bool:
    """Whether an attempt is worth making. Only the waiter may make it, since it takes what it waits for."""
    kind: str = wait.kind
    subject = wait.subject
    if kind == "lock":
        return subject.hold is None if subject.is_reentrant else not subject.raw.locked()
    if kind == "join":
        return wait.awaited is None or wait.awaited.ended
    if kind in ("sleep", "drain"):
        return False
    if kind == "import":
        return not subject.locked()
    if kind == "io":
        return wait.attempt(0)
    waiter = getattr(getattr(wait.attempt, "__self__", None), "lock", None)
    if waiter is not None and kind != "policy":
        return not waiter.locked()
    return kind != "queue" or not subject.empty()


def is_restless(task: Task) -> bool:
    wait = task.waiting
    return wait is None or wait.timeout is not None or may_end(wait)


def name_of(subject: object) -> str:
    if type(subject) is str:
        return subject
    if isinstance(subject, threading.Thread):
        return str(vars(subject).get("_name"))
    if type(subject).__module__ in (
        "atomicity.sync.locks",
        "atomicity.core.tasks",
        "atomicity.schedule.hooks",
    ):
        return str(getattr(subject, "label", None) or getattr(subject, "name", ""))
    return "" if subject is None else f"the {type(subject).__name__}"
