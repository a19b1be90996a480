"""A call parks its own state on a shared object and reads it back, while another call does the same."""

from collections.abc import Iterator
from dataclasses import replace

from atomicity._containers import Effect
from atomicity._observe.accesses import Access
from atomicity._observe.values import Sort
from atomicity_report.model import Fix
from atomicity_rules.runs.case import Case, Verdict
from atomicity_rules.runs.flow import Level, flow_from_parameters
from atomicity_rules.runs.regions import Region


def judge(case: Case) -> Iterator[Verdict]:
    for pair in case.pairs:
        read, rival = pair.access, pair.rival
        if read.operation.writes or read.variable.is_item or read.site.tests_loop:
            continue
        parked = next((earlier for earlier in reversed(read.earlier) if earlier.operation.writes), None)
        if parked is None or parked.site is not rival.site or parked.operation.effect is not Effect.STORE:
            continue
        # A locked setter and a locked getter are a shared register, not scratch space.
        if parked.skipped or case.regions(parked) or (parked.locks and read.locks):
            continue
        region = Region.between(parked, read)
        if region and region.admits(rival) and _is_one_call(case, region) and _is_per_call(region, rival):
            message = "{} holds the state of one call, and another thread's call can overwrite it"
            labels = ("stored here", "read back here")
            verdict = case.region_verdict("shared-scratch", "error", message, region, rival, labels)
            fix = Fix("keep it in a local variable or an argument, or use one object for each call")
            verdict.finding = replace(verdict.finding, fix=fix)
            yield verdict


def _is_one_call(case: Case, region: Region) -> bool:
    """A test that calls a setter and then a getter makes two calls, and expects what it gets."""
    if region.opening.is_direct or region.opening.top == region.closing.top:
        return True
    return region.opening.top.source.path not in case.test_paths or region.first.site.path in case.test_paths


def _is_per_call(region: Region, rival: Access) -> bool:
    parked = region.first
    if not parked.new.differs_from(rival.new):
        return False
    shadow = parked.new.shadow
    if parked.new.sort is Sort.SCALAR or (shadow is not None and shadow.accumulated > parked.sequence):
        return True
    # What is not made from the call's arguments is the latest view of shared state, and any will do.
    return all(
        flow_from_parameters(point.body).values.get(point.node, Level.NONE) >= Level.COPIED
        for point in region.opening.points
    )
