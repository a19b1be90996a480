"""Remembers what each pair showed, for as long as the code that it ran stays the same."""

from __future__ import annotations

import ast
import contextlib
import functools
import hashlib
import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from atomicity_analyzer.cache import code_version
from atomicity_harness.audit.calls import WHOLE_FILE
from atomicity_model.schedule import Line
from atomicity_report.files import write_atomically
from atomicity_report.model import UserError
from atomicity_rules.runs.witnesses.digests import digest_of
from atomicity_rules.settings import Settings


class PairCache:
    def __init__(self, settings: Settings) -> None:
        folder = settings.ensure_cache_dir() if settings.audit_cache else None
        self._folder, self._root = folder and folder / "audit", settings.root
        relevant = settings.seed, settings.shared, settings.single_threaded, settings.audit_schedules
        self._salt = repr((code_version(Path(__file__).parent.parent), sys.version, relevant))

    def key(self, identity: str, code: Iterable[Line]) -> tuple[str, str]:
        """Where the entry is kept, and what it must hold to be current. Code counts by its text alone."""
        parts = sorted({part for path, line in code for part in _digests_around(path, line)})
        return _hash(identity), _hash(repr((self._salt, parts)))

    def get(self, key: tuple[str, str]) -> dict[str, Any] | None:
        try:
            entry: dict[str, Any] = json.loads((self._folder / key[0]).read_bytes()) if self._folder else {}
            # A finding holds line numbers, so it goes with any change to its files.
            if entry["code"] == key[1] and all(
                digest_of(self._root / p) == d for p, d in entry["files"].items()
            ):
                return entry
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            pass
        return None

    def put(self, key: tuple[str, str], entry: dict[str, Any], files: Iterable[str]) -> None:
        if self._folder is not None:
            digests = {path: digest_of(self._root / path) for path in files}
            with contextlib.suppress(OSError, UserError):  # it costs only time
                self._folder.mkdir(exist_ok=True)
                content = json.dumps({**entry, "code": key[1], "files": digests})
                write_atomically(self._folder / key[0], content.encode())


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:32]


def _digests_around(path: str, line: int) -> Iterable[str]:
    functions, rest = _digests(path)
    return rest, *(digest for first, last, digest in functions if first <= line <= last or line == WHOLE_FILE)


@functools.cache
def _digests(path: str) -> tuple[list[tuple[int, int, str]], str]:
    """Of each outermost function or method with its lines, and of all else in the file."""
    try:
        source = Path(path).read_bytes()
        queue: list[ast.AST] = [ast.parse(source)]
    except (OSError, SyntaxError, ValueError, RecursionError):
        return [], ""
    lines, functions = source.splitlines(), []
    while queue:
        node = queue.pop()
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            first = min(part.lineno for part in (node, *node.decorator_list))
            last = node.end_lineno or first
            functions.append((first, last, _hash(repr(lines[first - 1 : last]))))
            lines[first - 1 : last] = [b""] * (last - first + 1)
        else:
            queue += [part for part in ast.iter_child_nodes(node) if not isinstance(part, ast.expr)]
    return functions, _hash(repr([line for line in lines if line.strip()]))
