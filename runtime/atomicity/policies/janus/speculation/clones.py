"""Finds the transactional clone of a function. A module's clones are compiled at the first call into it."""

from __future__ import annotations

import dis
import sys
from collections.abc import Iterator
from types import CodeType, FrameType, FunctionType

from atomicity.core.stacks import PROBES, capture_stack
from atomicity.instrument.compiling import compile_module
from atomicity.instrument.loader import Loaded, finder
from atomicity.instrument.rewriter import Rewriter
from atomicity.policies.janus.event_loops import ASYNCHRONOUS, is_on_event_loop
from atomicity.policies.janus.speculation.rewriter import clone_rewriter
from atomicity.policies.janus.warmup import warmup


class Clones:
    def __init__(self) -> None:
        # By the address of one code object: that object, which keeps the address, and its counterpart.
        self._clones: dict[int, tuple[CodeType, CodeType | None]] = {}
        self._originals: dict[int, tuple[CodeType, CodeType]] = {}
        self._by_value: dict[tuple[str, CodeType], CodeType] = {}

    def of(self, function: FunctionType) -> FunctionType | None:
        """None if the function is not instrumented, or is a coroutine."""
        code = function.__code__
        entry = self._clones.get(id(code)) or self._find(code)
        if entry is None or entry[1] is None:
            return None
        clone = FunctionType(
            entry[1], function.__globals__, function.__name__, function.__defaults__, function.__closure__
        )
        clone.__kwdefaults__, clone.__qualname__ = function.__kwdefaults__, function.__qualname__
        return clone

    def compile_for_stack(self) -> None:
        """For a task that has just started another, so that the two lose the same time to compiling."""
        if is_on_event_loop(capture_stack()):
            return
        frame: FrameType | None = sys._getframe(1)
        while frame is not None:
            if id(frame.f_code) not in self._clones and PROBES in frame.f_globals:
                self._find(frame.f_code)
            frame = frame.f_back

    def restore(self, function: FunctionType) -> FunctionType:
        """A function that a clone has just made may outlive the attempt, so it gets the ordinary code."""
        entry = self._originals.get(id(function.__code__))
        if entry is not None:
            function.__code__ = entry[1]
        return function

    def _find(self, code: CodeType) -> tuple[CodeType, CodeType | None] | None:
        module, rewriter = finder.loaded.get(code.co_filename), finder.rewriter
        if module is None or rewriter not in module.code:
            return None
        with warmup:
            if id(module.code[rewriter]) not in self._clones:
                self._compile(module, rewriter)
        # An earlier import of the same source made equal code.
        return self._clones.setdefault(id(code), (code, self._by_value.get((code.co_filename, code))))

    def _compile(self, module: Loaded, rewriter: type[Rewriter]) -> None:
        code, complaints, *_ = compile_module(
            module.source,
            module.path,
            clone_rewriter(rewriter),
            preparation=module.preparation,
            # An event loop's thread must not touch files where the program does not.
            cache_folder=None if is_on_event_loop(capture_stack()) else finder.cache_folder,
            is_script=module.is_script,
        )
        fresh = [complaint for complaint in complaints if complaint not in finder.complaints]
        clones = {_identity(clone): clone for clone in _nested(code) if _is_clone(clone)}
        finder.complaints += [f"JANUS cannot speculate in it, since {complaint}" for complaint in fresh]
        self._clones.update({id(clone): (clone, clone) for clone in clones.values()})
        top = module.code[rewriter]
        for original in _nested(top):
            identity = _identity(original)
            clone = None if identity is None else clones.get(identity)
            if clone is None and _only_returns_a_constant(original):
                clone = original
            self._clones[id(original)] = original, clone
            if clone is not None:
                self._originals[id(clone)] = clone, original
                self._by_value[module.path, original] = clone
        self._clones[id(top)] = top, None


def _is_clone(code: CodeType) -> bool:
    """Code that could not be rewritten comes back plain, and must never pass for a clone."""
    return {PROBES, "janus"} <= {*code.co_names} and not code.co_flags & ASYNCHRONOUS


def _only_returns_a_constant(code: CodeType) -> bool:
    """Such a lambda has no position to be known by, and needs no clone."""
    return [each.opname for each in dis.get_instructions(code)] == ["RESUME", "RETURN_CONST"]


def _identity(code: CodeType) -> object:
    """Lambdas on one line are told apart by where they end. None if the interpreter keeps no columns."""
    end: object = None
    if code.co_name == "<lambda>":
        end = max(
            ((line, column) for _, line, _, column in code.co_positions() if line and column), default=None
        )
        if end is None:
            return None
    parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return code.co_qualname, code.co_firstlineno, code.co_freevars, parameters, end


def _nested(code: CodeType) -> Iterator[CodeType]:
    for value in code.co_consts:
        if isinstance(value, CodeType):
            yield value
            yield from _nested(value)


clones = Clones()
