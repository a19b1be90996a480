"""Locks whose workings we cannot follow: written in C, mocked, or kept in a weak registry."""

from __future__ import annotations

import sys
import weakref
from typing import Any

from atomicity.core import real
from atomicity.core.containers import type_attribute, type_mro, type_name
from atomicity.core.stacks import PROBES, hide_frame
from atomicity.core.tasks import Hold, SyncClock, current
from atomicity.core.type_info import first_fields, info_of
from atomicity.sync.locks import Lock, Mutex
from atomicity.sync.patching import around, state_of

# By the object's id: the lock that stands for it in lock sets, and the reference that removes the entry.
_twins: dict[int, tuple[Mutex, object]] = {}


def _is_opaque_lock(cls: type) -> bool:
    names = [type_name(base) for base in type_mro(cls)]
    if "NonCallableMock" in names:
        return True
    method = type_attribute(cls, "__enter__")
    is_instrumented = PROBES in getattr(method, "__globals__", ())
    return method is not None and not is_instrumented and any(name.endswith("Lock") for name in names)


def entering(manager: Any) -> Any:
    """What to give `with` in place of `manager`, so that the detector counts it as a lock if it is one."""
    info = info_of(manager)
    if info.synchronizes or not info.takes_references or not _is_opaque_lock(info.cls):
        return manager
    if type_attribute(info.cls, "__exit__") is None:
        return manager
    address = id(manager)
    if address not in _twins:
        twin = Lock(real.allocate_lock())
        twin.name = f"a {info.name}"
        _twins.setdefault(address, (twin, weakref.ref(manager, lambda _: _twins.pop(address, None))))
    return _Entered(manager, _twins[address][0])


def _special(manager: Any, name: str) -> Any:
    method = type_attribute(type(manager), name)
    bind = type_attribute(type(method), "__get__")
    return method if bind is None else bind(method, manager, type(manager))


class _Entered:
    def __init__(self, manager: Any, twin: Mutex) -> None:
        self._enter, self._exit = _special(manager, "__enter__"), _special(manager, "__exit__")
        self._hold = hold = Hold()
        hold.lock, hold.scoped, hold.released, hold.stack = twin, False, False, None

    def __enter__(self) -> Any:
        try:
            result = self._enter()
        except BaseException as error:
            hide_frame(error)
            raise
        hold, frame = self._hold, sys._getframe(1)
        task = hold.task = current()
        hold.code, hold.offset, hold.outer = frame.f_code, frame.f_lasti, task.context
        task.holds += (hold,)
        hold.inner = task.context = hold.outer.inner.get(hold.lock) or hold.outer.holding(hold.lock)
        return result

    def __exit__(self, *exception: object) -> Any:
        hold = self._hold
        task, hold.released = hold.task, True
        task.holds = task.held()
        if task.context is hold.inner:
            task.context = hold.outer
        else:
            task.refresh()
        try:
            return self._exit(*exception)
        except BaseException as error:
            hide_frame(error)
            raise


@around(weakref.WeakValueDictionary, "__setitem__", "setdefault")
def _register(original: Any, registry: Any, /, *arguments: Any, **keywords: Any) -> Any:
    # A key's lock is made anew whenever nobody uses it, and each one succeeds the last.
    for value in arguments[1:]:
        for part in (value, *first_fields(value)):
            if issubclass(type(part), Mutex):
                part.order_every_use(state_of(registry, SyncClock))
    return original(registry, *arguments, **keywords)
