"""What the detector keeps for each variable, and for each task's use of it."""

from __future__ import annotations

import itertools
from typing import Any

from atomicity.core.shadow_memory import Variable
from atomicity.core.tasks import Task
from atomicity_model.sites import Site
from atomicity_model.tasks import Lock
from atomicity_model.variables import Access, History

MOST_TASKS = 32
_NO_SITES: frozenset[Site] = frozenset()
# Numbers the accesses and the versions of variables.
sequence = itertools.count(1)


class TaskHistory:
    """One task's recent accesses to one variable."""

    __slots__ = ("accesses", "reads_from", "sync_count")

    def __init__(self) -> None:
        self.accesses: list[Access] = []
        # An edge from reading this very variable says nothing about races on it. By the writer's slot:
        # the task's clock entry before such edges, and after.
        self.reads_from: dict[int, tuple[int, int]] | None = None
        self.sync_count = 0


class VariableHistory(History):
    __slots__ = ("by_task", "candidate_lockset", "is_shared", "read_sites", "unwritten_reads")

    def __init__(self) -> None:
        super().__init__()
        self.by_task: dict[Task, TaskHistory] = {}
        # While nobody has written it: its recorded reads, and the sites of all but the first.
        self.unwritten_reads = 0
        self.read_sites: frozenset[Site] = _NO_SITES
        self.is_shared = False  # more than one task has used it
        self.candidate_lockset: frozenset[Lock] | None = None  # held at every access so far


def history_of(variable: Variable) -> VariableHistory:
    history: Any = variable.history
    if history is None:
        history = variable.history = VariableHistory()
    return history  # type: ignore[no-any-return]


def task_history(variable: Variable, task: Task) -> TaskHistory:
    history = history_of(variable)
    by_task = history.by_task
    own = by_task.get(task)
    if own is None:
        if len(by_task) > MOST_TASKS:
            for other in list(by_task):
                if other.ended:
                    by_task.pop(other, None)
        own = by_task[task] = TaskHistory()
        if len(by_task) > 1:
            history.is_shared = True
    if own.sync_count != task.sync_count:
        own.sync_count, own.reads_from = task.sync_count, None
    return own
