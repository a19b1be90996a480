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
from atomicity_model.tasks import Timestamp

_MOST_ITEMS = 100_000


class _Mail:
    def __init__(self) -> None:
        self.by_item: dict[int, deque[Timestamp]] = {}
        self.puts = SyncClock()  # for a subclass that hands out something else than it was given
        self.gets = SyncClock()  # a full queue lets a put through only after a get
        self.done = SyncClock()

    def put(self, task: Task, item: object) -> None:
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
def _put(original: Any, channel: Any, item: object, block: bool = True, timeout: float | None = None) -> None:
    task, mail = current(), state_of(channel, _Mail)
    waiting.scheduling_point(task, channel, "put")
    mail.put(task, item)
    try:
        with WaitReason(task, "queue", channel):
            original(channel, item, block, timeout)
    except queue.Full:
        mail.withdraw(task, item)
        waiting.polled(task)
        raise
    if mail.gets.stamps:
        mail.gets.acquire(task)
    waiting.ordered(task, "queue", blocking=False)


@around(queue.Queue, "get")
def _get(original: Any, channel: Any, block: bool = True, timeout: float | None = None) -> Any:
    task, mail = current(), state_of(channel, _Mail)
    waiting.scheduling_point(task, channel, "get")
    if channel.maxsize == 1:  # only then can the queue serve as a lock
        mail.gets.release(task)
    try:
        with WaitReason(task, "queue", channel):
            item = original(channel, block, timeout)
    except queue.Empty:
        waiting.polled(task)
        raise
    mail.get(task, item)
    waiting.ordered(task, "queue", blocking=True)
    return item


@around(queue.Queue, "empty", "full", "qsize")
def _look(original: Any, channel: Any) -> Any:
    task = current()
    waiting.scheduling_point(task, channel, "look")
    waiting.polled(task)
    return original(channel)


@around(queue.Queue, "task_done")
def _task_done(original: Any, channel: Any) -> None:
    task = current()
    waiting.scheduling_point(task, channel, "task_done")
    state_of(channel, _Mail).done.release(task)
    original(channel)
    waiting.ordered(task, "queue", blocking=False)


@around(queue.Queue, "join")
def _join(original: Any, channel: Any) -> None:
    task = current()
    waiting.scheduling_point(task, channel, "join")
    with WaitReason(task, "queue", channel):
        original(channel)
    state_of(channel, _Mail).done.acquire(task)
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
        state_of(self, _Mail).put(task, item)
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


def _take(channel: SimpleQueue, block: bool, timeout: float | None) -> Any:
    task = current()
    internal = existing_state(channel) is INTERNAL
    taken: list[object] = []

    def attempt(seconds: float | None) -> bool:
        try:
            taken.append(_RealSimpleQueue.get(channel, seconds != 0, seconds))
        except queue.Empty:
            return False
        return True

    if not internal:
        waiting.scheduling_point(task, channel, "get")
    if block and timeout is not None and not (isinstance(timeout, int | float) and 0 <= timeout < 1e9):
        taken.append(_RealSimpleQueue.get(channel, block, timeout))  # it rejects the limit in its own words
    elif not attempt(0) and block and timeout != 0:
        waiting.block(task, Wait("queue", channel, attempt, timeout))
    if not taken:
        waiting.polled(task)
        raise queue.Empty
    if not internal:
        state_of(channel, _Mail).get(task, taken[0])
        waiting.ordered(task, "queue", blocking=True)
    return taken.pop()


replace(queue, "SimpleQueue", SimpleQueue)
