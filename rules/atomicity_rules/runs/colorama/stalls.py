"""Sections that would not have ended: cycles of colors (section 4.3) and endless loops (section 5.2)."""

from collections.abc import Iterator

from atomicity_model.colorama import ColorDeadlock, Entry, Held, Stall
from atomicity_report.model import Finding, Fix, Place, Wait
from atomicity_rules.runs.case import Case
from atomicity_rules.runs.colorama.wording import editor, point_of, target_of
from atomicity_rules.runs.locks.wording import innermost, others
from atomicity_rules.runs.syntax import Point, point_of_frame, point_of_site

_BROKEN = "Colorama took the color away so that the run could go on"
_STALLS = {
    "polling": "is held by a loop that polls, and the task that would end the polling needs it",
    "loop": "is held over a loop that does not end, and another task needs it",
    "blocked": "is held while its task sleeps or is blocked outside Python, and another task needs it",
    "stalled": "is held by a subroutine that does not end, and another task needs it",
    "event loop": "is held by one task, and an event loop, which must not block, needs it",
}


def judge(case: Case) -> Iterator[Finding]:
    deadlocks = [event for event in case.trace.events if isinstance(event, ColorDeadlock)]
    yield from (_deadlock(case, event) for event in deadlocks)
    yield from (_stall(case, event) for event in case.trace.events if isinstance(event, Stall))


def _entered(case: Case, held: Held) -> Place:
    return case.place(held.entry, f"{held.color.name} is entered here, and held until the subroutine exits")


def _release(case: Case, held: Held) -> Fix:
    """Before the statement that the holder had got to, in a function that names the data."""
    standing = [point for frame in held.stack.frames if (point := point_of_frame(frame))]
    for use, point in _uses(held):
        for reached in standing:
            if reached.body is point.body and reached.statement is not point.statement:
                target, line = target_of(use), reached.node.lineno
                return editor(case, reached.source).release(target.text, line, is_object=target.is_object)
    return Fix("enter the colors in one order with `colorama.colorcheck()`, or give this one up sooner")


def _uses(held: Held) -> list[tuple[Entry, Point]]:
    return [(use, point) for use in (held.entry, held.last_use) if use and (point := point_of(use))]


def _deadlock(case: Case, deadlock: ColorDeadlock) -> Finding:
    # By place, so that the finding is the same whichever task lost.
    edges = sorted(deadlock.contentions, key=lambda edge: (edge.held.entry.path, edge.held.entry.line))
    held = edges[0].held
    names = " and ".join(dict.fromkeys([*(edge.held.color.name for edge in edges), *deadlock.locks]))
    if len({edge.held.color.name for edge in edges}) < len(edges):
        names = f"the {names} of several objects"
    primary, waits = _entered(case, held), "wait" if deadlock.happened else "can wait"
    holding = {edge.held.task: edge.held.color.name for edge in edges}
    asks = [
        innermost(case, edge.stack, f"{edge.waiter.name} asks for {edge.held.color.name}") for edge in edges
    ]
    cycle = [
        Wait(
            edge.waiter.name,
            holding.get(edge.waiter, ", ".join(deadlock.locks)),
            edge.held.color.name,
            place,
        )
        for edge, place in zip(edges, asks, strict=True)
        if place is not None
    ]
    return case.finding(
        "color-deadlock",
        "note" if deadlock.contentions[0].held.color.inferred else "warning",
        f"tasks enter {names} in different orders, and {waits} for each other",
        held.color.name,
        primary,
        related=others(primary, *asks, *(_entered(case, edge.held) for edge in edges)),
        stacks=tuple(
            case.stack(edge.waiter, f"asks for {edge.held.color.name}", edge.stack) for edge in edges
        ),
        cycle=tuple(cycle),
        notes=(_BROKEN,) if deadlock.happened else (),
        fix=_release(case, held),
        witnessed=deadlock.happened,
    )


def _stall(case: Case, stall: Stall) -> Finding:
    held, waiter = stall.contention.held, stall.contention.waiter
    loop = point_of_site(stall.loop) if stall.loop else None
    fix, primary = _release(case, held), _entered(case, held)
    if loop is not None:
        header = Point(loop.source, getattr(loop.node, "test", None) or getattr(loop.node, "iter", loop.node))
        primary = case.place(header, "the color stays held from one iteration to the next")
        for use in [use for use, point in _uses(held) if point.body is loop.body][:1]:
            target = target_of(use)
            fix = editor(case, loop.source).release_each_turn(
                target.text, primary.line, is_object=target.is_object
            )
    stacks = [case.stack(waiter, f"waits for {held.color.name}", stall.contention.stack)]
    stacks.append(case.stack(held.task, "holds it", held.stack))
    return case.finding(
        "color-held-in-loop",
        "note" if held.color.inferred else "warning",
        f"{held.color.name} {_STALLS[stall.cause]}",
        held.color.name,
        primary,
        related=others(
            primary,
            _entered(case, held),
            innermost(case, stall.contention.stack, f"{waiter.name} waits here"),
            None if loop else innermost(case, held.stack, "its holder was here"),
        ),
        stacks=tuple(stacks),
        notes=(_BROKEN,),
        fix=fix,
        witnessed=True,
    )
