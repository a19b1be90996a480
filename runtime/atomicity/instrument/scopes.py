"""Which names of a module are globals or closure cells that can change while others see them."""

from __future__ import annotations

import ast
from collections import Counter
from typing import Literal

from atomicity.core.shadow_memory import ANY_NAME
from atomicity_model.effects import METHOD_NAMES

Function = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
Comprehension = ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
ScopeKind = Literal["module", "class", "function", "comprehension"]


class Scope:
    def __init__(self, kind: ScopeKind, name: str, parent: Scope | None) -> None:
        self.kind = kind
        self.name = name
        self.parent = parent
        # A binding inside a loop, or from another scope, counts twice: it may happen again.
        self.bindings: Counter[str] = Counter()
        self.assigned: set[str] = set()  # bound to data, not by def, class or import
        self.globals: set[str] = set()
        self.nonlocals: set[str] = set()
        self.captured: set[str] = set()
        self.used: set[str] = set()
        self.consumed: set[str] = set()  # used in any way but to compute a value that is stored
        self.receiver = ""
        self.is_thread_local = False

    def owner_of(self, name: str) -> Scope:
        """The scope whose variable `name` is here. Builtins belong to the module."""
        scope = self
        while scope.parent is not None:
            if scope is self or scope.kind != "class":
                if name in scope.globals:
                    break
                if name in scope.bindings and name not in scope.nonlocals:
                    return scope
            scope = scope.parent
        while scope.parent is not None:
            scope = scope.parent
        return scope

    @property
    def function(self) -> Scope:
        """The nearest scope that is no comprehension."""
        scope = self
        while scope.kind == "comprehension" and scope.parent is not None:
            scope = scope.parent
        return scope

    @property
    def class_name(self) -> str:
        scope: Scope | None = self
        while scope is not None and scope.kind != "class":
            scope = scope.parent
        return scope.name if scope else ""

    def initializes(self, owner: ast.expr) -> bool:
        """Whether `owner` is the new object of an initializer. A thread-local's runs once in each thread."""
        is_receiver = isinstance(owner, ast.Name) and owner.id == self.receiver
        is_local = self.parent is not None and self.parent.is_thread_local
        return is_receiver and self.name in ("__init__", "__post_init__") and not is_local

    def mangle(self, name: str) -> str:
        prefix = self.class_name.lstrip("_")
        return f"_{prefix}{name}" if prefix and name.startswith("__") and not name.endswith("__") else name


class Scopes(ast.NodeVisitor):
    def __init__(self, tree: ast.Module) -> None:
        self.module = self._scope = Scope("module", "", None)
        self.of: dict[ast.AST, Scope] = {}
        self.imports: dict[str, str] = {}
        self.rebound_globals: set[str] = set()
        self.class_variables: set[str] = set()  # attributes that are assigned through a class
        self.method_aliases: set[str] = set()  # names and attributes that are given a container's method
        self.rebound: set[str] = set()  # attributes that are assigned other than by an initializer
        self._loops = 0
        self._storing = self._sets_any_name = False
        self.visit(tree)
        # A hook that stores what it was asked for: the miss that calls it is a read of a name that no
        # source shows.
        hooks = ("__getattr__" in scope.bindings or "__get__" in scope.bindings for scope in self.of.values())
        if self._sets_any_name and any(hooks):
            self.rebound.add(ANY_NAME)
        for scope in self.of.values():
            for name in scope.used:
                owner = scope.owner_of(name)
                if owner.kind == "function" and owner is not scope.function:
                    owner.captured.add(name)
                    owner.consumed.add(name)
                if name in scope.nonlocals and name in scope.bindings:
                    owner.bindings[name] += 2
            self.rebound_globals |= scope.globals & scope.bindings.keys()
        self.rebound |= self.rebound_globals

    def sharing(self, scope: Scope, name: str) -> Literal["global", "cell", ""]:
        if name in ("__class__", "__classdict__"):  # cells that the compiler provides
            return ""
        owner = scope.owner_of(name)
        if owner is self.module:
            changes = name in self.rebound_globals or name in owner.assigned
            return "global" if changes and not name.startswith("@") else ""
        return "cell" if name in owner.captured and owner.bindings[name] > 1 else ""

    def is_builtin(self, scope: Scope, name: str) -> bool:
        unbound = name not in self.module.bindings and name not in self.rebound_globals
        return unbound and scope.owner_of(name) is self.module

    def imported(self, scope: Scope, node: ast.expr) -> str:
        """The dotted name of something imported, such as "heapq.heappush", or ""."""
        if isinstance(node, ast.Attribute):
            base = self.imported(scope, node.value)
            return base and f"{base}.{node.attr}"
        if isinstance(node, ast.Name) and node.id not in scope.owner_of(node.id).assigned:
            return self.imports.get(node.id, "")
        return ""

    def _bind(self, name: str, *, data: bool = True, scope: Scope | None = None) -> None:
        scope = scope or self._scope
        scope.bindings[name] += 2 if self._loops else 1
        scope.used.add(name)
        if data:
            scope.assigned.add(name)

    def _inside(self, node: ast.AST, scope: Scope, parts: list[ast.AST]) -> None:
        self.of[node] = scope
        outer = self._scope, self._loops, self._storing
        self._scope, self._storing = scope, False
        self._loops = int(scope.kind == "comprehension")
        for part in parts:
            self.visit(part)
        self._scope, self._loops, self._storing = outer

    def visit_Name(self, node: ast.Name) -> None:
        if isinstance(node.ctx, ast.Load):
            self._scope.used.add(node.id)
            if not self._storing:
                self._scope.function.consumed.add(node.id)
        else:
            self._bind(node.id)

    def visit_Constant(self, node: ast.Constant) -> None:
        pass

    def visit_NamedExpr(self, node: ast.NamedExpr) -> None:
        self._bind(node.target.id, scope=self._scope.function)
        self.visit(node.value)

    def visit_Global(self, node: ast.Global) -> None:
        self._scope.globals.update(node.names)

    def visit_Nonlocal(self, node: ast.Nonlocal) -> None:
        self._scope.nonlocals.update(node.names)

    def visit_Import(self, node: ast.Import) -> None:
        for alias in node.names:
            name = alias.asname or alias.name.partition(".")[0]
            self._bind(name, data=False)
            self.imports[name] = alias.name if alias.asname else name

    def visit_ImportFrom(self, node: ast.ImportFrom) -> None:
        for alias in node.names:
            self._bind(alias.asname or alias.name, data=False)
            self.imports[alias.asname or alias.name] = f"{'.' * node.level}{node.module or ''}.{alias.name}"

    def visit_Assign(self, node: ast.Assign) -> None:
        for target in node.targets:
            self.visit(target)
            if isinstance(node.value, ast.Attribute) and node.value.attr in METHOD_NAMES:
                self.method_aliases.add(getattr(target, "id", None) or getattr(target, "attr", ""))
        stores = not any(isinstance(target, ast.Name | ast.Tuple) for target in node.targets)
        self._storing = stores and is_arithmetic(node.value)
        self.visit(node.value)
        self._storing = False

    def visit_Attribute(self, node: ast.Attribute) -> None:
        if not isinstance(node.ctx, ast.Load):
            if _may_be_class(node.value):
                self.class_variables.add(node.attr)
            if not self._scope.initializes(node.value):
                self.rebound.add(self._scope.mangle(node.attr))
        self.visit(node.value)

    def visit_Call(self, node: ast.Call) -> None:
        if getattr(node.func, "id", "") in ("setattr", "delattr") and len(node.args) > 1:
            name = node.args[1]
            if isinstance(name, ast.Constant):
                self.rebound.add(str(name.value))
            elif not self._scope.initializes(node.args[0]):
                self._sets_any_name = True
        self.generic_visit(node)

    def _loop(self, node: ast.AST) -> None:
        self._loops += 1
        self.generic_visit(node)
        self._loops -= 1

    visit_For = visit_AsyncFor = visit_While = _loop

    def _named(self, node: ast.ExceptHandler | ast.MatchAs | ast.MatchStar | ast.MatchMapping) -> None:
        name = node.rest if isinstance(node, ast.MatchMapping) else node.name
        if name:
            self._bind(name)
        self.generic_visit(node)

    visit_ExceptHandler = visit_MatchAs = visit_MatchStar = visit_MatchMapping = _named

    def _function(self, node: Function) -> None:
        arguments = node.args
        for outer in (*getattr(node, "decorator_list", ()), *arguments.defaults, *arguments.kw_defaults):
            if outer is not None:
                self.visit(outer)
        scope = Scope("function", getattr(node, "name", "<lambda>"), self._type_parameters(node))
        positional = [*arguments.posonlyargs, *arguments.args]
        for parameter in (*positional, arguments.vararg, *arguments.kwonlyargs, arguments.kwarg):
            if parameter is not None:
                scope.bindings[parameter.arg] = 1
                scope.assigned.add(parameter.arg)
        if positional and self._scope.kind == "class":
            scope.receiver = positional[0].arg
        if isinstance(node, ast.Lambda):
            self._inside(node, scope, [node.body])
        else:
            self._bind(node.name, data=False)
            self._inside(node, scope, [*node.body])

    visit_FunctionDef = visit_AsyncFunctionDef = visit_Lambda = _function

    def visit_ClassDef(self, node: ast.ClassDef) -> None:
        for outer in (*node.decorator_list, *node.bases, *node.keywords):
            self.visit(outer)
        self._bind(node.name, data=False)
        scope = Scope("class", node.name, self._type_parameters(node))
        scope.is_thread_local = any("local" in ast.unparse(base).lower() for base in node.bases)
        self._inside(node, scope, [*node.body])

    def _type_parameters(self, node: ast.AST) -> Scope:
        parameters = getattr(node, "type_params", None)
        if not parameters:
            return self._scope
        scope = Scope("function", "<type parameters>", self._scope)
        scope.bindings.update(parameter.name for parameter in parameters)
        return scope

    def _comprehension(self, node: Comprehension) -> None:
        first, *others = node.generators
        self.visit(first.iter)
        results = [node.key, node.value] if isinstance(node, ast.DictComp) else [node.elt]
        scope = Scope("comprehension", "<comprehension>", self._scope)
        self._inside(node, scope, [first.target, *first.ifs, *others, *filter(None, results)])

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = _comprehension


def is_arithmetic(node: ast.expr) -> bool:
    """Whether an expression only combines values: it calls nothing and decides nothing."""
    if isinstance(node, ast.BinOp):
        return is_arithmetic(node.left) and is_arithmetic(node.right)
    return is_plain(node)


def is_plain(node: ast.expr) -> bool:
    """Whether an expression is a chain of attributes and subscripts, which is cheap to write twice."""
    if isinstance(node, ast.Subscript):
        return is_plain(node.value) and is_plain(node.slice)
    if isinstance(node, ast.Attribute):
        return is_plain(node.value)
    return isinstance(node, ast.Name | ast.Constant)


def _may_be_class(node: ast.expr) -> bool:
    if isinstance(node, ast.Name):
        return node.id in ("cls", "klass", "mcs") or node.id.lstrip("_")[:1].isupper()
    if isinstance(node, ast.Attribute):
        return node.attr == "__class__" or node.attr[:1].isupper()
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "type"
