"""A role is one way in which a thread gets to some code. Two accesses can overlap if two roles can."""

from typing import NamedTuple

from atomicity_analyzer.facts import FOREVER, Function, Module
from atomicity_analyzer.linking.objects import Lock


class Reason(NamedTuple):
    # "thread", "task", "declared", "decorator", "guarded", "owner" or "global"
    kind: str
    text: str
    module: Module
    line: int
    column: int = 1

    def __str__(self) -> str:
        return f"{self.text} ({self.module.label}:{self.line})" if self.line else self.text

    @property
    def is_strong(self) -> bool:
        """Whether the source shows threads using this very variable, not just that they could."""
        return self.kind not in ("owner", "global")


class Window(NamedTuple):
    """The events of the starting function between which a thread may be running."""

    function: Function
    start: int
    end: int = FOREVER


class Role(NamedTuple):
    reason: Reason
    # Who runs it: one thread's identity, FOREGROUND for whoever started the threads, or None for anyone.
    actor: object = None
    # Which object it works on, or None if that may be any.
    subject: object = None
    # How the actor may exist twice at once: started in a "loop", by a function called "again", or "".
    many: str = ""
    window: Window | None = None
    locks: frozenset[Lock] = frozenset()


FOREGROUND = "foreground"


def can_overlap(first: Role, second: Role) -> bool:
    if first.actor is None or second.actor is None:
        return True
    if first.subject is not None and second.subject is not None and first.subject != second.subject:
        return False
    if first.actor == second.actor:
        return bool(first.many and second.many)
    one, other = first.window, second.window
    if one is None or other is None:
        return True
    if one.function is not other.function:
        # A function that waits for its threads has them to itself.
        return one.end == FOREVER or other.end == FOREVER
    return one.start < other.end and other.start < one.end
