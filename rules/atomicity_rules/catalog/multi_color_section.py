from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_report.model import Finding, Fix
from atomicity_rules.rule import Rule
from atomicity_rules.source import colors, wording

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


class MultiColorSection(Rule):
    """With `colorama.enforce = false`, one critical section uses data of several colors.

    ## Why it matters
    Either the data belongs together and should have one color, or it does not, and one lock keeps
    threads apart that need not be. It is seldom a bug, so it is a note.

    ## Reported
        with lock:
            orders.append(order)  # colored "orders"
            users.append(user)  # colored "users"

    ## Instead
        with orders_lock:
            orders.append(order)
            with users_lock:
                users.append(user)

    ## Limits
    What is used under a second, nested lock does not count. Only explicit colors do.
    """

    name = "multi-color-section"
    family = "colorama"

    def check(self, project: Project) -> Iterator[Finding]:
        for function, by_hold in colors.under_locks(project):
            holds = project.bodies[function].holds
            for hold, uses in by_hold.items():
                plain = (use for use in reversed(uses) if use.is_data and len(holds[use.event.index]) == 1)
                used = list({use.color: use for use in plain}.values())[::-1]
                if len(used) > 1:
                    names = " and ".join(f"`{use.color.name}`" for use in used)
                    yield wording.finding(
                        self,
                        hold.site,
                        f"one hold of `{hold.spelling}` covers the colors {names}",
                        variable=hold.lock,
                        label="taken here",
                        severity="note",
                        related=[wording.place(use.chain[0], f"uses `{use.color.name}`") for use in used],
                        fix=Fix(
                            "give the data one color if it belongs together, or each color a lock of its own"
                        ),
                    )
