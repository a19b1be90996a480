"""What the Colorama rules share when they read source."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Function, Module
from atomicity_analyzer.operations import BINDINGS
from atomicity_analyzer.refs import is_stable, show
from atomicity_report.model import Finding, Fix, Place
from atomicity_rules.repairs.colorama import Editor, editor_for
from atomicity_rules.source import wording

if TYPE_CHECKING:
    from atomicity_analyzer.colors.sections import Sections, Use
    from atomicity_analyzer.linking.objects import Hold
    from atomicity_analyzer.project import Project
    from atomicity_rules.rule import Rule


def sections(project: Project) -> Sections:
    # Imported late: the test process loads every rule, and needs none of the linker.
    from atomicity_analyzer.colors.sections import sections_of

    return sections_of(project)


def enforces(project: Project) -> bool:
    return bool(project.options.get("colorama.enforce", True))


def explicit_uses(project: Project) -> Iterator[tuple[Function, list[Use]]]:
    """Each function's own uses of the colors that the program declares."""
    found = sections(project)
    for function in found.subroutines() if found.palette.colored_modules else ():
        if uses := [use for use in found.own(function) if not use.color.inferred]:
            yield function, uses


def editor(project: Project, module: Module) -> Editor:
    return editor_for(module.path, project.texts[module.path])


def target(use: Use) -> str:
    """The data as the function at the top of the use's chain can name it, or ""."""
    return show(use.place) if use.place[0][0] in "pcg" and is_stable(use.place) else ""


def is_object(use: Use) -> bool:
    return use.kind == "check" or use.chain[-1].event.op not in BINDINGS


def inside(use: Use, message: str) -> list[Place]:
    return [] if use.is_own else [wording.place(use.chain[-1], message)]


def is_driver(project: Project, function: Function) -> bool:
    """A test, or what starts the threads: it sets data up before them and looks at it after."""
    is_spawned = function in project.callers.spawned
    return not is_spawned and (function.name.startswith("test") or bool(project.bodies[function].spawns))


def under_locks(project: Project) -> Iterator[tuple[Function, dict[Hold, list[Use]]]]:
    """For section 6.2: the explicitly colored accesses in each outermost hold of each function."""
    if enforces(project):
        return
    for function, uses in explicit_uses(project):
        by_hold: dict[Hold, list[Use]] = {}
        for use in uses:
            if use.kind != "check" and (holds := project.bodies[function].holds.get(use.event.index)):
                by_hold.setdefault(holds[0], []).append(use)
        yield function, by_hold


def split_sections(rule: Rule, project: Project) -> Iterator[Finding]:
    """Rule 4 of section 6.2. It goes by color, so its two ends may be different variables."""
    if project.options.get("mode") != "colorama":
        return
    from atomicity_analyzer.colors.sections import depends_on

    for function, by_hold in under_locks(project):
        holds = list(by_hold.items())
        for (first, earlier), (second, later) in zip(holds, holds[1:], strict=False):
            pairs = [
                (a, b) for a in earlier for b in later if a.color == b.color and a.event.reaches(b.event)
            ]
            flowing = [(a, b) for a, b in pairs if depends_on(function, b.event, a.event)]
            if pairs:
                one, other = (flowing or pairs)[0]
                region = one.event.line, other.event.end_line
                yield wording.finding(
                    rule,
                    one.chain[0],
                    f"{function.name}() uses the color `{one.color.name}` in two critical sections",
                    variable=show(one.place),
                    label=f"used here, holding `{first.spelling}`",
                    severity="warning" if flowing else "note",
                    region=region,
                    related=[
                        wording.place(other.chain[0], f"and here, after taking `{second.spelling}` anew")
                    ],
                    fix=Fix(f"keep one hold of `{first.spelling}` over {wording.lines(*region)}"),
                )
