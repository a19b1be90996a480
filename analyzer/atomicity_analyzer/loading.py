"""Files to facts: through the cache, and on several cores when there is much to parse."""

import gc
import io
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from atomicity_analyzer.cache import Cache, digest
from atomicity_analyzer.facts import Module
from atomicity_analyzer.lowering.module import lower
from atomicity_analyzer.syntax.parse import TOO_DEEP, parse, room_to_recurse
from atomicity_analyzer.text import SourceError, decode

# Below this many bytes, starting workers costs more than it saves.
_WORTH_WORKERS = 300_000
_FEW_FILES = 5
# Windows waits for at most 63 handles at once, so a larger pool is refused.
_MOST_WINDOWS_WORKERS = 61
_RECORDS = {
    "atomicity_model.dependence": ("Op", "Guard", "Attempt", "Context", "Argument", "Event", "Parameter"),
    "atomicity_analyzer.facts": ("Function", "Class", "Module"),
    "atomicity_analyzer.refs": ("Called",),
    "atomicity_model.directives": ("Directive",),
}


class _RecordsOnly(pickle.Unpickler):
    """A cache can arrive with a checkout, so reading one must not be a way to run code."""

    def find_class(self, module: str, name: str) -> Any:
        if name not in _RECORDS.get(module, ()):
            raise pickle.UnpicklingError(f"{module}.{name} is not a fact")
        return super().find_class(module, name)


def facts_of(text: str, *, quickly: bool = False) -> Module:
    with room_to_recurse():
        tree = parse(text, quickly=quickly)
        try:
            return lower(tree, text)
        except RecursionError:
            raise SourceError(TOO_DEEP) from None


def load(
    sources: Sequence[tuple[str, bytes]], cache: Cache, jobs: int, advance: Callable[[], None]
) -> dict[str, Module | SourceError]:
    """The facts of each `(path, content)`, or why it has none."""
    loaded: dict[str, Module | SourceError] = {}
    missing = []
    for path, data in sources:
        if (module := _unpack(cache.get(path, digest(data)))) is not None:
            loaded[path] = module
            advance()
        else:
            missing.append((path, data))
    # The largest go first, so that no worker is left alone with one at the end.
    missing.sort(key=lambda source: -len(source[1]))
    contents = [data for _, data in missing]
    if jobs > 1 and len(missing) > 1 and sum(map(len, contents)) > _WORTH_WORKERS:
        results = _in_workers(contents, jobs)
    else:
        # Between two checks a few files are edited. Loading libcst would cost more than all else for them.
        is_edit = bool(loaded) and len(missing) <= _FEW_FILES
        results = (_analyse(data, cache.enabled, quickly=is_edit) for data in contents)
    for (path, data), (result, packed) in zip(missing, results, strict=True):
        loaded[path] = result or _unpack(packed) or _analyse(data, False)[0] or SourceError("it was lost")
        if packed:
            cache.put(path, digest(data), packed)
        advance()
    return {path: loaded[path] for path, _ in sources}


def _in_workers(contents: list[bytes], jobs: int) -> Iterator[tuple[Module | SourceError | None, bytes]]:
    from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

    if sys.platform == "win32":
        jobs = min(jobs, _MOST_WINDOWS_WORKERS)
    done = 0
    try:
        with ProcessPoolExecutor(jobs, initializer=_start_worker) as pool:
            for result in pool.map(_analyse_elsewhere, contents, chunksize=2):
                done += 1
                yield result
    except (BrokenExecutor, OSError, NotImplementedError):
        # A worker was killed, or the system allows none.
        yield from (_analyse(data, True) for data in contents[done:])


def _start_worker() -> None:
    import multiprocessing
    import threading

    def leave_with_parent() -> None:
        # A parent that is killed cannot dismiss its workers, and they would wait for work forever.
        parent, sentinel = os.getppid(), multiprocessing.parent_process()
        while sentinel is not None and sentinel.is_alive() and os.getppid() == parent:
            sentinel.join(0.2)
        os._exit(1)

    gc.set_threshold(200_000)
    threading.Thread(target=leave_with_parent, daemon=True).start()


def _analyse(data: bytes, pack: bool, *, quickly: bool = False) -> tuple[Module | SourceError | None, bytes]:
    try:
        module = facts_of(decode(data), quickly=quickly)
    except SourceError as error:
        return error, b""
    except Exception as error:
        return SourceError(f"atomicity failed on it, which is our bug: {error!r}"), b""
    try:
        return module, pickle.dumps(module, pickle.HIGHEST_PROTOCOL) if pack else b""
    except RecursionError:
        return module, b""


def _analyse_elsewhere(data: bytes) -> tuple[SourceError | None, bytes]:
    result, packed = _analyse(data, True)
    return result if isinstance(result, SourceError) else None, packed


def _unpack(packed: bytes | None) -> Module | None:
    if not packed:
        return None
    try:
        module = _RecordsOnly(io.BytesIO(packed)).load()
    except Exception:
        return None
    return module if isinstance(module, Module) else None
