"""What Colorama's transactional back end adds to its findings."""

from collections.abc import Iterator
from typing import Any

from atomicity.policies.colorama.palette import Color
from atomicity.policies.janus.sections import Collision
from atomicity_report.model import Finding, Fix
from atomicity_rules.runs.case import Case, name_at
from atomicity_rules.runs.janus.transactions import tallies


def judge(case: Case) -> Iterator[Finding]:
    reported = set()
    for event in case.trace.events:
        if isinstance(event, Collision):
            name = name_at(event.variable, event.sites[0])
            if name not in reported:
                reported.add(name)
                yield _collision(case, event, name)


def _names(colors: tuple[Color, ...]) -> str:
    return " and ".join(str(color.name) for color in colors)


def _collision(case: Case, collision: Collision, name: str) -> Finding:
    sides = zip(collision.sites, map(_names, collision.colors), strict=True)
    (site, mine), (other_site, theirs) = sorted(sides, key=lambda side: (side[0].path, side[0].line, side[1]))
    is_guessed = any(all(color.inferred for color in colors) for colors in collision.colors)
    return case.finding(
        "color-collision",
        "note" if is_guessed else "warning",
        f"transactions of different colors, {mine} and {theirs}, collided on {name}",
        name,
        case.place(site, f"used here, in a section of {mine}"),
        related=(case.place(other_site, f"and here, in a section of {theirs}"),),
        fix=Fix(f"give {name} a color"),
        witnessed=True,
    )


def statistics(case: Case) -> dict[str, Any]:
    counts = [tally.counts for tally in tallies(case)]
    return {
        name: sum(each[name] for each in counts) for name in ("commits", "aborts", "irrevocable", "broken")
    }
