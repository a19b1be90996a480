"""Jobs that a library hands to its reused threads through a queue. Each is a task of its own.

A thread that alone serves its queue runs its jobs in order by design, so those stay one task. So do the jobs
of an instrumented worker, whose own state would otherwise seem to be shared between them.
"""

from __future__ import annotations

import functools
import gc
import types
from typing import Any

from atomicity.core.run import state
from atomicity.core.stacks import PROBES, user_frame
from atomicity.core.tasks import Task, local
from atomicity.sync import event_loops
from atomicity.sync.threads import begin_job, create_task, end_job

_CALLABLES = (types.FunctionType, types.MethodType, functools.partial)
_MOST_PARTS = 16
_MOST_PENDING = 10_000
# Pools that give each worker a queue of its own, and start another whenever none is idle.
_ELASTIC = frozenset({"run_sync_in_worker_thread"})


class JobQueue:
    """What we know of one queue as the inlet of a pool."""

    def __init__(self) -> None:
        self._workers: set[int] = set()  # the threads that have taken from it in library code
        self._pending: dict[int, Task] = {}  # by the id of the item
        self._count = 0

    def putting(self, item: object) -> None:
        run = state.run
        # A schedule switches between threads, and needs no finer tasks.
        if run is None or run.scheduler is not None or len(self._pending) > _MOST_PENDING:
            return
        frame = user_frame()
        if frame.f_code.co_name == "put_nowait" and frame.f_back is not None:
            frame = user_frame(frame.f_back)
        is_elastic = frame.f_code.co_name in _ELASTIC and PROBES not in frame.f_globals
        if (is_elastic or len(self._workers) > 1) and _carries_function(item):
            if is_elastic and getattr(frame.f_locals.get("limiter"), "total_tokens", None) == 1:
                event_loops.order_all_jobs()
            self._count += 1
            self._pending.setdefault(id(item), create_task(f"job {self._count}", "job"))

    def getting(self, task: Task) -> Task:
        """A worker that comes back for more has finished its job. Returns the task that is to wait."""
        serving = getattr(local, "serving", None)
        if serving is not None and serving[0] is self and serving[1].job is task:
            end_job(serving[1])
            return serving[1]  # type: ignore[no-any-return]
        if task.kind == "thread" and task.ident not in self._workers and PROBES not in user_frame().f_globals:
            self._workers.add(task.ident)
            local.serving = self, task, task.release()
        return task

    def got(self, worker: Task, item: object) -> None:
        job = self._pending.pop(id(item), None) if self._pending else None
        serving = getattr(local, "serving", None)
        if job is not None and serving is not None and serving[:2] == (self, worker):
            job.join_clock(serving[2])  # what it did before its first job, such as a pool's initializer
            begin_job(job)


def _carries_function(item: Any) -> bool:
    parts = [item, *gc.get_referents(item)[:_MOST_PARTS]]
    parts += [
        field for part in parts[1:] if type(part) is dict for field in list(part.values())[:_MOST_PARTS]
    ]
    return any(type(part) in _CALLABLES for part in parts)
