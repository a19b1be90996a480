"""A run's counts, and those of sections 8.1 and 8.2. Places are listed, so that runs add up."""

from collections.abc import Iterator
from typing import Any

from atomicity_rules.runs.case import Case
from atomicity_rules.runs.colorama.wording import record_of


def statistics(case: Case, test: str) -> dict[str, Any]:
    record = record_of(case)
    meter = record.measurements
    if meter is None:
        broken = [test] if any(not color.inferred for color in record.broken) else []
        return {"sections": record.sections, "waits": record.waits, "atomicity_broken_in": broken}
    locks: dict[str, Any] = {
        kind: {"places": sorted({case.where(frame) for frame in frames}), "dynamic": meter.counts[kind]}
        for kind, frames in meter.places.items()
    }
    size = meter.counts["size"]
    return {"locks": locks | {"size": size, "extended_size": size + meter.counts["growth"]}}


def summary(stats: dict[str, Any]) -> Iterator[str]:
    if "sections" in stats:
        yield f"Colorama sections: {stats['sections']} entered, {stats['waits']} after a wait"
    if stats.get("atomicity_broken_in"):
        yield f"Colorama had to break atomicity in: {', '.join(stats['atomicity_broken_in'])}"
    locks = stats.get("locks")
    if locks is None:
        return
    places, runs = len(locks["sections"]["places"]), locks["sections"]["dynamic"]
    if not runs:
        yield "critical sections: none ran"
        return
    unmatched, combined = (
        (len(locks[kind]["places"]) / places, locks[kind]["dynamic"] / runs)
        for kind in ("unmatched", "combined")
    )
    growth = locks["extended_size"] / locks["size"] if locks["size"] else 1.0
    yield f"critical sections: {places} static, {runs} dynamic"
    yield f"matched: {1 - unmatched[0]:.1%} static, {1 - unmatched[1]:.1%} dynamic"
    yield f"combined: {combined[0]:.1%} static, {combined[1]:.1%} dynamic"
    yield f"the exit policy would make them {growth:.2f} times as long"
