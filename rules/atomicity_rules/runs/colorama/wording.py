"""What the judges of this family share: the record, and the source at a section's entry."""

import ast
from typing import NamedTuple

from atomicity_model.colorama import ColoramaRecord, Entry
from atomicity_model.sites import Site
from atomicity_rules.repairs.colorama import Editor, editor_for
from atomicity_rules.runs.case import Case, container_node
from atomicity_rules.runs.syntax import Point, Source, point_of_frame, point_of_site


class Target(NamedTuple):
    """An expression for colored data. If not `is_object`, it is the variable that has the color."""

    node: ast.expr | None
    is_object: bool

    @property
    def text(self) -> str:
        return ast.unparse(self.node) if self.node else ""


def record_of(case: Case) -> ColoramaRecord:
    assert isinstance(case.trace.policy, ColoramaRecord)
    return case.trace.policy


def point_of(entry: Entry) -> Point | None:
    return point_of_site(entry) if isinstance(entry, Site) else point_of_frame(entry)


def editor(case: Case, source: Source) -> Editor:
    return editor_for(case.path(source.path), "\n".join(source.lines))


def target_of(entry: Entry) -> Target:
    point = point_of(entry)
    if point is None or not isinstance(point.node, ast.expr):
        return Target(None, False)
    node: ast.expr | None = point.node
    if isinstance(entry, Site):
        if isinstance(node, ast.Name | ast.Attribute) and entry.name != "[]" and point.operation is point:
            return Target(node, False)
        node = container_node(point, entry)
    elif isinstance(node, ast.Call):  # of `colorama.colorcheck` itself
        node = node.args[0] if node.args else None
    elif isinstance(node, ast.Compare):
        node = node.comparators[-1]
    while isinstance(node, ast.Subscript):
        node = node.value
    return Target(node, True)
