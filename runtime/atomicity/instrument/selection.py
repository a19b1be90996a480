"""Which modules are instrumented: those named, those under a path, or the project's own."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

from atomicity_model.paths import is_own_code


class Selection:
    """Sources are module names or paths, as for `--cov`. With none, it is the code under `root`."""

    def __init__(self, sources: Iterable[str], root: Path, base: Path | None = None) -> None:
        self.names: list[str] = []
        self.paths: list[str] = []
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
        path = os.path.realpath(origin)
        if self._root is not None:
            return is_own_code(path, self._root)
        return any(path == wanted or is_own_code(path, wanted) for wanted in self.paths)

    def unknown_names(self) -> list[str]:
        """The names that no import could find. Nothing is imported to tell."""
        return [name for name in self._pathless if name not in sys.modules and not _can_find(name)]


def _can_find(name: str) -> bool:
    top, *rest = name.split(".")
    specs = (finder.find_spec(top, None) for finder in tuple(sys.meta_path) if hasattr(finder, "find_spec"))
    spec: ModuleSpec | None = next(filter(None, specs), None)
    for part in rest:
        locations: Sequence[str] | None = spec and spec.submodule_search_locations  # type: ignore[assignment]
        spec = PathFinder.find_spec(part, list(locations)) if locations else None
    return spec is not None
