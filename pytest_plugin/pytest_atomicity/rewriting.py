"""Instruments test modules after pytest has rewritten their assertions, without touching its cache."""

from __future__ import annotations

import ast
from importlib.machinery import ModuleSpec
from pathlib import Path

import pytest
from _pytest.assertion.rewrite import AssertionRewritingHook, rewrite_asserts
from _pytest.pathlib import fnmatch_ex

from atomicity.instrument.compiling import Preparation
from atomicity_harness.session import Session


class TestModules:
    def __init__(self, config: pytest.Config, session: Session) -> None:
        self._config = config
        self._session = session
        self._named = {
            (config.invocation_params.dir / str(argument).partition("::")[0]).resolve()
            for argument in config.known_args_namespace.file_or_dir
        }

    def select(self, name: str, origin: str) -> bool:
        path = Path(origin)
        if path.suffix != ".py" or not self._is_test(path):
            return False
        self._session.test_paths.add(origin)
        return True

    def _is_test(self, path: Path) -> bool:
        patterns = self._config.getini("python_files")
        if path.name == "conftest.py" or any(fnmatch_ex(pattern, path) for pattern in patterns):
            return True
        return any(path.name == named.name and path.resolve() == named for named in self._named)

    def prepare(self, spec: ModuleSpec) -> Preparation | None:
        hook = spec.loader
        if not isinstance(hook, AssertionRewritingHook):
            return None
        # Or pytest would warn that the module was imported before it could be rewritten.
        hook._rewritten_names[spec.name] = Path(spec.origin or "")
        tag = f"pytest {pytest.__version__} {self._config.getini('enable_assertion_pass_hook')}"
        return Preparation(tag, self._rewrite)

    def _rewrite(self, tree: ast.Module, source: bytes, path: str) -> None:
        rewrite_asserts(tree, source, path, self._config)
