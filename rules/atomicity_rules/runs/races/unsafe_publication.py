"""A task makes an object or a flag visible, and only then finishes what it stands for."""

from collections.abc import Iterator

from atomicity_model.effects import Effect
from atomicity_model.variables import Access, Sort, Value
from atomicity_report.model import Fix
from atomicity_rules.runs.case import Case, Verdict, holding, name_of
from atomicity_rules.runs.flow import Level, flow_from
from atomicity_rules.runs.regions import Region
from atomicity_rules.runs.syntax import point_of_site

_LOOK_BACK = 150
_DEEPEST_PUBLICATION = 2


def judge(case: Case) -> Iterator[Verdict]:
    for pair in case.pairs:
        read, late = pair.access, pair.remote
        if (
            read.operation.writes
            or late.operation.effect is not Effect.STORE
            or late.variable is not read.variable
        ):
            continue
        if not _is_blank(late.old) or case.regions(late) or _expects_nothing(read):
            continue
        for publication, sighting in _publications(read, late):
            region = Region.between(publication, late)
            if region is None or len(region.opening.points) > _DEEPEST_PUBLICATION:
                continue
            kept_apart = not region.lockset.isdisjoint(read.lockset | sighting.lockset)
            if not kept_apart and _relies_on(sighting, read, publication):
                yield _verdict(case, region, read)
                break


def _is_blank(value: Value) -> bool:
    return value.is_missing or (value.sort is Sort.SCALAR and not value.scalar)


def _expects_nothing(read: Access) -> bool:
    """Whether the reader allows for the value not being there yet."""
    if read.variable.is_item:
        return not read.operation.strict
    point = point_of_site(read.site)
    return point is None or read.site.tests_loop or bool(flow_from(point).controlled)


def _recent(access: Access) -> list[Access]:
    return access.log[max(access.log_index - _LOOK_BACK, 0) : max(access.log_index, 0)][::-1]


def _publications(read: Access, late: Access) -> Iterator[tuple[Access, Access]]:
    """Earlier first stores by the writer, each with the reader's look at that same variable."""
    sightings = {
        earlier.variable: earlier for earlier in reversed(_recent(read)) if earlier.operation.observes
    }
    owner = late.variable.shadow.publication
    for earlier in (*([owner] if owner and owner.task is late.task else []), *_recent(late)):
        stores = earlier.operation.effect in (Effect.STORE, Effect.FILL) and _is_blank(earlier.old)
        if stores and earlier.variable is not late.variable and earlier.variable in sightings:
            if earlier.sequence < late.sequence:
                yield earlier, sightings[earlier.variable]


def _relies_on(sighting: Access, read: Access, publication: Access) -> bool:
    if publication.new.shadow is read.variable.shadow:
        return True
    region = Region.between(sighting, read)
    is_marker = publication.variable.is_item or publication.new.scalar is True
    return region is not None and is_marker and (region.is_decided or region.receiver >= Level.COPIED)


def _verdict(case: Case, region: Region, read: Access) -> Verdict:
    early, late = name_of(region.first), name_of(region.last)
    finding = case.finding(
        "unsafe-publication",
        "error",
        f"another thread can see {early} before {late} is set",
        early,
        case.place(region.opening.top, f"published here, {holding(region.first.lockset)}"),
        function=region.opening.top.function,
        region=region.lines,
        related=(
            case.place(region.closing.top, "completed only here"),
            case.place(read.site, f"another task relies on it here, {holding(read.lockset)}"),
        ),
        stacks=(case.stack_of(region.last), case.stack_of(read)),
        fix=Fix(f"set {early} last, or hold one lock over both steps and where they are read"),
    )
    return Verdict(finding, region.first.variable, (region.first, region.last, read))
