"""The dependence form: a function as a list of events, joined by data and control dependence.

Source is lowered to it once. The static pass links its events to variables, and a run to the accesses that
it recorded, so both ask `atomicity_model.flow` the same questions.
"""

from __future__ import annotations

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

# An access path: a root such as "p:self", and then attributes, subscripts and calls.
Ref = tuple[str, ...]
# ("not", f), ("and", f, ...), ("or", f, ...), (operator, f, f), ("ref", ref), or () when unknown.
Formula = tuple[Any, ...]
# Event numbers; `~n` stands for the function's parameter n. A DECIDE among them chose the value.
Deps = frozenset[int]

NO_DEPS: Deps = frozenset()
FOREVER = 1 << 30


class Op(enum.StrEnum):
    """What an event does. The linker refines calls of container methods into the finer operations."""

    LOAD = "load"
    # A load whose value is used on the spot, as `self.items` in `self.items.append(x)`.
    BASE = "base"
    STORE = "store"
    UNBIND = "unbind"

    CONTAINS = "contains"
    # ITEM, REMOVE and PICK raise when what they look for is gone; GET and DISCARD do not.
    ITEM = "item"
    GET = "get"
    SIZE = "size"
    ITERATE = "iterate"
    SNAPSHOT = "snapshot"
    PICK = "pick"
    PUT = "put"
    ADD = "add"
    SETDEFAULT = "setdefault"
    REMOVE = "remove"
    DISCARD = "discard"
    CLEAR = "clear"
    REORDER = "reorder"

    CALL = "call"
    # An annotation says what a place holds.
    DECLARE = "declare"
    JUMP = "jump"
    IMPORT = "import"
    DECIDE = "decide"
    ENTER = "enter"
    EXIT = "exit"

    RETURN = "return"
    END = "end"
    RAISE = "raise"
    YIELD = "yield"
    AWAIT = "await"

    RELEASE = "release"
    DOWNGRADE = "downgrade"
    ACQUIRE = "acquire"


class Guard(NamedTuple):
    """Control got here because the DECIDE event `decision` came out as `arm`."""

    decision: int
    arm: bool
    # "branch", "loop", "handler"; or what the other arm did: "left" or "raised"; or "maybe", when only
    # some paths to here passed the decision.
    kind: str = "branch"


class Attempt(NamedTuple):
    """A `try` statement, and which part of it an event is in."""

    number: int
    # "body", "handler", "else" or "finally"
    part: str
    caught: tuple[str, ...]


class Context(NamedTuple):
    guards: tuple[Guard, ...] = ()
    # The ENTER events of the enclosing `with` items.
    withs: tuple[int, ...] = ()
    # The DECIDE events of the enclosing loops.
    loops: tuple[int, ...] = ()
    attempts: tuple[Attempt, ...] = ()


class Argument(NamedTuple):
    # "" for a positional argument, "*" or "**" for an unpacked one.
    keyword: str
    ref: Ref
    deps: Deps
    text: str
    line: int
    column: int
    copies: Deps = NO_DEPS


@dataclass(slots=True, eq=False)
class Event:
    """One step of a function. Events are numbered in the order of evaluation."""

    op: Op
    index: int
    line: int
    column: int
    end_line: int
    end_column: int
    ref: Ref
    context: Context
    # The earlier events whose values flow into this one.
    deps: Deps = NO_DEPS
    # Those of `deps` whose value arrives unchanged.
    copies: Deps = NO_DEPS
    # What gave the object that it is done to, and the key.
    base: Deps = NO_DEPS
    keyed: Deps = NO_DEPS
    value: Ref = ()
    # A subscript as written; "async" for an asynchronous ENTER; the statement's kind for a DECIDE.
    key: str = ""
    arguments: tuple[Argument, ...] = ()
    # What a DECIDE tests, or a RETURN gives.
    test: Formula = ()
    # The last event that can follow this one, `finally` blocks and further iterations of a loop aside.
    horizon: int = FOREVER

    def reaches(self, other: Event) -> bool:
        """Whether `other` can run after this event in one pass through the function."""
        if other.index <= self.index:
            return False
        if other.index > self.horizon:
            return any(self.is_finalized_by(attempt) for attempt in other.context.attempts)
        mine, theirs = self.context.guards, other.context.guards
        if mine is theirs or not mine or not theirs:
            return True
        arms = {guard.decision: guard.arm for guard in mine if guard.kind != "maybe"}
        return all(g.kind == "maybe" or arms.get(g.decision, g.arm) == g.arm for g in theirs)

    @property
    def sources(self) -> Deps:
        """All that flows into it, in any role."""
        return self.deps | self.base | self.keyed

    def is_finalized_by(self, attempt: Attempt) -> bool:
        return attempt.part == "finally" and any(
            mine.number == attempt.number and mine.part != "finally" for mine in self.context.attempts
        )

    def catches(self, *errors: str) -> bool:
        """Whether a handler around this event takes one of the errors, or takes everything."""
        return any(
            name in errors or name in ("Exception", "BaseException")
            for attempt in self.context.attempts
            if attempt.part == "body"
            for name in attempt.caught
        )


class Parameter(NamedTuple):
    name: str
    # What its annotation and default say that it may be.
    hints: tuple[Ref, ...] = ()
    default: Ref = ()
    # "" or, as in an Argument, "*" or "**"; "=" if it is keyword-only.
    kind: str = ""


class Routine(Protocol):
    """A function, as far as dependence goes."""

    def __hash__(self) -> int: ...

    @property
    def name(self) -> str: ...

    @property
    def events(self) -> Sequence[Event]: ...

    @property
    def parameters(self) -> Sequence[Parameter]: ...

    @property
    def receiver(self) -> str: ...

    @property
    def parent(self) -> Routine | None: ...


# Calls, outermost first, that end at the event of interest.
Chain = tuple[tuple[Routine, Event], ...]
