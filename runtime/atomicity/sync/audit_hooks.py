"""Keeps our own audit events from the program's audit hooks.

Probes call `id` and `sys._getframe`, which raise such events. An instrumented hook would run probes in
turn, without end, and any hook would be told of things that the program never did.
"""

from __future__ import annotations

import _thread
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

from atomicity.core.run import state
from atomicity.core.tasks import local
from atomicity.sync.patching import around

_Hook = Callable[[str, tuple[Any, ...]], object]

_INTROSPECTION = frozenset(
    "builtins.id sys._getframe sys._current_frames object.__getattr__ function.__new__ code.__new__ "
    "gc.get_objects gc.get_referents gc.get_referrers".split()
)
_FROM_EVERY_PROBE = frozenset({"builtins.id", "sys._getframe", "object.__getattr__"})
_MOST_TOLD_APART = 20_000
# These also act in the program's place, as when `time.sleep` or an assignment goes through them.
_DELEGATES = ("atomicity.sync.", "atomicity.probes.", "atomicity.policies.")

_get_frame = sys._getframe
# Empty while no module is being imported.
_imports = getattr(sys.modules["_frozen_importlib"], "_module_locks", True)


class _Thread(_thread._local):
    is_looking = False
    depth = 0  # of calls of hooks


_thread_state = _Thread()


@around(sys, "addaudithook")
def _add(original: Any, hook: _Hook) -> None:
    original(_filtered(hook))


def _filtered(hook: _Hook) -> _Hook:
    def filtered(event: str, arguments: tuple[Any, ...]) -> None:
        # Nearly all events come from a probe's slow path. Imports are ignored too, but are the program's.
        if (
            event in _INTROSPECTION
            and not _imports
            and (task := getattr(local, "task", None))
            and task.ignoring
        ):
            return
        # In a stress test, telling whose these are would cost more than the probes themselves.
        if event in _FROM_EVERY_PROBE and (run := state.run) is not None and (run.on or run.disengaged):
            run.audit_events += 1
            if run.audit_events > _MOST_TOLD_APART:
                return
        thread = _thread_state
        if thread.is_looking:  # the next lines raise an event themselves
            return
        thread.is_looking = True
        try:
            raiser = _get_frame().f_back
            if _is_ours(raiser, event) or (thread.depth and _is_below_a_probe(raiser)):
                return
        finally:
            thread.is_looking = False
        thread.depth += 1
        try:
            hook(event, arguments)
        finally:
            thread.depth -= 1

    vars(filtered)["__cantrace__"] = getattr(hook, "__cantrace__", False)
    return filtered


def _module_of(frame: FrameType) -> str:
    name = dict.get(frame.f_globals, "__name__")
    return name if type(name) is str else ""


def _is_ours(frame: FrameType | None, event: str) -> bool:
    module = _module_of(frame) if frame else ""
    return module.startswith("atomicity.") and (event in _INTROSPECTION or not module.startswith(_DELEGATES))


def _is_below_a_probe(frame: FrameType | None) -> bool:
    """Whether the running hook has called us, and we the standard library, which raised the event."""
    while frame is not None and (module := _module_of(frame)) != __name__:
        if module.startswith("atomicity."):
            return True
        frame = frame.f_back
    return False
