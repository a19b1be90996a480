"""What one file says, with nothing resolved: small plain records that are cached by content."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from atomicity_analyzer.refs import Ref
from atomicity_model.directives import Directive

# ("not", f), ("and", f, ...), ("or", f, ...), (operator, f, f), ("ref", ref), or () when unknown.
Formula = tuple[Any, ...]
# Event numbers; `~n` stands for the function's parameter n.
Deps = frozenset[int]

NO_DEPS: Deps = frozenset()
MODULE_BODY = "<module>"
# Methods that run before an object is published, or once no one else has it.
CONSTRUCTORS = frozenset({"__init__", "__post_init__", "__attrs_post_init__", "__setstate__", "__del__"})
FOREVER = 1 << 30
# The key of the ITERATE event that `copy.deepcopy` makes.
DEEP_COPY = "<deepcopy>"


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
    value: Ref = ()
    # A subscript as written; "async" for an asynchronous ENTER; the statement's kind for a DECIDE.
    key: str = ""
    arguments: tuple[Argument, ...] = ()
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


@dataclass(slots=True, eq=False)
class Function:
    # Dotted within the module. A second definition of a name gets a suffix such as "#2".
    key: str
    line: int
    column: int
    end_line: int
    module: Module
    parent: Function | None = None
    owner: Class | None = None
    parameters: tuple[Parameter, ...] = ()
    decorators: tuple[Ref, ...] = ()
    returns: tuple[Ref, ...] = ()
    is_async: bool = False
    # "instance", "class" or "" : what the first parameter is bound to.
    binding: str = ""
    cells: frozenset[str] = frozenset()
    # Its name or docstring says that callers hold a lock.
    expects_lock: bool = False
    # Its docstring says that it is atomic or safe for threads.
    promises_safety: bool = False
    is_deprecated: bool = False
    events: list[Event] = field(default_factory=list)
    # What the annotation of a local, or a cast, says that a value is.
    typed: dict[Ref, tuple[Ref, ...]] = field(default_factory=dict)
    name: str = ""

    def __post_init__(self) -> None:
        self.name = self.key.rpartition(".")[2].partition("#")[0]

    @property
    def qualname(self) -> str:
        return ".".join(part.partition("#")[0] for part in self.key.split("."))

    @property
    def is_public(self) -> bool:
        name = self.name
        return self.parent is None and (name[0] not in "_<" or name.endswith("__")) and name != "lambda"

    @property
    def receiver(self) -> str:
        """The root that stands for `self` or `cls`, or ""."""
        return "p:" + self.parameters[0].name if self.binding else ""

    def binder(self, root: str) -> Function | None:
        """The function, this one or one around it, whose parameter or cell a root is."""
        function: Function | None = self
        name = root[2:]
        while function is not None:
            if name in function.cells if root[0] == "c" else any(p.name == name for p in function.parameters):
                return function
            function = function.parent
        return None

    def __repr__(self) -> str:
        return f"<function {self.module.path}:{self.key}>"


@dataclass(slots=True, eq=False)
class Class:
    key: str
    line: int
    end_line: int
    module: Module
    # The function in whose scope its bases and attributes are evaluated.
    scope: Function
    bases: tuple[Ref, ...] = ()
    decorators: tuple[Ref, ...] = ()
    # What the body binds or declares, by name. A definition is a `d:` ref.
    attributes: dict[str, list[Ref]] = field(default_factory=dict)
    # The line of each assignment in the body, and which names are only annotated there.
    lines: dict[str, int] = field(default_factory=dict)
    annotated: set[str] = field(default_factory=set)
    # What its docstring says of threads.
    promises_safety: bool = False
    denies_safety: bool = False

    @property
    def name(self) -> str:
        return self.key.rpartition(".")[2].partition("#")[0]

    def __repr__(self) -> str:
        return f"<class {self.module.path}:{self.key}>"


@dataclass(slots=True, eq=False)
class Module:
    # Set by whoever loads the facts, since two files may have the same content.
    path: str = ""
    # The path as messages should show it.
    label: str = ""
    name: str = ""
    line_count: int = 0
    functions: dict[str, Function] = field(default_factory=dict)
    classes: dict[str, Class] = field(default_factory=dict)
    # What imports and definitions bind at the top level. Assignments are events of the module's body.
    names: dict[str, list[Ref]] = field(default_factory=dict)
    star_imports: list[str] = field(default_factory=list)
    # `guarded-by`, `shared` and `single-threaded`, each with the line that it is about: 0 for the module.
    declarations: list[tuple[int, Directive]] = field(default_factory=list)

    @property
    def body(self) -> Function:
        return self.functions[MODULE_BODY]

    def __repr__(self) -> str:
        return f"<module {self.path}>"
