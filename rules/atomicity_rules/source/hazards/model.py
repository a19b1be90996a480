"""A hazard, and how sure its harm is."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from atomicity_analyzer.linking.objects import Access

# How sure the harm is. A LIKELY hazard is a warning only where the evidence of sharing is strong.
CERTAIN, LIKELY, POSSIBLE = 2, 1, 0
BOTH_READ = "two threads can both read `{}` before either writes it"


class Hazard(NamedTuple):
    # "update" for a read-modify-write, else "check"
    kind: str
    weight: int
    # Completes "two threads can ..." or stands alone, with `{}` for the variable.
    harm: str
    # What the act does, as in "written here".
    verb: str
    # Which accesses of another thread cause the harm.
    undone_by: Callable[[Access], bool]
    alternative: str = ""
    # Further accesses that the region must cover.
    also: tuple[Access, ...] = ()
