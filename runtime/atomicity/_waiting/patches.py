"""Puts the seam in place, once and for the life of the process."""

from __future__ import annotations

import gc
import os
import sys
import threading
from typing import Any

from atomicity import _memory, _real, _tasks
from atomicity._waiting import (
    conditions,
    deadlocks,
    executors,
    locks,
    other_locks,
    queues,
    seam,
    signals,
    threads,
)
from atomicity._waiting.patching import around, planned, replace

# Importing them plans their patches.
_PARTS = (conditions, executors, other_locks, queues, signals, threads)
_originals: list[tuple[Any, str, Any]] = []

replace(threading, "Lock", locks.LockFactory)
replace(threading, "RLock", locks.make_rlock)


@around(gc, "collect")
def _collect(original: Any, /, *arguments: Any, **keywords: Any) -> Any:
    # Whoever calls this expects finalizers to run, so nothing may be alive on our account.
    _memory.unpin_all()
    return original(*arguments, **keywords)


def install() -> None:
    if _originals:
        return
    _tasks.become_main()
    deadlocks.older_threads.update(set(sys._current_frames()) - {_real.get_ident()})
    for owner, name, make in planned:
        original = getattr(owner, name)
        _originals.append((owner, name, original))
        setattr(owner, name, make(original))


def uninstall() -> None:
    """For a host that outlives us, as around `pytest.main`. Locks made meanwhile keep working."""
    while _originals:
        setattr(*_originals.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=seam.held_up.reset)
