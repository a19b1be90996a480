"""The program's own critical sections: against its colors (section 6.2), and the exit policy (8.1)."""

from collections.abc import Iterator

from atomicity_model.colorama import Color, Measurements, Mixed, Split, Unlocked, Unmatched, section_key
from atomicity_model.variables import Access
from atomicity_report.model import Finding, Fix
from atomicity_rules.runs.case import Case, holding, lines_text, name_of
from atomicity_rules.runs.chains import affects
from atomicity_rules.runs.locks.wording import others
from atomicity_rules.runs.syntax import point_of_frame, point_of_site


def unmatched(case: Case) -> Iterator[Finding]:
    for event in case.trace.events:
        if isinstance(event, Unmatched):
            primary, taker = case.place(event.taken, "taken here"), event.taken.function
            yield case.finding(
                "unmatched-section",
                "note",
                f"{event.lock} is taken in {taker}() and released in {event.released.function}()",
                event.lock,
                primary,
                function=taker,
                related=others(primary, case.place(event.released, "released here")),
                fix=Fix("keep the lock, or use `color_temp_release` and `color_reacquire` with a color"),
                witnessed=True,
            )


def judge(case: Case, measured: Measurements) -> Iterator[Finding]:
    reported = set()
    unlocked = [event for event in case.trace.events if isinstance(event, Unlocked)]
    for event in sorted(unlocked, key=lambda event: (event.is_setup, event.use.site.line)):
        key = event.use.site.path, event.function, event.use.color.name
        if key not in reported and not (event.use.color.inferred and event.is_setup):
            reported.add(key)
            yield _outside(case, event)
    yield from (_mixed(case, event) for event in case.trace.events if isinstance(event, Mixed))
    yield from (_split(case, event) for event in case.trace.events if isinstance(event, Split))
    yield from _collisions(case, measured)


def _outside(case: Case, event: Unlocked) -> Finding:
    color, site, name = event.use
    return case.finding(
        "colored-outside-lock",
        "note" if color.inferred or event.is_setup else "warning",
        f"{name} has the color {color.name}, and is used outside any lock",
        color.name,
        case.place(site, "holding no lock"),
        fix=Fix("hold the lock that guards this color's data elsewhere"),
        witnessed=True,
    )


def _mixed(case: Case, event: Mixed) -> Finding:
    first, second = event.uses
    return case.finding(
        "multi-color-section",
        "note",
        f"one hold of {event.lock} covers the colors {first.color.name} and {second.color.name}",
        event.lock,
        case.place(event.taken, "taken here"),
        related=tuple(case.place(use.site, f"uses {use.color.name}") for use in event.uses),
        fix=Fix("give the data one color if it belongs together, or each color a lock of its own"),
        witnessed=True,
    )


def _split(case: Case, event: Split) -> Finding:
    pairs = [(one, other) for one in event.first_uses for other in event.second_uses]
    flowing = []
    for one, other in pairs:
        read, use = point_of_site(one.site), point_of_site(other.site)
        if read and use and read.body is use.body and affects(read.operation, use):
            flowing.append((one, other))
    one, other = (flowing or pairs)[0]
    taken, retaken = case.place(event.first), case.place(event.second, "taken anew here")
    point = point_of_frame(event.first)
    is_here = one.site.path == other.site.path == event.first.path and one.site.line >= taken.line
    primary = case.place(one.site if is_here else event.first, f"used here, holding {event.lock}")
    region = (primary.line, max(retaken.line, other.site.line if is_here and flowing else 0))
    return case.finding(
        "split-critical-section",
        "warning" if flowing and not one.color.inferred else "note",
        f"{event.first.function}() uses the color {one.color.name} in two critical sections",
        one.name,
        primary,
        function=point.function if point else "",
        region=(min(region), max(region)),
        related=others(primary, retaken, case.place(other.site, "and used again here")),
        fix=Fix(f"keep one hold of {event.lock} over {lines_text((min(region), max(region)))}"),
    )


def _collisions(case: Case, measured: Measurements) -> Iterator[Finding]:
    def colors(access: Access) -> set[Color]:
        used = (color for hold in access.holds for color in measured.colors_under.get(section_key(hold), ()))
        return {color for color in used if not color.inferred}

    reported = set()
    for pair in case.pairs:
        write, remote = pair.access, pair.remote
        if not write.operation.writes or not pair.is_unlocked or write.variable.summary in reported:
            continue
        mine, theirs = colors(write), colors(remote)
        if mine and theirs and mine.isdisjoint(theirs):
            reported.add(write.variable.summary)
            name, one, other = name_of(write), min(c.name for c in mine), min(c.name for c in theirs)
            yield case.finding(
                "color-collision",
                "warning",
                f"sections of the colors {one} and {other} both use {name}",
                name,
                case.place(write.site, f"written in a section of {one}, {holding(write.lockset)}"),
                related=(case.place(remote.site, f"used in one of {other}, {holding(remote.lockset)}"),),
                stacks=(case.stack_of(write), case.stack_of(remote)),
                fix=Fix(f"give {name} a color, and hold one lock for it in both places"),
            )
