"""Tells the code under test from the tests and from everything else, and finds its process-wide state."""

from __future__ import annotations

import contextlib
import functools
import gc
import os
import sys
import types
from collections import deque
from collections.abc import Container, Iterable, Iterator
from pathlib import Path
from typing import Any

from atomicity.core.containers import type_attribute, type_mro, type_namespace
from atomicity.core.type_info import SCALARS, info_of
from atomicity.instrument.loader import finder
from atomicity_harness.audit.sites import Site

_TEST_FOLDERS = frozenset({"test", "tests", "testing", "unit_tests", "unittests"})
_MOST_OBJECTS = 300_000
_OPAQUE = (types.FrameType, types.CodeType, types.TracebackType, types.BuiltinFunctionType)
_MANAGER = contextlib._GeneratorContextManager


class Package:
    """The instrumented modules, less the tests and the helpers that lie among them."""

    def __init__(self, tests: set[str], root: Path) -> None:
        self._tests = tests
        folders = {parent for test in tests for parent in Path(test).parents if parent.name in _TEST_FOLDERS}
        self._folders = tuple(f"{folder}{os.sep}" for folder in folders if root in folder.parents)
        # By path, the name of each module: also of those that are not instrumented, such as a mixin's.
        self.modules = {
            path: name
            for name, module in list(sys.modules.items())
            if type(module) is types.ModuleType and type(path := vars(module).get("__file__")) is str
        }
        self.test_code = {
            path for path in self.modules if path.endswith(".py") and self._is_among_tests(path)
        }
        self._loaded = 0
        self.paths: set[str] = set()
        self._names: set[str] = set()
        self._types: dict[int, tuple[type, bool]] = {}
        self.refresh()
        # What the package held when the tests had been collected. Keeping it alive keeps the ids its own.
        self.older = {id(item): item for item in self.walk(self.roots())}

    def refresh(self) -> None:
        if len(finder.loaded) != self._loaded:
            self._loaded = len(finder.loaded)
            for path in finder.loaded.keys() - self.paths:
                self.modules[path] = finder.loaded[path].name
                if path in self._tests or self._is_among_tests(path):
                    self.test_code.add(path)
                else:
                    self.paths.add(path)
                    self._names.add(finder.loaded[path].name)
            self._types.clear()

    def _is_among_tests(self, path: str) -> bool:
        return path.startswith(self._folders)

    def owner_of(self, cls: type) -> type | None:
        """The package's class that this one is or derives from."""
        return next((base for base in type_mro(cls) if self._defines(base)), None)

    def _defines(self, cls: type) -> bool:
        module = type_namespace(cls).get("__module__")
        return type(module) is str and module in self._names

    def has_type(self, cls: type) -> bool:
        known = self._types.get(id(cls))
        if known is None:
            known = self._types[id(cls)] = cls, self.owner_of(cls) is not None
        return known[1]

    def has(self, value: Any) -> bool:
        """Whether using the value may run the package's code."""
        cls = type(value)
        if id(cls) in SCALARS:
            return False
        if self.has_type(cls) or (issubclass(cls, type) and self.has_type(value)):
            return True
        if cls is types.ModuleType:
            return vars(value).get("__name__") in self._names
        if cls is types.GeneratorType:
            return value.gi_code.co_filename in self.paths
        if cls is _MANAGER:
            return self.has(vars(value).get("gen"))
        return any(self._is_ours(function) for function in _layers(value))

    def _is_ours(self, function: types.FunctionType) -> bool:
        path = function.__code__.co_filename
        # A decorator may build its wrapper with `exec`.
        return path in self.paths or (
            path.startswith("<") and any(self.has_type(type(item)) or (
                type(item) is types.FunctionType and item.__code__.co_filename in self.paths
            ) for item in list(function.__globals__.values())[:10])
        )  # fmt: skip

    def is_entered_by(self, site: Site, operands: tuple[Any, ...]) -> bool:
        self.refresh()
        receiver = operands[site.receiver]
        if site.kind == "iterate":
            return self.has_type(type(receiver)) and type_attribute(type(receiver), "__next__") is None
        if site.kind != "method":
            return self.has(receiver)
        holder = receiver if issubclass(type(receiver), type) else type(receiver)
        method = type_attribute(holder, site.name)
        if type(method) is types.FunctionType and method.__code__.co_filename in self.test_code:
            return False
        dictionary = info_of(receiver).dictionary
        own = dictionary(receiver).get(site.name) if dictionary and holder is not receiver else None
        return self.has(receiver) or self.has(method if own is None else own)

    def name_of(self, site: Site, receiver: Any) -> str:
        """As the package's users know the function: `module.Class.method`."""
        cls = type(receiver)
        if cls is _MANAGER or cls is types.GeneratorType:
            code = vars(receiver)["gen"].gi_code if cls is _MANAGER else receiver.gi_code
            return f"{self._function_name(code)}.{site.name}"
        owner = self.owner_of(receiver) if issubclass(cls, type) else None
        if owner is not None or self.has_type(cls):
            name = site.name or ("__init__" if owner else "__call__")
            owner = owner or self.owner_of(cls) or cls
            return f"{type_namespace(owner)['__module__']}.{owner.__qualname__}.{name}"
        if cls is types.ModuleType:
            return f"{vars(receiver).get('__name__')}.{site.name}"
        target = type_attribute(cls, site.name) if site.kind == "method" else receiver
        ours = [function for function in _layers(target) if function.__code__.co_filename in self.paths]
        if ours:
            return self._function_name(ours[-1].__code__)
        return f"{getattr(target, '__qualname__', None) or site.name} (decorated)"

    def _function_name(self, code: types.CodeType) -> str:
        return f"{finder.loaded[code.co_filename].name}.{code.co_qualname.replace('.<locals>', '')}"

    def roots(self) -> list[object]:
        modules = (sys.modules.get(name) for name in sorted(self._names))
        return [part for module in modules if module is not None for part in _with_namespace(module)]

    def walk(
        self, roots: Iterable[object], avoid: Container[int] = (), parents: dict[int, object] | None = None
    ) -> Iterator[object]:
        """All that can be reached from `roots`, the nearest first, but not through other code's globals."""
        queue = deque(roots)
        seen = set(map(id, queue))
        while queue and len(seen) < _MOST_OBJECTS:
            item = queue.popleft()
            yield item
            for part in self._parts(item):
                if id(part) not in seen and id(type(part)) not in SCALARS and id(part) not in avoid:
                    seen.add(id(part))
                    queue.append(part)
                    if parents is not None:
                        parents[id(part)] = item

    def _parts(self, item: Any) -> Iterable[object]:
        cls = type(item)
        if cls is types.FunctionType:
            return (*(item.__closure__ or ()), item.__defaults__, item.__kwdefaults__, vars(item))
        if issubclass(cls, type):
            return list(type_namespace(item).values()) if self._defines(item) else ()
        if cls in _OPAQUE or issubclass(cls, types.ModuleType) or cls.__module__.startswith(_TOOLS):
            return ()
        return gc.get_referents(item)


_TOOLS = ("_pytest", "pluggy", "atomicity", "pytest_atomicity", "logging", "_frozen_importlib")


def _with_namespace(module: object) -> tuple[object, ...]:
    dictionary = info_of(module).dictionary
    return (module, dictionary(module)) if dictionary else (module,)


def _layers(value: Any) -> Iterator[types.FunctionType]:
    """The functions that a call of `value` goes through, the outermost first."""
    for _ in range(8):
        cls = type(value)
        if cls in (types.MethodType, staticmethod, classmethod):
            value = value.__func__
        elif cls is functools.partial:
            value = value.func
        elif cls is types.FunctionType or cls.__name__ == "_lru_cache_wrapper":
            if cls is types.FunctionType:
                yield value
            value = vars(value).get("__wrapped__")
        else:
            return
