"""Within one function: what depends on the value of one expression, by data or by control.

One forward pass, so a dependence carried round a loop is not seen.
"""

from __future__ import annotations

import ast
import enum
import functools
from collections.abc import Iterable

from atomicity_rules.runs.syntax import Body, Point


class Level(enum.IntEnum):
    NONE = 0
    DECIDED = 1  # chosen according to the value, but not made from it
    COPIED = 2
    COMPUTED = 3

    def derived(self) -> Level:
        return Level.COMPUTED if self is Level.COPIED else self


_LEAVING = (ast.Return, ast.Raise, ast.Break, ast.Continue)


class Flow:
    """Starts from the node `origin`, or from the parameters named in `names`."""

    def __init__(self, body: Body, origin: ast.AST | None, names: Iterable[str] = ()) -> None:
        # By node: how far what it stores or passes on depends on the origin, and the same for its key.
        self.values: dict[ast.AST, Level] = {}
        self.keys: dict[ast.AST, Level] = {}
        self.receivers: dict[ast.AST, Level] = {}
        self.controlled: set[ast.AST] = set()
        self.returned = Level.NONE
        self._origin = origin
        self._names = dict.fromkeys(names, Level.COPIED)
        self._control = self._reached = False
        if isinstance(body, ast.Lambda):
            self.returned = self._expression(body.body)
        else:
            self._block(body.body)

    def _block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            if self._control:
                self.controlled.add(statement)
            self._statement(statement)

    def _statement(self, node: ast.stmt) -> None:
        if isinstance(node, ast.Assign | ast.AnnAssign):
            level = self._expression(node.value) if node.value else Level.NONE
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                self._assign(target, level)
        elif isinstance(node, ast.AugAssign):
            self._assign(
                node.target, max(self._expression(node.target), self._expression(node.value)).derived()
            )
        elif isinstance(node, ast.Return):
            level = self._expression(node.value) if node.value else Level.NONE
            self.returned = max(self.returned, level, Level(self._control))
        elif isinstance(node, ast.If | ast.While):
            self._branch(bool(self._expression(node.test)), [node.body, node.orelse])
        elif isinstance(node, ast.For | ast.AsyncFor):
            level = self._expression(node.iter)
            self._assign(node.target, level.derived())
            self._branch(bool(level), [node.body, node.orelse])
        elif isinstance(node, ast.Match):
            self._branch(bool(self._expression(node.subject)), [case.body for case in node.cases])
        elif isinstance(node, ast.With | ast.AsyncWith):
            for item in node.items:
                level = self._expression(item.context_expr)
                if item.optional_vars is not None:
                    self._assign(item.optional_vars, level.derived())
            self._guarded(node.body, [[]] if any(map(suppresses, node.items)) else [], [])
        elif isinstance(node, ast.Try | ast.TryStar):
            self._guarded(node.body, [handler.body for handler in node.handlers], node.orelse)
            self._block(node.finalbody)
        elif not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            self._children(node)

    def _branch(self, decided: bool, blocks: list[list[ast.stmt]]) -> None:
        outer, before = self._control, self._names
        after: dict[str, Level] = {}
        escapes = False
        for block in blocks:
            self._control, self._names = outer or decided, dict(before)
            self._block(block)
            leaves = bool(block) and isinstance(block[-1], _LEAVING)
            # What follows runs only if no branch that depends on the origin has left.
            escapes |= (decided and _may_leave(block)) or (self._control and not decided)
            for name, level in () if leaves else self._names.items():
                after[name] = max(level, after.get(name, Level.NONE))
        self._control, self._names = outer or escapes, after

    def _guarded(self, body: list[ast.stmt], handlers: list[list[ast.stmt]], orelse: list[ast.stmt]) -> None:
        """Whether the origin raised is a decision too."""
        reached = self._reached
        self._block(body)
        decided = self._reached and not reached and bool(handlers)
        if handlers:
            self._branch(decided, [orelse, *handlers])
            self._control |= decided and isinstance(body[-1], _LEAVING)

    def _assign(self, target: ast.expr, level: Level) -> None:
        if isinstance(target, ast.Tuple | ast.List):
            for part in target.elts:
                self._assign(part, level.derived())
        elif isinstance(target, ast.Starred):
            self._assign(target.value, level)
        else:
            self._expression(target)
            self.values[target] = level
            if isinstance(target, ast.Name):
                self._names[target.id] = max(level, Level(self._control))
            elif isinstance(target, ast.Subscript):
                self._absorb(target.value, level)

    def _absorb(self, container: ast.expr, level: Level) -> None:
        if isinstance(container, ast.Name) and level:
            self._names[container.id] = max(level.derived(), self._names.get(container.id, Level.NONE))

    def _children(self, node: ast.AST) -> Level:
        return max(map(self._expression, ast.iter_child_nodes(node)), default=Level.NONE)

    def _expression(self, node: ast.AST) -> Level:
        if self._control:
            self.controlled.add(node)
        level = self._evaluate(node)
        if node is self._origin:
            self._reached = True
            return Level.COPIED
        return level

    def _evaluate(self, node: ast.AST) -> Level:
        if isinstance(node, ast.Name):
            return self._names.get(node.id, Level.NONE)
        if isinstance(node, ast.NamedExpr):
            level = self._expression(node.value)
            self._assign(node.target, level)
            return level
        if isinstance(node, ast.BoolOp):
            return self._in_turn(node.values)
        if isinstance(node, ast.IfExp):
            outer, decided = self._control, bool(self._expression(node.test))
            self._control |= decided
            level = max(self._expression(node.body), self._expression(node.orelse), Level(decided))
            self._control = outer
            return level
        if isinstance(node, ast.Compare):
            self.keys[node] = self._expression(node.left)
            return Level(any([self.keys[node], *map(self._expression, node.comparators)]))
        if isinstance(node, ast.Attribute):
            self.receivers[node] = self._expression(node.value)
            return self.receivers[node].derived()
        if isinstance(node, ast.Subscript):
            self.receivers[node], self.keys[node] = self._expression(node.value), self._expression(node.slice)
            return max(self.receivers[node], self.keys[node]).derived()
        if isinstance(node, ast.Call):
            return self._call(node)
        if isinstance(node, ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp):
            return self._comprehension(node)
        if isinstance(node, ast.Yield | ast.YieldFrom):
            self.returned = max(self.returned, self._children(node))
            return Level.NONE
        return Level.NONE if isinstance(node, ast.Lambda) else self._children(node).derived()

    def _in_turn(self, operands: list[ast.expr]) -> Level:
        outer, level = self._control, Level.NONE
        for operand in operands:
            level = max(level, self._expression(operand))
            self._control |= bool(level)
        self._control = outer
        return level

    def _call(self, node: ast.Call) -> Level:
        self.receivers[node] = self._expression(node.func)
        levels = [self._expression(argument) for argument in (*node.args, *(k.value for k in node.keywords))]
        self.keys[node] = levels[0] if levels else Level.NONE
        self.values[node] = max(levels, default=Level.NONE)
        if isinstance(node.func, ast.Attribute):
            self._absorb(node.func.value, self.values[node])
        return max(self.receivers[node], self.values[node]).derived()

    def _comprehension(self, node: ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp) -> Level:
        outer, names, level = self._control, dict(self._names), Level.NONE
        for generator in node.generators:
            iterated = self._expression(generator.iter).derived()
            self._assign(generator.target, iterated)
            level = max(level, iterated, Level(bool(self._in_turn(generator.ifs))))
            self._control |= bool(level)
        results = [node.key, node.value] if isinstance(node, ast.DictComp) else [node.elt]
        level = max(level, *map(self._expression, filter(None, results)))
        self._control, self._names = outer, names
        return level.derived()


def _may_leave(block: list[ast.stmt]) -> bool:
    return any(isinstance(node, _LEAVING) for statement in block for node in ast.walk(statement))


def suppresses(item: ast.withitem) -> bool:
    call = item.context_expr
    return isinstance(call, ast.Call) and ast.unparse(call.func).rpartition(".")[2] == "suppress"


@functools.lru_cache(maxsize=2048)
def flow_from(point: Point) -> Flow:
    return Flow(point.body, point.node)


@functools.lru_cache(maxsize=2048)
def flow_from_parameters(body: Body, only: str = "") -> Flow:
    return Flow(body, None, [only] if only else parameters(body))


def parameters(body: Body) -> list[str]:
    """Without the receiver."""
    if isinstance(body, ast.Module):
        return []
    given = body.args
    every = (*given.posonlyargs, *given.args, given.vararg, *given.kwonlyargs, given.kwarg)
    return [parameter.arg for parameter in every if parameter and parameter.arg not in ("self", "cls")]


def is_caught(point: Point, *names: str, for_good: bool = False) -> bool:
    """Whether the function handles one of these exceptions there, other than by raising it again.

    With `for_good`, raising another in its place does not count either.
    """
    wanted = {*names, "Exception", "BaseException"}

    def names_one(node: ast.AST) -> bool:
        return any(
            (getattr(part, "id", None) or getattr(part, "attr", None)) in wanted for part in ast.walk(node)
        )

    for parent, child in point.source.ancestors(point.node):
        if isinstance(parent, ast.Try) and child in parent.body:
            for handler in parent.handlers:
                ending = handler.body[-1]
                reraises = isinstance(ending, ast.Raise) and (for_good or ending.exc is None)
                if (handler.type is None or names_one(handler.type)) and not reraises:
                    return True
        if isinstance(parent, ast.With) and any(
            suppresses(item) and names_one(item) for item in parent.items
        ):
            return True
    return False
