from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.refs import show
from atomicity_report.model import Finding, Fix
from atomicity_rules.rule import Rule
from atomicity_rules.source import colors, wording

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


class ColoredOutsideLock(Rule):
    """With `colorama.enforce = false`, colored data is used while no lock is held.

    ## Why it matters
    In lock-based code a color says that its data belongs in critical sections. Nothing enforces that, so
    this access can fall into the middle of another thread's update.

    ## Reported
        self.balance = 0  # atomicity: color self.balance

        def peek(self):
            return self.balance

    ## Instead
        def peek(self):
            with self._lock:
                return self.balance

    ## Limits
    Constructors are exempt. It is a note in a test or a function that starts the threads, unless a run
    sees them running, and for an inferred color. Any lock will do: whether it is the right one is for
    `unguarded-access` and `color-collision` to say.
    """

    name = "colored-outside-lock"
    family = "colorama"

    def check(self, project: Project) -> Iterator[Finding]:
        callers = project.callers
        for function, uses in () if colors.enforces(project) else colors.explicit_uses(project):
            if callers.locks(function) or function.expects_lock or callers.is_importing(function):
                continue
            reported = set()
            for use in uses:
                is_locked = use.event.index in project.bodies[function].holds
                if use.kind != "check" and use.is_data and not is_locked and use.color not in reported:
                    reported.add(use.color)
                    yield wording.finding(
                        self,
                        use.chain[0],
                        f"`{show(use.place)}` has the color `{use.color.name}`, and is used outside any lock",
                        variable=use.color.name,
                        label="holding no lock",
                        severity="note" if colors.is_driver(project, function) else "warning",
                        fix=Fix("hold the lock that guards this color's data elsewhere"),
                    )
