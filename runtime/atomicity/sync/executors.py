"""`Future` and `ThreadPoolExecutor`. Each job is a task of its own, whichever worker runs it."""

from __future__ import annotations

import concurrent.futures
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, _base, thread
from typing import Any

from atomicity.core.run import state
from atomicity.core.tasks import SyncClock, Task, current, local
from atomicity.sync import waiting
from atomicity.sync.conditions import WaitReason
from atomicity.sync.patching import around, existing_state, set_state, state_of
from atomicity.sync.signals import INTERNAL, note_failure
from atomicity.sync.threads import begin_job, body_of, create_task, end_job
from atomicity_model.tasks import JobFailure, Timestamp


class _Outcome(SyncClock):
    __slots__ = ("callbacks", "job")

    def __init__(self) -> None:
        super().__init__()
        self.callbacks = SyncClock()
        self.job: Task | None = None


class _Job:
    def __init__(self, task: Task, is_serial: bool) -> None:
        self.task = task
        self.is_serial = is_serial  # the executor has one worker, so its jobs never overlap


@around(ThreadPoolExecutor, "submit")
def _submit(original: Any, executor: Any, /, *arguments: Any, **keywords: Any) -> Any:
    for part in (getattr(executor, "_work_queue", None), getattr(executor, "_idle_semaphore", None)):
        if hasattr(part, "__dict__"):
            set_state(part, INTERNAL)
    task = current()
    waiting.scheduling_point(task, executor, "submit")
    with WaitReason(task, "submit", executor):
        future = original(executor, *arguments, **keywords)
    waiting.ordered(task, "run", blocking=False)
    return future


@around(thread._WorkItem, "__init__")
def _create(original: Any, item: Any, /, *arguments: Any, **keywords: Any) -> None:
    original(item, *arguments, **keywords)
    kind, executor, _ = current().reason or ("", None, None)
    number = 0
    if kind == "submit":
        number = vars(executor)["_atomicity_jobs"] = vars(executor).get("_atomicity_jobs", 0) + 1
    job = create_task(f"job {number}", "job")
    state_of(item.future, _Outcome).job = job
    set_state(item, _Job(job, getattr(executor, "_max_workers", 0) == 1))


# By worker: what it knew before its first job, the initializer's work included.
_BEFORE_JOBS = "before jobs"


@around(thread._WorkItem, "run")
def _run(original: Any, item: Any, /, *arguments: Any) -> None:
    job: _Job | None = existing_state(item)
    if job is None:
        original(item, *arguments)
        return
    worker, task = current(), job.task
    start: Timestamp = vars(local).get(_BEFORE_JOBS) or vars(local).setdefault(_BEFORE_JOBS, worker.release())
    task.join_clock(worker.release() if job.is_serial else start)
    try:
        begin_job(task)
        if hasattr(item, "fn"):
            item.fn = body_of(task, item.fn)
        elif arguments and type(arguments[0]) is getattr(thread, "WorkerContext", None):
            # From 3.14 on. Under another context, as a subinterpreter's, the call may be pickled.
            item.task = body_of(task, item.task[0]), *item.task[1:]
        original(item, *arguments)
    finally:
        end_job(worker)


@around(Future, "set_result", "set_exception", "cancel")
def _complete(original: Any, future: Any, /, *arguments: Any, **keywords: Any) -> Any:
    task, run = current(), state.run
    if run is not None and not run.on and task is run.main and run.scheduler is None:
        return original(future, *arguments, **keywords)  # nothing has been recorded that needs ordering
    failure = sys.exception()
    if task.kind == "job" and failure is not None and arguments[:1] and arguments[0] is failure:
        note_failure(task, failure)
        if run is not None and run.scheduler is not None:
            run.events.append(JobFailure(task, id(failure)))
    waiting.scheduling_point(task, future, "complete")
    state_of(future, _Outcome).release(task)
    answer = original(future, *arguments, **keywords)
    if answer is not False and existing_state(future).job is not task:
        waiting.ordered(task, "notify", blocking=False)
    return answer


@around(Future, "_invoke_callbacks")
def _invoke_callbacks(original: Any, future: Any) -> None:
    outcome = existing_state(future)
    if outcome is not None:  # adding a callback makes it
        outcome.callbacks.acquire(current())
    original(future)


@around(Future, "add_done_callback")
def _add_callback(original: Any, future: Any, fn: Any) -> None:
    task, outcome = current(), state_of(future, _Outcome)
    waiting.scheduling_point(task, future, "add_done_callback")
    outcome.callbacks.release(task)
    _receive_if_done(task, future)
    original(future, fn)


def _receive_if_done(task: Task, future: Any) -> bool:
    done = getattr(future, "_state", _base.PENDING) not in (_base.PENDING, _base.RUNNING)
    outcome = existing_state(future)
    if done and outcome is not None:
        outcome.acquire(task)
    return done


@around(Future, "result", "exception")
def _result(original: Any, future: Any, timeout: float | None = None) -> Any:
    task, job = current(), state_of(future, _Outcome).job
    waiting.scheduling_point(task, future, "result")
    if (
        timeout is None
        and job is not None
        and state.run is not None
        and not task.happens_after(job.slot, job.epoch)
    ):
        state.run.lock_order.waiting_for(task, "future", job)
    try:
        with WaitReason(task, "future", future, job):
            return original(future, timeout)
    finally:
        _receive_if_done(task, future)
        waiting.ordered(task, "future", blocking=True)
        # As in the original: the exception's traceback must not lead back to the future.
        del future


@around(Future, "done")
def _done(original: Any, future: Any) -> Any:
    task = current()
    waiting.scheduling_point(task, future, "done")
    done = original(future)
    if done:
        _receive_if_done(task, future)
    else:
        waiting.polled(task)
    return done


@around(concurrent.futures, "wait")
def _wait(original: Any, /, *arguments: Any, **keywords: Any) -> Any:
    task = current()
    waiting.scheduling_point(task, None, "wait")
    sets = original(*arguments, **keywords)
    for future in sets.done:
        _receive_if_done(task, future)
    waiting.ordered(task, "future", blocking=True)
    return sets


@around(concurrent.futures, "as_completed")
def _as_completed(original: Any, fs: Iterable[Any], timeout: float | None = None) -> Iterator[Any]:
    return _received(original(fs, timeout))


def _received(futures: Iterator[Any]) -> Iterator[Any]:
    for future in futures:
        _receive_if_done(current(), future)
        # Boxed, so that this frame does not keep the future alive.
        box = [future]
        del future
        yield box.pop()


@around(_base._Waiter, "__init__")
def _new_waiter(original: Any, waiter: Any) -> None:
    original(waiter)
    set_state(waiter.event, _Silent())


class _Silent(SyncClock):
    """For the event inside `wait` and `as_completed`: order comes from the futures that they return."""

    __slots__ = ()

    def release(self, task: Task) -> None:
        pass
