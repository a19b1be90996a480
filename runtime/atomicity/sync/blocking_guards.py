"""blockbuster fails a call that may block an event loop. Calls that we make are not the program's."""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

from atomicity.sync.patching import wrapping


def exempt_us(blockbuster: Any) -> None:
    original = getattr(blockbuster, "_wrap_blocking", None)
    if original is not None and not hasattr(original, "__wrapped__"):
        blockbuster._wrap_blocking = wrapping(_guard, original)


def _guard(original: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    guarded = original(*arguments, **keywords)
    unguarded = inspect.signature(original).bind(*arguments, **keywords).arguments.get("func", guarded)

    @functools.wraps(guarded)
    def call(*arguments: Any, **keywords: Any) -> Any:
        caller = dict.get(sys._getframe(1).f_globals, "__name__")
        is_ours = type(caller) is str and caller.startswith("atomicity.")
        return (unguarded if is_ours else guarded)(*arguments, **keywords)

    return call
