"""`Future` and `ThreadPoolExecutor`. Each job is a task of its own, whichever worker runs it."""

from __future__ import annotations

import concurrent.futures
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, _base, thread
from typing import Any

from atomicity._run import state
from atomicity._tasks import Channel, Stamp, Task, current, local
from atomicity._waiting import seam
from atomicity._waiting.conditions import Purpose
from atomicity._waiting.patching import around, existing_state, set_state, state_of
from atomicity._waiting.signals import INTERNAL
from atomicity._waiting.threads import begin_task, body_of, create_task, end_task


class _Outcome(Channel):
    __slots__ = ("callbacks", "job")

    def __init__(self) -> None:
        super().__init__()
        self.callbacks = Channel()
        self.job: Task | None = None


class _Job:
    def __init__(self, task: Task, in_turn: bool) -> None:
        self.task = task
        self.in_turn = in_turn  # the executor has one worker, so its jobs never overlap


@around(ThreadPoolExecutor, "submit")
def _submit(original: Any, executor: Any, /, *arguments: Any, **keywords: Any) -> Any:
    for part in (getattr(executor, "_work_queue", None), getattr(executor, "_idle_semaphore", None)):
        if hasattr(part, "__dict__"):
            set_state(part, INTERNAL)
    task = current()
    seam.about_to(task, executor, "submit")
    with Purpose(task, "submit", executor):
        future = original(executor, *arguments, **keywords)
    seam.ordered(task, "run", blocking=False)
    return future


@around(thread._WorkItem, "__init__")
def _create(original: Any, item: Any, /, *arguments: Any, **keywords: Any) -> None:
    original(item, *arguments, **keywords)
    kind, executor, _ = current().purpose or ("", None, None)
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
    start: Stamp = vars(local).get(_BEFORE_JOBS) or vars(local).setdefault(_BEFORE_JOBS, worker.release())
    task.learn(worker.release() if job.in_turn else start)
    try:
        begin_task(task)
        if hasattr(item, "fn"):
            item.fn = body_of(task, item.fn)
        original(item, *arguments)
    finally:
        end_task(task)
        local.task = worker
        if task.final is not None:
            worker.learn(task.final)


@around(Future, "set_result", "set_exception", "cancel")
def _complete(original: Any, future: Any, /, *arguments: Any, **keywords: Any) -> Any:
    task, run = current(), state.run
    if run is not None and not run.on and task is run.main and run.scheduler is None:
        return original(future, *arguments, **keywords)  # nothing has been recorded that needs ordering
    seam.about_to(task, future, "complete")
    state_of(future, _Outcome).send(task)
    answer = original(future, *arguments, **keywords)
    if answer is not False and existing_state(future).job is not task:
        seam.ordered(task, "notify", blocking=False)
    return answer


@around(Future, "_invoke_callbacks")
def _invoke_callbacks(original: Any, future: Any) -> None:
    state_of(future, _Outcome).callbacks.receive(current())
    original(future)


@around(Future, "add_done_callback")
def _add_callback(original: Any, future: Any, fn: Any) -> None:
    task, outcome = current(), state_of(future, _Outcome)
    seam.about_to(task, future, "add_done_callback")
    outcome.callbacks.send(task)
    _receive_if_done(task, future)
    original(future, fn)


def _receive_if_done(task: Task, future: Any) -> bool:
    done = getattr(future, "_state", _base.PENDING) not in (_base.PENDING, _base.RUNNING)
    outcome = existing_state(future)
    if done and outcome is not None:
        outcome.receive(task)
    return done


@around(Future, "result", "exception")
def _result(original: Any, future: Any, timeout: float | None = None) -> Any:
    task, job = current(), state_of(future, _Outcome).job
    seam.about_to(task, future, "result")
    if timeout is None and job is not None and state.run is not None and not task.follows(job.slot, job.time):
        state.run.locking.waiting_for(task, "future", job)
    try:
        with Purpose(task, "future", future, job):
            return original(future, timeout)
    finally:
        _receive_if_done(task, future)
        seam.ordered(task, "future", blocking=True)
        # As in the original: the exception's traceback must not lead back to the future.
        del future


@around(Future, "done")
def _done(original: Any, future: Any) -> Any:
    task = current()
    seam.about_to(task, future, "done")
    done = original(future)
    if done:
        _receive_if_done(task, future)
    else:
        seam.polled(task)
    return done


@around(concurrent.futures, "wait")
def _wait(original: Any, /, *arguments: Any, **keywords: Any) -> Any:
    task = current()
    seam.about_to(task, None, "wait")
    sets = original(*arguments, **keywords)
    for future in sets.done:
        _receive_if_done(task, future)
    seam.ordered(task, "future", blocking=True)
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


class _Silent(Channel):
    """For the event inside `wait` and `as_completed`: order comes from the futures that they return."""

    __slots__ = ()

    def send(self, task: Task) -> None:
        pass
