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
from atomicity_model.statements import covering


class Guards:
    """Lines keep their numbers, so the switches of a failing schedule still apply."""

    def __init__(
        self, guards: Sequence[Guard], undisturbed: Callable[[], AbstractContextManager[None]]
    ) -> None:
        self._guards = guards
        self._undisturbed = undisturbed
        self._placed: set[Guard] = set()
        self._originals: dict[int, tuple[CodeType, CodeType]] = {}

    @property
    def are_in_place(self) -> bool:
        return self._placed.issuperset(self._guards)

    def apply(self) -> None:
        lock = RLock(real.allocate_rlock())
        lock.name, lock.is_mutex = "the new lock", True
        vars(entry).update(undisturbed=self._undisturbed, new_lock=lock)
        replacements: dict[int, CodeType] = {}
        for path in {guard.path for guard in self._guards} & finder.loaded.keys():
            self._compile(finder.loaded[path], replacements)
        _swap(replacements)
        # For a module that the test imports only later.
        vars(finder)["code_for"] = self._code_for

    def remove(self) -> None:
        del vars(finder)["code_for"]
        _swap({address: original for address, (_, original) in self._originals.items()})

    def _code_for(self, module: Loaded) -> CodeType:
        code = type(finder).code_for(finder, module)
        return self._compile(module, {}) if any(guard.path == module.path for guard in self._guards) else code

    def _compile(self, module: Loaded, replacements: dict[int, CodeType]) -> CodeType:
        guards = [guard for guard in self._guards if guard.path == module.path]
        wrapped: list[Guard] = []

        def prepare(tree: ast.Module, source: bytes, path: str) -> None:
            wrapped.extend(guard for guard in guards if _wrap(tree, guard))
            if module.preparation is not None:
                module.preparation.apply(tree, source, path)

        tag = f"{module.preparation and module.preparation.tag} {guards}"
        compiled = compile_module(
            module.source, module.path, finder.rewriter, preparation=Preparation(tag, prepare)
        )
        old, new = loader._by_identity(module.code[finder.rewriter]), loader._by_identity(compiled.code)
        # A lock that is named through a variable of an outer function would change a closure.
        if all(len(codes) == len(new[identity]) for identity, codes in old.items()):
            self._placed.update(wrapped)
            for identity, codes in old.items():
                for before, after in zip(codes, new[identity], strict=True):
                    replacements[id(before)], self._originals[id(after)] = after, (after, before)
        return compiled.code


def _swap(replacements: dict[int, CodeType]) -> None:
    for function in gc.get_objects():
        if type(function) is FunctionType and id(function.__code__) in replacements:
            function.__code__ = replacements[id(function.__code__)]


def _wrap(tree: ast.Module, guard: Guard) -> bool:
    best = covering(tree, guard.first, guard.last)
    if best is None:
        return False
    block, chosen = best
    if any(
        isinstance(node, ast.Yield | ast.YieldFrom | ast.Await) for part in chosen for node in ast.walk(part)
    ):
        return False
    text = f"{PROBES}.new_lock" if guard.is_new else guard.lock or f"{PROBES}.undisturbed()"
    statement = ast.parse(f"with {text}: pass").body[0]
    assert isinstance(statement, ast.With)
    for node in ast.walk(statement):
        if isinstance(node, ast.expr | ast.stmt):
            # A place of its own, which no probe of the original has.
            node.lineno = node.end_lineno = chosen[0].lineno
            node.col_offset = node.end_col_offset = 0
    statement.body, statement.end_lineno = chosen, chosen[-1].end_lineno
    start = block.index(chosen[0])
    block[start : start + len(chosen)] = [statement]
    return True
