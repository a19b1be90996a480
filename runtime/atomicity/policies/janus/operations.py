"""The operations that a transaction logs, and what it means for two values to be the same."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

from atomicity.core.type_info import MISSING, SCALARS
from atomicity_model.janus import same_scalar

# What a read gives for a key that is not there.
ABSENT = MISSING
# The key of an operation on all of a container.
WHOLE: Any = type("Whole", (), {"__repr__": lambda self: "WHOLE"})()

Binary = Callable[[Any, Any], Any]
# Change a number without showing it to the task.
UPDATES: dict[str, Binary] = {
    "add": operator.add, "mul": operator.mul, "or": operator.or_, "and": operator.and_, "xor": operator.xor,
}  # fmt: skip
# Show the task no more of a number than how it compares.
TESTS: dict[str, Binary] = {name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")}
PUSHES = frozenset({"append", "appendleft"})
POPS = frozenset({"pop", "popleft"})
WRITES = frozenset({"put", "del", "fill", "clear", "replace", *UPDATES, *PUSHES, *POPS})
READS = frozenset({"get", "get-or", "has", "len", "scan", *TESTS, *POPS})
TAKE_ARGUMENT = frozenset({"put", "fill", "get-or", *UPDATES, *TESTS, *PUSHES})

_SIGNS = {
    "add": "+=", "mul": "*=", "or": "|=", "and": "&=", "xor": "^=", "put": "=",
    "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!=",
}  # fmt: skip
_WORDS = {"get": "read", "peek": "read", "has": "look up", "scan": "read all", "fill": "default to"}
_MOST_SHOWN = 6


class Op:
    """A "peek" is the read in `x += y` while `y` is computed. The task has not seen it, so it may change.

    A "get-or" gives its argument for a missing key, so the task cannot tell that from a key with that value.
    """

    __slots__ = ("argument", "key", "name", "result", "site")

    def __init__(self, name: str, key: Any = WHOLE, argument: Any = None, site: str = "") -> None:
        self.name = name
        self.key = key
        self.argument = argument
        self.site = site
        self.result: Any = None

    def reveal(self) -> Any:
        """Turn a peek into a read."""
        self.name = "get" if self.argument is None else "get-or"
        return self.result

    def __repr__(self) -> str:
        if self.name == "get-or":
            return _WORDS["get"]
        word = _SIGNS.get(self.name) or _WORDS.get(self.name, self.name)
        if self.name == "add" and is_number(self.argument) and self.argument < 0:
            return f"-= {_show(-self.argument)}"
        return f"{word} {_show(self.argument)}" if self.name in TAKE_ARGUMENT else word


def is_number(value: object) -> bool:
    return type(value) is int or type(value) is float


def same(first: Any, second: Any) -> bool:
    """Whether one value can stand for the other. Unlike `==`, it tells 1 from 1.0 and runs no user's code."""
    if first is second:
        return True
    cls = type(first)
    if cls is not type(second):
        return False
    if cls is tuple:
        return len(first) == len(second) and all(map(same, first, second))
    return id(cls) in SCALARS and same_scalar(first, second)


def spell(ops: Sequence[Op]) -> str:
    """A sequence as a finding shows it."""
    more = f"; and {len(ops) - _MOST_SHOWN} more" if len(ops) > _MOST_SHOWN else ""
    return "; ".join(map(repr, ops[:_MOST_SHOWN])) + more


def _show(value: Any) -> str:
    cls = type(value)
    if id(cls) not in SCALARS or (cls is int and value.bit_length() > 64):
        return f"<{cls.__name__}>"
    return repr(value) if cls not in (str, bytes) or len(value) <= 20 else f"{value[:17]!r}..."
