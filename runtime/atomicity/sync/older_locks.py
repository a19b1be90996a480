"""Wraps the locks that were made before we were loaded, such as logging's, where they are kept.

A wrapper shares the real lock, so a reference that we do not find still excludes, unseen.
"""

from __future__ import annotations

import sys
import types
from collections.abc import Iterator
from typing import Any

from atomicity.core import real
from atomicity.core.containers import type_attribute, type_name, type_namespace
from atomicity.sync.lock_factories import is_exempt
from atomicity.sync.locks import Lock, RLock

_RAW = (real.LockType, real.RLockType)
_RAW_IDS = frozenset(map(id, _RAW))
_HEAP_TYPE = 1 << 9
_PLAIN = vars(object)["__getattribute__"]
# Referred to by its holder, by our copy of the holder's items, by our variable, and as an argument.
_SOLE_OWNER = 4


def wrap_older_locks() -> None:
    """Those in a module's globals, in its classes and its instances of them, and in logging's handlers."""
    for name, module in list(sys.modules.items()):
        if type(module) is types.ModuleType and not is_exempt(name):
            path = vars(module).get("__file__")
            for label, holder, fields in _holders(name, module):
                if not _RAW_IDS.isdisjoint(map(id, map(type, list(fields.values())))):
                    _wrap_fields(label, holder, fields, path if type(path) is str else name)


def _holders(name: str, module: types.ModuleType) -> Iterator[tuple[str, Any, Any]]:
    yield name, module, vars(module)
    values = list(vars(module).values())
    if name == "logging":
        values += [reference() for reference in vars(module).get("_handlerList", ())]
    for value in values:
        cls = type(value)
        if cls is type:
            if type_namespace(value).get("__module__") == name:
                yield type_name(value), value, type_namespace(value)
        elif type(cls) is type and cls.__flags__ & _HEAP_TYPE and cls.__dictoffset__:
            if not is_exempt(str(cls.__module__)) and type_attribute(cls, "__getattribute__") is _PLAIN:
                yield type_name(cls), None, getattr(value, "__dict__", {})


def _wrap_fields(label: str, holder: Any, fields: Any, path: str) -> None:
    for key, raw in list(fields.items()):
        if type(raw) is _RAW[0] or type(raw) is _RAW[1]:
            is_only_here = sys.getrefcount(raw) <= _SOLE_OWNER
            lock = (Lock if type(raw) is real.LockType else RLock)(raw)
            lock.name, lock.made_at, lock.is_mutex = f"{label}.{key}", (path, 1), is_only_here
            if type(holder) is type:
                setattr(holder, key, lock)
            else:
                fields[key] = lock
