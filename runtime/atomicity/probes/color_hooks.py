"""What Colorama's instrumented code calls. Each name does nothing until a run replaces it.

Replacing a function, rather than testing a flag, adds no branch to the program, and costs one call of a
function written in C while no section can be open. The names live below the policy because a function that
was pickled with its code may call them in a process that has no run.
"""

from __future__ import annotations

import typing
from collections.abc import Callable
from typing import Any

same: Callable[[Any], Any] = getattr(typing, "_idfunc", lambda value: value)
nothing: Callable[[], Any] = tuple

# Whether some task waits for a color, and whether one has for long. Loops report their iterations only then.
wanted = overdue = False

colorcheck = same
colorcheck_for_caller = same
# At the top of a method: the containers in the receiver's fields get those fields' colors.
meet = same
# Every subroutine ends by calling one of these, so that only those that have had a section need report.
# Having it among its names is also what marks a code object as a subroutine.
EXITS = tuple(f"leave_{slot}" for slot in range(128))
globals().update(dict.fromkeys(EXITS, nothing))
suspend = same
enter_lambda = nothing
locks_changed = nothing
locks_may_change = nothing


def exit_at(first_line: int) -> str:
    return EXITS[first_line % len(EXITS)]


def _ignore(site: str) -> None:
    pass


def _unchecked(owner: Any, site: str) -> Any:
    return owner


def _unpainted(site: str, owner: object, field: str, name: str, is_new: bool) -> None:
    pass


# The `method` probe, after a colorcheck of the receiver. `entry` puts the probe itself here.
method: Callable[[Any, str], Any] = _unchecked
# After an assignment with a `color` comment. It may run outside any run, as modules are imported.
paint: Callable[[str, object, str, str, bool], None] = _unpainted
loop_begins: Callable[[str], None] = _ignore
loop_repeats: Callable[[str], None] = _ignore
