"""Tries out a repair: compiles modules with `with lock:` around some lines, and swaps their functions."""

from __future__ import annotations

import ast
import gc
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from types import CodeType, FunctionType

from atomicity.core import real
from atomicity.core.stacks import PROBES
from atomicity.instrument import loader
from atomicity.instrument.compiling import Preparation, compile_module
from atomicity.instrument.loader import Loaded, finder
from atomicity.probes import entry
from atomicity.sync.locks import RLock
from atomicity_model.schedule import Guard
from atomicity_model.statements import wrap

# By the id of a code object: that, and the one to take its place.
_Replacements = dict[int, tuple[CodeType, CodeType]]


class Guards:
    """Lines keep their numbers, so the switches of a failing schedule still apply."""

    def __init__(
        self, guards: Sequence[Guard], undisturbed: Callable[[], AbstractContextManager[None]]
    ) -> None:
        self._guards = guards
        self._undisturbed = undisturbed
        self._placed: set[Guard] = set()
        self._originals: _Replacements = {}

    @property
    def are_in_place(self) -> bool:
        return self._placed.issuperset(self._guards)

    def apply(self) -> None:
        lock = RLock(real.allocate_rlock())
        lock.name, lock.is_mutex = "the new lock", True
        vars(entry).update(undisturbed=self._undisturbed, new_lock=lock)
        replacements: _Replacements = {}
        for path in {guard.path for guard in self._guards} & finder.loaded.keys():
            self._compile(finder.loaded[path], replacements)
        _swap(replacements)
        # For a module that the test imports only later.
        vars(finder)["code_for"] = self._code_for

    def remove(self) -> None:
        del vars(finder)["code_for"]
        _swap(self._originals)

    def _code_for(self, module: Loaded) -> CodeType:
        code = type(finder).code_for(finder, module)
        return self._compile(module, {}) if any(guard.path == module.path for guard in self._guards) else code

    def _compile(self, module: Loaded, replacements: _Replacements) -> CodeType:
        guards = [guard for guard in self._guards if guard.path == module.path]

        def prepare(tree: ast.Module, source: bytes, path: str) -> None:
            if not all(wrap(tree, guard.first, guard.last, _manager(guard)) for guard in guards):
                raise _NoPlace
            if module.preparation is not None:
                module.preparation.apply(tree, source, path)

        tag = f"{module.preparation and module.preparation.tag} {guards}"
        preparation = (module.preparation or Preparation(tag))._replace(tag=tag, apply=prepare)
        # Each schedule is a process of its own, so only the disk saves compiling again for each.
        folder = finder.cache_folder and finder.cache_folder / "repairs"
        try:
            compiled = compile_module(
                module.source, module.path, finder.rewriter, preparation=preparation, cache_folder=folder
            )
        except _NoPlace:
            return module.code[finder.rewriter]
        old, new = loader._by_identity(module.code[finder.rewriter]), loader._by_identity(compiled.code)
        # A lock that is named through a variable of an outer function would change a closure.
        if all(len(codes) == len(new[identity]) for identity, codes in old.items()):
            self._placed.update(guards)
            for identity, codes in old.items():
                for before, after in zip(codes, new[identity], strict=True):
                    if any(_spans(before, guard.first) for guard in guards):
                        replacements[id(before)] = before, after
                        self._originals[id(after)] = after, before
        return compiled.code


class _NoPlace(Exception):
    pass


def _spans(code: CodeType, line: int) -> bool:
    if line < code.co_firstlineno:
        return False
    inner = (value for value in code.co_consts if type(value) is CodeType)
    return any((number or 0) >= line for _, _, number in code.co_lines()) or any(
        _spans(other, line) for other in inner
    )


def _swap(replacements: _Replacements) -> None:
    gc.unfreeze()  # or the collector would not list older functions
    for function in gc.get_referrers(*(old for old, _ in replacements.values())) if replacements else ():
        if type(function) is FunctionType and id(function.__code__) in replacements:
            function.__code__ = replacements[id(function.__code__)][1]


def _manager(guard: Guard) -> str:
    return f"{PROBES}.new_lock" if guard.is_new else guard.lock or f"{PROBES}.undisturbed()"
