"""What the program does with its own locks: nested acquisitions, waits under a lock, and leaks."""

from __future__ import annotations

from atomicity.core.stacks import capture_stack, user_frame
from atomicity.core.tasks import Hold, Task
from atomicity_model.locking import Acquisition, HeldWait, Import, LockEvents, Signal
from atomicity_model.sites import Stack
from atomicity_model.tasks import Lock, Timestamp
from atomicity_model.variables import Access

_MOST_RECORDS = 20_000
_TASKS_PER_PLACE = 4


class LockOrderDetector:
    def __init__(self) -> None:
        self.events = LockEvents()
        self._latest_import: dict[Task, Import] = {}
        self._signal_counts: dict[object, int] = {}

    def acquiring(self, task: Task, lock: Lock) -> None:
        """Before a blocking acquire without a time limit, the first in its context."""
        if len(self.events.acquisitions) >= _MOST_RECORDS:
            return
        same = self.events.acquisitions.setdefault((lock, task.lockset()), [])
        own = [record for record in same if record.task is task]
        if len(own) > 1 or len(same) >= 2 * _TASKS_PER_PLACE:
            # Each task's first and latest are kept; the latest is ordered before the least.
            same.remove(own[-1] if own else same[_TASKS_PER_PLACE])
        same.append(Acquisition(*_moment(task), lock))

    def waiting_for(self, task: Task, kind: str, awaited: Task) -> None:
        if task.holds and len(self.events.waits) < _MOST_RECORDS:
            self.events.waits.append(HeldWait(*_moment(task), kind, awaited))

    def signalling(self, task: Task, verb: str, primitive: object) -> None:
        frame = user_frame()
        key = (task, verb, primitive, id(frame.f_code), frame.f_lasti)
        uses = self._signal_counts[key] = self._signal_counts.get(key, 0) + 1
        if uses <= _TASKS_PER_PLACE and len(self.events.signals) < _MOST_RECORDS:
            self.events.signals.append(Signal(*_moment(task), verb, primitive))

    def importing(self, task: Task, module: str) -> None:
        if (task, module) not in self.events.imports and len(self.events.imports) < _MOST_RECORDS:
            self.events.imports[task, module] = Import(*_moment(task), module)
        if (task, module) in self.events.imports:
            self._latest_import[task] = self.events.imports[task, module]

    def loading(self, task: Task, module: str) -> None:
        """The import system has taken the module's lock, and is about to run it."""
        if task in self._latest_import:
            self.events.loads[module] = self._latest_import[task]

    def task_ended(self, task: Task) -> None:
        self.events.leaks.extend(task.held())

    def finish(self) -> None:
        self.events.leaks = [hold for hold in self.events.leaks if not hold.released and hold.lock.is_mutex]


def _moment(task: Task) -> tuple[Task, Timestamp, tuple[Hold, ...], Stack, list[Access], int]:
    # Not `Task.now`: no other task learns of this moment, so time need not move on.
    task.clock_is_shared = True
    task.stamp, task.last_access_epoch = None, task.epoch
    stamp = Timestamp(task.slot, task.epoch, task.clock)
    return task, stamp, task.held(), capture_stack(), task.log, len(task.log)
