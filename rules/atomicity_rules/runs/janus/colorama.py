"""What Colorama's transactional back end adds to its findings."""

from collections.abc import Iterator
from typing import Any

from atomicity_model.janus import Collision
from atomicity_report.model import Finding, Fix
from atomicity_rules.runs.case import Case, name_at
from atomicity_rules.runs.janus.transactions import engine_statistics


def judge(case: Case) -> Iterator[Finding]:
    reported = set()
    for event in case.trace.events:
        if isinstance(event, Collision):
            name = name_at(event.variable, event.sites[0])
            if name not in reported:
                reported.add(name)
                yield _collision(case, event, name)


def _collision(case: Case, collision: Collision, name: str) -> Finding:
    sides = zip(collision.sites, map(" and ".join, collision.colors), strict=True)
    (site, mine), (other_site, theirs) = sorted(sides, key=lambda side: (side[0].path, side[0].line, side[1]))
    return case.finding(
        "color-collision",
        "note" if collision.is_inferred else "warning",
        f"transactions of different colors, {mine} and {theirs}, collided on {name}",
        name,
        case.place(site, f"used here, in a section of {mine}"),
        related=(case.place(other_site, f"and here, in a section of {theirs}"),),
        fix=Fix(f"give {name} a color"),
        witnessed=True,
    )


def statistics(case: Case) -> dict[str, Any]:
    counts = [stats.counts for stats in engine_statistics(case)]
    return {
        name: sum(each[name] for each in counts) for name in ("commits", "aborts", "irrevocable", "broken")
    }
