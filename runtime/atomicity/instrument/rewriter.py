"""Puts probes around the accesses of one module.

`owner.name` becomes `(read(owner, site) if on else owner).name`: the operation stays in the program's
frame, each operand is evaluated once, and no temporary, line or branch is added. Annotations, patterns and
class bodies are left alone, and so is an imported module's top level, which the import lock protects.
"""

from __future__ import annotations

import ast
import sys

from atomicity.instrument import building as build
from atomicity.instrument.building import at, call_probe, constant
from atomicity.instrument.expressions import Expressions
from atomicity.instrument.probing import DISPLAYS
from atomicity.instrument.probing import Module as Module
from atomicity.instrument.scopes import Comprehension, Function, is_arithmetic, is_plain
from atomicity_model import sites


class Rewriter(Expressions):
    """Scopes and statements. A mode that needs more probes subclasses it."""

    # Of a function whose results a cache stores: the probe, the function, and the parameters of the key.
    _cache: tuple[str, str, list[str]] | None = None

    def rewrite(self) -> ast.Module:
        self.generic_visit(self.tree)
        build.add_preamble(self.tree)
        return self.tree

    # Scopes

    def visit_FunctionDef(self, node: Function) -> ast.AST:
        arguments = node.args
        arguments.defaults = [self.expression(default) for default in arguments.defaults]
        arguments.kw_defaults = [default and self.expression(default) for default in arguments.kw_defaults]
        if isinstance(node, ast.Lambda):
            with self._inside(node, True):
                node.body = self.expression(node.body)
            return node
        decorators = {
            self.scopes.imported(self.scope, getattr(each, "func", each)) for each in node.decorator_list
        }
        node.decorator_list = [self.expression(decorator) for decorator in node.decorator_list]
        outer, self._cache = self._cache, self._cache_around(node, decorators)
        with self._inside(node, True):
            node.body = self.function_body(node)
        self._cache = outer
        return node

    visit_AsyncFunctionDef = visit_Lambda = visit_FunctionDef

    def _cache_around(
        self, node: ast.FunctionDef | ast.AsyncFunctionDef, decorators: set[str]
    ) -> tuple[str, str, list[str]] | None:
        given, bindings = node.args, self.scopes.of[node].bindings
        names = [each.arg for each in (*given.posonlyargs, *given.args, *given.kwonlyargs)]
        if (
            not isinstance(node, ast.FunctionDef)
            or given.vararg
            or given.kwarg
            or any(bindings[name] > 1 for name in names)
        ):
            return None
        # Before 3.12 a cached property holds a lock of its own.
        if "functools.cached_property" in decorators and len(names) == 1 and sys.version_info >= (3, 12):
            self.scopes.rebound.add(self.scope.mangle(node.name))
            return "cached_attribute", node.name, names
        # Each closure of a nested function has a cache of its own.
        is_cached = decorators & {"functools.cache", "functools.lru_cache"} and self.scope.kind != "function"
        return ("cached_result", node.name, names) if is_cached else None

    def function_body(self, node: ast.FunctionDef | ast.AsyncFunctionDef) -> list[ast.stmt]:
        return self.block(node.body)

    def visit_ClassDef(self, node: ast.ClassDef) -> ast.AST:
        with self._inside(node, False):
            node.body = self.block(node.body)
        return node

    def visit_ListComp(self, node: Comprehension) -> ast.AST:
        first = node.generators[0]
        first.iter = self._iterable(first.iter, bool(first.is_async))
        with self._inside(node, self.probing):
            for generator in node.generators:
                if generator is not first:
                    generator.iter = self._iterable(generator.iter, bool(generator.is_async))
                generator.target = self.expression(generator.target)
                generator.ifs = [self._test(test) for test in generator.ifs]
            if isinstance(node, ast.DictComp) and not node.value:  # {**each for each in ...}
                node.key = self._whole("snapshot", node.key)
            elif isinstance(node, ast.DictComp):
                node.key, node.value = self.expression(node.key), self.expression(node.value)
            else:
                node.elt = self.expression(node.elt)
        return node

    visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_ListComp

    def visit_Match(self, node: ast.Match) -> ast.AST:
        subject = node.subject
        self.generic_visit(node)
        # A class pattern reads the subject's attributes.
        patterns = [case.pattern for case in node.cases if isinstance(case.pattern, ast.MatchClass)]
        for name in (
            sorted({name for pattern in patterns for name in pattern.kwd_attrs}) if self.probing else ()
        ):
            node.subject = call_probe(
                "read", subject, node.subject, self.site(subject, name, "", self._class_of(subject))
            )
        return node

    def visit_match_case(self, node: ast.match_case) -> ast.AST:
        node.guard = node.guard and self._test(node.guard)
        node.body = self.block(node.body)
        return node

    def visit_Constant(self, node: ast.AST) -> ast.AST:
        return node

    visit_TypeAlias = visit_Constant

    # Statements

    def visit_If(self, node: ast.If | ast.While) -> ast.stmt:
        is_loop = isinstance(node, ast.While)
        with self._flagged(sites.LOOP_TEST if is_loop or (self._loops and _leaves_loop(node)) else ""):
            node.test = self._test(node.test)
        self._loops += is_loop
        node.body = self.block(node.body)
        self._loops -= is_loop
        node.orelse = self.block(node.orelse)
        return node

    visit_While = visit_If

    def visit_For(self, node: ast.For) -> ast.stmt:
        node.iter, node.target = self._iterable(node.iter, False), self.expression(node.target)
        node.body, node.orelse = self.block(node.body), self.block(node.orelse)
        return node

    def visit_With(self, node: ast.With) -> ast.stmt:
        for item in node.items:
            manager = item.context_expr
            item.context_expr = self.expression(manager)
            if self.probing and is_plain(manager):
                # Not behind `on`: a lock taken before the second task starts is still held after.
                item.context_expr = call_probe(
                    "enter", manager, item.context_expr, self.site(manager, "with")
                )
            item.optional_vars = item.optional_vars and self.expression(item.optional_vars)
        node.body = self.block(node.body)
        return node

    def visit_Import(self, node: ast.Import | ast.ImportFrom) -> ast.stmt | list[ast.stmt]:
        if not self.probing or self.scope is self.scopes.module:
            return node
        name = (
            "." * node.level + (node.module or "") if isinstance(node, ast.ImportFrom) else node.names[0].name
        )
        action = call_probe("importing", node, constant(name, node), self.site(node, "import"))
        return [build.at_start(ast.Expr(build.when_on(action, node)), node), node]

    visit_ImportFrom = visit_Import

    def visit_Return(self, node: ast.Return) -> ast.stmt:
        result, node.value = node.value, node.value and self._stored(node.value)
        if self._cache and result and node.value:
            probe, name, names = self._cache
            site = self.site(result, self.scope.mangle(name), sites.RESULT, self.scope.class_name)
            node.value = call_probe(
                probe, result, node.value, site, *(build.load(each, result) for each in names)
            )
        return node

    def _stored(self, value: ast.expr) -> ast.expr:
        visited = self.expression(value)
        return (
            call_probe("fresh", value, visited) if self.probing and isinstance(value, DISPLAYS) else visited
        )

    def visit_Assign(self, node: ast.Assign) -> ast.stmt:
        value = node.value
        if any(isinstance(target, ast.Tuple | ast.List) for target in node.targets):
            node.value = self._whole("snapshot", node.value)
        else:
            only_stored = is_arithmetic(node.value) and all(map(self._only_stores, node.targets))
            with self._flagged(sites.UPDATE if only_stored else ""):
                node.value = self._stored(node.value)
        node.value = self._named(node.targets[0], value, node.value)
        node.targets = [self._target(target, value) for target in node.targets]
        targets = [self._through_names(target) for target in node.targets]
        if all(new is old for new, old in zip(targets, node.targets, strict=True)):
            return node
        return _either(at(ast.Assign(targets, node.value), node), node)

    def _named(self, target: ast.expr, original: ast.expr, value: ast.expr) -> ast.expr:
        """Findings call a lock by the variable for which it was made."""
        maker = getattr(original, "func", None)
        if (getattr(maker, "attr", None) or getattr(maker, "id", None)) not in ("Lock", "RLock", "Condition"):
            return value
        if isinstance(target, ast.Attribute):
            owner, name = self._class_of(target.value), target.attr
        elif isinstance(target, ast.Name):
            owner, name = self.scope.name if self.scope.kind == "class" else "", target.id
        else:
            return value
        return call_probe("named", original, value, constant(f"{owner}.{name}".lstrip("."), original))

    def _only_stores(self, target: ast.expr) -> bool:
        if isinstance(target, ast.Name):
            return self.scope.owner_of(target.id) is self.scope and target.id not in self.scope.consumed
        return True

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.stmt:
        if node.value is None:
            return node
        node.value = self._named(node.target, node.value, self._stored(node.value))
        node.target = self.visit(node.target)
        target = self._through_names(node.target)
        if target is node.target or self.scope.kind == "module":
            return node
        return _either(at(ast.Assign([target], node.value), node), node)

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.stmt | list[ast.stmt]:
        flags = sites.UPDATE + sites.INTENT
        target = node.target
        adds_items = isinstance(node.value, DISPLAYS) or isinstance(node.op, ast.BitOr)
        value, node.value = node.value, self.expression(node.value)
        if not isinstance(target, ast.Name):
            node.target = self._target(target, value, flags)  # type: ignore[assignment]
        elif self._sharing(target):
            return _either(
                at(ast.AugAssign(self._name_target(target, flags), node.op, node.value), node), node
            )
        elif self.probing and adds_items:
            action = call_probe("augment", target, build.load(target.id, target), self.site(target, "[]"))
            return [build.at_start(ast.Expr(build.when_on(action, node)), node), node]
        return node

    def _through_names(self, target: ast.expr) -> ast.expr:
        """The target with each shared name replaced by its proxy; the same node if it has none."""
        if isinstance(target, ast.Name) and self._sharing(target):
            return self._name_target(target)
        if isinstance(target, ast.Tuple | ast.List):
            parts = [self._through_names(part) for part in target.elts]
            if any(new is not old for new, old in zip(parts, target.elts, strict=True)):
                return at(ast.Tuple(parts, ast.Store()), target)
        return target

    def _name_target(self, node: ast.Name, flags: str = "") -> ast.Attribute:
        sharing = self._sharing(node)
        arguments = [self._name_site(node, flags)]
        if sharing == "cell":
            arguments.append(build.closure(build.load(node.id, node), node))
        if flags:
            arguments.append(build.load(node.id, node))
        return at(ast.Attribute(call_probe(f"{sharing}_name", node, *arguments), "value", ast.Store()), node)


def _either(instrumented: ast.stmt, plain: ast.stmt) -> ast.stmt:
    # The plain statement also keeps the name bound in its scope.
    return build.at_start(ast.If(build.probes("on", plain), [instrumented], [plain]), plain)


def _leaves_loop(node: ast.If | ast.While) -> bool:
    return any(isinstance(statement, ast.Break | ast.Return) for statement in (*node.body, *node.orelse))
