"""The heuristic of section 6.1: a color that is entered again just after its section ended."""

import ast
from collections.abc import Iterator, Sequence

from atomicity_model.colorama import Reentry
from atomicity_model.sites import Frame, Site
from atomicity_report.model import Finding
from atomicity_rules.runs.case import Case, Verdict
from atomicity_rules.runs.chains import affects, reaches_result
from atomicity_rules.runs.colorama.wording import Target, editor, point_of, record_of, target_of
from atomicity_rules.runs.locks.wording import others
from atomicity_rules.runs.syntax import Point, point_of_frame, point_of_site

_LONGEST_CHAIN = 8


def judge(case: Case, verdicts: Sequence[Verdict]) -> Iterator[Finding]:
    reentries = [event for event in case.trace.events if isinstance(event, Reentry)]
    following: dict[tuple[Point | None, str], list[Reentry]] = {}
    for reentry in reentries:
        following.setdefault((point_of_frame(reentry.first), reentry.color.name), []).append(reentry)
    record = record_of(case)
    # An inferred color is worth a warning only where it let a harmful race through.
    racy = {
        record.color_of(verdict.variable)
        for verdict in verdicts
        if verdict.finding.severity != "note"
        and not record.protected(verdict.variable, [access.site for access in verdict.accesses])
    }
    for (first, name), (reentry, *rest) in following.items():
        if first is None:
            continue
        # A value may pass by other sections of the color before it is used.
        chain = [reentry, *rest]
        for link in chain:
            if len(chain) < _LONGEST_CHAIN:
                chain += [each for each in following.get((_second(link), name), ()) if each not in chain]
        flowing = [link for link in chain if _returns_data(reentry) and _is_used(first, link)]
        if not reentry.color.inferred or flowing:
            is_serious = bool(flowing) and (not reentry.color.inferred or reentry.color in racy)
            yield _report(case, first, reentry, (flowing or chain)[0], bool(flowing), is_serious)


def _second(reentry: Reentry) -> Point | None:
    """The access, or the call, with which the caller entered the color again."""
    point, entry = point_of_frame(reentry.second), reentry.second_entry
    if point is not None and isinstance(entry, Site):
        access = point_of_site(entry)
        return access if access is not None and access.body is point.body else point
    if point is not None and entry == reentry.second:  # a colorcheck of an argument or a receiver
        calls = (parent for parent, _ in point.source.ancestors(point.node) if isinstance(parent, ast.Call))
        parent = point.source.parents[point.node]
        if isinstance(parent, ast.Call | ast.Attribute | ast.keyword):
            return Point(point.source, next(calls, point.node))
    return point


def _is_used(first: Point, reentry: Reentry) -> bool:
    second = _second(reentry)
    return second is not None and second != first and second.body is first.body and affects(first, second)


def _returns_data(reentry: Reentry) -> bool:
    """Whether the first call's result depends on what its section read."""
    exited, *callers = reentry.returned_through
    if not all((point := point_of_frame(frame)) and reaches_result(point) for frame in callers):
        return False
    points = [point.operation for site in reentry.reads if (point := point_of_site(site))]
    own = [point for point in points if _is_in(point, exited)]
    if any(reaches_result(point) for point in own):
        return True
    # What its callees read comes back through one of its calls.
    entry = point_of(reentry.first_entry)
    if len(own) == len(points) or entry is None or not any(reaches_result(p) for p in points):
        return False
    results = [entry.body.body] if isinstance(entry.body, ast.Lambda) else _results(entry)
    return any(not isinstance(result, ast.Constant) for result in results)


def _results(point: Point) -> list[ast.expr]:
    return [node.value for node in ast.walk(point.body) if isinstance(node, ast.Return) and node.value]


def _is_in(point: Point, frame: Frame) -> bool:
    return point.source.path == frame.path and getattr(point.body, "name", "<lambda>") == frame.code.co_name


def _report(
    case: Case, first: Point, ended: Reentry, again: Reentry, flows: bool, is_serious: bool
) -> Finding:
    name, second = ended.color.name, _second(again) or again.second
    primary = case.place(first, "the color is taken and given up inside this call")
    later = case.place(second, "a new section begins here")
    line = min(primary.line, later.line)
    target = _in_callers_terms(first, ended)
    harm = ", but what follows relies on what it saw" if flows else " and is entered again at once"
    return case.finding(
        "exit-policy-violation",
        "warning" if is_serious else "note",
        f"the section of {name} ends when this call returns{harm}",
        name,
        primary,
        function=first.function,
        region=(line, max(primary.line, later.line)),
        related=others(primary, later, case.place(ended.first_entry, "the first section began here")),
        fix=editor(case, first.source).colorcheck(target.text, line, is_object=target.is_object),
    )


def _in_callers_terms(call: Point, reentry: Reentry) -> Target:
    """The first section's data, as the function that makes `call` can name it."""
    point, target = point_of(reentry.first_entry), target_of(reentry.first_entry)
    root = target.node
    while isinstance(root, ast.Attribute):
        root = root.value
    if point is None or not isinstance(root, ast.Name):
        return Target(None, False)
    code, callee = reentry.returned_through[0].code, getattr(call.node, "func", None)
    rest = target.text[len(root.id) :]
    shadowed = root.id in reentry.first.code.co_varnames
    text = ""
    if root.id not in (*code.co_varnames, *code.co_cellvars):
        is_visible = root.id not in code.co_freevars or root.id in _cells_around(call)
        if point.source is call.source and is_visible and not shadowed:
            text = target.text
        elif (
            isinstance(callee, ast.Attribute) and not point.class_name and len(reentry.returned_through) == 1
        ):
            text = f"{ast.unparse(callee.value)}.{target.text}"
    elif root.id == code.co_varnames[0] and point.class_name and len(reentry.returned_through) == 1:
        text = ast.unparse(callee.value) + rest if isinstance(callee, ast.Attribute) else ""
    return Target(ast.parse(text, mode="eval").body if text else None, target.is_object)


def _cells_around(point: Point) -> set[str]:
    """The names that the functions around a point bind."""
    names: set[str] = set()
    node: ast.AST = point.body
    while node in point.source.parents:
        node = point.source.parents[node]
        for part in ast.walk(node) if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) else ():
            names.add(getattr(part, "id", None) or getattr(part, "arg", None) or "")
    return names
