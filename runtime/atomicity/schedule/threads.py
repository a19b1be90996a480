"""A thread under control, and whether it is enabled."""

from __future__ import annotations

from collections import Counter
from types import CodeType
from typing import Literal, NamedTuple

from atomicity.core import real
from atomicity.core.tasks import Task, Wait
from atomicity_model.schedule import ScheduledTask


class Timer(NamedTuple):
    """In virtual time: when a wait times out, and what the clock must show by then."""

    deadline: int
    shown: int
    is_tests_own: bool


class ControlledThread:
    """A thread. Unless it is `outside`, it runs only while it is the scheduled one."""

    __slots__ = (
        "abort_with", "atomic", "has_expired", "ident", "inside", "is_daemon", "is_ours", "key", "member",
        "native_id", "permit", "preempted_at", "probed", "ran_at", "readings", "refused_at", "repeats",
        "state", "task", "timer", "wait", "wrote_at",
    )  # fmt: skip

    def __init__(self, member: ScheduledTask, task: Task, is_ours: bool) -> None:
        self.key = member.key
        # An executor's thread is its own task between jobs.
        self.member, self.task = member, task
        self.is_ours = is_ours  # started during this schedule
        self.is_daemon = True
        self.ident = self.native_id = 0
        self.permit = real.allocate_lock()
        self.permit.acquire()
        # "outside" is in the kernel or in code without probes, where it runs as it pleases.
        self.state: Literal["parked", "running", "outside"] = "parked"
        self.inside = False  # in the scheduler's own code, which a finalizer may re-enter
        self.atomic = 0
        self.wait: Wait | None = None
        self.timer: Timer | None = None
        self.has_expired = False
        self.refused_at = -1
        # Its place in the run queue: by the time slice of its preemption, if any, then by its last.
        self.preempted_at = self.ran_at = 0
        # How often it has read each thing since anyone changed that thing.
        self.repeats: dict[object, tuple[int, int]] = {}
        self.readings: Counter[tuple[CodeType, int]] = Counter()
        self.wrote_at = self.probed = 0
        self.abort_with: BaseException | None = None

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


def may_be_running(task: Task) -> bool:
    wait = task.waiting
    return wait is None or wait.timeout is not None or may_end(wait)
