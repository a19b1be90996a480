"""What Colorama's instrumented code calls. Each name does nothing until a run replaces it.

Replacing a function, rather than testing a flag, adds no branch to the program, and costs one call of a
function written in C while no section can be open.
"""

from __future__ import annotations

import typing
from collections.abc import Callable
from typing import Any

same: Callable[[Any], Any] = getattr(typing, "_idfunc", lambda value: value)
nothing: Callable[[], Any] = int

# Whether some task waits for a color. Loops report their turns only then.
wanted = False

colorcheck = same
colorcheck_for_caller = same
# Its name in a code object's `co_names` is what marks that code as a subroutine.
leave_subroutine = nothing
suspend = same
enter_lambda = nothing
locks_changed = nothing
locks_may_change = nothing


def _ignore(site: str) -> None:
    pass


loop_begins: Callable[[str], None] = _ignore
loop_turns: Callable[[str], None] = _ignore


def paint(site: str, owner: object, field: str, name: str, is_new: bool) -> None:
    """After an assignment with a `color` comment. It may run outside any run, as modules are imported."""
    from atomicity._colorama import declarations

    declarations.paint_assigned(site, owner, field, name, is_new)
