"""The compiler's part in Colorama: colorchecks before calls, and the exits of subroutines."""

from __future__ import annotations

import ast
import builtins
import re
from typing import Any, TypeVar

from atomicity.instrument import building as build
from atomicity.instrument.building import at, at_start, constant
from atomicity.instrument.comments import ANNOTATION, THEN
from atomicity.instrument.rewriter import Module, Rewriter
from atomicity.instrument.scopes import Comprehension, Function, Scope, is_plain
from atomicity.policies.colorama import comments
from atomicity.policies.colorama.declarations import module_name
from atomicity.policies.colorama.patience import BOUNDED, OPEN_ENDED
from atomicity.policies.colorama.survey import InPlace, numeric_locals
from atomicity.probes.color_hooks import exit_at

Node = TypeVar("Node", bound=ast.AST)

# What these give is new or immutable, so it has no color.
_UNCOLORED = (
    ast.Constant, ast.JoinedStr, ast.List, ast.Tuple, ast.Dict, ast.Set, ast.ListComp, ast.DictComp,
    ast.SetComp, ast.GeneratorExp, ast.Lambda, ast.Compare, ast.UnaryOp,
)  # fmt: skip
# A call of one of these is itself an access to its argument, or calls a special method of it.
_ACCESSING = frozenset(
    "len list tuple set frozenset dict sorted sum getattr hasattr setattr delattr super".split()
)
_CALLED_OUTRIGHT = frozenset({"__init__", "__post_init__", "__new__", "__del__", "__init_subclass__"})
_PROPERTIES = re.compile(r"(?:\w*property|getter|setter|deleter)")
_LOCKING = re.compile(r"_*(?:\w+_)?(?:acquire|release|(?:un)?lock)(?:_[a-z]+|lock|read|write)?", re.I)
_ENDLESS_ITERATORS = frozenset({"itertools.count", "itertools.cycle", "itertools.repeat"})


def hook(name: str, place: build.Placed) -> ast.expr:
    return at_start(ast.Attribute(build.probes("colorama", place), name, build.LOAD), place)


def call_hook(name: str, place: build.Placed, *arguments: ast.expr) -> ast.expr:
    return at(ast.Call(hook(name, place), list(arguments), []), place)


def without_line(node: Node) -> Node:
    """Code with no line of its own continues the line before it, so tracers and coverage see no change."""
    for part in ast.walk(node):
        if isinstance(part, ast.expr | ast.stmt):
            part.lineno = part.end_lineno = part.col_offset = part.end_col_offset = -1
    return node


def followed_by(body: list[ast.stmt], name: str, *arguments: ast.expr) -> ast.Try:
    """`try: body`, `finally: hook()`"""
    final = ast.Expr(call_hook(name, body[0], *arguments))
    guarded = without_line(ast.Try([], [], [], [final]))
    guarded.body = body
    return guarded


def is_lock_wrapper(name: str) -> bool:
    return name in ("__enter__", "__exit__") or bool(_LOCKING.fullmatch(name))


class ColorRewriter(Rewriter):
    lambdas_are_subroutines = True

    def __init__(self, tree: ast.Module, module: Module) -> None:
        super().__init__(tree, module)
        self._comments = {
            subject: comment.argument
            for comment, subject in comments.subjects(tree, module.directives)
            if subject
        }
        self._modules = {
            alias.asname or alias.name.partition(".")[0]
            for node in tree.body
            if isinstance(node, ast.Import)
            for alias in node.names
        }
        self._numbers: dict[Scope, set[str]] = {}
        # A class variable is shared even through an object that is the task's own.
        self.scopes.class_variables.update(
            target.id
            for subject in self._comments
            for target in comments.targets(subject)
            if isinstance(target, ast.Name)
        )
        # An attribute that is never rebound still has a color if the container in it changes.
        self._in_place = InPlace(tree)
        self.scopes.rebound |= self._in_place.others

    # Exits

    def function_body(self, node: ast.FunctionDef | ast.AsyncFunctionDef) -> list[ast.stmt]:
        self._numbers[self.scope] = numeric_locals(node, self.scope)
        start = int(ast.get_docstring(node, clean=False) is not None)
        if all(isinstance(s, ast.Pass) or _is_constant(s) for s in node.body):
            return super().function_body(node)
        first = node.body[start]
        hooks = ["colorcheck_for_caller"] if self.scope.receiver and _is_called_implicitly(node) else []
        hooks += ["meet"] if self._uses_own_container(node) else []
        body = super().function_body(node)
        checks: list[ast.stmt] = []
        for name in hooks:
            receiver = at_start(ast.Name(self.scope.receiver, build.LOAD), first)
            check = at_start(call_hook(name, first, receiver), first)
            checks.append(_on_line_of(ast.Expr(build.when_on(check, first)), node.body[start:], first))
        return [*body[:start], *checks, *self.subroutine(node, body[start:])]

    def _uses_own_container(self, method: ast.FunctionDef | ast.AsyncFunctionDef) -> bool:
        """One look at the receiver then takes the place of a probe on each read of the attribute."""
        if not self.scope.receiver or method.name in _CALLED_OUTRIGHT:
            return False
        return any(
            isinstance(node, ast.Attribute)
            and getattr(node.value, "id", None) == self.scope.receiver
            and self.scope.mangle(node.attr) in self._in_place.own
            for node in ast.walk(method)
        )

    def subroutine(
        self, node: ast.FunctionDef | ast.AsyncFunctionDef, body: list[ast.stmt]
    ) -> list[ast.stmt]:
        # With a test in the `finally`, Python 3.11 would report the function's last line as run.
        return [followed_by(body, exit_at(min(part.lineno for part in (node, *node.decorator_list))))]

    def visit_Lambda(self, node: Function) -> ast.AST:
        assert isinstance(node, ast.Lambda)
        is_generator = any(isinstance(part, ast.Yield | ast.YieldFrom) for part in ast.walk(node.body))
        super().visit_Lambda(node)
        if self.lambdas_are_subroutines and not is_generator and not isinstance(node.body, ast.Constant):
            body = node.body
            guard = build.when_on(at_start(call_hook("enter_lambda", body), body), body)
            node.body = _pick([guard, body], 1, body)
        return node

    def visit_Yield(self, node: ast.Yield | ast.Await) -> ast.expr:
        value = self.expression(node.value) if node.value else at_start(ast.Constant(None), node)
        node.value = self._suspending(value)
        return node

    visit_Await = visit_Yield

    def visit_YieldFrom(self, node: ast.YieldFrom) -> ast.expr:
        super().visit_YieldFrom(node)
        node.value = self._suspending(node.value)
        return node

    def _suspending(self, value: ast.expr) -> ast.expr:
        return call_hook("suspend", value, value)

    def _then_suspend(self, body: list[ast.stmt]) -> list[ast.stmt]:
        return [followed_by(body, "suspend", ast.Constant(None))]

    def visit_AsyncFor(self, node: ast.AsyncFor) -> ast.stmt:
        self.generic_visit(node)
        node.iter, node.body = self._suspending(node.iter), self._then_suspend(node.body)
        return node

    def visit_AsyncWith(self, node: ast.AsyncWith) -> ast.stmt:
        self.generic_visit(node)
        for item in node.items:
            item.context_expr = self._suspending(item.context_expr)
        node.body = self._then_suspend(node.body)
        return node

    def visit_ListComp(self, node: Comprehension) -> ast.AST:
        super().visit_ListComp(node)
        if any(generator.is_async for generator in node.generators):
            # Any of these may be the last to run before the next item is awaited.
            for generator in node.generators:
                generator.iter = self._suspending(generator.iter)
                generator.ifs = [self._suspending(test) for test in generator.ifs]
            if isinstance(node, ast.DictComp):
                last = "value" if node.value else "key"  # `{**each async for ...}` has no value
                setattr(node, last, self._suspending(getattr(node, last)))
            elif isinstance(node.elt, ast.Starred):
                node.elt.value = self._suspending(node.elt.value)
            else:
                node.elt = self._suspending(node.elt)
        return node

    visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_ListComp

    # Colorchecks

    def visit_Call(self, node: ast.Call, *rest: Any) -> ast.expr:
        callee, arguments, keywords = node.func, list(node.args), [keyword.value for keyword in node.keywords]
        name = getattr(callee, "id", None) or getattr(callee, "attr", "")
        receiver = callee.value if isinstance(callee, ast.Attribute) else None
        is_checked = self._is_checked(callee)
        visited = super().visit_Call(node, *rest)
        if visited is not node or not is_checked:
            return visited
        if receiver is not None and isinstance(node.func, ast.Attribute) and not _check_late(node.func.value):
            node.func = at(ast.Attribute(self._checked(receiver, node.func.value), name, build.LOAD), callee)
        node.args = [self._checked(*pair) for pair in zip(arguments, node.args, strict=True)]
        for value, keyword in zip(keywords, node.keywords, strict=True):
            if keyword.arg is not None:
                keyword.value = self._checked(value, keyword.value)
        if _LOCKING.fullmatch(name) and self.follows_locks:
            before, after = (call_hook(each, node) for each in ("locks_may_change", "locks_changed"))
            return _pick([at_start(before, node), node, after], 1, node)
        return node

    @property
    def follows_locks(self) -> bool:
        return self.probing and not is_lock_wrapper(self.scope.function.name)

    def _is_checked(self, callee: ast.expr) -> bool:
        if not self.probing or getattr(callee, "id", "") in (ANNOTATION, THEN):
            return False
        root = callee
        while isinstance(root, ast.Attribute):
            root = root.value
        # pytest's own calls explain a failed assertion.
        if getattr(root, "id", "").startswith(("@pytest", "@py_builtins", "@py_format")):
            return False
        is_ours = self.scopes.imported(self.scope, callee).startswith("atomicity.")
        return not is_ours and self._builtin(callee) not in _ACCESSING

    def _checked(self, original: ast.expr, visited: ast.expr) -> ast.expr:
        if isinstance(original, (*_UNCOLORED, ast.Starred)) or self._names_no_data(original):
            return visited
        check = call_hook("colorcheck", original, visited)
        if is_plain(original):
            return build.if_on(check, original)
        check.func = build.if_on(check.func, hook("same", original))  # type: ignore[attr-defined]
        return check

    def _names_no_data(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Call):
            return self._builtin(node.func) in ("super", "len")
        if not isinstance(node, ast.Name):
            return False
        if node.id in self._numbers.get(self.scope.owner_of(node.id), ()):
            return True
        is_module = node.id in self._modules and bool(self.scopes.imported(self.scope, node))
        return is_module or (bool(self._builtin(node)) and node.id in vars(builtins))

    # Loops

    def visit_While(self, node: ast.If | ast.While) -> Any:
        assert isinstance(node, ast.While)
        first = node.body[0]
        kind = BOUNDED if self._is_bounded(node.test) else OPEN_ENDED
        super().visit_While(node)
        return self._reporting(node, kind, first)

    def visit_For(self, node: ast.For) -> Any:
        first, source = node.body[0], node.iter
        is_endless = isinstance(source, ast.Call) and (
            self.scopes.imported(self.scope, source.func) in _ENDLESS_ITERATORS
            or (self._builtin(source.func) == "iter" and len(source.args) == 2)
        )
        super().visit_For(node)
        return self._reporting(node, OPEN_ENDED if is_endless else BOUNDED, first)

    def _is_bounded(self, test: ast.expr) -> bool:
        """Whether a `while` only compares its own locals, as one that counts or walks a list does."""
        parts = list(ast.walk(test))
        if any(isinstance(part, ast.Call | ast.Attribute | ast.Subscript) for part in parts):
            return False
        names = [part for part in parts if isinstance(part, ast.Name)]
        return isinstance(test, ast.Compare) and not any(map(self._sharing, names))

    def _reporting(self, loop: ast.For | ast.While, kind: str, first: ast.stmt) -> list[ast.stmt]:
        if not self.probing:
            return [loop]

        def report(name: str, place: ast.stmt) -> ast.stmt:
            call = at_start(call_hook(name, place, at_start(self.site(loop, kind), place)), place)
            return at_start(
                ast.Expr(at_start(ast.BoolOp(ast.And(), [hook("overdue", place), call]), place)), place
            )

        loop.body.insert(0, _on_line_of(report("loop_repeats", first), loop.body, first))
        return [report("loop_begins", loop), loop]

    # Comments

    def visit_Assign(self, node: ast.Assign) -> Any:
        painting = self._painting(node)
        visited = super().visit_Assign(node)
        return [visited, *painting] if painting else visited

    def visit_AnnAssign(self, node: ast.AnnAssign) -> Any:
        painting = self._painting(node) if node.value else []
        visited = super().visit_AnnAssign(node)
        return [visited, *painting] if painting else visited

    def _painting(self, node: ast.stmt) -> list[ast.stmt]:
        calls: list[ast.stmt] = []
        for target in comments.targets(node) if node in self._comments else ():
            name = self._comments[node]
            if isinstance(target, ast.Name):
                owner: ast.expr = build.load(target.id, node)
                field, label = "", target.id
                if self.scope.owner_of(target.id) is self.scopes.module:
                    name = comments.global_color(name, target.id, module_name(self.module.path))
            elif is_plain(target.value):
                owner = ast.parse(ast.unparse(target.value), mode="eval").body
                field = label = self.scope.mangle(target.attr)
            else:
                continue
            arguments = [self.site(target, label), owner, constant(field, node), constant(name, node)]
            call = call_hook("paint", node, *arguments, ast.Constant(comments.makes_value(node)))
            calls.append(without_line(ast.Expr(call)))
        return calls


def _check_late(receiver: ast.expr) -> bool:
    """Leave the colorcheck of what may be a container to the slow path of its probe, if that has one."""
    call = receiver.body if isinstance(receiver, ast.IfExp) else receiver
    if not isinstance(call, ast.Call) or getattr(call.func, "attr", "") != "quickly":
        return False
    if getattr(call.args[-1], "attr", "") != "method":
        return False
    call.args[-1] = hook("method", call)
    return True


def _on_line_of(statement: ast.stmt, body: list[ast.stmt], first: ast.stmt) -> ast.stmt:
    """For a statement that goes before `first`, and must not make a line run that did not."""
    if isinstance(first, ast.Global | ast.Nonlocal | ast.AnnAssign) or getattr(first, "decorator_list", None):
        return without_line(statement)
    return at_start(statement, first)


def _pick(values: list[ast.expr], index: int, place: ast.expr) -> ast.expr:
    parts = at(ast.Tuple(values, build.LOAD), place)
    return at(ast.Subscript(parts, at(ast.Constant(index), place), build.LOAD), place)


def _is_constant(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


def _is_called_implicitly(node: ast.FunctionDef | ast.AsyncFunctionDef) -> bool:
    if node.name.startswith("__") and node.name.endswith("__"):
        return node.name not in _CALLED_OUTRIGHT
    names = (getattr(each, "id", None) or getattr(each, "attr", "") for each in node.decorator_list)
    return any(map(_PROPERTIES.fullmatch, names))
