"""Annotations that steer MAMA. Without MAMA they do nothing.

Each takes an object and the name of one of its attributes, a container and one of its keys, or an object
alone for all of it. An attribute that holds a built-in container stands for that container too.
"""

from __future__ import annotations

import sys

__all__ = ["acquire", "downgrade", "release"]

_ALL = object()


def release(obj: object, key: object = _ALL, /) -> None:
    """Give up the task's lock here, instead of when the task ends."""
    _annotate("release", obj, key)


def downgrade(obj: object, key: object = _ALL, /) -> None:
    """Keep only the read lock, so that other tasks can read."""
    _annotate("downgrade", obj, key)


def acquire(obj: object, key: object = _ALL, /) -> None:
    """Take the write lock now, so that a read cannot deadlock with the write that follows it."""
    _annotate("acquire", obj, key)


def _annotate(verb: str, obj: object, key: object) -> None:
    # Looked up, not imported: a program that runs without us loads none of the runtime.
    runtime = sys.modules.get("atomicity.core.run")
    run = runtime and runtime.state.run
    if run is None or run.mode != "mama":
        return
    from atomicity.core import stacks, tasks, type_info

    info = type_info.info_of(obj)
    is_item = info.container is not None and key is not _ALL
    if is_item and type(key) is str and type_info.peek(obj, key) is not type_info.MISSING:
        is_item = False
    if not is_item and key is not _ALL and type(key) is not str:
        raise TypeError(
            f"mama.{verb}() needs an attribute's name for a {info.name}, not a {type(key).__name__}"
        )
    site = stacks.site_at(sys._getframe(2))
    run.policy.annotation(
        tasks.current(), site, verb, obj, type_info.MISSING if key is _ALL else key, is_item
    )
