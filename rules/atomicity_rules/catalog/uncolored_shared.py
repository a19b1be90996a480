from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Module
from atomicity_analyzer.linking.objects import Variable
from atomicity_analyzer.sharing.roles import Reason
from atomicity_report.model import Finding, Place
from atomicity_rules.rule import Rule
from atomicity_rules.source import colors, races

if TYPE_CHECKING:
    from atomicity_analyzer.colors.inference import Group
    from atomicity_analyzer.project import Project


class UncoloredShared(Rule):
    """Threads share data that has no color of the program's own.

    ## Why it matters
    Colorama protects only what is colored. An inferred color fills in, but it is a guess that may change
    with the code, and is given up sooner than one that the program asks for.

    ## Reported
        class Ledger:
            def __init__(self):
                self.entries = []  # atomicity: color self.entries
                self.total = 0

            def add(self, amount):  # runs in several threads
                self.entries.append(amount)
                self.total += amount

    ## Instead
        self.entries = []  # atomicity: color self.entries
        self.total = 0  # atomicity: color self.entries

    ## Limits
    It is a warning where threads race on the data, and otherwise a note that shows an inferred color. A
    run warns only in a program that has some explicit color. `check --mode colorama --fix` writes the
    comments, for the notes too.
    """

    name = "uncolored-shared"
    family = "colorama"

    def check(self, project: Project) -> Iterator[Finding]:
        palette = colors.sections(project).palette
        racy = {
            race.first.variable[:2]: race.reason for race in races.races(project) if race.severity != "note"
        }
        for module, groups in palette.groups.items():
            for group in groups:
                variables = palette.variables_of(module, group)
                bare = {
                    variable: group.declared[field][1]
                    for variable, field in zip(variables, group.fields, strict=False)
                    if field in group.declared and not palette.is_colored(variable)
                }
                race = next((racy[variable[:2]] for variable in bare if variable[:2] in racy), None)
                if reason := race or _sharing(project, list(bare)):
                    yield self._report(project, module, group, bare, reason, race is not None)

    def _report(
        self,
        project: Project,
        module: Module,
        group: Group,
        bare: dict[Variable, int],
        reason: Reason,
        is_racy: bool,
    ) -> Finding:
        palette = colors.sections(project).palette
        others = (palette.declaration_of(variable) for variable in palette.variables_of(module, group))
        joined = next((paint.spelling for paint in others if paint), "")
        (first, line), *rest = bare.items()
        text = project.texts[module.path].split("\n")[line - 1]
        names = ", ".join(f"`{variable}`" for variable in bare)
        return Finding(
            self.name,
            "warning" if is_racy and colors.enforces(project) else "note",
            ("static",),
            f"threads share {names}, which {'have' if rest else 'has'} no color",
            str(first),
            module.path,
            line,
            len(text) - len(text.lstrip()) + 1,
            label=group.reasons[0],
            related=tuple(
                Place(module.path, at, 1, f"`{other}` belongs with it") for other, at in rest if at != line
            ),
            notes=(f"shared: {reason}",),
            fix=colors.editor(project, module).color(group, joined, bare.values()),
        )


def _sharing(project: Project, variables: list[Variable]) -> Reason | None:
    sharing = project.sharing
    accesses = (access for variable in variables for access in sharing.accesses.get(variable, ()))
    reasons = (role.reason for access in accesses if access.writes for role in sharing.roles(access))
    return next((reason for reason in reasons if reason.kind != "global"), None)
