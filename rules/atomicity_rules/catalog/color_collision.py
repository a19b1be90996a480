from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.linking.objects import Access, Variable
from atomicity_report.model import Finding, Fix
from atomicity_rules.rule import Rule
from atomicity_rules.source import colors, wording

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


class ColorCollision(Rule):
    """With `colorama.enforce = false`, critical sections of different colors conflict on one variable.

    ## Why it matters
    Sections of different colors are supposed to have nothing in common, and take different locks. If both
    touch one variable, its author did not know that it is shared, and neither lock protects it.

    ## Reported
        with orders_lock:
            orders.append(order)  # colored "orders"
            stats.events += 1

        with users_lock:
            users.append(user)  # colored "users"
            stats.events += 1

    ## Instead
    Give `stats` a color and a lock of its own, and take that lock in both places.

    ## Limits
    Each section must use some explicit color, they must have no color and no lock in common, and one of
    them must write the variable.
    """

    name = "color-collision"
    family = "colorama"

    def check(self, project: Project) -> Iterator[Finding]:
        users: dict[Variable, list[tuple[Access, frozenset[str]]]] = {}
        for function, by_hold in colors.under_locks(project):
            for access in project.summaries[function].accesses:
                if access.holds and (uses := by_hold.get(access.holds[0])):
                    names = frozenset(use.color.name for use in uses)
                    users.setdefault(access.variable, []).append((access, names))
        for variable, accesses in users.items():
            accesses.sort(key=lambda each: not each[0].writes)
            for (one, mine), (other, theirs) in itertools.combinations(accesses, 2):
                locks = project.sharing.locks(one) & project.sharing.locks(other)
                if one.writes and mine.isdisjoint(theirs) and not locks:
                    yield wording.finding(
                        self,
                        one.chain[0],
                        f"sections of the colors `{min(mine)}` and `{min(theirs)}` both use `{variable}`",
                        variable=variable,
                        label=f"written in a section of `{min(mine)}`, {wording.holding(one.holds)}",
                        related=[
                            wording.place(
                                other.chain[0],
                                f"used in one of `{min(theirs)}`, {wording.holding(other.holds)}",
                            )
                        ],
                        fix=Fix(f"give `{variable}` a color, and hold one lock for it in both places"),
                    )
                    break
