from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import DEEP_COPY, Function, Op
from atomicity_analyzer.linking.objects import Access, Object, Site
from atomicity_analyzer.refs import DETACHED, last_name
from atomicity_analyzer.summaries import Summary
from atomicity_report.model import Edit, Finding, Fix
from atomicity_rules.harm.answers import Consequence, Words
from atomicity_rules.repairs import advice
from atomicity_rules.rule import Rule
from atomicity_rules.source import races, wording

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project

_COPY = "loop over a copy, made with `list(...)`"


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
    `list(...)`, `tuple(...)`, `sorted(...)` and `.copy()` count as one step, and `copy.deepcopy`
    does not. From source, the container's type must be known. `sys.modules` counts as always changing.
    `--fix` makes the loop walk a copy, unless the loop changes the container itself.
    """

    name = "mutation-during-iteration"
    family = "atomicity"
    explains = {
        Consequence.BROKEN_LOOP: Words(
            "this loop raises RuntimeError if another thread changes `{name}` while it runs",
            "iterated",
            "iterated",
            _COPY,
        ),
        Consequence.SKIPPED_ITEMS: Words(
            "this loop skips or repeats items if another thread changes `{name}` while it runs",
            "iterated",
            "iterated",
            _COPY,
        ),
        Consequence.LOOP_SURVIVES: Words(
            "another thread can change `{name}` while this loop runs, which at most decides whether "
            "it sees that",
            "iterated",
            "iterated",
        ),
    }

    def check(self, project: Project) -> Iterator[Finding]:
        for race, words in races.explained_by(self, project):
            yield races.report(self, project, race, words, self._copy(project, race.first))
        for site in project.matches(_loops_over_modules):
            function, event = site
            if project.resolver.objects(function, event.ref) == (Object("external", "sys.modules"),):
                if not project.sharing.is_single_threaded(function):
                    yield wording.finding(
                        self,
                        site,
                        "this loop raises RuntimeError if another thread imports something while it runs",
                        variable="sys.modules",
                        label="iterated here",
                        notes=["shared: `sys.modules` is one for the whole process"],
                        fix=Fix(_COPY, _listed(project, site)),
                    )

    def _copy(self, project: Project, loop: Access) -> Fix:
        event, function = loop.event, loop.function
        if event.key == DEEP_COPY:
            return Fix("hold the lock that its writers hold, or take a shallow copy first")
        decision = event.index + 1
        inside = (a for a in project.summaries[function].accesses if decision in a.event.context.loops)
        if any(a.variable == loop.variable for a in inside):
            # The loop may count on seeing its own changes, or on finding each key still there.
            return Fix(_COPY + ", and expect an entry to be gone by the time it is used")
        return Fix(_COPY, _listed(project, loop.origin))


def _listed(project: Project, loop: Site) -> tuple[Edit, ...]:
    """The edits that make a loop walk a copy, if `list(...)` takes that copy in one step."""
    function, event = loop
    source = advice.source(project, function)
    is_lazy = source.line(event.line)[event.column - 1 :].startswith(
        ("enumerate(", "zip(", "reversed(", "iter(")
    )
    if is_lazy or [each.of for each in project.resolver.objects(function, ("g:list",))] != ["builtins.list"]:
        return ()
    return source.insert(event.line, event.column, "list("), source.insert(
        event.end_line, event.end_column, ")"
    )


def _loops_over_modules(function: Function, summary: Summary) -> Iterator[Site]:
    for event in function.events:
        if event.op is Op.ITERATE and last_name(event.ref) == "modules" and event.key != DEEP_COPY:
            if DETACHED not in event.ref and not event.catches("RuntimeError"):
                yield Site(function, event)
