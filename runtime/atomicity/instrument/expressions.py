"""Which probe each kind of expression gets."""

from __future__ import annotations

import ast
from typing import Any

from atomicity.instrument import building as build
from atomicity.instrument.building import at, call_probe, constant
from atomicity.instrument.comments import ANNOTATION, THEN
from atomicity.instrument.probing import AtHand, Probing
from atomicity_model import sites
from atomicity_model.effects import FUNCTIONS, METHOD_NAMES

_COPYING = frozenset(
    "list tuple set frozenset dict frozendict sorted sum min max any all bytes str repr".split()
)
# These take one item from their arguments for each that they give.
_STEPPING = frozenset("iter enumerate zip map filter".split())
_LAZY = _STEPPING | {"reversed"}
_REFLECTING = frozenset("getattr hasattr setattr delattr".split())
_COPYING_METHODS = frozenset("join extend update".split())
_COPYING_FUNCTIONS = frozenset(
    "copy.copy collections.deque collections.Counter collections.OrderedDict random.choice random.sample "
    "heapq.nlargest heapq.nsmallest bisect.bisect bisect.bisect_left bisect.bisect_right".split()
)
_SUBSCRIPTING = frozenset({"operator.getitem", "operator.setitem", "operator.delitem"})
_CONTAINER_TYPES = frozenset("dict list set bytearray collections.deque collections.OrderedDict".split())


class Expressions(Probing):
    # Variables

    def visit_Name(self, node: ast.Name) -> ast.expr:
        sharing = self._sharing(node) if isinstance(node.ctx, ast.Load) else ""
        if not sharing:
            return node
        arguments = [node, self._name_site(node)]
        if sharing == "cell":
            arguments.append(build.closure(node, node))
        instrumented = call_probe(f"load_{sharing}", node, *arguments)
        return instrumented if self._tested else build.if_on(instrumented, node)

    def _name_site(self, node: ast.Name, flags: str = "") -> ast.expr:
        return self.site(node, self.scope.mangle(node.id), flags, self.scope.owner_of(node.id).name)

    def visit_Attribute(
        self, node: ast.Attribute, probe: str = "", flags: str = "", at_hand: AtHand | None = None
    ) -> ast.expr:
        base, name = node.value, self.scope.mangle(node.attr)
        if isinstance(base, ast.Name) and base.id in ("@pytest_ar", "@py_builtins"):
            return node
        only_for = ""
        if isinstance(node.ctx, ast.Load):
            is_operation = probe == "method" and (name in METHOD_NAMES or name in ("acquire", "release"))
            if self.takes_shortcuts and not is_operation and name not in self.scopes.rebound:
                only_for = name
            probe = probe or ("read_inherited" if node.attr in self.scopes.class_variables else "read")
        elif self.scope.initializes(base):
            probe, at_hand = "initialize", None
        else:
            probe = "write"
        site = self.site(node, name, flags, self._class_of(base))
        with self._flagged(self._flags.replace(sites.UPDATE, "")):
            return at(
                ast.Attribute(self.probe(probe, base, site, at_hand, only_for), node.attr, node.ctx), node
            )

    def _class_of(self, node: ast.expr) -> str:
        """The name of the enclosing class, if `node` is a method's receiver."""
        owner = self.scope.owner_of(node.id) if isinstance(node, ast.Name) else None
        return owner.class_name if owner is not None and owner.receiver == getattr(node, "id", None) else ""

    def visit_Subscript(
        self, node: ast.Subscript, flags: str = "", value: ast.expr | None = None
    ) -> ast.expr:
        site = self.site(node, "[]", (flags or self._flags) + sites.ITEM)
        known = value is not None or not isinstance(node.ctx, ast.Store)
        with self._flagged(self._flags.replace(sites.UPDATE, "")):
            at_hand = self._at_hand(node, node.slice, value) if known else None
            container = self.probe("items", node.value, site, at_hand)
            return at(ast.Subscript(container, self.expression(node.slice), node.ctx), node)

    def _target(self, node: ast.expr, value: ast.expr, flags: str = "") -> ast.expr:
        if isinstance(node, ast.Attribute):
            return self.visit_Attribute(node, flags=flags, at_hand=self._at_hand(node, None, value))
        return (
            self.visit_Subscript(node, flags, value)
            if isinstance(node, ast.Subscript)
            else self.expression(node)
        )

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        *middle, last = node.comparators
        at_hand = None if middle else self._at_hand(node, node.left, None)
        node.left = self.expression(node.left)
        # A proxy must not become the left side of a further comparison.
        if isinstance(node.ops[-1], ast.In | ast.NotIn):
            node.comparators = [
                *map(self.expression, middle),
                self.probe("members", last, self.site(node, "[]"), at_hand),
            ]
        else:
            node.comparators = [self.expression(operand) for operand in node.comparators]
        return node

    def visit_Starred(self, node: ast.Starred) -> ast.expr:
        if isinstance(node.ctx, ast.Load):
            node.value = self._whole("snapshot", node.value)
            return node
        return at(ast.Starred(self.expression(node.value), node.ctx), node)

    def visit_Dict(self, node: ast.Dict) -> ast.expr:
        pairs = [
            (None, self._whole("snapshot", value))
            if key is None
            else (self.expression(key), self.expression(value))
            for key, value in zip(node.keys, node.values, strict=True)
        ]
        node.keys, node.values = [key for key, _ in pairs], [value for _, value in pairs]
        return node

    def visit_YieldFrom(self, node: ast.YieldFrom) -> ast.expr:
        node.value = self._whole("traverse", node.value)
        return node

    def _whole(self, probe: str, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.Call) and self._builtin(node.func) in _LAZY:
            is_stepping = probe != "iterate" or self._is_stepping(node)
            return self.visit_Call(node, probe if is_stepping else "traverse")
        return self.probe(probe, node, self.site(node, "[]"))

    def _is_stepping(self, node: ast.Call) -> bool:
        builtin = self._builtin(node.func)
        return builtin in _STEPPING and (builtin != "iter" or len(node.args) == 1)

    def _iterable(self, node: ast.expr, is_async: bool) -> ast.expr:
        if isinstance(node, ast.Call) and self._is_stepping(node) and not is_async:
            return self.visit_Call(node, "iterate")
        if is_async or (isinstance(node, ast.Call) and self._builtin(node.func) not in ("", "getattr")):
            return self.expression(node)
        return self.probe("iterate", node, self.site(node, "[]"))

    def _test(self, node: ast.expr) -> ast.expr:
        """An expression of which only the truth is used."""
        if isinstance(node, ast.BoolOp):
            node.values = [self._test(value) for value in node.values]
            return node
        if isinstance(node, ast.Name | ast.Attribute | ast.Subscript):
            return self.probe("size", node, self.site(node, "[]"))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == THEN:
            return self._then(node)
        return self.expression(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        node.operand = (
            self._test(node.operand) if isinstance(node.op, ast.Not) else self.expression(node.operand)
        )
        return node

    def visit_IfExp(self, node: ast.IfExp) -> ast.expr:
        node.test = self._test(node.test)
        node.body, node.orelse = self.expression(node.body), self.expression(node.orelse)
        return node

    # Calls

    def _builtin(self, node: ast.expr) -> str:
        return node.id if isinstance(node, ast.Name) and self.scopes.is_builtin(self.scope, node.id) else ""

    def visit_Call(self, node: ast.Call, lazily: str = "traverse") -> ast.expr:
        name = getattr(node.func, "id", "")
        if name == ANNOTATION:
            return self._annotation(node)
        if name == THEN:
            return self._then(node)
        builtin, imported = self._builtin(node.func), self.scopes.imported(self.scope, node.func)
        attribute = getattr(node.func, "attr", "")
        node.func = self._callee(node)
        node.args = self._arguments(node, builtin, imported, attribute, lazily)
        for keyword in node.keywords:
            keyword.value = (
                self.expression(keyword.value) if keyword.arg else self._whole("snapshot", keyword.value)
            )
        return node

    def _callee(self, node: ast.Call) -> ast.expr:
        callee = node.func
        if not self.probing:
            return self.expression(callee)
        if isinstance(callee, ast.Attribute):
            base = callee.value
            if (self._builtin(base) or self.scopes.imported(self.scope, base)) in _CONTAINER_TYPES:
                return call_probe("unbound", callee, callee, self.site(node, callee.attr))
            if callee.attr not in self.scopes.method_aliases or callee.attr in METHOD_NAMES:
                return self.visit_Attribute(
                    callee, "method", at_hand=self._arguments_at_hand(node, callee.attr)
                )
        if (getattr(callee, "id", None) or getattr(callee, "attr", None)) in self.scopes.method_aliases:
            return self.probe("bound", callee, self.site(node, "[]"))
        return self.expression(callee)

    def _arguments_at_hand(self, node: ast.Call, method: str) -> AtHand | None:
        given = [*node.args, *(keyword.value for keyword in node.keywords)]
        if method not in METHOD_NAMES or not all(map(self._is_at_hand, given)):
            return None
        stores = method not in ("get", "pop", "move_to_end") and node.args
        return self._at_hand(node, node.args[0] if node.args else None, node.args[-1] if stores else None)

    def _arguments(
        self, node: ast.Call, builtin: str, imported: str, attribute: str, lazily: str
    ) -> list[ast.expr]:
        arguments = node.args
        if not self.probing or not arguments or any(isinstance(value, ast.Starred) for value in arguments):
            return [self.expression(value) for value in arguments]
        first, rest = arguments[0], arguments[1:]
        if builtin in _REFLECTING and rest:
            passed = call_probe("reflect", node, self.site(node, builtin), *map(self.expression, arguments))
            return [at(ast.Starred(passed, build.LOAD), node)]
        if builtin in _LAZY:
            return [self._whole(lazily, value) for value in arguments]
        if imported in _COPYING_FUNCTIONS:
            return [self._whole("snapshot", value) for value in arguments]
        if builtin in ("len", "bool"):
            first = self.probe("size", first, self.site(node, "[]"), self._at_hand(node, None, None))
        elif builtin == "vars":
            first = self.probe("dictionary", first, self.site(node, "__dict__"))
        elif builtin in _COPYING or attribute in _COPYING_METHODS:
            first = self._whole("snapshot", first)
        elif imported in FUNCTIONS:
            first = self.probe("change", first, self.site(node, imported))
        elif imported in _SUBSCRIPTING:
            first = self.probe("items", first, self.site(node, "[]"))
        elif imported == "importlib.import_module" or builtin == "__import__":
            first = call_probe("importing", first, self.expression(first), self.site(node, "import"))
        elif imported == "operator.contains":
            first = self.probe("members", first, self.site(node, "[]"))
        else:
            first = self.expression(first)
        return [first, *map(self.expression, rest)]

    def _annotation(self, node: ast.Call) -> ast.expr:
        verb, target, line = node.args
        if not self.probing:
            return at(ast.Constant(None), node)
        name = ""
        if isinstance(target, ast.Name):
            form, name, body = self._sharing(target) or "object", self.scope.mangle(target.id), target
        else:
            form = "attribute" if isinstance(target, ast.Attribute) else "item"
            key = getattr(target, "slice", None) or constant(
                self.scope.mangle(getattr(target, "attr", "")), node
            )
            body = at(ast.Tuple([getattr(target, "value"), key], build.LOAD), node)  # type: ignore[assignment]  # noqa: B009
        number: Any = getattr(line, "value", 0)
        site = constant(sites.site_key(self.module.number, (number, 1, number, 1), "", name, ""), node)
        action = call_probe("annotate", node, site, verb, constant(form, node), build.closure(body, node))
        return build.when_on(action, node)

    def _then(self, node: ast.Call) -> ast.expr:
        pair = at(ast.Tuple([self.expression(value) for value in node.args], build.LOAD), node)
        return at(ast.Subscript(pair, build.at_start(ast.Constant(0), node), build.LOAD), node)
