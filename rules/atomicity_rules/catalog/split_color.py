from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Function
from atomicity_analyzer.refs import last_name, show
from atomicity_report.model import Finding, Fix
from atomicity_rules.rule import Rule
from atomicity_rules.source import colors, wording

if TYPE_CHECKING:
    from atomicity_analyzer.colors.sections import Use
    from atomicity_analyzer.project import Project


class SplitColor(Rule):
    """Data that is always updated together has two different colors.

    ## Why it matters
    A color promises consistency only among its own data. A task that holds one of the two, between two
    calls or after a `colorcheck`, can see the other change under it. And whoever uses the two in the
    other order can deadlock.

    ## Reported
        self.entries = []  # atomicity: color self.entries
        self.total = 0  # atomicity: color self.total

        def add(self, amount):
            self.entries.append(amount)
            self.total += amount

    ## Instead
        self.entries = []  # atomicity: color self.ledger
        self.total = 0  # atomicity: color self.ledger

    ## Limits
    Every function that writes one color must write the other. It is a warning if the values written are
    related, or if several functions use both, and otherwise a note. A color for each object is never
    expected to join one that all objects share, as in Figure 3 of the paper.
    """

    name = "split-color"
    family = "colorama"

    def check(self, project: Project) -> Iterator[Finding]:
        writes: dict[str, dict[Function, Use]] = {}
        users: dict[str, set[Function]] = {}
        for function, uses in colors.explicit_uses(project):
            for use in () if colors.is_driver(project, function) else uses:
                if use.kind != "check":
                    users.setdefault(use.color.name, set()).add(function)
                if use.kind == "write":
                    writes.setdefault(use.color.name, {}).setdefault(function, use)
        alike: dict[frozenset[Function], list[str]] = {}
        for name, by_function in writes.items():
            alike.setdefault(frozenset(by_function), []).append(name)
        for names in alike.values():
            for one, other in itertools.pairwise(names):
                pairs = [(use, writes[other][function]) for function, use in writes[one].items()]
                if all(first.color.holder == second.color.holder for first, second in pairs):
                    yield self._report(pairs, len(users[one] & users[other]) > 1)

    def _report(self, pairs: list[tuple[Use, Use]], is_habit: bool) -> Finding:
        first, second = pairs[0]
        are_related = any(_are_related(*pair) for pair in pairs)
        # Two orders are a deadlock, which has its own finding. One field of two objects is often a transfer.
        is_plain = len({one.event.index < other.event.index for one, other in pairs}) == 1
        is_plain &= last_name(first.place) != last_name(second.place)
        return wording.finding(
            self,
            second.chain[0],
            f"`{show(first.place)}` and `{show(second.place)}` always change together, but differ in color",
            variable=second.color.name,
            label=f"has the color `{second.color.name}`",
            severity="warning" if is_plain and (is_habit or are_related) else "note",
            related=[wording.place(first.chain[0], f"has the color `{first.color.name}`")],
            fix=Fix("if they must agree with each other, give both one color"),
        )


def _are_related(one: Use, other: Use) -> bool:
    """Whether both are made from one value, or the second from the first."""
    events = one.chain[0].function.events
    sources = [
        {index if index < 0 else events[index].ref for index in use.event.deps} for use in (one, other)
    ]
    return bool(sources[0] & sources[1]) or one.place in sources[1] or other.place in sources[0]
