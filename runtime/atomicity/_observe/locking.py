"""What the program does with its own locks: nested acquisitions, waits under a lock, and leaks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from atomicity._sites import Frame, Stack, capture_stack, user_frame
from atomicity._tasks import Hold, Stamp, Task

if TYPE_CHECKING:
    from atomicity._observe.accesses import Access
    from atomicity._waiting.locks import Mutex

_MOST_RECORDS = 20_000
_TASKS_PER_PLACE = 4


@dataclass(frozen=True, eq=False)
class Moment:
    """A task at a point that may block, with the locks that it held there."""

    task: Task
    stamp: Stamp
    holds: tuple[Hold, ...]
    stack: Stack
    # The task's recorded accesses, of which the first `log_length` came before.
    log: list[Access]
    log_length: int

    @property
    def locks(self) -> frozenset[Mutex]:
        return frozenset(hold.lock for hold in self.holds)

    def precedes(self, other: Moment) -> bool:
        if self.stamp.slot == other.stamp.slot:
            return self.stamp.time < other.stamp.time
        return other.stamp.clock.get(self.stamp.slot, 0) >= self.stamp.time

    def overlaps(self, other: Moment) -> bool:
        return self.task is not other.task and not self.precedes(other) and not other.precedes(self)


@dataclass(frozen=True, eq=False)
class Acquisition(Moment):
    lock: Mutex


@dataclass(frozen=True, eq=False)
class HeldWait(Moment):
    """A wait without a time limit for another task to end."""

    kind: str
    awaited: Task


@dataclass(frozen=True, eq=False)
class Signal(Moment):
    """A use of an event or a condition: `verb` is its method's name."""

    verb: str
    primitive: object


@dataclass(frozen=True, eq=False)
class Import(Moment):
    """A function asks for a module, which may be there already."""

    module: str


def taken_at(hold: Hold) -> Stack:
    return hold.stack or Stack((Frame(hold.code, hold.offset),))


class LockObserver:
    def __init__(self) -> None:
        self.acquisitions: dict[object, list[Acquisition]] = {}
        self.waits: list[HeldWait] = []
        self.signals: list[Signal] = []
        # Locks that a task still held when it ended, and that nobody released afterwards.
        self.leaks: list[Hold] = []
        # Each task's first request for each module.
        self.imports: dict[tuple[Task, str], Import] = {}
        # By module: the request for which it was loaded.
        self.loads: dict[str, Import] = {}
        self._latest_import: dict[Task, Import] = {}
        self._signal_counts: dict[object, int] = {}

    def acquiring(self, task: Task, lock: Mutex) -> None:
        """Before a blocking acquire without a time limit, the first in its context."""
        if len(self.acquisitions) >= _MOST_RECORDS:
            return
        same = self.acquisitions.setdefault((lock, task.locks()), [])
        own = [record for record in same if record.task is task]
        if len(own) > 1 or len(same) >= 2 * _TASKS_PER_PLACE:
            # Each task's first and latest are kept; the latest is ordered before the least.
            same.remove(own[-1] if own else same[_TASKS_PER_PLACE])
        same.append(Acquisition(*_moment(task), lock))

    def waiting_for(self, task: Task, kind: str, awaited: Task) -> None:
        if task.holds and len(self.waits) < _MOST_RECORDS:
            self.waits.append(HeldWait(*_moment(task), kind, awaited))

    def signalling(self, task: Task, verb: str, primitive: object) -> None:
        frame = user_frame()
        key = (task, verb, primitive, id(frame.f_code), frame.f_lasti)
        uses = self._signal_counts[key] = self._signal_counts.get(key, 0) + 1
        if uses <= _TASKS_PER_PLACE and len(self.signals) < _MOST_RECORDS:
            self.signals.append(Signal(*_moment(task), verb, primitive))

    def importing(self, task: Task, module: str) -> None:
        if (task, module) not in self.imports and len(self.imports) < _MOST_RECORDS:
            self.imports[task, module] = Import(*_moment(task), module)
        if (task, module) in self.imports:
            self._latest_import[task] = self.imports[task, module]

    def loading(self, task: Task, module: str) -> None:
        """The import system has taken the module's lock, and is about to look for it."""
        if task in self._latest_import:
            self.loads[module] = self._latest_import[task]

    def task_ended(self, task: Task) -> None:
        self.leaks.extend(task.held())

    def finish(self) -> None:
        self.leaks = [hold for hold in self.leaks if not hold.released and hold.lock.is_mutex]


def _moment(task: Task) -> tuple[Task, Stamp, tuple[Hold, ...], Stack, list[Access], int]:
    # Not `Task.now`: no other task learns of this moment, so time need not move on.
    task.clock_is_shared = True
    task.stamp, task.last_access_time = None, task.time
    stamp = Stamp(task.slot, task.time, task.clock)
    return task, stamp, task.held(), capture_stack(), task.log, len(task.log)
