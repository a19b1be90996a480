from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from atomicity_analyzer.facts import Function
from atomicity_report.model import Finding, Wait
from atomicity_rules.rule import Rule
from atomicity_rules.source import colors, wording

if TYPE_CHECKING:
    from atomicity_analyzer.colors.palette import Color
    from atomicity_analyzer.colors.sections import Use
    from atomicity_analyzer.project import Project

_LONGEST_CYCLE = 4
_MOST_CYCLES = 200


class _Nesting(NamedTuple):
    function: Function
    outer: Use
    inner: Use
    # Held around both, and the same for every task.
    guards: frozenset[object]


class ColorDeadlock(Rule):
    """Tasks enter two or more colors in different orders, so each can come to hold what the next one needs.

    ## Why it matters
    A section lasts until its subroutine exits. So a function that uses one color and then another nests
    them, though the same code with locks would have released the first. Colorama breaks such a cycle by
    taking a color away from one task, whose section is then no longer atomic.

    ## Reported
        def first():
            a.value += 1  # a and b have different colors
            b.value += 1

        def second():
            b.value += 1
            a.value += 1

    ## Instead
        def first():
            a.value += 1
            # atomicity: release a.value
            b.value += 1

    If the two belong together, give them one color, or enter both in one order with `colorcheck`.

    ## Limits
    A run reports a cycle that happened, also through the program's own locks, and two opposite orders
    that could have met. From source, cycles of up to four explicit colors are found. A cycle of inferred
    colors is a note. The transactional back end has no such deadlocks. `--fix` adds the release.
    """

    name = "color-deadlock"
    family = "colorama"

    def check(self, project: Project) -> Iterator[Finding]:
        import networkx

        edges: dict[tuple[str, str], list[_Nesting]] = {}
        for nesting in _nestings(project) if colors.enforces(project) else ():
            edges.setdefault((nesting.outer.color.name, nesting.inner.color.name), []).append(nesting)
        graph: networkx.DiGraph[str] = networkx.DiGraph(sorted(edges))
        for names in itertools.islice(networkx.simple_cycles(graph, _LONGEST_CYCLE), _MOST_CYCLES):
            choices = [edges[pair][:4] for pair in zip(names, [*names[1:], names[0]], strict=True)]
            for cycle in itertools.product(*choices):
                if not frozenset.intersection(*(nesting.guards for nesting in cycle)):
                    yield self._report(project, sorted(cycle, key=_position))
                    break

    def _report(self, project: Project, cycle: list[_Nesting]) -> Finding:
        function, outer, inner, _ = cycle[0]
        names = " and ".join(f"`{nesting.outer.color.name}`" for nesting in cycle)
        subject = names if len(cycle) > 1 else f"the {names} of two objects"
        places = [
            wording.place(
                each.inner.chain[0], f"enters `{each.inner.color.name}`, holding `{each.outer.color.name}`"
            )
            for each in cycle
        ]
        return wording.finding(
            self,
            outer.chain[0],
            f"tasks can enter {subject} in different orders, and then wait for each other",
            variable=outer.color.name,
            label=f"entered here, and held until {function.name}() exits",
            related=places,
            cycle=[
                Wait(f"{each.function.qualname}()", each.outer.color.name, each.inner.color.name, place)
                for each, place in zip(cycle, places, strict=True)
            ],
            fix=colors.editor(project, function.module).release(
                colors.target(outer), inner.event.line, is_object=colors.is_object(outer)
            ),
        )


def _position(nesting: _Nesting) -> tuple[str, int]:
    return nesting.function.module.path, nesting.outer.event.line


def _nestings(project: Project) -> Iterator[_Nesting]:
    sections = colors.sections(project)
    for function, _ in colors.explicit_uses(project):
        if colors.is_driver(project, function) or project.callers.is_importing(function):
            continue
        entered: set[Color] = set()
        for inner in sections.uses(function):
            held = sections.held(function, inner.event)
            if inner.color.inferred or held.get(inner.color, inner) is not inner or (inner.color in entered):
                continue
            if sections.is_held_by_callers(function, inner.color):
                continue
            entered.update([inner.color] if inner.is_own else [])
            holds = project.bodies[function].holds.get(inner.event.index, ())
            guards: set[object] = {*project.callers.locks(function), *(hold.lock for hold in holds)}
            for color, outer in held.items():
                if outer is inner:
                    break
                is_same_kind = color.name == inner.color.name
                # A color that has only been checked is taken away at no loss, should it be in a cycle.
                if color.inferred or outer.event is inner.event:
                    continue
                if not is_same_kind or _may_be_swapped(project, function, color, inner.color):
                    yield _Nesting(function, outer, inner, frozenset(guards))
                if not color.holder:
                    guards.add(color)


def _may_be_swapped(project: Project, function: Function, one: Color, other: Color) -> bool:
    """Two objects that are both parameters, as in a transfer, of a function with which a thread begins."""
    are_given = all(len(color.holder) == 1 and color.holder[0][0] == "p" for color in (one, other))
    return are_given and function in project.callers.spawned
