"""A value is read, and something computed from it is written back, while another task writes it too."""

from collections.abc import Iterator

from atomicity_model.effects import Effect
from atomicity_model.variables import Access, Part
from atomicity_rules.runs.case import Case, Verdict, holding, name_of
from atomicity_rules.runs.flow import Level
from atomicity_rules.runs.janus.outcomes import has_one_outcome
from atomicity_rules.runs.regions import Pair, Region

_LABELS = ("read here", "written here")


def judge(case: Case) -> Iterator[Verdict]:
    for pair in case.pairs:
        if pair.access.operation.effect not in (Effect.STORE, Effect.ADD):
            continue
        for region in case.regions(pair.access):
            if is_update(region) and _intrudes(case, region, pair):
                yield _verdict(case, region, pair.remote)
                break


def is_update(region: Region) -> bool:
    first, last = region.first, region.last
    if region.data < Level.COPIED:
        return False
    if last.operation.effect is Effect.STORE and first.variable is last.variable:
        return region.data is Level.COMPUTED and last.variable.key is not Part.REST
    # A number taken from the size, as in `ids[name] = len(ids)`.
    return first.operation.effect is Effect.SIZE and last.resizes and type(last.new.scalar) is int


def _intrudes(case: Case, region: Region, pair: Pair) -> bool:
    remote = pair.remote
    if not region.admits(remote):
        return False
    if pair.ordered:  # a task that saves a value and puts it back later means to overwrite
        return any(map(is_update, case.regions(remote)))
    if not remote.operation.writes:
        return region.is_entered_by(remote)
    if region.first.operation.effect is Effect.SIZE:
        return remote.resizes
    return remote.variable is region.last.variable or remote.operation.effect is Effect.CLEAR


def _verdict(case: Case, region: Region, remote: Access) -> Verdict:
    if has_one_outcome(case, region, remote):
        message = "two threads can both read {} before either writes it, but both write the same value"
        return case.region_verdict("lost-update", "note", message, region, remote, _LABELS)
    if region.is_split and not region.last.lockset.isdisjoint(remote.lockset):
        message = "{} is read under one hold of a lock and written under the next, so an update can be lost"
        return case.region_verdict("split-critical-section", "error", message, region, remote, _LABELS)
    if (
        region.lockset
        and not remote.lockset
        and remote.operation.writes
        and remote.site is not region.last.site
    ):
        return _unguarded(case, region, remote)
    message = "two threads can both read {} before either writes it"
    if remote.operation.writes and not case.regions(remote):
        message = "another thread can write {} between this read and this write, and its write is then lost"
    return case.region_verdict("lost-update", "error", message, region, remote, _LABELS)


def _unguarded(case: Case, region: Region, remote: Access) -> Verdict:
    """The update holds its lock, so the edit belongs at the write that does not."""
    name, lines = name_of(remote), (remote.site.line, remote.site.end_line)
    finding = case.finding(
        "unguarded-access",
        "error",
        f"{name} is written without the lock under which another thread updates it",
        name,
        case.place(remote.site, "written here, holding no lock"),
        region=lines,
        related=(case.place(region.opening.top, f"updated here, {holding(region.lockset)}"),),
        stacks=(case.stack_of(remote), case.stack_of(region.last)),
        fix=case.hold_a_lock(lines, [region.last]),
    )
    return Verdict(finding, remote.variable, (remote,))
