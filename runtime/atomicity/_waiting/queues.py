"""Every class of `queue`. Taking an item is ordered after putting that item, and after no other."""

from __future__ import annotations

import queue
from collections import deque
from typing import Any

from atomicity._sites import hide_frame
from atomicity._tasks import Channel, Stamp, Task, current
from atomicity._waiting import seam
from atomicity._waiting.conditions import Purpose
from atomicity._waiting.patching import around, existing_state, replace, state_of
from atomicity._waiting.signals import INTERNAL

_MOST_ITEMS = 100_000


class _Mail:
    def __init__(self) -> None:
        self.by_item: dict[int, deque[Stamp]] = {}
        self.puts = Channel()  # for a subclass that hands out something else than it was given
        self.gets = Channel()  # a full queue lets a put through only after a get
        self.done = Channel()

    def put(self, task: Task, item: object) -> None:
        self.puts.send(task)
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
            self.puts.receive(task)


@around(queue.Queue, "put")
def _put(original: Any, channel: Any, item: object, block: bool = True, timeout: float | None = None) -> None:
    task, mail = current(), state_of(channel, _Mail)
    seam.about_to(task, channel, "put")
    mail.put(task, item)
    try:
        with Purpose(task, "queue", channel):
            original(channel, item, block, timeout)
    except queue.Full:
        mail.withdraw(task, item)
        seam.polled(task)
        raise
    if mail.gets.stamps:
        mail.gets.receive(task)
    seam.ordered(task, "queue", blocking=False)


@around(queue.Queue, "get")
def _get(original: Any, channel: Any, block: bool = True, timeout: float | None = None) -> Any:
    task, mail = current(), state_of(channel, _Mail)
    seam.about_to(task, channel, "get")
    if channel.maxsize == 1:  # only then can the queue serve as a lock
        mail.gets.send(task)
    try:
        with Purpose(task, "queue", channel):
            item = original(channel, block, timeout)
    except queue.Empty:
        seam.polled(task)
        raise
    mail.get(task, item)
    seam.ordered(task, "queue", blocking=True)
    return item


@around(queue.Queue, "empty", "full", "qsize")
def _look(original: Any, channel: Any) -> Any:
    task = current()
    seam.about_to(task, channel, "look")
    seam.polled(task)
    return original(channel)


@around(queue.Queue, "task_done")
def _task_done(original: Any, channel: Any) -> None:
    task = current()
    seam.about_to(task, channel, "task_done")
    state_of(channel, _Mail).done.send(task)
    original(channel)
    seam.ordered(task, "queue", blocking=False)


@around(queue.Queue, "join")
def _join(original: Any, channel: Any) -> None:
    task = current()
    seam.about_to(task, channel, "join")
    with Purpose(task, "queue", channel):
        original(channel)
    state_of(channel, _Mail).done.receive(task)
    seam.ordered(task, "queue", blocking=True)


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
        seam.about_to(task, self, "put")
        state_of(self, _Mail).put(task, item)
        super().put(item)
        if not task.muted:
            seam.ordered(task, "queue", blocking=False)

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
        seam.about_to(task, channel, "get")
    if block and timeout is not None and not (isinstance(timeout, int | float) and 0 <= timeout < 1e9):
        taken.append(_RealSimpleQueue.get(channel, block, timeout))  # it rejects the limit in its own words
    elif not attempt(0) and block and timeout != 0:
        seam.block(task, seam.Wait("queue", channel, attempt, timeout))
    if not taken:
        seam.polled(task)
        raise queue.Empty
    if not internal:
        state_of(channel, _Mail).get(task, taken[0])
        seam.ordered(task, "queue", blocking=True)
    return taken.pop()


replace(queue, "SimpleQueue", SimpleQueue)
