"""Colors for Colorama: data of one color is only ever worked on by one task at a time.

Without Colorama these calls only keep track of which object has which color, and nothing is enforced.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any, TypeVar

__all__ = [
    "color", "color_reacquire", "color_release", "color_temp_release", "colorcheck", "colorprop", "decolor",
    "getcolorid",
]  # fmt: skip

_Object = TypeVar("_Object")


def color(obj: _Object, name: str | int | None = None, fields: Iterable[str] | None = None) -> _Object:
    """Give `obj`, or only those of its `fields`, the color of that name, or a fresh one. Returns `obj`."""
    _calls().color(obj, name, fields)
    return obj


def colorprop(new: _Object, colored: object, fields: Iterable[str] | None = None) -> _Object:
    """Give `new`, or only those of its `fields`, the color that `colored` has. Returns `new`."""
    _calls().propagate(new, colored, fields)
    return new


def decolor(obj: object) -> None:
    """Take every color off `obj` and its fields, inferred ones too."""
    _calls().decolor(obj)


def getcolorid(obj: object, field: str | None = None) -> str | int | None:
    """The name of the color of `obj`, or of that field of it, or None. `color` accepts it."""
    return _calls().color_id(obj, field)  # type: ignore[no-any-return]


def colorcheck(obj: object, field: str | None = None) -> None:
    """Enter the critical section of the object's color now, until the calling subroutine exits."""
    _steer("colorcheck", obj, field)


def color_release(obj: object = None, field: str | None = None) -> None:
    """End the task's section of the object's color here. With no object, end all of its sections."""
    _steer("color_release", obj, field)


def color_temp_release(obj: object, field: str | None = None) -> None:
    """Give up the object's color until `color_reacquire`."""
    _steer("color_temp_release", obj, field)


def color_reacquire() -> None:
    """Take back every color that the task gave up with `color_temp_release`."""
    _steer("color_reacquire", None, None)


def _calls() -> Any:
    from atomicity.policies.colorama import calls

    return calls


def _steer(verb: str, obj: object, field: str | None) -> None:
    if field is not None and type(field) is not str:
        raise TypeError(f"colorama.{verb}() needs a field's name as a string, not a {type(field).__name__}")
    # Looked up, not imported: a program that runs without us loads none of the runtime.
    runtime = sys.modules.get("atomicity.core.run")
    run = runtime and runtime.state.run
    if run is not None and run.mode == "colorama":
        _calls().steer(run.policy, verb, obj, field, sys._getframe(2))
