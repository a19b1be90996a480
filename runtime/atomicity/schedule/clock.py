"""Virtual time. The clocks of `time` are replaced once, and tell real time outside a schedule."""

from __future__ import annotations

import contextlib
import sys
import time
import types
from collections.abc import Callable, Iterator
from typing import Any

from atomicity.core.imports import around_import
from atomicity.sync.lock_factories import is_tool

SECOND = 1_000_000_000
# What one reading of a clock takes.
TICK = 1000
_NOISY_TICK = 137_003

_FAMILIES = ("monotonic", "perf_counter", "time")
_real_nanoseconds: dict[str, Callable[[], int]] = {name: getattr(time, f"{name}_ns") for name in _FAMILIES}
# What sleeps have skipped. The steady clocks keep their offset for good, since they must never go back.
_offsets = dict.fromkeys(_FAMILIES, 0)


# The `escape_hatch` of time-machine, once that is imported. A date that a test has set is not virtual.
_time_machine: Any = None


def _is_set_by_the_test(family: str) -> bool:
    """The escape hatch has a function for each clock that this release of time-machine patches."""
    return bool(
        _time_machine and _time_machine.is_travelling() and hasattr(_time_machine.time, f"{family}_ns")
    )


def _real(family: str) -> int:
    if _is_set_by_the_test(family):
        return int(getattr(_time_machine.time, f"{family}_ns")())
    return _real_nanoseconds[family]()


def _now() -> dict[str, int]:
    return {name: _real(name) + _offsets[name] for name in _FAMILIES}


class VirtualTime:
    """Stands still unless it is moved, so that a schedule reads the same intervals every time."""

    def __init__(self, on_reading: Callable[[], None], noise: int = 0) -> None:
        # With noise, every interval that the program measures comes out different.
        self.tick = TICK + noise * _NOISY_TICK
        self.on_reading = on_reading
        self.origins = _now()
        # Nanoseconds. `shown` is what the program sees. Deadlines are set by `waited`, which leaves out
        # the ticks between readings, so that two tasks that sleep equally long wake together.
        self.shown = self.waited = 0

    def advance(self, nanoseconds: int) -> None:
        self.shown += nanoseconds
        self.waited += nanoseconds


_virtual: VirtualTime | None = None


def follow(virtual: VirtualTime) -> None:
    global _virtual
    virtual.origins = _now()
    _virtual = virtual


def resume() -> None:
    """Let time run by itself again, from where it stands."""
    global _virtual
    virtual = _virtual
    if virtual is not None:
        for name in _FAMILIES:
            _offsets[name] = max(_offsets[name], virtual.origins[name] + virtual.shown - _real(name))
        _virtual = None


def skip(seconds: float) -> None:
    for name in _FAMILIES:
        _offsets[name] += round(seconds * SECOND)


def correct_the_date() -> None:
    """Between tests, `time.time` must agree with `datetime` and with files again."""
    _offsets["time"] = 0


class _Clock:
    """An object, because a function would bind when a class keeps it, as the built-in one does not."""

    __module__ = "time"

    def __init__(self, name: str) -> None:
        self.__name__ = self.__qualname__ = name
        self.original = getattr(time, name)
        self.__doc__ = self.original.__doc__
        self._family = name.removesuffix("_ns")
        self._is_whole = name != self._family

    def __call__(self) -> Any:
        virtual, family = _virtual, self._family
        if _time_machine and _is_set_by_the_test(family):
            return self.original()
        if virtual is not None:
            virtual.on_reading()
            now = virtual.origins[family] + virtual.shown
        else:
            now = _real_nanoseconds[family]() + _offsets[family]
        return now if self._is_whole else now / SECOND

    def __reduce__(self) -> str:
        return self.__name__

    def __repr__(self) -> str:
        return repr(self.original)


_CLOCKS = [_Clock(name + suffix) for name in _FAMILIES for suffix in ("", "_ns")]
_replaced: list[tuple[dict[str, Any], str, _Clock]] = []


def install() -> None:
    """Also where a module has imported a clock by name, as `threading` and `queue` do."""
    clocks = {id(clock.original): clock for clock in _CLOCKS}
    for name, module in tuple(sys.modules.items()):
        if type(module) is types.ModuleType and not is_tool(name) and name.partition(".")[0] != "atomicity":
            namespace = vars(module)
            for key, value in tuple(namespace.items()):
                if id(value) in clocks:
                    namespace[key] = clocks[id(value)]
                    _replaced.append((namespace, key, clocks[id(value)]))
    around_import("time_machine", _meeting_time_machine)


@contextlib.contextmanager
def _meeting_time_machine(module: Any) -> Iterator[None]:
    """It writes into the C structures of what `time` holds when it is imported, or else started."""
    global _time_machine
    with _builtin_clocks():
        yield
    if _time_machine is None and hasattr(module, "escape_hatch"):
        _time_machine, native = module.escape_hatch, module._time_machine
        for name in [name for name in vars(native) if "patch" in name]:
            setattr(native, name, _builtin_clocks()(getattr(native, name)))


@contextlib.contextmanager
def _builtin_clocks() -> Iterator[None]:
    ours = [clock for clock in _CLOCKS if getattr(time, clock.__name__) is clock]
    vars(time).update({clock.__name__: clock.original for clock in ours})
    try:
        yield
    finally:
        vars(time).update({clock.__name__: clock for clock in ours})


def uninstall() -> None:
    while _replaced:
        namespace, key, clock = _replaced.pop()
        if namespace.get(key) is clock:
            namespace[key] = clock.original
