"""Replaces methods of the standard library in place, so that existing objects and subclasses follow."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from atomicity.core.stacks import hide_frame

State = TypeVar("State")
Patch = Callable[..., Any]

_STATE = "_atomicity"
# (owner, name, what takes the original's place). `patches.install` applies them.
planned: list[tuple[Any, str, Callable[[Any], Any]]] = []


def replace(owner: Any, name: str, value: Any) -> None:
    planned.append((owner, name, lambda original: value))


def around(owner: Any, *names: str) -> Callable[[Patch], Patch]:
    """The decorated function is called with the original first, and is left out of tracebacks.

    A name that this version of Python lacks is passed over.
    """

    def plan(patch: Patch) -> Patch:
        planned.extend(
            (owner, name, functools.partial(wrapping, patch)) for name in names if hasattr(owner, name)
        )
        return patch

    return plan


def wrapping(patch: Patch, original: Any) -> Any:
    @functools.wraps(original)
    def patched(*arguments: Any, **keywords: Any) -> Any:
        try:
            return patch(original, *arguments, **keywords)
        except BaseException as error:
            hide_frame(error)
            hide_frame(error)
            raise

    return patched


def state_of(primitive: object, make: Callable[[], State]) -> State:
    """What we keep on a primitive, in its own `__dict__` so that it lives exactly as long."""
    fields = primitive.__dict__
    found: State = fields[_STATE] if _STATE in fields else fields.setdefault(_STATE, make())
    return found


def existing_state(primitive: object) -> Any:
    return getattr(primitive, "__dict__", {}).get(_STATE)


def set_state(primitive: object, value: object) -> None:
    primitive.__dict__[_STATE] = value
