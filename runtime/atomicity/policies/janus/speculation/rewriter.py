"""Makes clones: a second pass over instrumented code, after which every operation goes through `probes`.

The ordinary probes are kept, as arguments. A clone calls them at once when its task is irrevocable, and
journals them until then, so the race detector sees the same accesses at the same sites either way.
"""

from __future__ import annotations

import ast
import builtins
import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from atomicity.core.stacks import PROBES
from atomicity.instrument import building as build
from atomicity.instrument.building import at, at_start, constant
from atomicity.instrument.rewriter import Rewriter
from atomicity.instrument.scopes import Comprehension, Function, Scopes
from atomicity.policies.janus.speculation.nodes import (
    LOADS,
    after,
    call_probe,
    effect,
    is_load,
    item_of,
    literal,
    probe_name,
    probe_of,
    probe_statement,
    shape_of,
)

_ON_ATTRIBUTES = ("read", "read_inherited", "method", "write", "initialize")
_READING_ALL = ("size", "snapshot", "traverse", "iterate", "augment")
# They change nothing of the program's, and take the same arguments in a clone.
_INERT = ("named",)


def clone_rewriter(base: type[Rewriter]) -> type[Rewriter]:
    def rewrite(self: Rewriter) -> ast.Module:
        tree: ast.Module = _Speculating(self.scopes).visit(base.rewrite(self))
        return tree

    namespace = {"takes_shortcuts": False, "rewrite": rewrite, "__module__": __name__}
    return type(f"Clone{base.__name__}", (base,), namespace)


def _calls_in_annotations(node: ast.FunctionDef | ast.AsyncFunctionDef) -> bool:
    """Whether running the `def` may call something. From 3.14 on an annotate function does that, later."""
    annotations = [getattr(part, "annotation", None) for part in ast.walk(node.args)] + [node.returns]
    parts = (part for annotation in annotations if annotation for part in ast.walk(annotation))
    return sys.version_info < (3, 14) and any(isinstance(part, ast.Call) for part in parts)


class _Speculating(ast.NodeTransformer):
    def __init__(self, scopes: Scopes) -> None:
        self._scopes = scopes
        self._scope = scopes.module
        self._is_clone = (
            False  # the code in hand is a function's, and not a module's, a class's or a coroutine's
        )
        self._is_unsupported = False  # it binds a shared name, or makes a call, where no probe can go
        self._done: set[ast.AST] = set()

    def visit(self, node: ast.AST) -> Any:
        if self._is_clone or isinstance(node, Function):
            return super().visit(node)
        return self.generic_visit(node)

    def _block(self, body: list[ast.stmt]) -> list[ast.stmt]:
        module = ast.Module(body, [])
        self.generic_visit(module)
        return module.body

    @contextlib.contextmanager
    def _inside(self, node: ast.AST, is_clone: bool) -> Iterator[None]:
        outer = self._scope, self._is_clone, self._is_unsupported
        self._scope, self._is_clone, self._is_unsupported = self._scopes.of[node], is_clone, False
        yield
        self._scope, self._is_clone, self._is_unsupported = outer

    def _binds(self, name: str | None) -> None:
        scope = self._scope.function
        self._is_unsupported |= name in scope.globals or name in scope.nonlocals

    def _unwrap(self, node: ast.expr, *probes: str) -> list[ast.expr]:
        """The operand, visited, with the probe and the site that it was passed through, if any."""
        while isinstance(node, ast.IfExp) and probe_name(node.test) == "on":
            node = node.body
        if isinstance(node, ast.Call) and probe_of(node) in probes:
            return [self.visit(node.args[0]), node.func, node.args[1]]
        return [self.visit(node), literal(None, node), constant("", node)]

    # Scopes

    def visit_FunctionDef(self, node: ast.FunctionDef | ast.AsyncFunctionDef) -> ast.AST:
        if self._is_clone:
            self._binds(node.name)
            self._is_unsupported |= _calls_in_annotations(node)
            self._visit_defaults(node.args)
            node.decorator_list = [
                call_probe("callback", each, self.visit(each)) for each in node.decorator_list
            ]
            node.decorator_list.append(call_probe("restore", node).func)  # type: ignore[attr-defined]
        else:
            self.generic_visit(node.args)
            node.decorator_list = [self.visit(each) for each in node.decorator_list]
        start = int(ast.get_docstring(node, clean=False) is not None)
        with self._inside(node, isinstance(node, ast.FunctionDef)):
            body = self._block(node.body[start:])
            node.body[start:] = [*self._prologue(node), *body] if self._is_clone else body
        return node

    visit_AsyncFunctionDef = visit_FunctionDef

    def _visit_defaults(self, arguments: ast.arguments) -> None:
        arguments.defaults = [self.visit(default) for default in arguments.defaults]
        arguments.kw_defaults = [default and self.visit(default) for default in arguments.kw_defaults]

    def _prologue(self, node: ast.FunctionDef | ast.AsyncFunctionDef) -> list[ast.stmt]:
        if self._is_unsupported:
            return [effect(f"{node.name}(), which binds a shared name or annotates in an unusual way", node)]
        scope, keywords = self._scope, node.args.kwarg
        cells = [
            build.load(name, node) for name in sorted(scope.captured) if self._scopes.sharing(scope, name)
        ]
        closure = build.closure(at(ast.Tuple([*cells], build.LOAD), node), node) if cells else None
        made = (closure, keywords and build.load(keywords.arg, node))
        return [probe_statement("begin", node, *(each or literal(None, node) for each in made))]

    def visit_Lambda(self, node: ast.Lambda) -> ast.expr:
        if node in self._done or node not in self._scopes.of:
            return node
        self._done.add(node)
        self._visit_defaults(node.args)
        with self._inside(node, True):
            node.body = after(at_start(call_probe("tick", node.body), node.body), self.visit(node.body))
        return call_probe("restore", node, node) if self._is_clone else node

    def visit_ClassDef(self, node: ast.ClassDef) -> list[ast.stmt]:
        with self._inside(node, False):
            self.generic_visit(node)
        return [effect("a class statement", node), node]

    def visit_Import(self, node: ast.stmt) -> list[ast.stmt]:
        return [effect("an import", node), node]

    visit_ImportFrom = visit_Import

    def visit_Constant(self, node: ast.AST) -> ast.AST:
        return node

    visit_TypeAlias = visit_Constant

    # Variables

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if not isinstance(node.ctx, ast.Load):
            self._binds(node.id)
            return node
        if self._scope.owner_of(node.id) is not self._scopes.module or node.id in (PROBES, "__class__"):
            return node
        if node.id.startswith("@") or (
            self._scopes.is_builtin(self._scope, node.id) and node.id in vars(builtins)
        ):
            return node
        return self._load(
            node, "load_global", constant(self._scope.mangle(node.id), node), constant("", node)
        )

    def _load(self, original: ast.expr, probe: str, *arguments: ast.expr) -> ast.expr:
        """`(probe(...) or (original,))[0]`, which leaves an irrevocable read in the program's frame."""
        choices = [call_probe(probe, original, *arguments), at(ast.Tuple([original], build.LOAD), original)]
        return item_of(at(ast.BoolOp(ast.Or(), choices), original), 0)

    def visit_NamedExpr(self, node: ast.NamedExpr) -> ast.expr:
        node.value = self.visit(node.value)
        if self._scopes.sharing(self._scope, node.target.id):
            node.value = after(
                call_probe("effect", node, constant("`:=` on a shared name", node)), node.value
            )
        return node

    def visit_Attribute(self, node: ast.Attribute, updates: bool = False) -> ast.expr:
        if probe_name(node):
            return node
        base, flag = node.value, literal(updates, node)
        if isinstance(base, ast.Call) and probe_of(base) in ("global_name", "cell_name"):
            closure = base.args[1] if probe_of(base) == "cell_name" else literal(None, node)
            owner = call_probe("name", base, closure, base.args[0], flag)
        else:
            owner = call_probe("fields", base, *self._unwrap(base, *_ON_ATTRIBUTES), flag)
        return at(ast.Attribute(owner, node.attr, node.ctx), node)

    def visit_Subscript(self, node: ast.Subscript, updates: bool = False) -> ast.expr:
        container = call_probe(
            "items", node.value, *self._unwrap(node.value, "items"), literal(updates, node)
        )
        return at(ast.Subscript(container, self.visit(node.slice), node.ctx), node)

    # Operators

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        name = constant(type(node.op).__name__, node)
        return call_probe("binary", node, name, self.visit(node.left), self.visit(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = node.operand
        if isinstance(node.op, ast.Not):
            return at(ast.UnaryOp(node.op, self._test(operand)), node)
        if isinstance(operand, ast.Constant):
            return node
        return at(ast.UnaryOp(node.op, call_probe("plain", operand, self.visit(operand))), node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        left, operator, right = node.left, node.ops[0], node.comparators[0]
        if all(isinstance(each, ast.Is | ast.IsNot) for each in node.ops):
            return at(ast.Compare(self.visit(left), node.ops, list(map(self.visit, node.comparators))), node)
        if len(node.ops) > 1:
            first, *rest = (call_probe("plain", each, self.visit(each)) for each in (left, *node.comparators))
            return at(ast.Compare(first, node.ops, rest), node)
        if isinstance(operator, ast.In | ast.NotIn):
            container = call_probe("items", right, *self._unwrap(right, "members"), literal(False, node))
            return at(ast.Compare(self.visit(left), [operator], [container]), node)
        sides = self.visit(left), self.visit(right)
        # The operand that is the last shared variable to be read, if its value goes nowhere else.
        is_quiet = sides[1] is right and isinstance(right, ast.Constant | ast.Name | ast.UnaryOp)
        tested = 1 if is_load(right) else 0 if is_quiet and is_load(left) else None
        return call_probe(
            "compare", node, constant(type(operator).__name__, node), *sides, literal(tested, node)
        )

    def _test(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.BoolOp) and probe_name(node.values[0]) != "on":
            return at(ast.BoolOp(node.op, [self._test(value) for value in node.values]), node)
        return node if isinstance(node, ast.Constant) else call_probe("truth", node, self.visit(node))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        *first, last = node.values
        if len(first) == 1 and probe_name(first[0]) == "on":
            return self.visit(last)  # type: ignore[no-any-return]
        values = [*(call_probe("box", value, self.visit(value)) for value in first), self.visit(last)]
        return call_probe("unbox", node, at(ast.BoolOp(node.op, values), node))

    def visit_IfExp(self, node: ast.IfExp) -> ast.expr:
        if probe_name(node.test) == "on":
            return self.visit(node.body)  # type: ignore[no-any-return]
        return at(ast.IfExp(self._test(node.test), self.visit(node.body), self.visit(node.orelse)), node)

    def visit_FormattedValue(self, node: ast.FormattedValue) -> ast.expr:
        node.value = call_probe("readable", node.value, self.visit(node.value))
        node.format_spec = node.format_spec and self.visit(node.format_spec)
        return node

    # Displays and iteration

    def visit_List(self, node: ast.List) -> ast.expr:
        self.generic_visit(node)
        return call_probe("own", node, node) if isinstance(node.ctx, ast.Load) else node

    def _key(self, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Starred):
            return at(ast.Starred(call_probe("keys", node, self.visit(node.value)), node.ctx), node)
        return node if isinstance(node, ast.Constant) else call_probe("key", node, self.visit(node))

    def visit_Set(self, node: ast.Set) -> ast.expr:
        node.elts = [self._key(element) for element in node.elts]
        return call_probe("own", node, node)

    def visit_Dict(self, node: ast.Dict) -> ast.expr:
        node.values = [
            self.visit(value) if key else call_probe("mapping", value, self.visit(value))
            for key, value in zip(node.keys, node.values, strict=True)
        ]
        node.keys = [key and self._key(key) for key in node.keys]
        return call_probe("own", node, node)

    def visit_Starred(self, node: ast.Starred) -> ast.expr:
        value = self.visit(node.value)
        is_read = isinstance(node.ctx, ast.Load)
        return at(ast.Starred(call_probe("elements", node, value) if is_read else value, node.ctx), node)

    def visit_keyword(self, node: ast.keyword) -> ast.keyword:
        value = self.visit(node.value)
        node.value = value if node.arg else call_probe("mapping", value, value)
        return node

    def _iterable(self, node: ast.expr, target: ast.expr | None) -> ast.expr:
        shape = literal(target and shape_of(target), node)
        return call_probe("iterate", node, *self._unwrap(node, "iterate"), shape)

    def visit_YieldFrom(self, node: ast.YieldFrom) -> ast.expr:
        node.value = self._iterable(node.value, None)
        return node

    def visit_ListComp(self, node: Comprehension) -> ast.expr:
        first, outer = node.generators[0], self._scope
        first.iter = self._iterable(first.iter, first.target)
        self._scope = self._scopes.of[node]
        for generator in node.generators:
            if generator is not first:
                generator.iter = self._iterable(generator.iter, generator.target)
            if not isinstance(generator.target, ast.Name):
                generator.target = self.visit(generator.target)
            generator.ifs = [self._test(test) for test in generator.ifs]
        self._visit_element(node)
        self._scope = outer
        return call_probe("own", node, node)

    visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_ListComp

    def _visit_element(self, node: Comprehension) -> None:
        if isinstance(node, ast.DictComp):
            value: ast.expr | None = node.value
            if value is None:  # {**each for each in ...}
                node.key = call_probe("mapping", node.key, self.visit(node.key))
            else:
                node.key, node.value = self._key(node.key), self.visit(value)
        elif isinstance(node, ast.GeneratorExp) and isinstance(node.elt, ast.Starred):
            node.elt.value = self._iterable(node.elt.value, None)  # step by step, as `yield from` does
        else:
            node.elt = self._key(node.elt) if isinstance(node, ast.SetComp) else self.visit(node.elt)

    # Calls

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if probe := probe_of(node):
            return self._probe(probe, node)
        callee = node.func
        if isinstance(callee, ast.IfExp) and probe_name(callee.test) == "on" and probe_name(callee.body):
            return self._probe(probe_name(callee.body), at(ast.Call(callee.body, node.args, []), node))
        site = self._method_site(callee)
        function, _, bound_at = self._unwrap(callee, "bound")
        arguments = [function, site or bound_at, *map(self.visit, node.args)]
        prepared: Any = call_probe("prepare", node, *arguments)
        prepared.keywords = list(map(self.visit, node.keywords))
        return at(ast.Call(prepared, [], []), node)

    def _method_site(self, callee: ast.expr) -> ast.expr | None:
        for part in ast.walk(callee.value) if isinstance(callee, ast.Attribute) else ():
            if isinstance(part, ast.Call) and "." not in probe_of(part):
                return part.args[1] if probe_of(part) == "method" else None
        return None

    def _probe(self, probe: str, node: ast.Call) -> ast.expr:
        arguments = node.args
        if probe in LOADS:
            name = constant(self._scope.mangle(getattr(arguments[0], "id", "")), node)
            return self._load(node, probe, name, *arguments[1:])
        if probe in _READING_ALL:
            return call_probe("reading", node, self.visit(arguments[0]), node.func, arguments[1])
        if probe in ("change", "enter", "fresh", "reflect"):
            return call_probe(probe, node, *map(self.visit, arguments))
        if probe != "annotate":
            node.args = list(map(self.visit, arguments))
        if probe in _INERT or ("." in probe and probe != "colorama.paint"):
            return node
        return after(call_probe("effect", node, constant("", node)), node)

    # Statements

    def visit_If(self, node: ast.If) -> ast.stmt:
        if probe_name(node.test) == "on":
            # The other branch never runs, and only keeps names bound in their scopes.
            names = {
                part.id
                for statement in node.orelse
                for part in ast.walk(statement)
                if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store)
            }
            kept = (name for name in sorted(names) if self._scope.owner_of(name) is self._scope)
            targets: list[ast.expr] = [at(ast.Name(name, ast.Store()), node) for name in kept]
            unused: list[ast.stmt] = [at(ast.Assign(targets, literal(None, node)), node)] if targets else []
            return at(ast.If(literal(True, node), self._block(node.body), unused), node)
        return at(ast.If(self._test(node.test), self._block(node.body), self._block(node.orelse)), node)

    def visit_While(self, node: ast.While) -> ast.stmt:
        node.test = self._test(node.test)
        return self._loop(node)

    def visit_For(self, node: ast.For) -> ast.stmt:
        node.iter = self._iterable(node.iter, node.target)
        node.target = self.visit(node.target)
        return self._loop(node)

    def _loop(self, node: ast.For | ast.While) -> ast.stmt:
        node.body, node.orelse = (
            [probe_statement("tick", node), *self._block(node.body)],
            self._block(node.orelse),
        )
        return node

    def visit_Assign(self, node: ast.Assign) -> ast.stmt:
        shapes, value = list(map(shape_of, node.targets)), self.visit(node.value)
        if len(shapes) == 1 and shapes[0] is not None:
            value = call_probe("unpack", value, literal(shapes[0], node), value)
        elif any(shape is not None for shape in shapes):
            value = call_probe("plain", value, value)
        return at(ast.Assign(list(map(self.visit, node.targets)), value), node)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.stmt:
        if node.value is not None:
            node.target, node.value = self.visit(node.target), self.visit(node.value)
        return node

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.stmt:
        target, value = node.target, self.visit(node.value)
        if isinstance(target, ast.Name):
            name = constant(type(node.op).__name__, node)
            result = call_probe("in_place", node, name, build.load(target.id, target), value)
            return at(ast.Assign([self.visit(target)], result), node)
        visit: Any = self.visit_Attribute if isinstance(target, ast.Attribute) else self.visit_Subscript
        return at(ast.AugAssign(visit(target, True), node.op, value), node)

    def visit_withitem(self, node: ast.withitem) -> ast.withitem:
        manager, target = self.visit(node.context_expr), node.optional_vars
        if target is not None and shape_of(target) is not None:
            manager = after(
                call_probe("effect", manager, constant("a `with` that unpacks", manager)), manager
            )
        node.context_expr, node.optional_vars = (
            call_probe("manager", manager, manager),
            target and self.visit(target),
        )
        return node

    def visit_ExceptHandler(self, node: ast.ExceptHandler) -> ast.AST:
        self._binds(node.name)
        return self.generic_visit(node)

    def visit_Raise(self, node: ast.Raise) -> ast.stmt:
        node.exc = node.exc and call_probe("raised", node.exc, self.visit(node.exc))
        node.cause = node.cause and call_probe("raised", node.cause, self.visit(node.cause))
        return node

    def visit_Assert(self, node: ast.Assert) -> ast.stmt:
        node.test, node.msg = self._test(node.test), node.msg and self.visit(node.msg)
        return node

    def visit_Match(self, node: ast.Match) -> list[ast.stmt]:
        node.subject = call_probe("plain", node.subject, self.visit(node.subject))
        patterns = [part for case in node.cases for part in ast.walk(case.pattern)]
        for part in patterns:
            self._binds(getattr(part, "name", None) or getattr(part, "rest", None))
        for case in node.cases:
            case.guard, case.body = case.guard and self._test(case.guard), self._block(case.body)
        if any(isinstance(part, ast.MatchClass | ast.Attribute) for part in patterns):
            return [effect("a pattern that reads attributes", node), node]
        return [node]
