"""The state of the walk through one function: its events so far, its locals, and where it stands."""

from __future__ import annotations

import ast
from typing import Any, Protocol

from atomicity_analyzer.facts import (
    FOREVER,
    NO_DEPS,
    Class,
    Context,
    Deps,
    Event,
    Function,
    Guard,
    Module,
    Op,
)
from atomicity_analyzer.lowering.scopes import FunctionNode
from atomicity_analyzer.lowering.values import Value, either
from atomicity_analyzer.refs import COMPUTED, DETACHED, UNKNOWN, Ref, is_stable
from atomicity_model.directives import Directive

Node = ast.expr | ast.stmt | ast.excepthandler
# A long function's oldest guards are forgotten, which keeps the walk linear.
_MAX_GUARDS = 32
_MAX_TEXT = 60


class File(Protocol):
    """What the walk through a function asks of the file around it."""

    lines: list[str]
    module: Module
    refs: dict[Ref, Ref]
    variables: set[str]
    pending_comments: list[Directive]
    is_complete: bool

    def next_code_line(self, after: int) -> int: ...

    def take_comments(self, function: Function, through: int, column: int) -> list[Directive]: ...

    def define(self, node: FunctionNode, walk: Recorder, decorators: tuple[Ref, ...]) -> Ref: ...

    def define_class(self, node: ast.ClassDef, walk: Recorder, decorators: tuple[Ref, ...]) -> Class: ...

    def hints(self, node: ast.expr | None, walk: Recorder) -> list[Ref]: ...


class Recorder:
    def __init__(self, file: File, function: Function) -> None:
        self.file = file
        self.function = function
        self.events = function.events
        self.context = Context()
        self.locals: dict[str, Value] = {}
        for position, parameter in enumerate(function.parameters):
            source = NO_DEPS if position == 0 and function.binding else frozenset((~position,))
            self.locals[parameter.name] = Value(("p:" + parameter.name,), source, source)
        self.globals: set[str] = set()
        self.nonlocals: set[str] = set()
        # The class whose body is being walked, if any.
        self.in_class: Class | None = None
        # What this call last stored in each place, for the reads that follow.
        self.stored: dict[Ref, Value] = {}
        # The locals at each `break` and `continue` of the innermost loop, with the decision that led there.
        self.jumps: list[tuple[dict[str, Value], Deps]] = []
        self._unknowns = 0

    def evaluate(self, node: ast.expr, load: Op = Op.LOAD) -> Value:
        raise NotImplementedError

    def emit(self, op: Op, node: Node, ref: Ref = (), deps: Deps = NO_DEPS) -> Event:
        event = Event(
            op,
            len(self.events),
            node.lineno,
            node.col_offset + 1,
            node.end_lineno or node.lineno,
            (node.end_col_offset or 0) + 1,
            self.file.refs.setdefault(ref, ref) if "(" not in "".join(ref) else ref,
            self.context,
            deps,
        )
        self.events.append(event)
        return event

    def is_private(self, ref: Ref) -> bool:
        """Whether it is plainly an object that this call made, whose accesses source need not list."""
        return ref[0][0] == "=" or (ref[0][0] == "t" and not self.file.is_complete)

    def absorb(self, holder: ast.expr, deps: Deps) -> None:
        """Something was put into an object. A local that names one made here now depends on it."""
        while isinstance(holder, ast.Attribute | ast.Subscript):
            holder = holder.value
        if deps and isinstance(holder, ast.Name) and (value := self.locals.get(holder.id)) is not None:
            if not is_stable(value.ref):
                self.locals[holder.id] = value._replace(deps=value.deps | deps, copies=value.copies - deps)

    def decide(self, node: Node, value: Value, kind: str) -> int:
        event = self.emit(Op.DECIDE, node, (), value.deps)
        event.test, event.key, event.copies = value.formula, kind, value.copies
        return event.index

    def assume(self, *guards: Guard) -> None:
        self.set_guards(self.context.guards + guards)

    def set_guards(self, guards: tuple[Guard, ...]) -> None:
        context = self.context
        self.context = Context(guards[-_MAX_GUARDS:], context.withs, context.loops, context.attempts)

    def give_type(self, ref: Ref, hints: list[Ref]) -> None:
        if hints and ref[0][0] not in "=t" and ref not in (UNKNOWN, COMPUTED):
            self.function.typed[ref] = tuple(hints)

    def unknown(self, name: str) -> Ref:
        """A root that equals only itself."""
        self._unknowns += 1
        return (f"?{self._unknowns}:{name}",)

    def text(self, node: ast.expr) -> str:
        if isinstance(node, ast.Name):
            return node.id
        line = self.file.lines[node.lineno - 1]
        if node.end_lineno != node.lineno:
            return line[node.col_offset :][:_MAX_TEXT].rstrip() + "..."
        return line[node.col_offset : node.end_col_offset][:_MAX_TEXT]

    def outer_root(self, name: str) -> str:
        """The root for a name that is no plain local of this function."""
        function: Function | None = self.function
        while function is not None and name not in self.globals:
            if name in function.cells:
                return "c:" + name
            if any(parameter.name == name for parameter in function.parameters):
                return "p:" + name
            function = function.parent
        return "g:" + name

    def dotted(self, ref: Ref) -> str:
        """The imported or built-in name that a ref spells, so far as this file alone can tell."""
        root = ref[0]
        if root[0] == "g":
            bound = self.file.module.names.get(root[2:])
            if bound is None and root[2:] in self.file.variables:
                return ""
            root = bound[0][0] if bound else "i:" + root[2:]
        return ".".join((root[2:], *ref[1:])) if root[0] == "i" else ""

    def merge(self, branches: list[dict[str, Value]], chosen: Deps = NO_DEPS) -> None:
        merged = branches[0]
        for branch in branches[1:]:
            for name, value in branch.items():
                other = merged.get(name)
                if other is not value:
                    merged[name] = value if other is None else either(other, value, chosen)
        self.locals = merged

    def begin_carrying(self, loop: ast.stmt) -> dict[int, str]:
        """Give each constant local that a loop binds anew a token, which stands for its later values."""
        constant = {name for name, value in self.locals.items() if value.ref[0][0] == "="}
        names = (n for n in (ast.walk(loop) if constant else ()) if type(n) is ast.Name and n.id in constant)
        tokens = {}
        for name in sorted({node.id for node in names if type(node.ctx) is ast.Store}):
            self._unknowns += 1
            token, value = FOREVER + self._unknowns, self.locals[name]
            self.locals[name] = value._replace(deps=value.deps | {token})
            tokens[token] = name
        return tokens

    def end_carrying(self, tokens: dict[int, str], start: int) -> None:
        """Replace the tokens by what the locals hold at the end of an iteration."""
        carried = {token: self.locals[name].deps.difference(tokens) for token, name in tokens.items()}

        def resolved(deps: Deps) -> Deps:
            found = deps.intersection(tokens)
            return (deps - found).union(*(carried[token] for token in found)) if found else deps

        for event in self.events[start:]:
            event.deps, event.base, event.keyed = map(resolved, (event.deps, event.base, event.keyed))
            if event.arguments and not carried.keys().isdisjoint(
                NO_DEPS.union(*(a.deps for a in event.arguments))
            ):
                event.arguments = tuple(a._replace(deps=resolved(a.deps)) for a in event.arguments)
        tables: tuple[dict[Any, Value], ...] = self.locals, self.stored
        for table in tables:
            for name, value in table.items():
                if not value.deps.isdisjoint(tokens):
                    table[name] = value._replace(deps=resolved(value.deps))

    def detach(self, place: Ref) -> None:
        """A place was rebound, so the locals that were read from it no longer name it."""
        size = len(place)
        for name, value in self.locals.items():
            if value.ref[:size] == place:
                self.locals[name] = value._replace(ref=(*place, DETACHED, *value.ref[size:]))
