from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Function
from atomicity_report.model import Finding
from atomicity_rules.rule import Rule
from atomicity_rules.source import colors, races, wording

if TYPE_CHECKING:
    from atomicity_analyzer.colors.sections import Use
    from atomicity_analyzer.project import Project


class ExitPolicyViolation(Rule):
    """A color's section ends when one call returns, and the caller goes on as if it still held the color.

    ## Why it matters
    Colorama ends a section at the exit of the subroutine that entered it. A caller that never touches the
    data itself, and does not pass it as an argument, holds nothing between two calls. Another task can
    change the data there, so a value from the first call may be stale in the second.

    ## Reported
        stock = {"nails": 3}  # atomicity: color stock

        def sell(item):
            if count_of(item) > 0:
                take(item)

    ## Instead
        def sell(item):
            # atomicity: colorcheck stock
            if count_of(item) > 0:
                take(item)

    ## Limits
    The color must be entered again within `colorama.window` returns of the exit. One thread is enough to
    show it. It is a warning where a value or a decision from the first section flows into the second, and
    a note otherwise. For an inferred color a warning also needs a race on its data. `--fix` adds the
    colorcheck where the caller can name the data.
    """

    name = "exit-policy-violation"
    family = "colorama"

    def check(self, project: Project) -> Iterator[Finding]:
        sections = colors.sections(project)
        for function in sections.subroutines() if colors.enforces(project) else ():
            uses = sections.uses(function)
            seen = set()
            for first in sorted(uses, key=lambda use: not use.is_returned):
                if first.is_own or (first.event, first.color) in seen:
                    continue
                seen.add((first.event, first.color))
                if first.color in sections.held(function, first.event):
                    continue
                later = list(_reentries(project, function, first, uses))
                if later and not sections.is_held_by_callers(function, first.color):
                    yield from self._judge(project, function, first, later)

    def _judge(self, project: Project, function: Function, first: Use, later: list[Use]) -> Iterator[Finding]:
        from atomicity_analyzer.colors.sections import depends_on

        flowing = [use for use in later if first.is_returned and depends_on(function, use.event, first.event)]
        if first.color.inferred and not any(
            race.severity != "note" and race.first.event is first.event for race in races.races(project)
        ):
            return
        second, name = (flowing or later)[0], first.color.name
        harm = ", but what follows relies on what it saw" if flowing else " and is entered again at once"
        yield wording.finding(
            self,
            first.chain[0],
            f"the section of `{name}` ends when this call returns{harm}",
            variable=name,
            label="the color is taken and given up inside this call",
            severity="warning" if flowing else "note",
            region=(min(first.event.line, second.event.line), second.event.end_line),
            related=[
                wording.place(second.chain[0], "a new section begins here"),
                *colors.inside(first, "the first section uses it here"),
            ],
            fix=colors.editor(project, function.module).colorcheck(
                colors.target(first),
                min(first.event.line, second.event.line),
                is_object=colors.is_object(first),
            ),
        )


def _reentries(project: Project, function: Function, first: Use, uses: list[Use]) -> Iterator[Use]:
    """The later uses of the color, for as long as each comes within the window of the one before."""
    window = project.options.get("colorama.window", 1)
    assert isinstance(window, int)
    body, sections, previous = project.bodies[function], colors.sections(project), first
    for use in uses:
        if use.color != first.color or not first.event.reaches(use.event):
            continue
        if use.event is not previous.event and not previous.is_own:
            between = range(previous.event.index + 1, use.event.index)
            returns = len({call.event for call in body.calls if call.event.index in between})
            waits = any(sync.action == "wait" and sync.event.index in between for sync in body.syncs)
            if returns + len(previous.chain) - 2 >= window or waits:
                return
            if sections.is_released(function, use.color, previous.event, use.event):
                return
        if not previous.is_own:
            previous = use
        yield use
