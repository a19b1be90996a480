"""Reads `# atomicity: color NAME`, on an assignment or a class, or on the line above one."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from typing import NamedTuple

from atomicity.instrument.comments import statements
from atomicity_model.directives import Directive

_NAME = re.compile(r"[\w.-]*")
_Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef


class Group(NamedTuple):
    """Variables that have one color, by a comment or by inference."""

    scope: str  # "instance", "class", "module", "cell", or "foreign" for fields of an unknown class
    owner: str  # the qualified name of the class, or the name of a cell's function
    fields: tuple[str, ...]  # none for whole instances
    name: str  # one that starts with "self" means a color for each object
    # For an inferred one: the (path, first line, last line) in which code is in the middle of using it.
    spans: tuple[tuple[str, int, int], ...] = ()


def is_per_object(name: str) -> bool:
    return name == "self" or name.startswith("self.")


def subjects(tree: ast.Module, directives: list[Directive]) -> Iterator[tuple[Directive, ast.stmt | None]]:
    """Each `color` comment with its statement, or with None if it cannot be carried out."""
    wanted = [directive for directive in directives if directive.verb == "color"]
    every = [statement for _, statement in statements(tree)] if wanted else []
    for directive in wanted:
        line = directive.line
        covering = [s for s in every if _first_line(s) <= line <= (s.end_lineno or 0)]
        subject = covering[-1] if covering else None
        in_body = subject is None or (hasattr(subject, "body") and line > subject.lineno)
        if directive.stands_alone and in_body:
            subject = next((statement for statement in every if statement.lineno > line), None)
        is_fit = isinstance(subject, ast.ClassDef) or (subject is not None and bool(targets(subject)))
        yield directive, subject if is_fit and _NAME.fullmatch(directive.argument) else None


def _first_line(statement: ast.stmt) -> int:
    return min([statement.lineno, *(line.lineno for line in getattr(statement, "decorator_list", ()))])


def targets(statement: ast.stmt) -> list[ast.Name | ast.Attribute]:
    pending: list[ast.expr] = []
    if isinstance(statement, ast.Assign):
        pending = list(statement.targets)
    elif isinstance(statement, ast.AnnAssign):
        pending = [statement.target]
    for target in pending:
        pending += getattr(target, "elts", ())
    return [target for target in pending if isinstance(target, ast.Name | ast.Attribute)]


def makes_value(statement: ast.stmt) -> bool:
    """Whether what it assigns is new, so that the comment is about that object too."""
    made = (ast.Call, ast.List, ast.Dict, ast.Set, ast.ListComp, ast.DictComp, ast.SetComp, ast.BinOp)
    return isinstance(getattr(statement, "value", None), made)


def global_color(name: str, variable: str, module: str) -> str:
    """A module is one object, so its own colors can simply carry its name."""
    return f"{module}.{name[5:] or variable}" if not name or is_per_object(name) else name


def groups_of(statement: ast.stmt, name: str, around: list[ast.stmt], module: str) -> Iterator[Group]:
    """`around` are the definitions that enclose the statement, outermost first."""
    definitions = [node for node in around if isinstance(node, _Definition)]
    path = [definition.name for definition in definitions]
    if isinstance(statement, ast.ClassDef):
        yield Group("instance", ".".join([*path, statement.name]), (), name or "self")
        return
    inner = definitions[-1] if definitions else None
    classes = [index for index, node in enumerate(definitions) if isinstance(node, ast.ClassDef)]
    class_name = path[classes[-1]] if classes else ""
    for target in targets(statement):
        field = mangled(target.id if isinstance(target, ast.Name) else target.attr, class_name)
        own_name = name or f"self.{field}"
        if isinstance(target, ast.Attribute):
            if classes and _is_receiver(target.value, definitions[classes[-1] + 1 :]):
                for scope in ("instance", "class"):
                    yield Group(scope, ".".join(path[: classes[-1] + 1]), (field,), own_name)
        elif isinstance(inner, ast.ClassDef):
            for scope in ("instance", "class"):
                yield Group(scope, ".".join(path), (field,), own_name)
        elif inner is None or _declares_global(inner, target.id):
            yield Group("module", "", (field,), global_color(name, field, module))
        else:
            yield Group("cell", inner.name, (field,), global_color(name, field, inner.name))


def mangled(name: str, class_name: str) -> str:
    prefix = class_name.lstrip("_")
    return f"_{prefix}{name}" if prefix and name.startswith("__") and not name.endswith("__") else name


def _is_receiver(node: ast.expr, functions: list[_Definition]) -> bool:
    if not functions or isinstance(functions[0], ast.ClassDef) or not isinstance(node, ast.Name):
        return False
    parameters = [*functions[0].args.posonlyargs, *functions[0].args.args]
    return bool(parameters) and parameters[0].arg == node.id


def _declares_global(function: ast.AST, name: str) -> bool:
    return any(isinstance(node, ast.Global) and name in node.names for node in ast.walk(function))
