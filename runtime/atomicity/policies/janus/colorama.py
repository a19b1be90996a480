"""Colorama with `colorama.backend = "transactions"` (its sections 3.3 and 3.5)."""

from __future__ import annotations

import ast
import inspect
import sys
import types
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from atomicity.core.run import state
from atomicity.core.shadow_memory import Variable, key_of, shadow_of
from atomicity.core.stacks import site_at, site_of, user_frame
from atomicity.core.tasks import Task, current
from atomicity.instrument import building as build
from atomicity.instrument.building import at_start
from atomicity.policies.colorama.policy import Colorama
from atomicity.policies.colorama.probes import Ignoring
from atomicity.policies.colorama.rewriter import ColorRewriter
from atomicity.policies.colorama.sections import Section
from atomicity.policies.janus.attempt import Attempt, local
from atomicity.policies.janus.implicit import ImplicitTransaction
from atomicity.policies.janus.operations import WHOLE
from atomicity.policies.janus.sections import Sections, subroutine_of
from atomicity.policies.janus.speculation import probes
from atomicity.policies.janus.speculation.clones import clones
from atomicity.policies.janus.speculation.values import CONTAINERS
from atomicity.policies.janus.warmup import warmup
from atomicity.probes import attributes
from atomicity_model.colorama import ColoramaRecord, ColorDeadlock
from atomicity_model.effects import READ, Operation
from atomicity_model.sites import Site

if TYPE_CHECKING:
    from atomicity.core.run import Run
    from atomicity.core.tasks import Wait


class Transactions(Colorama):
    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.engine = Sections(run, self)
        # Tasks that may skip accesses on the fast path, which a transaction must see.
        self._on_fast_path: set[Task] = set()

    def transaction(self, task: Task) -> ImplicitTransaction:
        holder = self.holder(task)
        if holder.backend is None:
            holder.backend = ImplicitTransaction(self.engine, task)
        transaction: ImplicitTransaction = holder.backend
        return transaction

    def holds_color(self, task: Task) -> bool:
        holder = self.holders.get(task)
        return holder is not None and holder.holds_any()

    def take(self, section: Section) -> None:
        task = section.holder.task
        self.engine.enter(
            self.transaction(task), section.color, section.frame, not section.holder.holds_any()
        )
        section.held = True
        if task in self._on_fast_path:
            self._on_fast_path.discard(task)
            task.refresh()

    def give(self, section: Section, why: str) -> None:
        self.engine.leave(self.transaction(section.holder.task))

    def before_access(self, attempt: Attempt, owner: object, key: Any) -> None:
        """A speculative access, which enters a section as a real one does."""
        task = attempt.transaction.task
        with Ignoring(self, task):
            site = site_of(attempt.site) if attempt.site else site_at(user_frame())
            super().access(task, site, _variable(owner, key, site), READ, None)

    def access(self, task: Task, site: Site, variable: Variable, operation: Operation, key: Hashable) -> bool:
        transaction = self.transaction(task)
        if transaction.attempt is not None:  # in a finalizer or a pure function
            return False
        if task.standing_at is None:  # or else it is replayed, and its section was entered long ago
            super().access(task, site, variable, operation, key)
            if not self.holds_color(task):
                self._on_fast_path.add(task)
                return self.colors.of_variable(variable, site.path) is None
            self.engine.access(transaction, site, variable, operation)
        self.engine.note(transaction, variable, site, operation.writes)
        return False

    def waits(self, task: Task, wait: Wait) -> None:
        transaction = self.transaction(task)
        if self.run.scheduler is None:
            warmup.extend(wait)
        if transaction.attempt is None:
            super().waits(task, wait)
        self.engine.waits(transaction, wait)
        if task.kind == "main":
            self.engine.nontransactional_waits(task, wait)

    def resumed(self, task: Task, wait: Wait) -> None:
        transaction = self.transaction(task)
        self.engine.nontransactional_resumed(task, wait)
        if transaction.attempt is None:
            super().resumed(task, wait)

    def ordered(self, task: Task, kind: str, blocking: bool) -> None:
        super().ordered(task, kind, blocking)
        if kind == "run":
            clones.compile_for_stack()

    def polled(self, task: Task) -> None:
        super().polled(task)
        if self.holds_color(task):
            self.engine.poll_failed(self.transaction(task))

    def finish(self) -> None:
        super().finish()
        self.engine.finish()
        # The orders in which colors nest would matter only to locks.
        self.run.events[:] = [event for event in self.run.events if not isinstance(event, ColorDeadlock)]
        self.run.events += self.engine.collisions()

    def disengage(self) -> bool:
        return False

    def warnings(self) -> list[str]:
        return [*super().warnings(), *self.engine.stats.notices]

    def record(self) -> ColoramaRecord:
        return replace(super().record(), unprotected=self.engine.unprotected)

    @classmethod
    def rewriter(cls, settings: dict[str, Any]) -> type[ColorRewriter]:
        return TransactionRewriter


def _variable(owner: Any, key: Any, site: Site) -> Variable:
    is_name = type(key) is str and key == site.name and not site.names_item
    if type(owner) is types.CellType or (type(owner) is dict and is_name and "__builtins__" in owner):
        return attributes.variable_of_name(owner, site.key)
    if key is WHOLE:
        return shadow_of(owner).contents()
    if id(type(owner)) in CONTAINERS:
        return shadow_of(owner).item(*key_of(key))
    return attributes.field_of(owner, key)


# How a subroutine hands its call to its clone


def _clone_for(frame: types.FrameType, closure: Any) -> types.FunctionType | None:
    code = frame.f_code
    cells = dict(zip(closure.__code__.co_freevars, closure.__closure__ or (), strict=True))
    if not cells.keys() >= {*code.co_freevars}:
        return None
    own_cells = tuple(cells[name] for name in code.co_freevars)
    return clones.of(types.FunctionType(code, frame.f_globals, None, None, own_cells))


def should_speculate(closure: Any) -> bool:
    """Whether the calling subroutine, which has just begun, should run as an attempt."""
    run = state.run
    if run is None or type(run.policy) is not Transactions or not run.on:
        return False
    task, policy = current(), run.policy
    if (
        task.kind not in ("thread", "job")
        or task.ignoring
        or local.attempt is not None
        or policy.holds_color(task)
    ):
        return False
    frame = sys._getframe(1)
    code = frame.f_code
    if (
        not policy.engine.enters.get(subroutine_of(code), True)
        or policy.transaction(task).attempt is not None
    ):
        return False
    return _clone_for(frame, closure) is not None


def call_as_transaction(closure: Any) -> Any:
    """Do the calling subroutine's work. `closure` holds the cells of its free variables."""
    frame = sys._getframe(1)
    code, values = frame.f_code, frame.f_locals
    names = iter(code.co_varnames)
    given = [values[next(names)] for _ in range(code.co_argcount)]
    named = {name: values[name] for _, name in zip(range(code.co_kwonlyargcount), names, strict=False)}
    if code.co_flags & inspect.CO_VARARGS:
        given += values[next(names)]
    if code.co_flags & inspect.CO_VARKEYWORDS:
        named.update(values[next(names)])
    clone, run = _clone_for(frame, closure), state.run
    assert clone is not None
    if run is None or type(run.policy) is not Transactions:
        return clone(*given, **named)
    return run.policy.engine.run_subroutine(run.policy.transaction(current()), clone, *given, **named)


vars(probes).update(should_speculate=should_speculate, call_as_transaction=call_as_transaction)


class TransactionRewriter(ColorRewriter):
    def subroutine(
        self, node: ast.FunctionDef | ast.AsyncFunctionDef, body: list[ast.stmt]
    ) -> list[ast.stmt]:
        guarded = super().subroutine(node, body)
        is_clone = not self.takes_shortcuts
        if is_clone or isinstance(node, ast.AsyncFunctionDef) or _yields(node.body):
            return guarded

        def call_probe(name: str, *arguments: ast.expr) -> ast.expr:
            function = at_start(ast.Attribute(build.probes("janus", node), name, build.LOAD), node)
            return at_start(ast.Call(function, list(arguments), []), node)

        cells: list[ast.expr] = [
            at_start(ast.Name(name, build.LOAD), node) for name in self._free_names(node)
        ]
        closure = build.closure(at_start(ast.Tuple(cells, build.LOAD), node), node)
        redirect = at_start(ast.Return(call_probe("call_as_transaction", closure)), node)
        return [at_start(ast.If(call_probe("should_speculate", closure), [redirect], []), node), *guarded]

    def _free_names(self, node: ast.FunctionDef) -> list[str]:
        """The variables of enclosing functions that it, or anything within it, uses."""
        outer, scope = [], self.scope.parent
        while scope is not None:
            outer.append(scope)
            scope = scope.parent
        inner = [self.scopes.of[part] for part in ast.walk(node) if part in self.scopes.of]
        owners = ((name, scope.owner_of(name)) for scope in inner for name in scope.used | scope.nonlocals)
        free = {
            name for name, owner in owners if owner in outer and owner.kind in ("function", "comprehension")
        }
        if self.scope.class_name and any(scope.used & {"super", "__class__"} for scope in inner):
            free.add("__class__")
        return sorted(free)


def _yields(nodes: Sequence[ast.AST]) -> bool:
    """It may err towards yes, which only leaves a subroutine irrevocable."""
    own = [node for node in nodes if not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)]
    parts = (part for node in own for part in ast.walk(node))
    return any(isinstance(part, ast.Yield | ast.YieldFrom) for part in parts)


POLICY = Transactions
