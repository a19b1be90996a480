"""Methods of a type that `janus.describe` has modelled: the primitive operations of the paper's Table 2."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from atomicity.core.containers import type_name
from atomicity.policies.janus.attempt import Attempt
from atomicity.policies.janus.declared import Description
from atomicity.policies.janus.operations import ABSENT, WHOLE, is_number
from atomicity.policies.janus.views import DescribedView, View


class Relation(Mapping[Any, Any]):
    """What a model works on in place of the object. Each use of it is logged."""

    def __init__(self, attempt: Attempt, view: View) -> None:
        self._attempt = attempt
        self._view = view

    def _perform(self, name: str, key: Any = WHOLE, argument: Any = None) -> Any:
        return self._attempt.perform(self._view, name, key, argument).result

    def __getitem__(self, key: Any) -> Any:
        value = self._perform("get", key)
        if value is ABSENT:
            raise KeyError(key)
        return value

    def __contains__(self, key: object) -> bool:
        return bool(self._perform("has", key))

    def __len__(self) -> int:
        return int(self._perform("len"))

    def __iter__(self) -> Iterator[Any]:
        return (key for key, _ in self._perform("scan"))

    def insert(self, key: Any, value: Any) -> None:
        self._perform("put", key, value)

    def remove(self, key: Any) -> None:
        self._perform("del", key)

    def select(self, matches: Callable[[Any, Any], object]) -> dict[Any, Any]:
        return {key: value for key, value in self._perform("scan") if matches(key, value)}

    def add(self, key: Any, amount: float) -> None:
        """Add to a number without reading it. A missing one counts as 0."""
        if not is_number(amount):
            raise TypeError(f"a relation adds numbers, not a {type_name(type(amount))}")
        self._perform("fill", key, 0)
        self._perform("add", key, amount)

    def clear(self) -> None:
        self._perform("clear")


def call(
    attempt: Attempt,
    description: Description,
    method: Any,
    arguments: Sequence[Any],
    keywords: Mapping[str, Any],
) -> Any:
    """Run the model now, and the method itself at the commit."""
    owner = method.__self__
    attempt.engine.before_access(attempt, owner, WHOLE)
    view = attempt.view(DescribedView, owner, description.state)
    before = view.writes
    try:
        return description.methods[method.__name__](Relation(attempt, view), *arguments, **keywords)
    finally:
        attempt.last_read = None
        if view.writes != before:
            attempt.record(lambda: method(*arguments, **keywords), stores=tuple(arguments))
