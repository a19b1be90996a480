"""A task fills a cache from state that another changes meanwhile, and so undoes the invalidation."""

from collections.abc import Iterator
from dataclasses import replace

from atomicity_model.effects import Effect
from atomicity_model.variables import Access
from atomicity_rules.runs.case import Case, Verdict, name_of
from atomicity_rules.runs.flow import Level, flow_from
from atomicity_rules.runs.regions import Region, overlaps

_NEARBY = 40


def judge(case: Case) -> Iterator[Verdict]:
    for pair in case.pairs:
        fill, remote = pair.access, pair.remote
        is_fill = fill.operation.effect is Effect.STORE and (fill.old.is_missing or fill.old.is_none)
        if not is_fill or pair.ordered or not _invalidates(remote) or remote.log_index < 0:
            continue
        for region in case.regions(fill):
            if region.is_decided and region.admits(remote):
                found = _changed_input(case, region, remote)
                if found is not None:
                    yield _verdict(case, region, remote, *found)


def _invalidates(write: Access) -> bool:
    clears = write.operation.effect is Effect.STORE and write.new.is_none and not write.variable.is_item
    return clears or write.operation.effect in (Effect.CLEAR, Effect.REMOVE)


def _changed_input(case: Case, region: Region, remote: Access) -> tuple[Access, Access] | None:
    """A read on which the stored value depends, and the write to it that goes with the invalidation."""
    nearby = remote.log[max(remote.log_index - _NEARBY, 0) : remote.log_index + _NEARBY]
    changes = [
        write
        for write in nearby
        if write.operation.writes
        and write.variable.summary is not remote.variable.summary
        and not _invalidates(write)
        and _in_one_call(case, write, remote)
    ]
    reads = [read for read in region.following if not read.operation.writes and not read.site.updates]
    found = [(read, write) for read in reads for write in changes if overlaps(read.variable, write.variable)]
    # A version number lets the code notice that it was overtaken.
    if any(write.site.intends_write and type(write.new.scalar) is int for _, write in found):
        return None
    for read, write in found:
        use = Region.between(read, region.last) if read.sequence < region.last.sequence else None
        # The value may have come up through objects that the call changed, so only the call is followed.
        if use and use.closing.top == region.closing.top and use.lockset.isdisjoint(write.lockset):
            if flow_from(use.opening.top).values.get(use.closing.top.node, Level.NONE) >= Level.COPIED:
                return read, write
    return None


def _in_one_call(case: Case, write: Access, invalidation: Access) -> bool:
    both = Region.between(*sorted((write, invalidation), key=lambda access: access.sequence))
    is_test = both is not None and both.opening.top.source.path in case.test_paths
    return both is not None and (not is_test or invalidation.site.path in case.test_paths)


def _verdict(case: Case, region: Region, remote: Access, read: Access, write: Access) -> Verdict:
    source = name_of(read).replace("{", "{{").replace("}", "}}")
    message = f"a value made from {source} can be stored in {{}} after another thread has invalidated it"
    verdict = case.region_verdict(
        "check-then-act", "error", message, region, remote, ("found missing here", "stored here")
    )
    related = (
        case.place(read.site, "its input is read here"),
        case.place(write.site, "another task changes the input here"),
    )
    verdict.finding = replace(verdict.finding, related=(*verdict.finding.related, *related))
    return verdict
