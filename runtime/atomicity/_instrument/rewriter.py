"""Puts probes around the accesses of one module.

`owner.name` becomes `(read(owner, site) if on else owner).name`: the operation stays in the program's
frame, each operand is evaluated once, and no temporary, line or branch is added. Annotations, patterns and
class bodies are left alone, and so is an imported module's top level, which the import lock protects.
"""

from __future__ import annotations

import ast
import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from atomicity import _sites
from atomicity._containers import FUNCTIONS, METHOD_NAMES
from atomicity._instrument import building as build
from atomicity._instrument.building import at, call_probe, constant
from atomicity._instrument.comments import ANNOTATION, THEN, Directive
from atomicity._instrument.scopes import Comprehension, Function, Scopes, is_arithmetic, is_plain

_DISPLAYS = (ast.List, ast.Dict, ast.Set, ast.ListComp, ast.DictComp, ast.SetComp)
# Never a shared object.
_LITERALS = (*_DISPLAYS, ast.Constant, ast.JoinedStr, ast.Tuple, ast.GeneratorExp, ast.Lambda, ast.Compare)
_COPYING = frozenset("list tuple set frozenset dict sorted sum min max any all bytes str repr".split())
_LAZY = frozenset("iter enumerate zip map filter reversed".split())
_REFLECTING = frozenset("getattr hasattr setattr delattr".split())
_COPYING_METHODS = frozenset("join extend update".split())
_COPYING_FUNCTIONS = frozenset(
    "copy.copy collections.deque collections.Counter collections.OrderedDict random.choice random.sample "
    "heapq.nlargest heapq.nsmallest bisect.bisect bisect.bisect_left bisect.bisect_right".split()
)
_SUBSCRIPTING = frozenset({"operator.getitem", "operator.setitem", "operator.delitem"})
_CONTAINER_TYPES = frozenset("dict list set bytearray collections.deque collections.OrderedDict".split())

AtHand = tuple[ast.expr, ast.expr]


class Module(NamedTuple):
    path: str
    number: int  # the first part of its sites' keys
    lines: list[str]
    directives: list[Directive]
    is_script: bool


class Rewriter(ast.NodeTransformer):
    """Plain chains are visited without being changed, since the `else` of `if on` reuses them."""

    # Whether probes that the observer and lock-based policies can do without are left out or merged.
    takes_shortcuts = True

    def __init__(self, tree: ast.Module, module: Module) -> None:
        self.tree = tree
        self.module = module
        self.scopes = Scopes(tree)
        self.scope = self.scopes.module
        self.probing = module.is_script
        self._tested = False  # `on` has been tested around the expression in hand
        self._flags = ""
        self._loops = 0

    def rewrite(self) -> ast.Module:
        self.generic_visit(self.tree)
        build.add_preamble(self.tree)
        return self.tree

    def site(self, node: ast.expr | ast.stmt, name: str, flags: str = "", owner: str = "") -> ast.expr:
        end_line = node.end_lineno or node.lineno
        span = (
            node.lineno, self._column(node.lineno, node.col_offset),
            end_line, self._column(end_line, node.end_col_offset or 0),
        )  # fmt: skip
        return constant(_sites.site_key(self.module.number, span, flags or self._flags, name, owner), node)

    def _column(self, line: int, offset: int) -> int:
        text = self.module.lines[line - 1] if 0 < line <= len(self.module.lines) else ""
        return (offset if text.isascii() else len(text.encode()[:offset].decode(errors="ignore"))) + 1

    def probe(
        self, name: str, operand: ast.expr, site: ast.expr, at_hand: AtHand | None = None, only_for: str = ""
    ) -> ast.expr:
        """`operand`, visited, passed through the probe of that name.

        With `only_for`, the probe is needed only once some code assigns the attribute of that name.
        """
        if not self.probing or isinstance(operand, (*_LITERALS, ast.Starred)):
            return self.expression(operand)
        if only_for and is_plain(operand) and not self._has_probes(operand):
            test = build.is_watched(only_for, operand, self._tested)
            return at(ast.IfExp(test, call_probe(name, operand, operand, site), operand), operand)
        tests_on = not self._tested and is_plain(operand)
        self._tested |= tests_on
        arguments = [self.expression(operand), site]
        if tests_on:
            self._tested = False
        if at_hand is not None:
            name, arguments = "quickly", [*arguments, *at_hand, build.probes(name, operand)]
        instrumented = call_probe(name, operand, *arguments)
        return build.if_on(instrumented, operand) if tests_on else instrumented

    def _has_probes(self, chain: ast.expr) -> bool:
        return not isinstance(chain, ast.Name) or bool(self._sharing(chain))

    def _at_hand(self, place: ast.expr, key: ast.expr | None, value: ast.expr | None) -> AtHand | None:
        """The key and the value, if evaluating them early and twice changes nothing."""
        if not self.takes_shortcuts or not all(self._is_at_hand(part) for part in (key, value) if part):
            return None
        nothing = build.at_start(ast.Constant(None), place)
        return key or nothing, value or nothing

    def _is_at_hand(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Name):
            return self.scope.owner_of(node.id) is not self.scopes.module and not self._sharing(node)
        return isinstance(node, ast.Constant)

    def expression(self, node: ast.expr) -> ast.expr:
        visited: ast.expr = self.visit(node)
        return visited

    def block(self, body: list[ast.stmt]) -> list[ast.stmt]:
        visited = [self.visit(statement) for statement in body]
        return [part for result in visited for part in (result if isinstance(result, list) else [result])]

    @contextlib.contextmanager
    def _inside(self, node: ast.AST, probing: bool) -> Iterator[None]:
        outer = self.scope, self.probing, self._tested, self._flags, self._loops
        self.scope, self.probing, self._tested, self._flags = self.scopes.of[node], probing, False, ""
        self._loops = 0
        yield
        self.scope, self.probing, self._tested, self._flags, self._loops = outer

    @contextlib.contextmanager
    def _flagged(self, flags: str) -> Iterator[None]:
        outer, self._flags = self._flags, flags
        yield
        self._flags = outer

    # Scopes

    def visit_FunctionDef(self, node: Function) -> ast.AST:
        arguments = node.args
        arguments.defaults = [self.expression(default) for default in arguments.defaults]
        arguments.kw_defaults = [default and self.expression(default) for default in arguments.kw_defaults]
        if isinstance(node, ast.Lambda):
            with self._inside(node, True):
                node.body = self.expression(node.body)
            return node
        node.decorator_list = [self.expression(decorator) for decorator in node.decorator_list]
        with self._inside(node, True):
            node.body = self.function_body(node)
        return node

    visit_AsyncFunctionDef = visit_Lambda = visit_FunctionDef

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
            if isinstance(node, ast.DictComp):
                node.key, node.value = self.expression(node.key), self.expression(node.value)
            else:
                node.elt = self.expression(node.elt)
        return node

    visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_ListComp

    def visit_match_case(self, node: ast.match_case) -> ast.AST:
        node.guard = node.guard and self._test(node.guard)
        node.body = self.block(node.body)
        return node

    def visit_Constant(self, node: ast.AST) -> ast.AST:
        return node

    visit_TypeAlias = visit_Constant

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

    def _sharing(self, node: ast.Name) -> str:
        return self.scopes.sharing(self.scope, node.id) if self.probing else ""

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
        with self._flagged(self._flags.replace(_sites.UPDATE, "")):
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
        site = self.site(node, "[]", (flags or self._flags) + _sites.ITEM)
        known = value is not None or not isinstance(node.ctx, ast.Store)
        with self._flagged(self._flags.replace(_sites.UPDATE, "")):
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
        # A stand-in must not become the left side of a further comparison.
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
            return self.visit_Call(node, probe)
        return self.probe(probe, node, self.site(node, "[]"))

    def _iterable(self, node: ast.expr, is_async: bool) -> ast.expr:
        if is_async or (isinstance(node, ast.Call) and self._builtin(node.func)):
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
        site = constant(_sites.site_key(self.module.number, (number, 1, number, 1), "", name, ""), node)
        action = call_probe("annotate", node, site, verb, constant(form, node), build.closure(body, node))
        return build.when_on(action, node)

    def _then(self, node: ast.Call) -> ast.expr:
        pair = at(ast.Tuple([self.expression(value) for value in node.args], build.LOAD), node)
        return at(ast.Subscript(pair, build.at_start(ast.Constant(0), node), build.LOAD), node)

    # Statements

    def visit_If(self, node: ast.If | ast.While) -> ast.stmt:
        is_loop = isinstance(node, ast.While)
        with self._flagged(_sites.LOOP_TEST if is_loop or (self._loops and _leaves_loop(node)) else ""):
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
                item.context_expr = call_probe("enter", manager, item.context_expr)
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
        node.value = node.value and self._stored(node.value)
        return node

    def _stored(self, value: ast.expr) -> ast.expr:
        visited = self.expression(value)
        return (
            call_probe("fresh", value, visited) if self.probing and isinstance(value, _DISPLAYS) else visited
        )

    def visit_Assign(self, node: ast.Assign) -> ast.stmt:
        value = node.value
        if any(isinstance(target, ast.Tuple | ast.List) for target in node.targets):
            node.value = self._whole("snapshot", node.value)
        else:
            only_stored = is_arithmetic(node.value) and all(map(self._only_stores, node.targets))
            with self._flagged(_sites.UPDATE if only_stored else ""):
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
        flags = _sites.UPDATE + _sites.INTENT
        target = node.target
        adds_items = isinstance(node.value, _DISPLAYS) or isinstance(node.op, ast.BitOr)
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
        """The target with each shared name replaced by its stand-in; the same node if it has none."""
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
