"""Patches the standard library's primitives, once and for the life of the process."""

from __future__ import annotations

import gc
import importlib
import sys
from typing import Any

from atomicity.core import real, shadow_memory, tasks
from atomicity.core.imports import when_imported
from atomicity.core.run import state
from atomicity.sync import (
    audit_hooks,
    blocking_guards,
    conditions,
    event_loops,
    executors,
    green_threads,
    lock_factories,
    opaque_locks,
    queues,
    signals,
    threads,
    wait_for,
)
from atomicity.sync.older_locks import wrap_older_locks
from atomicity.sync.patching import around, planned

# Importing them plans their patches.
_PARTS = (
    audit_hooks,
    conditions,
    executors,
    lock_factories,
    opaque_locks,
    queues,
    signals,
    threads,
)
_INHERITED = object()
_originals: list[tuple[Any, str, Any, Any]] = []


@around(gc, "collect")
def _collect(original: Any, /, *arguments: Any, **keywords: Any) -> Any:
    # Whoever calls this expects finalizers to run, so nothing may be alive on our account.
    shadow_memory.unpin_all()
    return original(*arguments, **keywords)


def install(*, has_import_hook: bool = False) -> None:
    """With the import hook, asyncio is patched only if and when the program imports it."""
    if _originals or state.withdrawn:
        return
    green_threads.watch(_withdraw)
    if state.withdrawn:
        return
    tasks.become_main()
    wait_for.tool_threads.update(set(sys._current_frames()) - {real.get_ident()})
    _apply_planned()
    if not has_import_hook:
        importlib.import_module("asyncio")
    when_imported("asyncio", _patch_asyncio)
    wrap_older_locks()
    when_imported("blockbuster.blockbuster", blocking_guards.exempt_us)


def _apply_planned() -> None:
    for owner, name, make in planned[len(_originals) :]:
        patch = make(getattr(owner, name))
        _originals.append((owner, name, vars(owner).get(name, _INHERITED), patch))
        setattr(owner, name, patch)


def _patch_asyncio(asyncio: Any) -> None:
    if _originals:
        event_loops.plan_patches(asyncio)
        _apply_planned()
        event_loops.patch_other_loops(asyncio.AbstractEventLoop)


def uninstall() -> None:
    """For a host that outlives us, as around `pytest.main`. Locks made meanwhile keep working."""
    while _originals:
        owner, name, original, patch = _originals.pop()
        if vars(owner).get(name) is not patch:  # another tool has put its own there since
            continue
        if original is _INHERITED:
            delattr(owner, name)
        else:
            setattr(owner, name, original)


def _withdraw(reason: str) -> None:
    run, state.withdrawn = state.run, reason
    if run is not None:
        run.deactivate()
        run.policy.finish()
    uninstall()
