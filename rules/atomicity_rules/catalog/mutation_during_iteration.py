from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Op
from atomicity_analyzer.linking.objects import Access
from atomicity_analyzer.operations import REMOVALS
from atomicity_analyzer.sharing.sides import Reason
from atomicity_report.model import Finding, Fix
from atomicity_rules.rule import Rule
from atomicity_rules.source import advice, hazards, races, wording

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


class MutationDuringIteration(Rule):
    """A loop walks a shared container while another thread can add to it or remove from it.

    ## Why it matters
    A `dict`, `set` or `deque` that changes size under a loop raises `RuntimeError`. A `list` raises
    nothing, and silently skips items when an earlier one is removed.

    ## Reported
        def names(self):
            return [user.name for user in self._sessions.values()]

    ## Instead
        def names(self):
            return [user.name for user in list(self._sessions.values())]

    ## Limits
    `list(...)`, `tuple(...)`, `sorted(...)` and `.copy()` count as one step. From source, the container's
    type must be known. `--fix` makes the loop walk a copy, unless the loop changes the container itself.
    """

    name = "mutation-during-iteration"
    family = "atomicity"

    def check(self, project: Project) -> Iterator[Finding]:
        for loop in project.matches(hazards.loops):
            if loop.catches("RuntimeError") or races.is_keyed_by_thread(loop.function, loop):
                continue
            if not races.is_protected(project, loop, loop.holds):
                accesses = project.sharing.accesses.get(loop.variable, ())
                resizers = (other for other in accesses if hazards.disturbs(project, other, loop))
                if conflict := project.sharing.conflict(loop, frozenset(), resizers):
                    yield self._report(project, loop, *conflict)

    def _report(self, project: Project, loop: Access, rival: Access, reason: Reason) -> Finding:
        # A table that only ever grows is most often a registry, filled while the program starts.
        same = (a for a in project.sharing.accesses[loop.variable] if len(a.inner) == len(loop.inner))
        churns = any(a.op in (Op.REMOVE, Op.DISCARD) and project.sharing.sides(a) for a in same)
        is_doubtful = (
            loop.kind == "list"
            or reason.kind == "owner"
            or not (churns or rival.function.is_public and _takes_data(rival))
        )
        harm = "skips items" if loop.kind == "list" else "raises RuntimeError"
        verb = "removes from" if rival.op in REMOVALS else "changes"
        return wording.finding(
            self,
            loop.origin,
            f"this loop {harm} if another thread changes `{loop.variable}` while it runs",
            variable=loop.variable,
            label="iterated here, holding no lock",
            severity=races.severity(hazards.LIKELY if is_doubtful else hazards.CERTAIN, reason),
            region=wording.span(loop),
            related=[wording.place(rival.origin, f"{rival.function.name}() {verb} it here")],
            reason=reason,
            fix=self._copy(project, loop),
        )

    def _copy(self, project: Project, loop: Access) -> Fix:
        event, function = loop.event, loop.function
        message = "loop over a copy, made with `list(...)`"
        decision = event.index + 1
        inside = (a for a in project.summaries[function].accesses if decision in a.event.context.loops)
        if (
            any(a.variable == loop.variable for a in inside)
            or project.resolver.objects(function, ("g:list",))[0].of != "builtins.list"
        ):
            # The loop may count on seeing its own changes, or on finding each key still there.
            return Fix(message + ", and expect an entry to be gone by the time it is used")
        source = advice.source(project, function)
        if source.line(event.line)[event.column - 1 :].startswith(
            ("enumerate(", "zip(", "reversed(", "iter(")
        ):
            return Fix(message)
        return Fix(
            message,
            (
                source.insert(event.line, event.column, "list("),
                source.insert(event.end_line, event.end_column, ")"),
            ),
        )


def _takes_data(write: Access) -> bool:
    name = write.function.name
    is_whole = not write.inner and write.variable.name.isidentifier()
    return is_whole and any(index < 0 for index in write.deps) and not name.startswith("register")
