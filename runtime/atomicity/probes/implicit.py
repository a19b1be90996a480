"""Accesses that code written in C or in the standard library makes for the program."""

from __future__ import annotations

import sys
from typing import Any

from atomicity.core.run import state
from atomicity.core.shadow_memory import MOST_KEYS, Variable, key_of, shadow_of
from atomicity.core.stacks import hide_frame, reading_half, site_of
from atomicity.core.tasks import current
from atomicity.core.type_info import SCALARS
from atomicity.detect.values import NOT_SEEN
from atomicity.probes.access import NOT_CACHED, slow_path
from atomicity.probes.attributes import field_of
from atomicity_model.effects import READ, WRITE, Operation


def cached_attribute(value: Any, site_key: str, owner: object) -> Any:
    """`return cached_attribute(value, site, self)`, in a `functools.cached_property`."""
    if state.run is not None and state.run.on:
        name = site_of(site_key).name
        slow_path(current(), site_key, field_of(owner, name), WRITE, owner, name, value)
    return value


def cached_result(value: Any, site_key: str, *arguments: object) -> Any:
    """`return cached_result(value, site, *parameters)`, under `functools.lru_cache`."""
    if state.run is not None and state.run.on:
        key, is_vague = key_of(arguments)
        shadow = shadow_of(sys._getframe(1).f_code)
        if not is_vague and len(shadow.fields) < MOST_KEYS:
            slow_path(current(), site_key, shadow.field(key), WRITE, {}, "", value)  # type: ignore[arg-type]
    return value


class Elements:
    """Takes an array's place for one subscript. Only a plain index names one element."""

    __slots__ = ("array", "site_key")

    def __init__(self, array: Any, site_key: str) -> None:
        self.array, self.site_key = array, site_key

    def _before(self, index: Any, operation: Operation, site_key: str, new: object) -> None:
        if all(type(part) is int and part >= 0 for part in (index if type(index) is tuple else (index,))):
            task, shadow = current(), shadow_of(self.array)
            variable: Variable | None = shadow.fields.get(index)
            if variable is None and len(shadow.fields) < MOST_KEYS:
                variable = shadow.field(index)
            if variable and variable.fast_path.get((site_key, task.context), NOT_CACHED) == NOT_CACHED:
                slow_path(task, site_key, variable, operation, {index: NOT_SEEN}, index, new)

    def __getitem__(self, index: Any) -> Any:
        is_update = site_of(self.site_key).intends_write
        self._before(index, READ, reading_half(self.site_key) if is_update else self.site_key, NOT_SEEN)
        try:
            return self.array[index]
        except BaseException as error:
            hide_frame(error)
            raise

    def __setitem__(self, index: Any, value: Any) -> None:
        self._before(index, WRITE, self.site_key, value if id(type(value)) in SCALARS else NOT_SEEN)
        try:
            self.array[index] = value
        except BaseException as error:
            hide_frame(error)
            raise

    def __delitem__(self, index: Any) -> None:
        try:
            del self.array[index]
        except BaseException as error:
            hide_frame(error)
            raise
