"""A container changes size while another task loops over it."""

from collections.abc import Iterator

from atomicity_model.effects import Effect
from atomicity_model.variables import Access, BrokenIteration
from atomicity_report.model import Fix, Severity
from atomicity_rules.runs.case import Case, Verdict, holding, name_of
from atomicity_rules.runs.flow import is_caught
from atomicity_rules.runs.syntax import point_of_site


def judge(case: Case) -> Iterator[Verdict]:
    broken = {event.site for event in case.trace.events if isinstance(event, BrokenIteration)}
    for pair in case.pairs:
        loop, change = pair.access, pair.remote
        if loop.operation.effect is Effect.ITERATE and change.resizes and pair.is_unlocked:
            harm = _harm(loop, change)
            if harm is not None:
                yield _verdict(case, loop, change, *harm, witnessed=loop.site in broken)


def _harm(loop: Access, change: Access) -> tuple[Severity, str] | None:
    kind = loop.variable.shadow.kind
    if kind is not None and kind.base in (list, bytearray):
        if change.operation.name in ("append", "extend"):
            return "note", "the loop may or may not see the new items"
        if change.operation.effect is Effect.CLEAR or change.operation.name == "pop":
            return "warning", "the loop can silently miss items"
        return "error", "the loop can silently skip or repeat items"
    point = point_of_site(loop.site)
    if point is not None and is_caught(point, "RuntimeError"):
        return "note", "the code allows for the RuntimeError"
    return "error", "the loop can raise RuntimeError"


def _verdict(
    case: Case, loop: Access, change: Access, severity: Severity, outcome: str, witnessed: bool
) -> Verdict:
    name, point = name_of(loop), point_of_site(loop.site)
    statement = point and point.statement
    lines = (statement.lineno, statement.end_lineno or 0) if statement else (loop.site.line, loop.site.line)
    looped = case.place(loop.site, f"iterated here, {holding(loop.lockset)}")
    changed = case.place(change.site, f"changed here, {holding(change.lockset)}")
    if loop.lockset and not change.lockset:  # the loop does its part
        lines = change.site.line, change.site.end_line
        primary, other, fix = changed, looped, case.hold_a_lock(lines, [loop])
    else:
        copy = f"list({point.source.text(point.node)})" if point else "list(...)"
        primary, other, fix = (
            looped,
            changed,
            Fix(f"loop over a copy, `{copy}`, or hold one lock here and there"),
        )
    finding = case.finding(
        "mutation-during-iteration",
        severity,
        f"one thread can change {name} while another iterates over it, and {outcome}",
        name,
        primary,
        region=lines,
        related=(other,),
        stacks=(case.stack_of(loop), case.stack_of(change)),
        fix=fix,
        witnessed=witnessed,
    )
    return Verdict(finding, loop.variable, (loop, change))
