"""Reading, writing and updating one variable or item: in a view now, and for real at the commit."""

from __future__ import annotations

import operator
import types
from collections.abc import Callable
from typing import Any, NamedTuple

from atomicity.core.type_info import SCALARS
from atomicity.policies.janus.attempt import Attempt, CannotSpeculate
from atomicity.policies.janus.operations import ABSENT, Op, is_number
from atomicity.policies.janus.views import View

Probe = Callable[[Any, str], Any]
_LAZY_IMPORT = getattr(types, "LazyImportType", None)
# By the name of an operator's node: the operation under which its augmented assignment is logged.
_LOGGED_AS = {"Add": "add", "Sub": "add", "Mult": "mul", "BitOr": "or", "BitAnd": "and", "BitXor": "xor"}
SPECIAL_NAMES = {
    "Add": "add", "Sub": "sub", "Mult": "mul", "Div": "truediv", "FloorDiv": "floordiv", "Mod": "mod",
    "Pow": "pow", "LShift": "lshift", "RShift": "rshift", "BitOr": "or", "BitAnd": "and", "BitXor": "xor",
    "MatMult": "matmul",
}  # fmt: skip
IN_PLACE = {node: getattr(operator, f"__i{name}__") for node, name in SPECIAL_NAMES.items()}


class Location(NamedTuple):
    """How the program reaches an attribute or an item. The methods do it for real, through its probe."""

    owner: Any
    key: Any
    is_item: bool
    probe: Probe | None = None
    site: str = ""
    updates: bool = False  # it is the target of an augmented assignment

    def target(self) -> Any:
        return self.owner if self.probe is None else self.probe(self.owner, self.site)

    def get(self) -> Any:
        return self.target()[self.key] if self.is_item else getattr(self.target(), self.key)

    def report_read(self) -> None:
        """Tell the race detector of a read. An attribute's probe does that without the read itself."""
        if self.is_item or self.updates:
            self.get()
        else:
            self.target()

    def contains(self) -> bool:
        return self.key in self.target()

    def set(self, value: Any) -> None:
        (operator.setitem if self.is_item else setattr)(self.target(), self.key, value)

    def delete(self) -> None:
        (operator.delitem if self.is_item else delattr)(self.target(), self.key)

    def update(self, node: str, amount: Any) -> None:
        """The race detector has been shown the reading half already."""
        self.set(IN_PLACE[node](self.get_unprobed(), amount))

    def get_unprobed(self) -> Any:
        return self.owner[self.key] if self.is_item else getattr(self.owner, self.key)


class Peeked(NamedTuple):
    """The number on the left of an augmented assignment, which the task has not seen."""

    attempt: Attempt
    view: View
    op: Op
    location: Location

    def reveal(self) -> Any:
        return self.op.reveal()

    def update(self, node: str, amount: Any) -> bool:
        """Log the assignment as one operation that reads nothing, if it is one."""
        attempt, view, op, location = self
        is_latest = view.last.get(op.key) is op and (view.model != "sequence" or view.ops[-1] is op)
        if (
            attempt.is_over
            or node not in _LOGGED_AS
            or not is_latest
            or not _can_apply(node, op.result, amount)
        ):
            return False
        attempt.site = location.site
        if op.argument is not None:
            attempt.perform(view, "fill", op.key, op.argument)
        attempt.perform(view, _LOGGED_AS[node], op.key, -amount if node == "Sub" else amount)
        attempt.record(location.update, node, amount)
        return True


def _can_apply(node: str, old: Any, amount: Any) -> bool:
    # -0.0 - 0 is not -0.0 + -0.
    if not is_number(old) or not is_number(amount) or (node == "Sub" and type(old) is float and not amount):
        return False
    try:
        IN_PLACE[node](old, amount)
    except (TypeError, OverflowError):
        return False
    return True


def read(attempt: Attempt, view: View, key: Any, location: Location, default: float | None = None) -> Any:
    """The value, ABSENT, or `Peeked` for the number that an augmented assignment is about to change.

    A missing key gives `default`, if there is one.
    """
    op = attempt.perform(
        view, "peek" if location.updates else "get" if default is None else "get-or", key, default
    )
    value = op.result
    if type(value) is _LAZY_IMPORT:  # the interpreter resolves it when the name is read
        raise CannotSpeculate("a lazy import")
    attempt.record_read(location.owner, key, location.report_read, always=location.updates)
    if location.updates:
        if is_number(value):
            return Peeked(attempt, view, op, location)
        op.reveal()
    if id(type(value)) not in SCALARS and value is not ABSENT:
        attempt.labels.setdefault(id(value), view.names.get(key) or f"{view.label}[...]")
    return value


def write(attempt: Attempt, view: View, key: Any, location: Location, value: Any) -> None:
    attempt.perform(view, "put", key, value)
    attempt.record(location.set, value, stores=value)
