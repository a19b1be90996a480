"""Finds the expression that a MAMA annotation must name, for an access that a run made."""

import ast

from atomicity_model.sites import Site
from atomicity_report.model import Edit
from atomicity_rules.repairs.editing import source_of
from atomicity_rules.repairs.mama import annotate
from atomicity_rules.runs.case import Case, container_node
from atomicity_rules.runs.syntax import Point, point_of_site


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
    start = statement.lineno, source.column(statement.lineno, statement.col_offset)
    editor = source_of(case.path(source.path), "\n".join(source.lines))
    advice, edits = annotate(editor, verb, source.text(target), start, point.node.end_lineno or site.line)
    # A lock can also be taken between an access and the annotation that already follows it.
    return advice, tuple(edit for edit in edits if f"{edit.text.strip()} " not in f"{edit.anchor} ")
