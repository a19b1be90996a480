"""A call parks its own state on a shared object and reads it back, while another call does the same."""

import ast
from collections.abc import Iterator
from dataclasses import replace

from atomicity_model.effects import READ_FROM_END, Effect
from atomicity_model.variables import Access, Sort
from atomicity_report.model import Fix
from atomicity_rules.runs.case import Case, Verdict
from atomicity_rules.runs.flow import Level, flow_from_parameters
from atomicity_rules.runs.regions import Region
from atomicity_rules.runs.syntax import point_of_site


def judge(case: Case) -> Iterator[Verdict]:
    for pair in case.pairs:
        read, remote = pair.access, pair.remote
        if read.operation.writes or read.site.tests_loop:
            continue
        writes = (earlier for earlier in read.earlier if earlier.operation.writes)
        parked = max(writes, key=lambda write: write.sequence, default=None)
        if parked is None or parked.site is not remote.site or not _reads_back(parked, read):
            continue
        # A locked setter and a locked getter are a shared register, not scratch space.
        if parked.skipped or (parked.lockset and read.lockset):
            continue
        if not parked.variable.is_item and case.regions(parked):  # an update or a fill
            continue
        region = Region.between(parked, read)
        if region and region.admits(remote) and _is_one_call(case, region) and _is_per_call(region, remote):
            message = "{} holds the state of one call, and another thread's call can overwrite it"
            labels = ("stored here", "read back here")
            verdict = case.region_verdict("shared-scratch", "error", message, region, remote, labels)
            fix = Fix("keep it in a local variable or an argument, or use one object for each call")
            verdict.finding = replace(verdict.finding, fix=fix)
            yield verdict


def _reads_back(parked: Access, read: Access) -> bool:
    """An attribute that was stored, or the top of a stack that was pushed."""
    if not read.variable.is_item:
        return parked.operation.effect is Effect.STORE
    return parked.operation.name == "append" and (read.operation is READ_FROM_END or _is_last_index(read))


def _is_last_index(read: Access) -> bool:
    point = point_of_site(read.site) if read.operation.effect is Effect.SIZE else None
    parent = point and point.source.parents[point.node]
    return isinstance(parent, ast.BinOp) and ast.unparse(parent).endswith(") - 1")


def _is_one_call(case: Case, region: Region) -> bool:
    """A test that calls a setter and then a getter makes two calls, and expects what it gets."""
    if region.opening.is_direct or region.opening.top == region.closing.top:
        return True
    return region.opening.top.source.path not in case.test_paths or region.first.site.path in case.test_paths


def _is_per_call(region: Region, remote: Access) -> bool:
    parked = region.first
    if _is_last_index(region.last):
        return True
    if not parked.new.differs_from(remote.new):
        return False
    # If the calls did overlap, one has filled the other's object.
    if parked.new.sort is Sort.SCALAR or _is_filled(parked) or _is_filled(remote):
        return True
    # What is not made from the call's arguments is the latest view of shared state, and any will do.
    return all(
        flow_from_parameters(point.body).values.get(point.node, Level.NONE) >= Level.COPIED
        for point in region.opening.points
    )


def _is_filled(store: Access) -> bool:
    shadow = store.new.shadow
    if shadow is None:
        return False
    return (shadow.changed if store.new.sort is Sort.CONTAINER else shadow.accumulated) > store.sequence
