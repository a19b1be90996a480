"""The records of a linked program."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from atomicity_analyzer.facts import NO_DEPS, Argument, Class, Deps, Event, Function, Module, Op
from atomicity_analyzer.operations import WRITES
from atomicity_analyzer.refs import CONTENTS, Ref, show


class Variable(NamedTuple):
    """A place in the program text. An instance variable stands for that attribute of every instance."""

    owner: Class | Module | Function
    name: str
    # "instance", "class", "module", "cell", or "local" for an object that a function hands to others
    scope: str

    def __str__(self) -> str:
        owner = self.owner
        name = owner.qualname if isinstance(owner, Function) else owner.name
        return name + ("[]" if self.name == CONTENTS else "." + self.name)

    @property
    def module(self) -> Module:
        return self.owner if isinstance(self.owner, Module) else self.owner.module


class Object(NamedTuple):
    """Something that a ref may be."""

    # "instance", "class", "super", "function", "method" or "module", with that in `of`; "external" for a name
    # outside the checked files and "foreign" for what calling one gives, with its dotted name; "gives" for
    # something that returns `inner` when called; or a library kind.
    kind: str
    of: Any = None
    # Where a lock or container was first stored, which is its identity.
    home: Variable | None = None
    # A container's elements, a condition's lock, or what a thread or future runs.
    inner: tuple[Object, ...] = ()


Objects = tuple[Object, ...]


class Lock(NamedTuple):
    variable: Variable
    # A library kind, or "opaque" for what is used as a lock but could not be resolved to one.
    kind: str

    def __str__(self) -> str:
        return str(self.variable)


class Site(NamedTuple):
    function: Function
    event: Event


# A chain of calls, outermost first, that ends at the event of interest.
CallChain = tuple[Site, ...]


class Hold(NamedTuple):
    """One tenure of a lock. Two events are in one critical section only if they have the same hold."""

    lock: Lock
    # The lock as the function that is being looked at would name it, or () if it cannot.
    ref: Ref
    site: Site

    @property
    def spelling(self) -> str:
        return show(self.ref) if self.ref and self.ref[0][0] in "pcg" else str(self.lock)


class Access(NamedTuple):
    """A read or write that a function makes, itself or through the calls on its call chain."""

    variable: Variable
    op: Op
    # The path to the variable, in the terms of the chain's first function.
    place: Ref
    # Element steps from the variable to the container that is operated on.
    inner: Ref
    key: str
    # The kind of that container, or of the variable's value; "" if unknown.
    kind: str
    holds: tuple[Hold, ...]
    chain: CallChain
    # What a written value was computed from, as events of the chain's first function.
    deps: Deps = NO_DEPS
    # Whether a read decides the result of the first call on the chain: by "data", by "control", or "".
    flow: str = "data"

    @property
    def function(self) -> Function:
        return self.chain[0].function

    @property
    def event(self) -> Event:
        return self.chain[0].event

    @property
    def origin(self) -> Site:
        return self.chain[-1]

    @property
    def writes(self) -> bool:
        return self.op in WRITES

    @property
    def holder(self) -> Ref:
        """The object whose variable it is; () where there is only one such variable."""
        return self.place[:-1] if self.variable.scope == "instance" else ()

    def catches(self, *errors: str) -> bool:
        return any(site.event.catches(*errors) for site in self.chain)


class Sync(NamedTuple):
    """An operation on a lock or another synchronizer, made directly or through calls."""

    # "acquire", "release", "wait", "signal", "clear", "start" or "import"
    action: str
    # The library kind of the object.
    kind: str
    variable: Variable | None
    ref: Ref
    # What is held just before it.
    holds: tuple[Hold, ...]
    chain: CallChain
    lock: Lock | None = None
    # It has a timeout, or does not block.
    bounded: bool = False
    # What the thread, executor or future runs, so far as is known.
    runs: tuple[Function, ...] = ()

    @property
    def function(self) -> Function:
        return self.chain[0].function

    @property
    def event(self) -> Event:
        return self.chain[0].event


class Invocation(NamedTuple):
    event: Event
    callee: Function
    # By the root of each parameter that is given, the receiver included.
    arguments: dict[str, Argument]
    # The class of the receiver, if it is known to be more specific than the callee's.
    through: Class | None = None


class Spawn(NamedTuple):
    """A function is handed to another thread, or a coroutine to another task."""

    site: Site
    target: Function
    arguments: dict[str, Argument]
    # "thread", "executor" or "task"
    kind: str
    # It starts several by itself, as `map` does.
    fans_out: bool = False
    executor: Variable | None = None


@dataclass(slots=True)
class Body:
    """One function, linked. Its accesses and syncs are only its own."""

    accesses: list[Access] = field(default_factory=list)
    syncs: list[Sync] = field(default_factory=list)
    calls: list[Invocation] = field(default_factory=list)
    spawns: list[Spawn] = field(default_factory=list)
    # By event number; an event that holds nothing is left out.
    holds: dict[int, tuple[Hold, ...]] = field(default_factory=dict)
    # Locks that its caller holds once it returns, or while it yields as a context manager.
    keeps: tuple[Hold, ...] = ()
    # Locks that it releases without having taken them.
    drops: tuple[Sync, ...] = ()
