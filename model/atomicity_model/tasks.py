"""Tasks, their vector timestamps, and the program's locks, as records.

The runtime extends `Task`, `Lock` and `Hold` with its live state, so that recording an event copies nothing.
"""

from __future__ import annotations

import os
from types import CodeType
from typing import Literal, NamedTuple

from atomicity_model.sites import Frame, Stack

# A "worker" is an executor's thread between jobs; a "tool" is a thread of the test runner.
TaskKind = Literal["main", "thread", "job", "worker", "foreign", "tool"]
# By slot, the latest epoch that happens before. A slot is a task's index, which a later task may reuse.
VectorClock = dict[int, int]


class Task:
    """A thread, or one job of an executor."""

    __slots__ = ("ident", "kind", "name", "number", "started_at", "__weakref__")

    def __init__(self, name: str, kind: TaskKind, started_at: Stack | None = None, number: int = 0) -> None:
        self.name = name
        self.kind = kind
        self.started_at = started_at
        self.number = number  # in order of creation
        self.ident = 0  # of the thread that runs it

    def __repr__(self) -> str:
        return f"<task {self.name}>"


class JobFailure(NamedTuple):
    """An exception, given by its id, ended a job. Another task may raise it again from the future."""

    task: Task
    error: int


class Timestamp:
    """An epoch of one task, with the task's vector clock at that epoch. Never changed."""

    __slots__ = ("clock", "epoch", "slot")

    def __init__(self, slot: int, epoch: int, clock: VectorClock) -> None:
        self.slot = slot
        self.epoch = epoch
        self.clock = clock

    def happens_before(self, other: Timestamp) -> bool:
        if self.slot == other.slot:
            return self.epoch < other.epoch
        return other.clock.get(self.slot, 0) >= self.epoch


class Lock:
    """One of the program's locks."""

    __slots__ = ("is_mutex", "is_own", "made_at", "name", "__weakref__")
    is_reentrant = False

    def __init__(self, name: str = "", made_at: tuple[str, int] | None = None, is_own: bool = True) -> None:
        self.name = name
        self.made_at = made_at
        self.is_own = is_own  # made by instrumented code
        # False once one task has released what another took, and for a lock that is also used unseen.
        self.is_mutex = made_at is not None

    @property
    def label(self) -> str:
        if self.name or self.made_at is None:
            return self.name or "a lock"
        return f"the lock made at {os.path.basename(self.made_at[0])}:{self.made_at[1]}"

    @property
    def orders(self) -> bool:
        """Whether a release happens before the next acquire, as it does for a lock used as a signal."""
        return False


class Hold:
    """One critical section: one holding of a lock, from its outermost acquire to its release.

    It has no initializer, since making one is on the fast path of every `with lock:`.
    """

    __slots__ = ("code", "lock", "offset", "released", "scoped", "stack", "task")

    lock: Lock
    task: Task
    code: CodeType
    offset: int
    scoped: bool  # taken by `with`, so no other task is meant to release it
    stack: Stack | None
    released: bool

    @property
    def taken_at(self) -> Stack:
        return self.stack or Stack((Frame(self.code, self.offset),))
