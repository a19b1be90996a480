"""Writes a MAMA annotation as an edit: a comment, or a call where the module imports `atomicity`."""

import ast

from atomicity_model.sites import Site
from atomicity_report.model import Edit
from atomicity_rules.runs.case import Case, container_node
from atomicity_rules.runs.syntax import Point, Source, point_of_site


def _is_repeatable(node: ast.AST) -> bool:
    """Whether evaluating it once more is harmless and gives the same."""
    kinds = (ast.Call, ast.NamedExpr, ast.Await, ast.Yield, ast.YieldFrom, ast.Lambda, ast.Starred, ast.Slice)
    return not any(
        isinstance(part, kinds) or "#" in str(getattr(part, "value", "")) for part in ast.walk(node)
    )


def _is_visible(point: Point, node: ast.AST) -> bool:
    """Whether its names mean the same at the statement as inside the expression."""
    names = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
    for parent, _ in point.source.ancestors(point.node):
        if isinstance(parent, ast.Lambda):
            return False
        for generator in getattr(parent, "generators", ()):
            if any(isinstance(part, ast.Name) and part.id in names for part in ast.walk(generator.target)):
                return False
    return True


def target_at(site: Site, scope: str) -> tuple[Point, ast.expr] | None:
    """The expression that names the lock which an access took, as wide as it has to be."""
    point = point_of_site(site)
    if point is None or not isinstance(point.node, ast.expr):
        return None
    candidates = [point.node] if scope == "variable" or (scope == "item" and site.names_item) else []
    inner = container_node(point, site) if scope != "variable" else None
    while isinstance(inner, ast.Subscript):  # a row of a matrix is released with the matrix's attribute
        candidates.append(inner)
        inner = inner.value
    candidates += [inner] if inner is not None else []
    for node in candidates:
        if isinstance(node, ast.Name | ast.Attribute | ast.Subscript) and _is_repeatable(node):
            if _is_visible(point, node):
                return point, node
    return None


def annotation(case: Case, verb: str, site: Site, scope: str) -> tuple[str, tuple[Edit, ...]]:
    """What to write and where, in words, and the edit if there is a mechanical one."""
    found = target_at(site, scope)
    side = "before" if verb == "acquire" else "after"
    if found is None:
        return f"call `atomicity.mama.{verb}()` on it {side} {case.where(site)}", ()
    point, target = found
    source, statement = point.source, point.statement
    comment = f"# atomicity: {verb} {source.text(target)}"
    path = case.path(source.path)
    first_line = source.lines[statement.lineno - 1]
    starts_line = not first_line.encode()[: statement.col_offset].strip()
    indent = first_line[: len(first_line) - len(first_line.lstrip())]
    text = _call(source, verb, target) or comment
    is_elif = first_line.lstrip().startswith("elif")

    if verb == "acquire":
        line = _chain_start(source, statement).lineno if is_elif else statement.lineno
        edit = Edit(path, line, 1, line, 1, f"{indent}{text}\n", source.lines[line - 1])
        return f"add `{text}` before {path}:{line}", (edit,)

    header = getattr(statement, "test", None) or getattr(statement, "iter", None)
    line = (header or (point.node if hasattr(statement, "body") else statement)).end_lineno or site.line
    anchor = source.lines[line - 1]
    end = len(anchor) + 1
    is_simple = isinstance(statement, ast.Assign | ast.AugAssign | ast.AnnAssign | ast.Expr | ast.Delete)
    if text != comment and is_simple and starts_line:
        return f"add `{text}` after {path}:{line}", (
            Edit(path, line, end, line, end, f"\n{indent}{text}", anchor),
        )
    edits = () if anchor.endswith("\\") else (Edit(path, line, end, line, end, f"  {comment}", anchor),)
    return f"add `{comment}` at the end of {path}:{line}", edits


def _chain_start(source: Source, statement: ast.stmt) -> ast.stmt:
    while source.lines[statement.lineno - 1].lstrip().startswith("elif"):
        parent = source.parents[statement]
        assert isinstance(parent, ast.If)
        statement = parent
    return statement


def _call(source: Source, verb: str, target: ast.expr) -> str:
    prefix = ""
    for statement in source.tree.body:
        for alias in statement.names if isinstance(statement, ast.Import | ast.ImportFrom) else ():
            if isinstance(statement, ast.ImportFrom):
                if (statement.module, alias.name) == ("atomicity", "mama"):
                    prefix = alias.asname or "mama"
            elif alias.name == "atomicity" and not prefix:
                prefix = f"{alias.asname or 'atomicity'}.mama"
    if not prefix or isinstance(target, ast.Name):
        return ""
    if isinstance(target, ast.Attribute):
        private = target.attr.startswith("__")  # a string is not mangled
        return "" if private else f'{prefix}.{verb}({source.text(target.value)}, "{target.attr}")'
    assert isinstance(target, ast.Subscript)
    return f"{prefix}.{verb}({source.text(target.value)}, {source.text(target.slice)})"
