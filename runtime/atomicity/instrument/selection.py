"""Which modules are instrumented: those named, those under a path, or the project's own."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

from atomicity_model.paths import is_own_code, is_standard_library


class Selection:
    """Sources are module names or paths, as for `--cov`. With none, it is the code under `root`."""

    def __init__(self, sources: Iterable[str], root: Path, base: Path | None = None) -> None:
        self.names: list[str] = []
        self.paths: list[str] = []
        self._real_folders: dict[str, str] = {}
        self._standard: dict[str, bool] = {}
        for source in sources:
            found = next((path for path in ((base or root) / source, root / source) if path.exists()), None)
            if found is not None:
                self.paths.append(os.path.realpath(found))
            if all(part.isidentifier() for part in source.split(".")) and not source.endswith(".py"):
                self.names.append(source)
            elif found is None:
                raise ValueError(f"the source {source!r} is neither a path that exists nor a module's name")
        self._pathless = [
            name for name in self.names if not (root / name).exists() and not Path(name).exists()
        ]
        self._root = None if self.names or self.paths else os.path.realpath(root)

    def __call__(self, name: str, origin: str) -> bool:
        if any(name == wanted or name.startswith(wanted + ".") for wanted in self.names):
            return True
        if self._root is None and not self.paths:
            return False
        folder, file = os.path.split(origin)
        if self._root is not None and self._is_standard(folder):
            return False
        path = os.path.realpath(origin) if os.path.islink(origin) else os.path.join(self._real(folder), file)
        if self._root is not None:
            return is_own_code(path, self._root)
        return any(path == wanted or is_own_code(path, wanted) for wanted in self.paths)

    def _is_standard(self, folder: str) -> bool:
        """Most imports are the standard library's, and this spares each of them a system call."""
        if folder not in self._standard:
            self._standard[folder] = is_standard_library(folder + "/_") and not is_own_code(
                self._real(folder) + os.sep, self._root or ""
            )
        return self._standard[folder]

    def _real(self, folder: str) -> str:
        if not os.path.isabs(folder):
            return os.path.realpath(folder)
        if folder not in self._real_folders:
            self._real_folders[folder] = os.path.realpath(folder)
        return self._real_folders[folder]

    @property
    def is_explicit(self) -> bool:
        return self._root is None

    def files(self, imported: Iterable[str]) -> set[str]:
        """The selected Python files, imported or not. By default, those of the `imported` files' packages."""
        tops = set(self.paths)
        for name in self.names:
            spec = getattr(sys.modules.get(name), "__spec__", None) or _find(name)
            tops.update(spec and (spec.submodule_search_locations or filter(None, [spec.origin])) or ())
        if not self.is_explicit:
            folders = {os.path.dirname(path) for path in imported}
            tops = {folder for folder in folders if os.path.isfile(os.path.join(folder, "__init__.py"))}
            tops -= {folder for folder in tops if os.path.dirname(folder) in tops}
        return {file for top in tops for file in _python_files(top)}

    def unknown_names(self) -> list[str]:
        """The names that no import could find. Nothing is imported to tell."""
        return [name for name in self._pathless if name not in sys.modules and not _find(name)]


def _python_files(top: str) -> Iterator[str]:
    if top.endswith(".py") and os.path.isfile(top):
        yield top
    for folder, folders, files in os.walk(top):
        is_environment = "pyvenv.cfg" in files
        # Any other name could not be imported.
        folders[:] = [name for name in folders if name.isidentifier() and not is_environment]
        paths = (os.path.join(folder, name) for name in files if name.endswith(".py"))
        yield from (path for path in paths if is_own_code(path, top))


def _find(name: str) -> ModuleSpec | None:
    top, *rest = name.split(".")
    specs = (finder.find_spec(top, None) for finder in tuple(sys.meta_path) if hasattr(finder, "find_spec"))
    spec: ModuleSpec | None = next(filter(None, specs), None)
    for part in rest:
        locations: Sequence[str] | None = spec and spec.submodule_search_locations  # type: ignore[assignment]
        spec = PathFinder.find_spec(part, list(locations)) if locations else None
    return spec
