"""The import hook. Any finder may find a module, and we replace or wrap only its loader.

The hook is in the one function through which every spec becomes a module. A finder of our own would lose
to each tool that goes to the front of `sys.meta_path`, and would miss `spec_from_file_location`.
"""

from __future__ import annotations

import contextlib
import gc
import importlib._bootstrap
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import LazyLoader
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from atomicity.core import imports, tasks
from atomicity.core.containers import type_namespace
from atomicity.core.delay import tool_delay
from atomicity.core.run import state
from atomicity.core.shadow_memory import watched
from atomicity.core.stacks import PROBES
from atomicity.instrument import fake_globals, foreign
from atomicity.instrument.compiling import Preparation, compile_module
from atomicity.instrument.foreign import Interposed, Rewritten
from atomicity.instrument.rewriter import Rewriter
from atomicity.probes import entry
from atomicity_model.trace import Module

_OURS = (
    "atomicity", "atomicity_analyzer", "atomicity_cli", "atomicity_harness", "atomicity_model",
    "atomicity_report", "atomicity_rules", "pytest_atomicity",
)  # fmt: skip
# Ourselves, and what a probe itself runs on.
_NEVER = frozenset((*_OURS, "threading", "queue", "concurrent", "importlib", "enum", "weakref"))
_SUFFIXES = (".py", ".pyw")

_Selector = Callable[[str, str], bool]

_bootstrap: Any = importlib._bootstrap
_init_module_attrs = _bootstrap._init_module_attrs
# Newer interpreters import the package first, so their import locks have one order.
_LOCKS_A_MODULE_BEFORE_ITS_PACKAGE = not hasattr(_bootstrap, "_resolve_parents")
_namespace_of = vars(ModuleType)["__dict__"].__get__


@dataclass
class Loaded(Module):
    """With its code for each rewriter that has been in use."""

    preparation: Preparation | None
    is_script: bool = False
    code: dict[type[Rewriter], CodeType] = field(default_factory=dict)


class Finder:
    """Finds the selected modules as they are loaded, and keeps their code."""

    def __init__(self) -> None:
        # Each is asked with a module's name and file.
        self.selectors: list[_Selector] = []
        # For a loader whose rewriting we can repeat: how it would have prepared the named module and file.
        self.preparer: Callable[[object, str, str], Preparation | None] = lambda loader, name, path: None
        self.cache_folder: Path | None = None
        self.rewriter: type[Rewriter] = Rewriter
        self.loaded: dict[str, Loaded] = {}
        # By path, the selected modules that run without probes, each with the reason.
        self.left_out: dict[str, str] = {}
        self.complaints: list[str] = []
        # The files that have been found not to be selected.
        self._unwanted: set[str] = set()

    def install(self) -> None:
        self._unwanted.clear()
        _bootstrap._init_module_attrs = _initialize_module
        if sys.version_info >= (3, 14):
            imports.when_imported("annotationlib", fake_globals.keep_probes)

    def uninstall(self) -> None:
        if _bootstrap._init_module_attrs is _initialize_module:
            _bootstrap._init_module_attrs = _init_module_attrs

    def adopt(self, spec: ModuleSpec) -> None:
        """Give the spec a loader that instruments the module, if it is selected."""
        name, path = spec.name, spec.origin
        holder: Any = spec.loader if type(spec.loader) is LazyLoader else spec
        loader = holder.loader
        if type(loader) in (Loader, Interposed) or not hasattr(loader, "exec_module"):
            return
        if type(path) is str and path.endswith(_SUFFIXES) and name.partition(".")[0] not in _NEVER:
            if not self._selects(name, path):
                self._unwanted.add(path)
            elif type(loader) is SourceFileLoader and vars(loader).keys() == {"name", "path"}:
                holder.loader = Loader(name, path, None)
            elif preparation := self.preparer(loader, name, path):
                holder.loader = Loader(name, path, preparation)
            else:
                holder.loader = Interposed(loader, partial(self._execute_foreign, loader, name, path))
        if name in imports.awaited:
            holder.loader = Interposed(holder.loader, partial(_execute_awaited, holder.loader, name))

    def _selects(self, name: str, path: str) -> bool:
        return any(wanted(name, path) for wanted in self.selectors)

    def _execute_foreign(self, loader: Any, name: str, path: str, module: Any) -> None:
        """The loader runs the module as it always does, but its `get_code` gives our code."""
        inner = foreign.innermost(loader)
        try:
            source = foreign.source_of(inner, path)
        except OSError:
            inner = None
        if inner is None or type(inner) is Loader:
            loader.exec_module(module)
            return

        def get_code(asked: str) -> Any:
            restore()
            if asked != name:
                return inner.get_code(asked)
            code, rewritten = foreign.rewritten_by(inner, name, path, source)
            if rewritten is None:
                return code
            return self.code_for(Loaded(name, path, source, rewritten.preparation))

        before, recorder, task = self.loaded.get(path), foreign.Recorder(path, source), tasks.current()
        task.ignoring += 1
        try:
            if hasattr(type(inner), "get_code"):
                with foreign.overriding(inner, "get_code", get_code) as restore:
                    loader.exec_module(module)
            else:
                with recorder:
                    loader.exec_module(module)
            if self.loaded.get(path) is before:
                self._swap_functions([self._prepare_late(name, path, module, recorder.result)])
        finally:
            task.ignoring -= 1

    def catch_up(self, wanted: _Selector) -> None:
        """Instrument the functions of modules that were imported before us, as a pytest plugin's are."""
        late = []
        for name, path, module in self._missed(wanted):
            with contextlib.suppress(OSError):
                # Its events would come straight from the probes, and send them round without end.
                if b"addaudithook" in Path(path).read_bytes():
                    self.left_out[path] = "it may have added an audit hook before we were loaded"
                    continue
            late.append(self._prepare_late(name, path, module, None))
        self._swap_functions(late)

    def note_the_missed(self, reason: str) -> None:
        """At the end: whatever is selected and has run without probes gets this reason."""
        for _, path, _ in self._missed(
            lambda name, path: path not in self._unwanted and self._selects(name, path)
        ):
            self.left_out.setdefault(path, reason)

    def _missed(self, wanted: _Selector) -> Iterator[tuple[str, str, Any]]:
        """The wanted modules that are loaded and could have probes. Those that cannot are left out."""
        for name, module in sys.modules.copy().items():
            # Not `vars`, which would make a lazy module load.
            path = _namespace_of(module).get("__file__") if issubclass(type(module), ModuleType) else None
            top = name.partition(".")[0]
            if type(path) is not str or path in self.loaded or top in (*_OURS, "__main__", "__mp_main__"):
                continue
            if type(module).__name__ == "_LazyModule" or not wanted(name, path):
                continue
            if top in _NEVER:
                self.left_out[path] = "the probes themselves run on it"
            elif not path.endswith(_SUFFIXES):
                self.left_out[path] = "it has no Python source"
            else:
                yield name, path, module

    def _prepare_late(self, name: str, path: str, module: Any, known: Rewritten | None) -> _Late | None:
        namespace = _namespace_of(module)
        loader = foreign.innermost(namespace.get("__loader__"))
        try:
            source = foreign.source_of(loader, path)
            preparation = self.preparer(loader, name, path)
            if preparation is None and known is None:
                known = _as_loaded(loader, name, path, source)
            if known is None and preparation is None:
                self.left_out[path] = f"{foreign.describe(loader)} rewrites its bytecode"
            else:
                code = self.code_for(Loaded(name, path, source, known.preparation if known else preparation))
                namespace[PROBES] = entry
                return _Late(path, known and _by_identity(known.code), _by_identity(code), loader)
        except (OSError, SyntaxError, ImportError, ValueError) as error:
            self.left_out[path] = f"its source cannot be read: {error}"
        return None

    def _swap_functions(self, prepared: list[_Late | None]) -> None:
        """A function whose code is not the expected one keeps it, or another tool's work would be undone."""
        modules = {late.path: late for late in prepared if late}
        swapped, kept = set(), set()
        for function in gc.get_objects() if modules else ():
            if type(function) is FunctionType and (late := modules.get(function.__code__.co_filename)):
                identity = _identity(function.__code__)
                is_expected = late.expected is None or function.__code__ in late.expected[identity]
                if is_expected and len(late.instrumented[identity]) == 1:
                    function.__code__ = late.instrumented[identity][0]
                    swapped.add(late.path)
                else:
                    kept.add(late.path)
        for path in kept - swapped:
            del self.loaded[path]
            self.left_out[path] = (
                f"{foreign.describe(modules[path].loader)} rewrites it in a way that we cannot repeat"
            )

    def code_for(self, module: Loaded) -> CodeType:
        code = module.code.get(self.rewriter)
        if code is None:
            with tool_delay:
                compiled = compile_module(
                    module.source,
                    module.path,
                    self.rewriter,
                    preparation=module.preparation,
                    cache_folder=self.cache_folder,
                    is_script=module.is_script,
                )
            code = module.code[self.rewriter] = compiled.code
            watched.update(compiled.rebound)
            self.complaints += [text for text in compiled.complaints if text not in self.complaints]
            self.left_out.pop(module.path, None)
            if compiled.failure:
                self.left_out[module.path] = compiled.failure
        self.loaded[module.path] = module
        return code

    def recompiled_functions(self) -> Iterator[tuple[str, str]]:
        """The path and name of each that lost its probes, as one does under typeguard's `@typechecked`."""
        for path, loaded in list(self.loaded.items()):
            module, code = sys.modules.get(loaded.name), loaded.code.get(self.rewriter)
            if code is None or not issubclass(type(module), ModuleType):
                continue
            codes = (function.__code__ for function in _functions_in(_namespace_of(module), loaded.name))
            bare = {
                own.co_qualname for own in codes if own.co_filename == path and PROBES not in own.co_names
            }
            if bare:
                unprobed = {own.co_qualname for own in _nested(code) if PROBES not in own.co_names}
                yield from ((path, name) for name in sorted(bare - unprobed))


finder = Finder()


class _Late(NamedTuple):
    path: str
    # The code that its functions should have now, if that is known, and the code that they get.
    expected: defaultdict[object, list[CodeType]] | None
    instrumented: defaultdict[object, list[CodeType]]
    loader: object


class Loader(SourceFileLoader):
    def __init__(self, name: str, path: str, preparation: Preparation | None) -> None:
        super().__init__(name, path)
        self._preparation = preparation

    def get_code(self, fullname: str | None = None) -> CodeType:
        return finder.code_for(Loaded(self.name, self.path, self.get_data(self.path), self._preparation))

    def exec_module(self, module: ModuleType) -> None:
        # The import lock orders a module's body before its users, and a task must not be made to
        # wait while it holds that lock.
        task = tasks.current()
        task.ignoring += 1
        try:
            super().exec_module(module)
        finally:
            task.ignoring -= 1


def _initialize_module(spec: ModuleSpec, module: Any, **options: Any) -> Any:
    if isinstance(spec, ModuleSpec) and type(spec.name) is str:
        if state.run is not None and _LOCKS_A_MODULE_BEFORE_ITS_PACKAGE and spec.name not in sys.modules:
            state.run.lock_order.loading(tasks.current(), spec.name)
        finder.adopt(spec)
    return _init_module_attrs(spec, module, **options)


def _execute_awaited(loader: Any, name: str, module: Any) -> None:
    with imports.running(name, module):
        loader.exec_module(module)


# Warnings and tracebacks skip the frames of the import system, which they know by this name.
for _function in (Loader.exec_module, Interposed.exec_module, Finder._execute_foreign, _execute_awaited):
    _function.__code__ = _function.__code__.replace(co_filename="<frozen importlib._bootstrap_external>")


def _as_loaded(loader: Any, name: str, path: str, source: bytes) -> Rewritten | None:
    if type(loader) is SourceFileLoader:
        return Rewritten(loader.get_code(loader.name), None)  # type: ignore[arg-type]
    if hasattr(type(loader), "get_code"):
        return foreign.rewritten_by(loader, name, path, source)[1]
    return foreign.plain(source, path)


def _functions_in(namespace: Mapping[str, Any], module: str, depth: int = 0) -> Iterator[FunctionType]:
    for value in list(namespace.values()):
        if type(value) in (staticmethod, classmethod, property):
            value = value.fget if type(value) is property else value.__func__
        if type(value) is FunctionType:
            yield value
        elif (
            issubclass(type(value), type) and depth < 2 and type_namespace(value).get("__module__") == module
        ):
            yield from _functions_in(type_namespace(value), module, depth + 1)


def use_rewriter(rewriter: type[Rewriter]) -> None:
    """Switch to another mode's instrumentation, in the functions that already exist too."""
    previous, finder.rewriter = finder.rewriter, rewriter
    if rewriter is previous or not finder.loaded:
        return
    replacements: dict[int, CodeType] = {}
    for module in list(finder.loaded.values()):
        wanted = _by_identity(finder.code_for(module))
        for other, code in module.code.items():
            for identity, codes in _by_identity(code).items() if other is not rewriter else ():
                if len(codes) == len(wanted[identity]):
                    replacements.update(zip(map(id, codes), wanted[identity], strict=True))
    for function in gc.get_objects():
        if type(function) is FunctionType and id(function.__code__) in replacements:
            function.__code__ = replacements[id(function.__code__)]


def _by_identity(module: CodeType) -> defaultdict[object, list[CodeType]]:
    grouped: defaultdict[object, list[CodeType]] = defaultdict(list)
    for code in _nested(module):
        grouped[_identity(code)].append(code)
    return grouped


def _identity(code: CodeType) -> object:
    return code.co_qualname, code.co_firstlineno, code.co_freevars, code.co_argcount


def _nested(code: CodeType) -> Iterator[CodeType]:
    for value in code.co_consts:
        if isinstance(value, CodeType):
            yield value
            yield from _nested(value)
