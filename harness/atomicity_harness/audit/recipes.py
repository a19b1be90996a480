"""Spells a recorded call so that it can be made at the place of another, perhaps in another test."""

from __future__ import annotations

import ast
import copy

from atomicity_harness.audit.calls import Call, Local, Recipe
from atomicity_harness.audit.sites import Function, Site

_MOST_STATEMENTS = 8
_ONE_USE = ("generator", "_GeneratorContextManager")


class _Unavailable(Exception):
    pass


def shares_receiver(call: Call, place: Call) -> bool:
    if call.receiver.type in _ONE_USE:
        return False
    if call.moment.test == place.moment.test:
        return call.receiver.number == place.receiver.number
    return call.receiver.is_packages and call.receiver.type == place.receiver.type


def recipe_for(call: Call, site: Site, place: Call, is_distinct: bool = False) -> Recipe | None:
    """None if the call needs something that cannot be had at `place`."""
    receiver = site.operands[site.receiver]
    if site.kind == "exit" or (call.receiver.type in _ONE_USE and not isinstance(receiver, ast.Call)):
        return None
    # A manager that a call has just made is meant for one block.
    is_shared = shares_receiver(call, place) and not (site.kind == "with" and isinstance(receiver, ast.Call))
    is_shared &= not is_distinct
    translation = _Translation(call, site, place, is_distinct)
    try:
        operands = [
            None if is_shared and operand is receiver else translation.of(operand, site.node.lineno + 1)
            for operand in site.operands
        ]
    except _Unavailable:
        return None
    return Recipe(call.moment, call.function, tuple(translation.setup), tuple(operands))


class _Translation:
    """Each variable becomes one of the place's, a literal, or the result of the statement that made it."""

    def __init__(self, call: Call, site: Site, place: Call, is_distinct: bool) -> None:
        self._is_distinct = is_distinct
        self.setup: list[str] = []
        self._call, self._site, self._place = call, site, place
        self._names: dict[str, ast.expr] = {}
        self._pending: set[str] = set()

    def of(self, original: ast.AST, before: int) -> str:
        node = copy.deepcopy(original)
        own = _bound_within(node)
        for parent in list(ast.walk(holder := ast.Expr(node))):  # type: ignore[arg-type]
            if isinstance(parent, ast.Await | ast.Yield | ast.YieldFrom | ast.Nonlocal | ast.NamedExpr):
                raise _Unavailable
            for field, value in ast.iter_fields(parent):
                parts = [
                    self._variable(part.id, before)
                    if isinstance(part, ast.Name) and part.id in self._call.locals and part.id not in own
                    else part
                    for part in (value if isinstance(value, list) else [value])
                ]
                setattr(parent, field, parts if isinstance(value, list) else parts[0])
        return ast.unparse(holder.value)

    def _variable(self, name: str, before: int) -> ast.expr:
        if name not in self._names:
            local = self._call.locals[name]
            alias = self._alias(name, local)
            if alias is not None:
                self._names[name] = ast.Name(alias)
            elif local.literal is not None:
                self._names[name] = ast.parse(local.literal, mode="eval").body
            else:
                self._define(name, before)
        return self._names[name]

    def _alias(self, name: str, local: Local) -> str | None:
        there = self._place.locals
        if local.is_consumed or (self._is_distinct and (local.is_packages or name == "self")):
            return None
        if self._call.moment.test == self._place.moment.test:
            same = [other for other, theirs in there.items() if theirs.number == local.number]
            if local.literal is not None and local.type not in ("list", "dict", "set"):
                return name if name in same else None
        elif local.literal is None or local.literal in ("[]", "{}"):
            same = [
                other
                for other, theirs in there.items()
                if theirs.type == local.type
                and (other == name or local.is_packages)
                and local.type != "function"
            ]
        else:
            same = []
        return name if name in same else next(iter(same), None)

    def _define(self, name: str, before: int) -> None:
        statements = [
            node for node in _statements(self._site.function) if node.lineno < before and name in _binds(node)
        ]
        statements = [node for node in statements if self._site.node not in ast.walk(node)]
        if not statements or name in self._pending or len(self.setup) >= _MOST_STATEMENTS:
            raise _Unavailable
        self._pending.add(name)
        statement = copy.deepcopy(statements[-1])
        # New names, so that the place's own variables keep their values.
        fresh = {old: self._fresh(old) for old in _binds(statement)}
        if isinstance(statement, ast.Assign | ast.AnnAssign) and statement.value is not None:
            value = self.of(statement.value, statement.lineno)
            target = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
            for part in ast.walk(target):
                if isinstance(part, ast.Name):
                    part.id = fresh[part.id]
            self.setup.append(f"{ast.unparse(target)} = {value}")
        elif isinstance(statement, ast.Import | ast.ImportFrom):
            fresh = {old: old for old in fresh}
            self.setup.append(ast.unparse(statement))
        elif isinstance(statement, Function | ast.ClassDef):
            self._names[name] = ast.Name(fresh[name])
            statement.name = fresh[name]
            self.setup.append(self.of(statement, statement.lineno))
        for old, new in fresh.items():
            self._names.setdefault(old, ast.Name(new))

    def _fresh(self, name: str) -> str:
        while name in self._place.locals:
            name = f"other_{name}"
        return name


def _statements(function: Function) -> list[ast.stmt]:
    found, queue = [], list(function.body)
    while queue:
        node = queue.pop()
        found.append(node)
        if not isinstance(node, Function | ast.ClassDef):
            queue += [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.stmt)]
    return sorted(found, key=lambda node: node.lineno)


def _binds(statement: ast.stmt) -> list[str]:
    if isinstance(statement, Function | ast.ClassDef):
        return [statement.name]
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return [(alias.asname or alias.name).partition(".")[0] for alias in statement.names]
    if isinstance(statement, ast.Assign | ast.AnnAssign) and statement.value is not None:
        target = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
        parts = target.elts if isinstance(target, ast.Tuple | ast.List) else [target]
        if all(isinstance(part, ast.Name) for part in parts):
            return [getattr(part, "id", "") for part in parts]
    return []


def _bound_within(node: ast.AST) -> set[str]:
    """The names of a lambda's, a comprehension's or a nested function's own variables."""
    return {
        part.arg if isinstance(part, ast.arg) else part.id
        for part in ast.walk(node)
        if isinstance(part, ast.arg) or (isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store))
    }
