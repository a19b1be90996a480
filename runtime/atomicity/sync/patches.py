"""Patches the standard library's primitives, once and for the life of the process."""

from __future__ import annotations

import gc
import sys
import threading
from typing import Any

from atomicity.core import real, shadow_memory, tasks
from atomicity.sync import (
    conditions,
    executors,
    locks,
    opaque_locks,
    queues,
    signals,
    threads,
    wait_for,
)
from atomicity.sync.patching import around, planned, replace

# Importing them plans their patches.
_PARTS = (conditions, executors, opaque_locks, queues, signals, threads)
_originals: list[tuple[Any, str, Any]] = []

replace(threading, "Lock", locks.LockFactory)
replace(threading, "RLock", locks.make_rlock)


@around(gc, "collect")
def _collect(original: Any, /, *arguments: Any, **keywords: Any) -> Any:
    # Whoever calls this expects finalizers to run, so nothing may be alive on our account.
    shadow_memory.unpin_all()
    return original(*arguments, **keywords)


def install() -> None:
    if _originals:
        return
    tasks.become_main()
    wait_for.tool_threads.update(set(sys._current_frames()) - {real.get_ident()})
    for owner, name, make in planned:
        original = getattr(owner, name)
        _originals.append((owner, name, original))
        setattr(owner, name, make(original))


def uninstall() -> None:
    """For a host that outlives us, as around `pytest.main`. Locks made meanwhile keep working."""
    while _originals:
        setattr(*_originals.pop())
