"""Tells code that runs on an event loop, whose timers cannot be extended for our warm-up as a wait can."""

from __future__ import annotations

import inspect
import os

from atomicity_model.sites import Stack

ASYNCHRONOUS = inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR | inspect.CO_ITERABLE_COROUTINE
# A loop's callbacks have no coroutine on their stack, only asyncio itself.
_ASYNCIO = os.path.join(os.path.dirname(os.__file__), "asyncio", "")


def is_on_event_loop(stack: Stack | None) -> bool:
    return stack is not None and any(
        frame.code.co_flags & ASYNCHRONOUS or frame.path.startswith(_ASYNCIO) for frame in stack.frames
    )
