"""Writes a MAMA annotation as an edit: a comment, or a call where the module imports `atomicity`."""

import ast

from atomicity_model.directives import spell
from atomicity_report.model import Edit
from atomicity_rules.repairs.editing import Source

_SIMPLE = (ast.Assign, ast.AugAssign, ast.AnnAssign, ast.Expr, ast.Delete)


def annotate(
    source: Source, verb: str, target: str, start: tuple[int, int], last_line: int
) -> tuple[str, tuple[Edit, ...]]:
    """What to write and where, in words, and the edit if there is a mechanical one.

    `target` is the expression for the variable. It is used in the statement that begins at the line and
    column `start`, and that use ends on `last_line`.
    """
    around = source.around(start[0])
    statement = next(node for node in around if (node.lineno, node.col_offset + 1) == start)
    comment = spell(verb, target)
    text = _call(source, verb, target) or comment
    if verb == "acquire":
        # Nothing can stand between an `if` and its `elif`.
        outward = reversed(around[: around.index(statement) + 1])
        first = next(node for node in outward if not source.line(node.lineno).lstrip().startswith("elif"))
        return f"add `{text}` before {source.path}:{first.lineno}", (source.above(first, text),)
    header = getattr(statement, "test", None) or getattr(statement, "iter", None)
    line = last_line if hasattr(statement, "body") and not header else (header or statement).end_lineno or 0
    if text != comment and isinstance(statement, _SIMPLE) and source.starts_line(statement):
        edit = source.append(line, f"\n{source.margin(statement.lineno)}{text}")
        return f"add `{text}` after {source.path}:{line}", (edit,)
    edits = () if source.line(line).endswith("\\") else (source.append(line, f"  {comment}"),)
    return f"add `{comment}` at the end of {source.path}:{line}", edits


def _call(source: Source, verb: str, target: str) -> str:
    api, node = source.api("mama"), ast.parse(target, mode="eval").body
    if not api or not isinstance(node, ast.Attribute | ast.Subscript):
        return ""
    holder = ast.get_source_segment(target, node.value)
    if isinstance(node, ast.Subscript):
        key = ast.get_source_segment(target, node.slice)
        return f"{api}.{verb}({holder}, {key})"
    # A private name is mangled, and a string is not.
    return "" if node.attr.startswith("__") else f'{api}.{verb}({holder}, "{node.attr}")'
