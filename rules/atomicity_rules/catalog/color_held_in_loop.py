from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Event, Function, Op
from atomicity_analyzer.local import control_deps
from atomicity_analyzer.operations import WRITES
from atomicity_analyzer.refs import is_stable, last_name
from atomicity_report.model import Finding
from atomicity_rules.rule import Rule
from atomicity_rules.source import colors, wording

if TYPE_CHECKING:
    from atomicity_analyzer.colors.sections import Use
    from atomicity_analyzer.project import Project


class ColorHeldInLoop(Rule):
    """A color is held over a loop that only ends, if it ends, when some other task has used the same data.

    ## Why it matters
    A section lasts until its subroutine exits, and a consumer's loop does not exit. The producer would
    wait for the color forever. Colorama takes it away after `colorama.patience`, at the top of the loop
    where it can, which costs time and may cut an update in two.

    ## Reported
        def consume():
            while True:
                if buffer:  # buffer is colored
                    handle(buffer.pop())

    ## Instead
        def consume():
            while True:
                if buffer:
                    handle(buffer.pop())
                # atomicity: release buffer

    A loop that waits on a queue, an event or a condition gives its colors up there, and needs nothing.

    ## Limits
    From source, the loop must be a `while` that has no way out, or sleeps, or can go round without
    changing what it tests. A run also reports a color that is held over a long sleep or a call that
    blocks outside Python. For an inferred color it is a note. `--fix` adds the release.
    """

    name = "color-held-in-loop"
    family = "colorama"

    def check(self, project: Project) -> Iterator[Finding]:
        sections = colors.sections(project)
        for function, uses in colors.explicit_uses(project) if colors.enforces(project) else ():
            for head in function.events:
                if head.op is not Op.DECIDE or head.key not in ("forever", "loop"):
                    continue
                inside = [event for event in function.events if head.index in event.context.loops]
                waits = any(
                    s.action == "wait" and s.event in inside for s in project.summaries[function].syncs
                )
                if waits or not _is_open_ended(function, head, inside):
                    continue
                before = sections.held(function, head)
                used = {use.color: use for use in reversed(uses) if head.index in use.event.context.loops}
                for color, use in (before | used).items():
                    if not color.inferred and not sections.is_released(function, color, head, inside[-1]):
                        yield self._report(project, function, head, use, is_inside=color in used)

    def _report(
        self, project: Project, function: Function, head: Event, use: Use, is_inside: bool
    ) -> Finding:
        from atomicity_analyzer.linking.objects import Site

        editor = colors.editor(project, function.module)
        mend = editor.release_each_turn if is_inside else editor.release
        return wording.finding(
            self,
            Site(function, head),
            f"`{use.color.name}` is held over a loop that may never end, so no other task can use its data",
            variable=use.color.name,
            label="the color stays held from turn to turn",
            related=[wording.place(use.chain[0], f"entered here, and held until {function.name}() exits")],
            fix=mend(colors.target(use), head.line, is_object=colors.is_object(use)),
        )


def _is_open_ended(function: Function, head: Event, inside: list[Event]) -> bool:
    own = [event for event in inside if event.context.loops[-1] == head.index]
    if any(event.op is Op.CALL and last_name(event.ref) == "sleep" for event in own):
        return True
    exits = [e for e in inside if e.op in (Op.RETURN, Op.RAISE) or (e.key == "break" and e in own)]
    if head.key == "forever" and not exits:
        return not head.context.attempts  # an exception may be its way out
    if head.key == "forever" and _can_idle(function, inside, exits):
        return True
    test = next(event for event in own if event.op is Op.DECIDE and event.key == "while")
    deciding = test.deps.union(*(control_deps(function, event) for event in exits))
    polled = [event for event in inside if event.index in deciding and event.op is not Op.BASE]
    return (
        "unknown" not in repr(test.test)
        and bool(polled)
        and all(_is_signal(function, e, inside) for e in polled)
    )


def _can_idle(function: Function, inside: list[Event], exits: list[Event]) -> bool:
    """Whether one way through the loop only looks at shared data, and so is taken until another task acts."""
    effects = [event for event in inside if event.op is Op.CALL or event.op in WRITES] + exits
    common = set.intersection(*({guard[:2] for guard in event.context.guards} for event in effects))
    decisions = (function.events[index] for index, _ in common)
    return any(
        decision.key == "if"
        and decision in inside
        and "unknown" not in repr(decision.test)
        and any(index > inside[0].index for index in decision.deps)
        for decision in decisions
    )


def _is_signal(function: Function, polled: Event, inside: list[Event]) -> bool:
    """Whether only another task can change what the loop tests: the loop has no other use for it."""
    if polled.op is Op.CALL:
        return last_name(polled.ref) in ("is_set", "is_alive", "done")
    owner = polled.ref[:-1]
    for event in inside:
        given = (event.ref[:-1], *(argument.ref for argument in event.arguments))
        if event.op is Op.CALL and (polled.ref in given or (owner and owner in given)):
            return False
        if event is not polled and event.op is not Op.BASE and event.ref[: len(polled.ref)] == polled.ref:
            return False
        # It may be walking a chain, with a local that source shows only by its first value.
        if event is not polled and event.op is Op.LOAD and event.ref[0] == polled.ref[0] != function.receiver:
            return False
    return polled.op is Op.LOAD and is_stable(polled.ref)
