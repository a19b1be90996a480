"""What the rewriter can tell from syntax alone: what may have a color, and what cannot."""

from __future__ import annotations

import ast

from atomicity.instrument.scopes import Function, Scope
from atomicity.policies.colorama import comments
from atomicity_model.effects import METHOD_NAMES


def numeric_locals(function: ast.FunctionDef | ast.AsyncFunctionDef, scope: Scope) -> set[str]:
    """The locals that only ever count or hold the result of arithmetic, and so need no colorcheck."""
    numeric: set[ast.AST] = set()
    bindings: list[ast.Name] = []
    others = {parameter.arg for parameter in ast.walk(function.args) if isinstance(parameter, ast.arg)}
    for node in ast.walk(function):
        if isinstance(node, ast.Assign) and _is_number(node.value):
            numeric.update(node.targets)
        elif isinstance(node, ast.AugAssign):
            numeric.add(node.target)
        elif isinstance(node, ast.For) and getattr(getattr(node.iter, "func", None), "id", "") == "range":
            numeric.add(node.target)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            bindings.append(node)
        elif isinstance(node, ast.ExceptHandler | ast.MatchAs | ast.MatchStar | ast.alias):
            others.add(getattr(node, "asname", None) or node.name or "")
    others.update(name.id for name in bindings if name not in numeric)
    return {name.id for name in bindings} - others - scope.globals - scope.nonlocals


def _is_number(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp):
        # A sequence may be multiplied by a number too.
        combine = all if isinstance(node.op, ast.Mult) else any
        return combine(map(_is_number, (node.left, node.right)))
    return isinstance(node, ast.Constant) and type(node.value) in (int, float)


class InPlace(ast.NodeVisitor):
    """The attributes through which a module may change a container: it has their color."""

    def __init__(self, tree: ast.Module) -> None:
        # Those of a method's own receiver, and those of any other object. Both have the mangled forms.
        self.own: set[str] = set()
        self.others: set[str] = set()
        self._class = self._receiver = ""
        self._is_class_body = False
        self.visit(tree)

    def visit_ClassDef(self, node: ast.ClassDef) -> None:
        outer = self._class, self._is_class_body
        self._class, self._is_class_body = node.name, True
        self.generic_visit(node)
        self._class, self._is_class_body = outer

    def visit_FunctionDef(self, node: Function) -> None:
        outer = self._receiver, self._is_class_body
        parameters = [*node.args.posonlyargs, *node.args.args]
        is_method = self._is_class_body and not isinstance(node, ast.Lambda)
        self._receiver, self._is_class_body = parameters[0].arg if parameters and is_method else "", False
        self.generic_visit(node)
        self._receiver, self._is_class_body = outer

    visit_AsyncFunctionDef = visit_Lambda = visit_FunctionDef

    def visit_Subscript(self, node: ast.Subscript) -> None:
        self._note(node, None if isinstance(node.ctx, ast.Load) else node.value)

    def visit_Attribute(self, node: ast.Attribute) -> None:
        self._note(node, node.value if node.attr in METHOD_NAMES else None)

    def visit_Assign(self, node: ast.Assign) -> None:
        # Anything may happen through an alias.
        self._note(node, node.value if isinstance(node.targets[0], ast.Name) else None)

    def visit_Call(self, node: ast.Call) -> None:
        name = getattr(node.func, "attr", None) or getattr(node.func, "id", "")
        self._note(node, node.args[0] if node.args and name.startswith(("heap", "insort")) else None)

    def _note(self, node: ast.AST, container: ast.expr | None) -> None:
        while isinstance(container, ast.Subscript):
            container = container.value
        if isinstance(container, ast.Attribute):
            is_own = getattr(container.value, "id", None) == self._receiver
            (self.own if is_own else self.others).add(comments.mangled(container.attr, self._class))
        self.generic_visit(node)
