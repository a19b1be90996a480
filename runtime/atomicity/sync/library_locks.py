"""When the lock of a library that is not instrumented orders the tasks that use it.

We cannot see what its critical sections do. To take every release for a hand-off would hide each race
between two tasks that merely both log, count or cache through the library. So a release happens before a
later acquire only where work can have changed hands:

- the releasing call was given one of the program's objects or functions, as when a pool takes one back; or
- the two tasks play different roles: the acquiring call is one that the releasing task has never made, as
  with `set()` and `is_set()`.
"""

from __future__ import annotations

import functools
import gc
import inspect
import sys
import types
from collections.abc import Iterator
from typing import Any

from atomicity.core.containers import type_mro, type_namespace
from atomicity.core.shadow_memory import Shadow, shadows
from atomicity.core.stacks import PROBES, user_frame
from atomicity.core.tasks import SyncClock, Task
from atomicity.core.type_info import SCALARS, info_of
from atomicity_model.tasks import Timestamp

_MOST_FRAMES = 12
_MOST_OBJECTS = 64
_MOST_TASKS = 64
_WRAPPERS = (tuple, types.MethodType, functools.partial)
_VARIADIC = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS


class LibraryClock(SyncClock):
    """Only the task that holds the lock calls it. The inherited stamps are those of hand-offs."""

    __slots__ = ("_call", "_is_given", "_latest")

    def __init__(self) -> None:
        super().__init__()
        # By slot: a task's latest release, and the calls into the library in which it has taken the lock.
        self._latest: dict[int, tuple[Timestamp, set[object]]] = {}
        self._call: object = None
        self._is_given = False

    def acquire(self, task: Task) -> None:
        frames = list(_library_frames())
        call = self._call = _identity(frames)
        self._is_given = _holds_programs_object([value for frame in frames for value in _arguments(frame)])
        others = [stamp for stamp, calls in self._latest.values() if call not in calls]
        task.acquire(*self.stamps.values(), *others)

    def release(self, task: Task) -> None:
        stamp = task.release()
        if self._is_given:
            self.stamps[task.slot] = stamp
        if len(self._latest) > _MOST_TASKS:
            del self._latest[next(iter(self._latest))]
        calls = self._latest.pop(task.slot, (stamp, set()))[1]
        calls.add(self._call)
        self._latest[task.slot] = stamp, calls


def _library_frames() -> Iterator[types.FrameType]:
    """From the one that takes the lock out to the one that the program called."""
    frame: types.FrameType | None = user_frame()
    for _ in range(_MOST_FRAMES):
        if frame is None or PROBES in frame.f_globals or frame.f_globals.get("__name__") == "threading":
            return
        yield frame
        frame = frame.f_back


def _identity(frames: list[types.FrameType]) -> object:
    """Which function of the library was called. What a decorator wraps shares its code, but not its cell."""
    if not frames:
        return None
    code, fields = frames[-1].f_code, frames[-1].f_locals
    wrapped = (fields.get(name) for name in code.co_freevars)
    return id(code), *(id(value.__code__) for value in wrapped if type(value) is types.FunctionType)


def _arguments(frame: types.FrameType) -> Iterator[object]:
    code = frame.f_code
    count = code.co_argcount + code.co_kwonlyargcount + (code.co_flags & _VARIADIC).bit_count()
    names = [name for name in code.co_varnames[:count] if name not in ("self", "cls")]
    return map(frame.f_locals.get, names) if names else iter(())


def _holds_programs_object(values: list[Any]) -> bool:
    """Breadth first, so that the bound cuts off what is furthest from the call."""
    for index, value in enumerate(values):
        if index > _MOST_OBJECTS:
            break
        if id(type(value)) in SCALARS:
            continue
        if type(value) is types.FunctionType:
            if PROBES in value.__globals__:
                return True
            continue
        info = info_of(value)
        if info.synchronizes or (info.immutable and not issubclass(info.cls, _WRAPPERS)):
            continue
        if id(value) in shadows and (info.container or isinstance(shadows.get(id(value)), Shadow)):
            return True
        if _is_instrumented(info.cls):
            return True
        values += gc.get_referents(value)[:_MOST_OBJECTS]
    return False


def _is_instrumented(cls: type) -> bool:
    names = (type_namespace(base).get("__module__") for base in type_mro(cls))
    modules = (sys.modules.get(name) for name in names if type(name) is str)
    return any(type(module) is types.ModuleType and PROBES in vars(module) for module in modules)
