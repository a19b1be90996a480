"""Runs one operation speculatively, and falls back to irrevocability where that cannot be done."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from typing import Any

from atomicity.policies.janus.attempt import PACKAGE, CannotSpeculate, local

DIRECT: Any = object()


def speculate(action: Callable[..., Any], *arguments: Any) -> Any:
    """`action(attempt, *arguments)`. DIRECT if the task is irrevocable, or has had to become so for this."""
    attempt = local.attempt
    if attempt is None:
        return DIRECT
    try:
        return action(attempt, *arguments)
    except CannotSpeculate as unsupported:
        what = str(unsupported)
    except (AttributeError, NameError, TypeError) as error:
        # It may be a fault of ours, and must not reach the program. If it is real, a direct run raises it.
        if not attempt.is_over and error is not attempt.intended and _arose_here(error):
            attempt.restart_irrevocably()
        raise
    attempt.become_irrevocable(what)
    return DIRECT


def _arose_here(error: Exception) -> bool:
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return frame.f_code.co_filename.startswith(PACKAGE)
