"""Every class of `queue`. Taking an item is ordered after putting that item, and after no other."""

from __future__ import annotations

import queue
from collections import deque
from typing import Any

from atomicity.core.stacks import hide_frame
from atomicity.core.tasks import SyncClock, Task, Wait, current
from atomicity.sync import waiting
from atomicity.sync.conditions import WaitReason
from atomicity.sync.patching import around, existing_state, replace, state_of
from atomicity.sync.signals import INTERNAL
from atomicity.sync.workers import JobQueue
from atomicity_model.tasks import Timestamp

_MOST_ITEMS = 100_000
_SHUT_DOWN: Any = getattr(queue, "ShutDown", ())


class _Clocks:
    def __init__(self) -> None:
        self.by_item: dict[int, deque[Timestamp]] = {}
        self.puts = SyncClock()  # for a subclass that hands out something else than it was given
        self.gets = SyncClock()  # a full queue lets a put through only after a get
        self.done = SyncClock()
        self.shutdown = SyncClock()
        self.jobs = JobQueue()

    def put(self, task: Task, item: object) -> None:
        self.jobs.putting(item)
        self.puts.release(task)
        if len(self.by_item) > _MOST_ITEMS:
            self.by_item.clear()
        self.by_item.setdefault(id(item), deque(maxlen=64)).append(task.now())

    def withdraw(self, task: Task, item: object) -> None:
        stamps = self.by_item.get(id(item))
        if stamps is not None and len(stamps) == 1 and stamps[0].slot == task.slot:
            self.by_item.pop(id(item), None)

    def get(self, task: Task, item: object) -> None:
        # One object may be queued many times, as None is. Its first taker learns of every put so far,
        # and later takers, finding no entry, of all puts.
        stamps = self.by_item.pop(id(item), None)
        if stamps:
            task.acquire(*stamps.copy())
        else:
            self.puts.acquire(task)


@around(queue.Queue, "put")
def _put(original: Any, fifo: Any, item: object, block: bool = True, timeout: float | None = None) -> None:
    task, clocks = current(), state_of(fifo, _Clocks)
    waiting.scheduling_point(task, fifo, "put")
    clocks.put(task, item)
    try:
        with WaitReason(task, "queue", fifo):
            original(fifo, item, block, timeout)
    except queue.Full:
        clocks.withdraw(task, item)
        waiting.polled(task)
        raise
    except _SHUT_DOWN:
        clocks.withdraw(task, item)
        _meet_shutdown(task, clocks)
        raise
    if clocks.gets.stamps:
        clocks.gets.acquire(task)
    waiting.ordered(task, "queue", blocking=False)


@around(queue.Queue, "get")
def _get(original: Any, fifo: Any, block: bool = True, timeout: float | None = None) -> Any:
    task, clocks = current(), state_of(fifo, _Clocks)
    task = clocks.jobs.getting(task)
    waiting.scheduling_point(task, fifo, "get")
    if fifo.maxsize == 1:  # only then can the queue serve as a lock
        clocks.gets.release(task)
    try:
        with WaitReason(task, "queue", fifo):
            item = original(fifo, block, timeout)
    except queue.Empty:
        waiting.polled(task)
        raise
    except _SHUT_DOWN:
        _meet_shutdown(task, clocks)
        raise
    clocks.get(task, item)
    waiting.ordered(task, "queue", blocking=True)
    clocks.jobs.got(task, item)
    return item


@around(queue.Queue, "shutdown")
def _shutdown(original: Any, fifo: Any, /, *arguments: Any, **keywords: Any) -> None:
    task = current()
    waiting.scheduling_point(task, fifo, "shutdown")
    state_of(fifo, _Clocks).shutdown.release(task)
    original(fifo, *arguments, **keywords)
    waiting.ordered(task, "queue", blocking=False)


def _meet_shutdown(task: Task, clocks: _Clocks) -> None:
    clocks.shutdown.acquire(task)
    waiting.ordered(task, "queue", blocking=True)


@around(queue.Queue, "empty", "full", "qsize")
def _look(original: Any, fifo: Any) -> Any:
    task = current()
    waiting.scheduling_point(task, fifo, "look")
    waiting.polled(task)
    return original(fifo)


@around(queue.Queue, "task_done")
def _task_done(original: Any, fifo: Any) -> None:
    task = current()
    waiting.scheduling_point(task, fifo, "task_done")
    state_of(fifo, _Clocks).done.release(task)
    original(fifo)
    waiting.ordered(task, "queue", blocking=False)


@around(queue.Queue, "join")
def _join(original: Any, fifo: Any) -> None:
    task = current()
    waiting.scheduling_point(task, fifo, "join")
    with WaitReason(task, "queue", fifo):
        original(fifo)
    clocks = state_of(fifo, _Clocks)
    clocks.done.acquire(task)
    clocks.shutdown.acquire(task)  # an immediate one ends the wait too
    waiting.ordered(task, "queue", blocking=True)


_RealSimpleQueue: Any = queue.SimpleQueue


class _LikeTheReal(type):
    def __instancecheck__(cls, value: object) -> bool:
        return type.__instancecheck__(_RealSimpleQueue if cls is SimpleQueue else cls, value)


class SimpleQueue(_RealSimpleQueue, metaclass=_LikeTheReal):  # type: ignore[misc]
    """The real one is written in C and cannot be patched. Like it, `put` may be called from a finalizer."""

    __module__ = "queue"

    def put(self, item: object, block: bool = True, timeout: float | None = None) -> None:
        if existing_state(self) is INTERNAL:
            super().put(item)
            return
        task = current()
        waiting.scheduling_point(task, self, "put")
        state_of(self, _Clocks).put(task, item)
        super().put(item)
        if not task.ignoring:
            waiting.ordered(task, "queue", blocking=False)

    def put_nowait(self, item: object) -> None:
        SimpleQueue.put(self, item)

    def get(self, block: bool = True, timeout: float | None = None) -> Any:
        try:
            return _take(self, block, timeout)
        except BaseException as error:
            hide_frame(error)
            hide_frame(error)
            raise

    def get_nowait(self) -> Any:
        try:
            return _take(self, False, None)
        except BaseException as error:
            hide_frame(error)
            hide_frame(error)
            raise


def _take(fifo: SimpleQueue, block: bool, timeout: float | None) -> Any:
    task = current()
    internal = existing_state(fifo) is INTERNAL
    taken: list[object] = []

    def attempt(seconds: float | None) -> bool:
        try:
            taken.append(_RealSimpleQueue.get(fifo, seconds != 0, seconds))
        except queue.Empty:
            return False
        return True

    if not internal:
        task = state_of(fifo, _Clocks).jobs.getting(task)
        waiting.scheduling_point(task, fifo, "get")
    if block and timeout is not None and not (isinstance(timeout, int | float) and 0 <= timeout < 1e9):
        taken.append(_RealSimpleQueue.get(fifo, block, timeout))  # it rejects the limit in its own words
    elif not attempt(0) and block and timeout != 0:
        waiting.block(task, Wait("queue", fifo, attempt, timeout))
    if not taken:
        waiting.polled(task)
        raise queue.Empty
    if not internal:
        state_of(fifo, _Clocks).get(task, taken[0])
        waiting.ordered(task, "queue", blocking=True)
        state_of(fifo, _Clocks).jobs.got(task, taken[0])
    return taken.pop()


replace(queue, "SimpleQueue", SimpleQueue)
