"""Instruments test modules after pytest has rewritten their assertions, without touching its cache."""

from __future__ import annotations

import ast
import fnmatch
import os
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
        self._names = {path.name for path in self._named}

    def select(self, name: str, origin: str) -> bool:
        if not origin.endswith(".py") or not self.is_test(origin):
            return False
        self._session.test_paths.add(origin)
        return True

    def is_test(self, path: str) -> bool:
        """It is asked about every module that is imported, so most answers come from the name alone."""
        name = os.path.basename(path)
        for pattern in self._config.getini("python_files"):
            has_folder = "/" in pattern or os.sep in pattern
            if fnmatch_ex(pattern, path) if has_folder else fnmatch.fnmatch(name, pattern):
                return True
        return name == "conftest.py" or (name in self._names and Path(path).resolve() in self._named)

    def prepare(self, hook: object, name: str, path: str) -> Preparation | None:
        if not isinstance(hook, AssertionRewritingHook):
            return None
        # Or pytest would warn that the module was imported before it could be rewritten.
        hook._rewritten_names[name] = Path(path)
        tag = f"pytest {pytest.__version__} {self._config.getini('enable_assertion_pass_hook')}"
        return Preparation(tag, self._rewrite)

    def _rewrite(self, tree: ast.Module, source: bytes, path: str) -> None:
        rewrite_asserts(tree, source, path, self._config)
