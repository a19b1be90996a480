"""A role is one way in which a thread gets to some code. Two accesses can overlap if two roles can."""

from typing import NamedTuple

from atomicity_analyzer.facts import FOREVER, Function, Module
from atomicity_analyzer.linking.objects import Lock

# The actor that starts the threads, or stops them.
FOREGROUND = "foreground"
# An object's only user. It meets the threads that are seen to reach the object, and no other caller.
SOLE_USER = "sole user"
_PATH_SHOWN = 5


class Reason(NamedTuple):
    """The evidence that a variable is shared."""

    # "thread", "task", "interrupt", "declared", "decorator", "guarded", "promised", "owner" or "global"
    kind: str
    text: str
    module: Module
    line: int
    column: int = 1
    # In a conflict: the two roles that overlap, in words; or else why no two could be named.
    roles: tuple[str, ...] = ()
    doubt: str = ""

    def __str__(self) -> str:
        return f"{self.text} ({self.module.label}:{self.line})" if self.line else self.text

    @property
    def is_strong(self) -> bool:
        """Whether the source shows threads using this very variable, not just that they could."""
        return self.kind not in ("promised", "owner", "global", "interrupt")


class Window(NamedTuple):
    """The events of the starting function between which a thread may be running."""

    function: Function
    start: int
    end: int = FOREVER


class Role(NamedTuple):
    reason: Reason
    # Who runs it: one thread's identity, FOREGROUND, SOLE_USER, or None for any number of callers.
    actor: object = None
    # Which object it works on, or None if that may be any. A set holds the classes that it may have.
    subject: object = None
    # How the actor may exist twice at once: started in a "loop", by a function called "again", or "".
    many: str = ""
    window: Window | None = None
    locks: frozenset[Lock] = frozenset()
    # The actor in words, and the functions by which it arrives, outermost first.
    who: str = ""
    path: tuple[Function, ...] = ()
    # Whether the path takes one of several classes' methods, any of which a call may run.
    is_guessed: bool = False

    @property
    def is_thread(self) -> bool:
        return self.actor not in (None, FOREGROUND, SOLE_USER)

    def __str__(self) -> str:
        names = [f"{function.name}()" for function in self.path]
        if len(names) > _PATH_SHOWN:
            names[2:-2] = ["..."]
        is_plain = len(names) == 1 and self.who.endswith(names[0])
        return f"{self.who}, in {' > '.join(names)}" if names and not is_plain else self.who


def can_overlap(first: Role, second: Role) -> bool:
    if SOLE_USER in (first.actor, second.actor) and not (first.is_thread or second.is_thread):
        return False
    if first.actor is None or second.actor is None:
        return True
    if not _may_be_one(first.subject, second.subject):
        return False
    if first.actor == second.actor:
        return bool(first.many and second.many)
    one, other = first.window, second.window
    if one is None or other is None:
        # While a starter waits for its job, it is in no other call.
        waited = one or other
        return (first.is_thread and second.is_thread) or waited is None or waited.end == FOREVER
    if one.function is not other.function:
        # A function that waits for its threads has them to itself.
        return one.end == FOREVER or other.end == FOREVER
    return one.start < other.end and other.start < one.end


def _may_be_one(subject: object, other: object) -> bool:
    if isinstance(subject, frozenset) and isinstance(other, frozenset):
        return not subject.isdisjoint(other)
    return subject is None or other is None or subject == other
