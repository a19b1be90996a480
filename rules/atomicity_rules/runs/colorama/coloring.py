"""The first two bug classes of section 6.1: data with no color, and data with two."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from atomicity_model.colorama import BUILDERS, Color, Usage
from atomicity_model.directives import find_directives
from atomicity_report.model import Finding, Fix, Place
from atomicity_rules.runs.case import Case, Verdict
from atomicity_rules.runs.chains import affects, share_a_parameter
from atomicity_rules.runs.colorama.wording import editor, record_of
from atomicity_rules.runs.locks.wording import others
from atomicity_rules.runs.syntax import Body, Point, Source, point_of_site, source_of

if TYPE_CHECKING:
    from atomicity_analyzer.colors.inference import Group


def uncolored(case: Case, verdicts: Sequence[Verdict]) -> Iterator[Finding]:
    record = record_of(case)
    for verdict in verdicts:
        color, race = record.color_of(verdict.variable), verdict.finding
        is_harmless = race.severity == "note"
        if (color is not None and not color.inferred) or (is_harmless and not record.is_colored):
            continue
        used = Place(race.path, race.line, race.column, "threads meet here", race.end_column)
        advice = Fix(f"color {race.variable}, with `# atomicity: color NAME` where it is first assigned")
        primary, fix = (color and _declaration(case, color)) or (used, advice)
        yield case.finding(
            "uncolored-shared",
            "warning" if record.is_colored and not is_harmless else "note",
            f"threads share {race.variable}, which has no color",
            race.variable,
            primary,
            related=others(primary, used),
            notes=(f"the inferred color {color.name} stood in for one",) if color else (),
            stacks=race.stacks,
            fix=fix,
        )


def _declaration(case: Case, color: Color) -> tuple[Place, Fix] | None:
    """Where an inferred color's variables are first assigned, and the comments that would color them."""
    source = source_of(color.home[0])
    group = _inferred(source).get(color.home[1:]) if source else None
    if source is None or group is None:
        return None
    declared = sorted({line for _, line in group.declared.values()})
    named = [each for each in find_directives("\n".join(source.lines), "color") if each.argument]
    commented = {each.line + each.stands_alone: each.first_word for each in named}
    written = {line: commented[line] for line in declared if line in commented}
    bare = [line for line in declared if line not in written]
    if not bare:
        return None
    text = source.lines[bare[0] - 1]
    place = Place(case.path(source.path), bare[0], len(text) - len(text.lstrip()) + 1, group.reasons[0])
    return place, editor(case, source).color(group, next(iter(written.values()), ""), bare)


@functools.lru_cache(maxsize=32)
def _inferred(source: Source) -> dict[tuple[str, ...], Group]:
    from atomicity_analyzer.colors.inference import infer
    from atomicity_analyzer.lowering.module import lower
    from atomicity_analyzer.syntax.native import parse_natively

    text = "\n".join(source.lines)
    groups = infer(lower(parse_natively(text), text))
    return {(group.scope, group.owner.rpartition(".")[2], group.name): group for group in groups}


@dataclass
class _Users:
    """The functions that use one color, leaving out constructors and tests."""

    color: Color
    usage: Usage
    # For each function, its first write with the variable's name, and its reads.
    writes: dict[Body, tuple[Point, str]] = field(default_factory=dict)
    reads: dict[Body, list[Point]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for site, (name, writes) in tuple(self.usage.sites.items()):
            point = point_of_site(site)
            function = getattr(point.body, "name", "") if point else ""
            if point is not None and function not in BUILDERS and not function.startswith("test"):
                self.reads.setdefault(point.body, [])
                if writes:
                    self.writes.setdefault(point.body, (point.operation, name))
                else:
                    self.reads[point.body].append(point.operation)


def split(case: Case) -> Iterator[Finding]:
    alike: dict[object, list[_Users]] = {}
    seen = set()
    for color, usage in record_of(case).usages.items():
        # The colors of many objects of one class are one case.
        if (sites := frozenset(usage.sites)) not in seen:
            seen.add(sites)
            users = _Users(color, usage)
            if users.writes:
                alike.setdefault((frozenset(users.writes), usage.is_named, usage.spans_objects), []).append(
                    users
                )
    for colors in alike.values():
        colors.sort(key=lambda users: min(point.node.lineno for point, _ in users.writes.values()))
        for one, other in itertools.pairwise(colors):
            yield _split(case, one, other)


def _split(case: Case, one: _Users, other: _Users) -> Finding:
    body = min(one.writes, key=lambda body: one.writes[body][0].node.lineno)
    (first, first_name), (second, second_name) = one.writes[body], other.writes[body]
    # Two orders are a deadlock, which has its own finding. One field of two objects is often a transfer.
    orders = {one.writes[each][0].node.lineno < other.writes[each][0].node.lineno for each in one.writes}
    is_plain = len(orders) == 1 and first_name != second_name
    is_habit = len(one.reads.keys() & other.reads.keys()) > 1
    is_serious = is_plain and (is_habit or any(_are_related(each, one, other) for each in one.writes))
    return case.finding(
        "split-color",
        "warning" if is_serious else "note",
        f"{first_name} and {second_name} always change together, but differ in color",
        other.color.name,
        case.place(second, f"has the color {other.color.name}"),
        function=second.function,
        related=(case.place(first, f"has the color {one.color.name}"),),
        fix=Fix("if they must agree with each other, give both one color"),
    )


def _are_related(body: Body, one: _Users, other: _Users) -> bool:
    """Whether both writes are made from one parameter, or one from the other's data."""
    first, second = one.writes[body][0], other.writes[body][0]
    if share_a_parameter(first, second):
        return True
    pairs = (*((read, second) for read in one.reads[body]), *((read, first) for read in other.reads[body]))
    return any(affects(read, write) for read, write in pairs)
