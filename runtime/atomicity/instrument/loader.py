"""The import hook. It lets the other finders find a module, and replaces only the loader."""

from __future__ import annotations

import contextlib
import gc
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

from atomicity.core import tasks
from atomicity.core.delay import tool_delay
from atomicity.core.run import state
from atomicity.core.shadow_memory import watched
from atomicity.core.stacks import PROBES
from atomicity.instrument.compiling import Preparation, compile_module
from atomicity.instrument.rewriter import Rewriter
from atomicity.probes import entry
from atomicity_model.trace import Module

# Ourselves, and what a probe itself runs on.
_NEVER = frozenset(
    "atomicity atomicity_analyzer atomicity_cli atomicity_harness atomicity_model atomicity_report "
    "atomicity_rules pytest_atomicity threading queue concurrent importlib enum weakref".split()
)


@dataclass
class Loaded(Module):
    """With its code for each rewriter that has been in use."""

    preparation: Preparation | None
    is_script: bool = False
    code: dict[type[Rewriter], CodeType] = field(default_factory=dict)


class Finder:
    """Stands first on `sys.meta_path`."""

    def __init__(self) -> None:
        # Each is asked with a module's name and file.
        self.selectors: list[Callable[[str, str], bool]] = []
        # For a loader that is not the ordinary one: how it would have prepared this module, if we know.
        self.preparer: Callable[[ModuleSpec], Preparation | None] = lambda spec: None
        self.cache_folder: Path | None = None
        self.rewriter: type[Rewriter] = Rewriter
        self.loaded: dict[str, Loaded] = {}
        self.complaints: list[str] = []
        self._searching: set[tuple[tasks.Task, str]] = set()

    def install(self) -> None:
        self.uninstall()
        sys.meta_path.insert(0, self)

    def uninstall(self) -> None:
        if self in sys.meta_path:
            sys.meta_path.remove(self)

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        search = tasks.current(), name
        # Another finder may delegate as we do, and so ask us again.
        if name.partition(".")[0] in _NEVER or search in self._searching:
            return None
        if state.run is not None:
            state.run.lock_order.loading(*search)
        self._searching.add(search)
        try:
            others = (other for other in tuple(sys.meta_path) if other is not self)
            specs = (other.find_spec(name, path, target) for other in others if hasattr(other, "find_spec"))
            spec = next(filter(None, specs), None)
        finally:
            self._searching.discard(search)
        if spec is None or not spec.origin or not any(wanted(name, spec.origin) for wanted in self.selectors):
            return spec
        if type(spec.loader) is SourceFileLoader:
            spec.loader = Loader(name, spec.origin, None)
        elif preparation := self.preparer(spec):
            spec.loader = Loader(name, spec.origin, preparation)
        return spec

    def catch_up(self, wanted: Callable[[str, str], bool]) -> None:
        """Instrument the functions of modules that were imported before us, as a pytest plugin's are."""
        codes: dict[str, defaultdict[object, list[CodeType]]] = {}
        for name, module in list(sys.modules.items()):
            namespace = vars(module) if type(module) is ModuleType else {}
            path = namespace.get("__file__")
            if type(path) is not str or not path.endswith(".py") or path in self.loaded or name == "__main__":
                continue
            if name.partition(".")[0] not in _NEVER and wanted(name, path):
                with contextlib.suppress(OSError, SyntaxError):
                    codes[path] = _by_identity(
                        self.code_for(Loaded(name, path, Path(path).read_bytes(), None))
                    )
                    namespace[PROBES] = entry
        for function in gc.get_objects() if codes else ():
            if type(function) is FunctionType and function.__code__.co_filename in codes:
                matching = codes[function.__code__.co_filename][_identity(function.__code__)]
                if len(matching) == 1:
                    function.__code__ = matching[0]

    def code_for(self, module: Loaded) -> CodeType:
        code = module.code.get(self.rewriter)
        if code is None:
            with tool_delay:
                code, complaints, rebound = compile_module(
                    module.source,
                    module.path,
                    self.rewriter,
                    preparation=module.preparation,
                    cache_folder=self.cache_folder,
                    is_script=module.is_script,
                )
            module.code[self.rewriter] = code
            watched.update(rebound)
            self.complaints += [complaint for complaint in complaints if complaint not in self.complaints]
        self.loaded[module.path] = module
        return code


finder = Finder()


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

    # Warnings and tracebacks skip the frames of the import system, which they know by this name.
    exec_module.__code__ = exec_module.__code__.replace(co_filename="<frozen importlib._bootstrap_external>")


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
