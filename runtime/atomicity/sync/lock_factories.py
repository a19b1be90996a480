"""What takes the place of the functions that make locks, in `threading` and in `_thread`."""

from __future__ import annotations

import _thread
import functools
import sys
import threading
from types import FrameType
from typing import Any

from atomicity.core import real
from atomicity.core.stacks import PROBES, user_frame
from atomicity.sync.locks import Lock, RLock
from atomicity.sync.patching import around, replace

# Their locks are parts of primitives that we model whole, and stay the interpreter's own.
_PRIMITIVE_MODULES = frozenset(
    {
        "threading",
        "queue",
        "concurrent.futures._base",
        "concurrent.futures.thread",
        "importlib._bootstrap",
        "_frozen_importlib",
    }
)
_TOOL_PACKAGES = frozenset({"_pytest", "pluggy", "coverage", "execnet", "xdist", "pytest_timeout"})
# These functions of `threading` make a lock that guards their caller's code.
_FOR_THE_CALLER = frozenset(
    "Condition.__init__ serialize_iterator.__init__ synchronized_iterator.<locals>.inner "
    "_concurrent_tee.__init__ concurrent_tee".split()
)


def is_tool(module: str) -> bool:
    return module.partition(".")[0] in _TOOL_PACKAGES


@functools.lru_cache(maxsize=4096)
def is_exempt(module: str) -> bool:
    """Whether the module's locks are no locks of the program."""
    return module in _PRIMITIVE_MODULES or is_tool(module) or module.startswith("atomicity.")


def _maker(frame: FrameType) -> FrameType | None:
    """The frame on whose behalf a lock is made, or None if it is no lock of the program."""
    while frame.f_globals is vars(threading) and frame.f_code.co_qualname in _FOR_THE_CALLER:
        frame = user_frame(frame.f_back)
    module = frame.f_globals.get("__name__")
    return None if type(module) is str and is_exempt(module) else frame


class _Factory(type):
    """The factories are classes, which, like the originals, do not bind when kept in a class."""

    def __instancecheck__(cls, value: object) -> bool:
        if cls is LockFactory or cls is RLockFactory:
            return isinstance(value, real.LockType if cls is LockFactory else real.RLockType)
        return type.__instancecheck__(cls, value)


class LockFactory(metaclass=_Factory):
    def __new__(cls) -> Any:
        frame = sys._getframe(1)
        maker = frame if PROBES in frame.f_globals else _maker(frame)
        return real.allocate_lock() if maker is None else Lock(real.allocate_lock(), maker)

    def __init_subclass__(cls) -> None:
        raise TypeError("type '_thread.lock' is not an acceptable base type")


_make_rlock = threading.RLock


@functools.wraps(_make_rlock)
def make_rlock(*arguments: Any, **keywords: Any) -> Any:
    maker = _maker(sys._getframe(1))
    raw = _make_rlock(*arguments, **keywords)
    return raw if maker is None else RLock(raw, maker)


@around(threading._PyRLock, "__init__")  # type: ignore[attr-defined]
def _initialize_python_rlock(original: Any, rlock: Any) -> None:
    original(rlock)
    maker = _maker(user_frame())
    if maker is not None:
        rlock._block = Lock(rlock._block, maker)
        rlock._block.is_wrapped = True


LockFactory.__name__ = LockFactory.__qualname__ = "Lock"
LockFactory.__module__ = "threading"


class _AllocateLock:
    """An object, because a function would bind when a class keeps it, as the built-in one does not."""

    __name__ = __qualname__ = "allocate_lock"
    __module__ = "_thread"

    def __call__(self) -> Any:
        maker = _maker(sys._getframe(1))
        return real.allocate_lock() if maker is None else Lock(real.allocate_lock(), maker)

    def __reduce__(self) -> str:
        return "allocate_lock"


class RLockFactory(real.RLockType, metaclass=_Factory):  # type: ignore[misc]
    """Unlike `threading.RLock`, this one is a type, and its subclasses are the real one's."""

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        if cls is not RLockFactory:
            return super().__new__(cls)
        maker, raw = _maker(sys._getframe(1)), real.allocate_rlock(*arguments, **keywords)
        return raw if maker is None else RLock(raw, maker)


RLockFactory.__name__ = RLockFactory.__qualname__ = "RLock"
RLockFactory.__module__ = "_thread"

replace(threading, "Lock", LockFactory)
replace(threading, "RLock", make_rlock)
replace(_thread, "allocate_lock", _AllocateLock())
replace(_thread, "RLock", RLockFactory)
