"""A transaction's private view of one shared object: the parts that it touched, and its log for them.

A view never writes to the object. It is a function of its log and of `entry`, so it can be moved to a newer
state by running the log again, which also tells whether every read would still give what it gave.
"""

from __future__ import annotations

import types
from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import Any

from atomicity.core.containers import type_namespace
from atomicity.policies.janus.operations import (
    ABSENT,
    PUSHES,
    TESTS,
    UPDATES,
    WHOLE,
    WRITES,
    Op,
    is_number,
    same,
)


class NotLoaded(Exception):
    """The operation needs a part of the shared object, and nothing has been changed yet."""


class View:
    """A relation from keys to values. Subclasses say how the shared object is read."""

    model = "mapping"
    # Whether the order in which keys were inserted is part of the state.
    is_ordered = False

    def __init__(self, target: Any, label: str, born: int) -> None:
        self.target = target
        self.label = label
        self.born = born  # the clock at the first touch
        self.names: dict[Any, str] = {}  # of the keys that are attributes or variables
        self.since: dict[Any, int] = {}  # by key, the clock at its first touch
        self.ops: list[Op] = []
        self.last: dict[Any, Op] = {}
        self.writes = 0
        # The latest appends that a pop may still take back: where each is in the journal, and its site.
        self.appends: list[tuple[int, str]] = []
        self.reshapes = 0  # counts the operations that added or removed something
        self.is_complete = False
        self._reset()

    def measure(self) -> int:
        return 0

    def fetch(self, key: Any) -> Any:
        raise NotImplementedError

    def fetch_all(self) -> dict[Any, Any]:
        raise NotImplementedError

    def _reset(self) -> None:
        # What the shared object held, under the keys that were needed.
        self.entry: dict[Any, Any] = self.fetch_all() if self.is_complete else {}
        self.rows = dict(self.entry)
        self.size = self.entry_size = len(self.entry) if self.is_complete else self.measure()
        self.is_cleared = False

    def is_current(self) -> bool:
        if self.is_complete:
            now = self.fetch_all()
            return same(tuple(now.items()), tuple(self.entry.items()))
        fetch = self.fetch
        return self.measure() == self.entry_size and all(fetch(key) is old for key, old in self.entry.items())

    def rebase(self) -> list[Op]:
        """Move to the object's present state. Returns the reads that would now give something else."""
        stale, reshapes = [], self.reshapes
        self._reset()
        for op in self.ops:
            result = self._apply(op, True)
            if op.name == "peek" and (result is ABSENT) == (op.result is ABSENT):
                op.result = result
            elif not same(result, op.result):
                stale.append(op)
        self.reshapes = reshapes
        return stale

    def perform(self, op: Op, may_load: bool) -> Any:
        if op.name == "scan" and not (self.is_complete or self.is_cleared):
            if not may_load:
                raise NotLoaded
            self.is_complete = True
            self.rebase()
        op.result = self._apply(op, may_load)
        self.ops.append(op)
        if op.key is WHOLE and op.name in WRITES:
            self.last.clear()
        self.last[op.key] = op
        if op.name in WRITES:
            self.writes += 1
            if op.key is not WHOLE:
                self.last.pop(WHOLE, None)
            if op.name != "append" and op.name != "pop":
                self.appends.clear()
        return op.result

    def value(self, key: Any, may_load: bool = False) -> Any:
        if not self.is_complete and key not in self.entry:
            if not may_load:
                raise NotLoaded
            found = self.entry[key] = self.fetch(key)
            if found is not ABSENT and not self.is_cleared:
                self.rows[key] = found
        return self.rows.get(key, ABSENT)

    def item(self, index: int, may_load: bool = False) -> Any:
        raise NotImplementedError

    def _apply(self, op: Op, may_load: bool) -> Any:
        name, key = op.name, op.key
        if key is WHOLE:
            return self._apply_whole(op, may_load)
        old = self.value(key, may_load)
        if name == "put" or (name == "fill" and old is ABSENT):
            self.rows[key] = op.argument
            self._grow(int(old is ABSENT))
        elif name == "del" and old is not ABSENT:
            del self.rows[key]
            self._grow(-1)
        elif name != "fill" and name != "del":
            return self._use(op, key, old)
        return None

    def _use(self, op: Op, key: Any, old: Any) -> Any:
        name = op.name
        if name == "has":
            return old is not ABSENT
        if name in TESTS:
            return TESTS[name](old, op.argument) if is_number(old) else ABSENT
        if name not in UPDATES:
            return op.argument if old is ABSENT and op.argument is not None else old
        if not is_number(old):
            return ABSENT
        try:
            self.rows[key] = UPDATES[name](old, op.argument)
        except (TypeError, OverflowError):
            return ABSENT
        return None

    def _apply_whole(self, op: Op, may_load: bool) -> Any:
        if op.name == "len":
            return self.size
        if op.name == "scan":
            return tuple(self.rows.items())
        self.rows, self.size, self.is_cleared = {}, 0, True
        self.reshapes += 1
        return None

    def _grow(self, change: int) -> None:
        self.size += change
        self.reshapes += abs(change)

    def restores(self, key: Any) -> bool:
        """Whether the log leaves this key, or all of the object, as it found it."""
        if key is not WHOLE:
            return same(self.entry.get(key, ABSENT), self.rows.get(key, ABSENT))
        kept = self.size == self.entry_size and not (self.is_cleared and self.size)
        return kept and all(map(self.restores, self.entry))


class DictView(View):
    """A dictionary, also one that holds an object's attributes or a module's globals."""

    is_ordered = True

    def measure(self) -> int:
        return dict.__len__(self.target)

    def fetch(self, key: Any) -> Any:
        return dict.get(self.target, key, ABSENT)

    def fetch_all(self) -> dict[Any, Any]:
        target = self.target
        return dict(target.items()) if type(target) is OrderedDict else dict.copy(target)


class SetView(View):
    def measure(self) -> int:
        return len(self.target)

    def fetch(self, key: Any) -> Any:
        return True if key in self.target else ABSENT

    def fetch_all(self) -> dict[Any, Any]:
        return dict.fromkeys(list(self.target), True)


class CellView(View):
    def fetch(self, key: Any) -> Any:
        try:
            return self.target.cell_contents
        except ValueError:
            return ABSENT


class ClassView(View):
    def fetch(self, key: Any) -> Any:
        return type_namespace(self.target).get(key, ABSENT)


class SlotsView(View):
    """Its keys are the slots' descriptors."""

    def fetch(self, key: types.MemberDescriptorType) -> Any:
        return self.slot(self.target, key)

    @staticmethod
    def slot(owner: object, descriptor: types.MemberDescriptorType) -> Any:
        try:
            return descriptor.__get__(owner)
        except AttributeError:
            return ABSENT


class DescribedView(View):
    """An object of a type that the user has described. `state` gives its relation."""

    def __init__(self, target: Any, label: str, born: int, state: Callable[[Any], Any]) -> None:
        self._state = state
        super().__init__(target, label, born)
        self.is_complete = True
        self._reset()

    def fetch(self, key: Any) -> Any:
        return self.fetch_all().get(key, ABSENT)

    def fetch_all(self) -> dict[Any, Any]:
        return dict(self._state(self.target))


class SequenceView(View):
    """A list or a deque. Rows are keyed by position, and the items lie from `head` on."""

    model = "sequence"

    def _reset(self) -> None:
        super()._reset()
        self.head = 0

    def measure(self) -> int:
        return len(self.target)

    def fetch(self, key: int) -> Any:
        try:
            return self.target[key] if key >= 0 else ABSENT
        except IndexError:
            return ABSENT

    def fetch_all(self) -> dict[Any, Any]:
        return dict(enumerate(tuple(self.target)))

    def item(self, index: int, may_load: bool = False) -> Any:
        if not -self.size <= index < self.size:
            return ABSENT
        return self.value(self.head + index % self.size, may_load)

    def _apply(self, op: Op, may_load: bool) -> Any:
        if op.key is WHOLE:
            return self._apply_whole(op, may_load)
        old = self.item(op.key, may_load)
        if old is ABSENT:
            return False if op.name == "has" else ABSENT
        position = self.head + op.key % self.size
        if op.name != "put":
            return self._use(op, position, old)
        self.rows[position] = op.argument
        return None

    def _apply_whole(self, op: Op, may_load: bool) -> Any:
        name = op.name
        if name == "len":
            return self.size
        if name == "scan":
            return tuple(map(self.rows.__getitem__, range(self.head, self.head + self.size)))
        if name in PUSHES:
            self.head -= name == "appendleft"
            self._place(self.head + (self.size if name == "append" else 0), op.argument)
            return None
        if name == "pop" or name == "popleft":
            taken = self.item(-1 if name == "pop" else 0, may_load)
            if self.size:
                self.head += name == "popleft"
                self._grow(-1)
            return taken
        super()._apply_whole(op, may_load)
        self.head = 0
        contents: Iterable[Any] = op.argument or ()
        for position, item in enumerate(contents):
            self._place(position, item)
        return None

    def _place(self, position: int, item: Any) -> None:
        self.rows[position] = item
        self._grow(1)

    def value(self, key: Any, may_load: bool = False) -> Any:
        # A position that the log has filled needs nothing from the shared list.
        return self.rows[key] if key in self.rows else super().value(key, may_load)

    def restores(self, key: Any) -> bool:
        if key is not WHOLE:
            return super().restores(key)
        if self.size != self.entry_size or (self.size and (self.head or self.is_cleared)):
            return False
        return all(super(SequenceView, self).restores(at) for at in self.rows if 0 <= at < self.size)
