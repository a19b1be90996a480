"""`Thread` and its subclasses, `Timer` among them: the life of a task."""

from __future__ import annotations

import re
import threading
from collections.abc import Callable
from typing import Any

from atomicity.core import real, shadow_memory, tasks
from atomicity.core.run import state
from atomicity.core.stacks import capture_stack, hide_frame, user_frame
from atomicity.core.tasks import Task, Wait, current, local
from atomicity.sync import event_loops, waiting
from atomicity.sync.lock_factories import is_tool
from atomicity.sync.patching import around, existing_state, set_state
from atomicity.sync.signals import INTERNAL, note_failure
from atomicity_model.tasks import TaskKind

_DEFAULT_NAME = re.compile(r"Thread-\d+")
_is_alive = threading.Thread.is_alive
_real_join = threading.Thread.join


def create_task(name: str, kind: TaskKind) -> Task:
    """A child of the current task. Whoever runs it calls `begin_task` and `end_task` on its thread."""
    parent = current()
    child = parent.fork(name, kind, capture_stack(user_frame()))
    if kind == "job":
        event_loops.note_job(child)
    run = state.run
    if run is not None:
        run.saw(child)
        if run.scheduler is not None:
            run.scheduler.task_created(parent, child)
    return child


def begin_task(task: Task) -> None:
    local.task = task
    task.ident = real.get_ident()
    tasks.live[task] = None
    run = state.run
    if run is not None:
        run.saw(task)
        if run.scheduler is not None:
            run.scheduler.task_began(task)
        run.policy.task_began(task)


def body_of(task: Task, function: Callable[..., Any]) -> Callable[..., Any]:
    run = state.run
    if run is None or task.kind in ("worker", "tool"):
        return function
    return run.policy.body(task, function if run.scheduler is None else run.scheduler.body(task, function))


def end_task(task: Task) -> None:
    run = state.run
    if run is not None:
        run.lock_order.task_ended(task)
    task.final = task.release()
    task.ended = True
    task.ignoring += 1  # what finalizers do from here on belongs to no task
    task.log, task.budget, task.children, task.pending_read = [], {}, None, None
    tasks.live.pop(task, None)
    if run is not None:
        run.policy.task_ended(task)
        if run.scheduler is not None:
            run.scheduler.task_ended(task)


def begin_job(job: Task) -> None:
    """The current task is a worker, and lends its thread to the job until `end_job`."""
    current().job = job
    begin_task(job)


def end_job(worker: Task) -> None:
    job = worker.job
    if job is not None:
        end_task(job)
        local.task, worker.job = worker, None
        if job.final is not None:
            worker.join_clock(job.final)


def _kind_of_thread() -> TaskKind:
    starter = user_frame().f_globals.get("__name__", "")
    if starter == "concurrent.futures.thread":
        return "worker"
    return "tool" if type(starter) is str and is_tool(starter) else "thread"


def _name_of(thread: Any) -> str:
    """Default names count through the process. Counting by run makes a finding the same on every worker."""
    name, run = str(thread._name), state.run
    default = _DEFAULT_NAME.match(name)
    return (
        name
        if default is None or run is None
        else f"Thread-{next(run.thread_numbers)}{name[default.end() :]}"
    )


@around(threading.Thread, "start")
def _start(original: Any, thread: Any) -> None:
    if not getattr(thread, "_initialized", False) or thread._started.is_set():
        original(thread)  # raises
        return
    set_state(thread._started, INTERNAL)
    task = create_task(_name_of(thread), _kind_of_thread())
    set_state(thread, task)
    tasks.live[task] = None
    try:
        original(thread)
    except Exception:
        end_task(task)
        raise
    if task.kind == "thread":
        waiting.ordered(current(), "run", blocking=False)


@around(threading.Thread, "__init__")
def _initialize(original: Any, thread: Any, /, *arguments: Any, **keywords: Any) -> None:
    original(thread, *arguments, **keywords)
    set_state(thread._started, INTERNAL)


@around(threading.Thread, "_bootstrap_inner")
def _bootstrap(original: Any, thread: Any) -> None:
    task = existing_state(thread)
    if task is None:
        original(thread)
        return
    local.task = task
    task.ident = real.get_ident()
    fields = vars(thread)
    own_run = fields.get("run")

    # The task begins only once `start` has been let go, since a scheduler may hold it here.
    def run() -> None:
        del fields["run"]
        if own_run is not None:
            fields["run"] = own_run
        try:
            begin_task(task)
            body_of(task, thread.run)()
        except BaseException as error:
            hide_frame(error)
            note_failure(task, error)
            raise

    fields["run"] = run
    try:
        original(thread)
    finally:
        end_job(task)
        end_task(task)


def _absorb(task: Task, other: Task) -> None:
    if other.final is not None:
        task.acquire(other.final)
    run = state.run
    if run is not None:
        run.joined(task)
        shadow_memory.sweep_if_cheap()


@around(threading.Thread, "join")
def _join(original: Any, thread: Any, timeout: float | None = None) -> None:
    other, task = existing_state(thread), current()
    if other is None or (other.ident == task.ident and not other.ended) or not thread._started.is_set():
        original(thread, timeout)
        return

    def attempt(seconds: float | None) -> bool:
        # A thread outlives its task by a moment, which a scheduler must not mistake for a wait.
        original(thread, 1.0 if other.ended and seconds == 0 else seconds)
        return not _is_alive(thread)

    waiting.scheduling_point(task, other, "join")
    if timeout is None and state.run is not None:
        state.run.lock_order.waiting_for(task, "join", other)
    if timeout is not None and timeout <= 0:
        ended = attempt(0)
    else:
        ended = waiting.block(task, Wait("join", thread, attempt, timeout, other))
    if other.kind != "tool":
        waiting.ordered(task, "join", blocking=True)
    if ended:
        _absorb(task, other)


@around(threading.Thread, "is_alive")
def _poll(original: Any, thread: Any) -> Any:
    other = existing_state(thread)
    if other is None or other.kind == "tool":
        return original(thread)
    task = current()
    waiting.scheduling_point(task, other, "is_alive")
    if other.ended and state.run is not None and state.run.scheduler is not None:
        _real_join(thread, 1.0)
    alive = original(thread)
    if alive:
        waiting.polled(task)
    else:
        _absorb(task, other)
    return alive
