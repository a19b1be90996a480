"""From the statistics of a run's engines to findings and counts."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from atomicity_model.janus import IrrevocableEffect, Overlap, Statistics
from atomicity_report.model import Finding, Fix, Place
from atomicity_rules.runs.case import Case, Verdict

TITLE = "JANUS"
_MOST_NAMED = 5
_COUNTS = ("commits", "aborts", "irrevocable", "trained")
_PATTERNS = {
    "identity": "a task puts it back as it found it",
    "reduction": "tasks only add to it",
    "shared-as-local": "each task overwrites it before it reads it",
    "equal-writes": "tasks write the same value",
    "spurious-reads": "the write does not change what the reader does",
}
_SCRATCH_ADVICE = "make it a local variable, since only JANUS keeps one task from reading another's value"


def engine_statistics(case: Case) -> list[Statistics]:
    return [event for event in case.trace.events if isinstance(event, Statistics)]


def judge(case: Case, verdicts: Sequence[Verdict] = ()) -> Iterator[Finding]:
    overlaps = [overlap for stats in engine_statistics(case) for overlap in stats.overlaps.values()]
    totals = Counter[object]()
    for overlap in overlaps:
        totals[overlap.variable, overlap.pattern] += overlap.count
    # One finding for each variable and pattern, at the place where it happened most.
    for overlap in sorted(overlaps, key=lambda overlap: -overlap.count):
        if (overlap.site or overlap.other_site) and (
            total := totals.pop((overlap.variable, overlap.pattern), 0)
        ):
            yield _commuting(case, overlap, total) if overlap.pattern else _conflict(case, overlap, total)
    for stats in engine_statistics(case):
        yield from (
            _effect(case, effect)
            for effect in stats.effects.values()
            if effect.frame.path in case.trace.modules
        )


def places(case: Case, overlap: Overlap) -> tuple[Place, tuple[Place, ...]]:
    site, other = overlap.site or overlap.other_site, overlap.other_site
    assert site is not None
    related = (case.place(other, f"the other task: {overlap.theirs}"),) if other and other is not site else ()
    return case.place(site, f"this task: {overlap.mine}"), related


def sequences(overlap: Overlap) -> str:
    theirs = (
        f"{{{overlap.theirs}}}" if overlap.theirs else "a change by an irrevocable task or a thread outside"
    )
    return f"{{{overlap.mine}}} against {theirs}"


def _conflict(case: Case, overlap: Overlap, retries: int) -> Finding:
    primary, related = places(case, overlap)
    return case.finding(
        "transaction-conflict",
        "note",
        f"tasks were retried for a conflict on {overlap.variable}: {sequences(overlap)}",
        overlap.variable,
        primary,
        related=related,
        notes=(f"it caused {retries} {'retry' if retries == 1 else 'retries'}",),
        fix=Fix(
            "update it without reading it, keep it in a local variable, or declare it with janus.relax()"
        ),
        witnessed=True,
    )


def _commuting(case: Case, overlap: Overlap, commits: int) -> Finding:
    primary, related = places(case, overlap)
    assert overlap.pattern is not None
    return case.finding(
        "commuting-conflict",
        "note",
        f"transactions meet on {overlap.variable} and need no retry ({overlap.pattern}): "
        f"{_PATTERNS[overlap.pattern]}",
        overlap.variable,
        primary,
        related=related,
        notes=(f"{sequences(overlap)}; write sets alone would have retried {commits} commit(s) for it",),
        fix=Fix(_SCRATCH_ADVICE) if overlap.pattern == "shared-as-local" else None,
        witnessed=True,
    )


def _effect(case: Case, effect: IrrevocableEffect) -> Finding:
    is_call = effect.what.endswith("()")
    return case.finding(
        "irrevocable-effect",
        "note",
        f"JANUS cannot undo {effect.what}, so the task waits for its turn here and keeps it",
        effect.what,
        case.place(effect.frame, "irrevocable from here on"),
        notes=(f"{effect.count} task(s) became irrevocable here",),
        fix=Fix(
            "do it last in the task"
            + (", or declare it with janus.pure() if a repeated call does no harm" if is_call else "")
        ),
        witnessed=True,
    )


def statistics(case: Case, test: str) -> dict[str, Any]:
    counted = engine_statistics(case)
    return {
        **{name: sum(stats.counts[name] for stats in counted) for name in _COUNTS},
        "queries": sum(len(stats.queries) for stats in counted),
        "misses": sum(len(stats.misses) for stats in counted),
        "atomicity_broken_in": [test] if any(stats.counts["broken"] for stats in counted) else [],
        "not_transactions": [f"{test}: {task}" for stats in counted for task in stats.nontransactional],
        "cache_damage": sorted({stats.damage for stats in counted if stats.damage}),
    }


def summary(stats: dict[str, Any]) -> Iterator[str]:
    yield (
        f"JANUS: {stats['commits']} commits, {stats['irrevocable']} irrevocable tasks, "
        f"{stats['aborts']} retries; {stats['queries']} queries of the cache, {stats['misses']} misses"
    )
    if stats["trained"]:
        yield f"JANUS trained on {stats['trained']} pairs of sequences"
    yield from stats["cache_damage"]
    if broken := stats["atomicity_broken_in"]:
        yield f"JANUS had to break atomicity in: {_some_of(broken, ', ')}"
    if tasks := stats.get("not_transactions"):
        yield f"JANUS could not run {len(tasks)} task(s) as transactions: {_some_of(tasks, '; ')}"


def _some_of(names: Sequence[str], separator: str) -> str:
    more = [f"and {len(names) - _MOST_NAMED} more"] if len(names) > _MOST_NAMED else []
    return separator.join([*names[:_MOST_NAMED], *more])
