"""gevent and eventlet can turn threads into greenlets, which we cannot tell apart. We then step aside."""

from __future__ import annotations

import _thread
import functools
import sys
from collections.abc import Callable
from typing import Any

from atomicity.core.imports import when_imported
from atomicity.sync.patching import wrapping


def watch(withdraw: Callable[[str], None]) -> None:
    """Call `withdraw` with the reason before threads are replaced, or now if they have been."""

    def before_gevent(original: Any, /, *arguments: Any, **keywords: Any) -> Any:
        withdraw(_reason("gevent"))
        return original(*arguments, **keywords)

    def before_eventlet(original: Any, /, **chosen: Any) -> Any:
        if chosen.get("all", chosen.get("thread", True not in chosen.values())):
            withdraw(_reason("eventlet"))
        return original(**chosen)

    def intercept(name: str, patch: Callable[..., Any], module: Any) -> None:
        original = getattr(module, name, None)
        # The package exports the function too.
        for holder in (module, sys.modules.get(module.__name__.partition(".")[0])):
            if original is not None and getattr(holder, name, None) is original:
                setattr(holder, name, wrapping(patch, original))

    owner = str(getattr(_thread.get_ident, "__module__", "")).partition(".")[0]
    if owner in ("gevent", "eventlet"):
        withdraw(_reason(owner))
    when_imported("gevent.monkey", functools.partial(intercept, "patch_thread", before_gevent))
    when_imported("eventlet.patcher", functools.partial(intercept, "monkey_patch", before_eventlet))


def _reason(library: str) -> str:
    return f"{library} has replaced threads with greenlets"
