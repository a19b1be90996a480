"""A call that works through a batch, as `get_many(keys)` does, is atomic for each item and not as a whole."""

from __future__ import annotations

import ast

from atomicity_model.schedule import ScheduleTrace, Step
from atomicity_model.sites import Frame
from atomicity_rules.runs.syntax import source_of
from atomicity_rules.runs.witnesses.interleavings import calls, find_interleavings

_COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def is_between_items(schedule: ScheduleTrace) -> bool:
    """Whether values differ, with nothing raised, only since another task came between two items."""
    failure = schedule.failure
    if failure is None or failure.kind != "order" or " raises " in failure.mark:
        return False
    for interleaving in find_interleavings(schedule.steps, schedule.failed_at, (), ())[:1]:
        opening, closing = interleaving.opening, interleaving.closing
        if opening is None or (opening.subject is closing.subject and not opening.is_whole):
            return False
        own = [step for step in schedule.steps[: closing.number] if step.member is closing.member]
        repeats = [step for step in own if step.number > opening.number and step.visit > 1]
        return any(_loops(opening) & _loops(step) for step in repeats)
    return False


def _loops(step: Step) -> set[ast.AST]:
    return {loop for frame in calls(step) for loop in _loops_over_an_argument(frame)}


def _loops_over_an_argument(frame: Frame) -> list[ast.AST]:
    source = source_of(frame.path)
    node = source and source.find(*frame.span)
    if source is None or node is None:
        return []
    around = []
    while node in source.parents and not isinstance(node, ast.FunctionDef):
        around.append(node)
        node = source.parents[node]  # type: ignore[assignment]
    if not isinstance(node, ast.FunctionDef):
        return []
    parameters = {each.arg for each in ast.walk(node.args) if isinstance(each, ast.arg)} - {"self", "cls"}

    def is_over_one(loop: ast.AST) -> bool:
        head = loop.generators[0] if isinstance(loop, _COMPREHENSIONS) else loop
        is_a_loop = isinstance(head, ast.For | ast.comprehension)
        return is_a_loop and any(getattr(part, "id", "") in parameters for part in ast.walk(head.iter))  # type: ignore[attr-defined]

    return list(filter(is_over_one, around))
