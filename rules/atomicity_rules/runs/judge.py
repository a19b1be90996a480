"""From one finished run to its raw report."""

import importlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol

from atomicity_model.trace import Trace
from atomicity_report.merge import merge
from atomicity_report.model import SEVERITIES, Finding, Place, Report
from atomicity_rules.runs.case import Case, Verdict, lines_text
from atomicity_rules.runs.locks import (
    deadlock,
    import_order,
    lock_leak,
    lock_order,
    lost_wakeup,
    wait_holding_lock,
)
from atomicity_rules.runs.races import (
    check_then_act,
    data_race,
    lost_update,
    markers,
    mutation_during_iteration,
    shared_scratch,
    stale_fill,
    torn_update,
    unsafe_publication,
)
from atomicity_rules.settings import Settings

# Of two findings with one root cause and one severity, the earlier rule's is kept.
_RACES = (
    check_then_act, stale_fill, lost_update, mutation_during_iteration, unsafe_publication, shared_scratch,
    markers, torn_update, data_race,
)  # fmt: skip
_LOCKS = (deadlock, lock_order, import_order, wait_holding_lock, lock_leak, lost_wakeup)


class Family(Protocol):
    """The module in this package that is named after a mode."""

    TITLE: str

    def judge(self, case: Case, verdicts: Sequence[Verdict]) -> Iterator[Finding]: ...

    def statistics(self, case: Case, test: str) -> dict[str, Any]: ...

    def summary(self, stats: dict[str, Any]) -> Iterator[str]: ...


def family_of(mode: str) -> Family | None:
    return None if mode == "detect" else importlib.import_module(f"{__package__}.{mode}")


def judge(
    trace: Trace, settings: Settings, test: str = "", test_paths: frozenset[str] = frozenset()
) -> Report:
    case, family = Case(trace, settings, test_paths), family_of(trace.mode)
    report = Report(problems=list(trace.failures))
    try:
        verdicts = _root_causes(verdict for rule in _RACES for verdict in rule.judge(case))
        report.findings += [
            _under_policy(case, verdict) for verdict in verdicts if not _is_managed(case, verdict)
        ]
        report.findings += _distinct(finding for rule in _LOCKS for finding in rule.judge(case))
        if family is not None:
            report.findings += family.judge(case, verdicts)
            report.stats[trace.mode] = family.statistics(case, test or "the program")
    except Exception as error:
        trace.fail(error)
        report.problems = list(trace.failures)
    if not trace.observes:
        report.stats["notices"] = [_cut_short(trace, test or "The program")]
    if test:
        report.findings = [replace(finding, tests=(test,)) for finding in report.findings]
    inner = [judge(other, settings, test, test_paths) for other in trace.inner]
    return merge([report, *inner]) if inner else report


def _cut_short(trace: Trace, name: str) -> str:
    lapsed = "observed or enforced" if trace.disengaged and trace.mode != "detect" else "observed"
    limit = f"{trace.settings['max-accesses']:,} recorded accesses"
    return f"{name} was not {lapsed} past its first {limit}; the setting max-accesses moves that limit."


def _root_causes(verdicts: Iterable[Verdict]) -> list[Verdict]:
    ranked = sorted(
        verdicts,
        key=lambda verdict: (-SEVERITIES.index(verdict.finding.severity), -_length(verdict.finding)),
    )
    kept: list[Verdict] = []
    for verdict in ranked:
        twin = next((other for other in kept if _explains(other, verdict)), None)
        if twin is None:
            kept.append(verdict)
        elif _is_more_scratch(twin, verdict):
            twin.finding = _with_more_scratch(twin.finding, verdict.finding)
        elif "witnessed" in verdict.finding.evidence and twin.variable.summary is verdict.variable.summary:
            twin.finding = replace(twin.finding, evidence=("predicted", "witnessed"))
    return kept


def _is_more_scratch(kept: Verdict, other: Verdict) -> bool:
    """An object that holds the state of a call has one fault, however many attributes that takes."""
    both = kept.finding.rule == other.finding.rule == "shared-scratch"
    return both and kept.variable.shadow is other.variable.shadow


def _with_more_scratch(finding: Finding, other: Finding) -> Finding:
    shown = {(finding.path, finding.line), *((place.path, place.line) for place in finding.related)}
    if (other.path, other.line) in shown:
        return finding
    place = Place(other.path, other.line, other.column, f"likewise {other.variable}", other.end_column)
    return replace(finding, related=(*finding.related, place))


def _length(finding: Finding) -> int:
    """A check that guards other findings' code comes first, since its fix is theirs too."""
    is_guard = finding.rule == "check-then-act" and finding.region is not None
    return finding.region[1] - finding.region[0] if is_guard and finding.region else 0


def _explains(kept: Verdict, other: Verdict) -> bool:
    mine, theirs = kept.finding, other.finding
    same_variable = mine.variable == theirs.variable or kept.variable.summary is other.variable.summary
    if theirs.rule == "data-race":
        return same_variable or any(
            access.variable is other.variable for access in (*kept.accesses, *kept.covers)
        )
    if _is_more_scratch(kept, other):
        return True
    covered = {access.site for access in kept.covers}
    if other.accesses[1 % len(other.accesses)].site in covered and theirs.rule != "lost-update":
        return True
    if mine.path != theirs.path or mine.region is None or theirs.region is None:
        return False
    overlap = mine.region[0] <= theirs.region[1] and theirs.region[0] <= mine.region[1]
    inside_guard = mine.rule == "check-then-act" and mine.region[0] <= theirs.line <= mine.region[1]
    return (overlap and (same_variable or theirs.rule == "torn-update")) or (
        inside_guard and mine.severity != "note"
    )


def _distinct(findings: Iterable[Finding]) -> list[Finding]:
    kept: dict[object, Finding] = {}
    for finding in sorted(findings, key=lambda finding: -SEVERITIES.index(finding.severity)):
        key = finding.rule, finding.path, finding.line
        first = kept.setdefault(key, finding)
        kept[key] = replace(first, evidence=tuple(sorted({*first.evidence, *finding.evidence})))
    return list(kept.values())


def _is_protected(case: Case, verdict: Verdict) -> bool:
    return case.trace.policy.protected(verdict.variable, [access.site for access in verdict.accesses])


def _is_managed(case: Case, verdict: Verdict) -> bool:
    if not _is_protected(case, verdict):
        return False
    if case.trace.elides_locks:
        return True
    names = (
        case.trace.modules[access.site.path].name
        for access in verdict.accesses
        if access.site.path in case.trace.modules
    )
    return any(
        name == module or name.startswith(f"{module}.") for name in names for module in case.settings.managed
    )


def _under_policy(case: Case, verdict: Verdict) -> Finding:
    finding, family = verdict.finding, family_of(case.trace.mode)
    if family is None or finding.region is None or finding.severity == "note":
        return finding
    if "witnessed" in finding.evidence or not _is_protected(case, verdict):
        return finding
    note = f"{family.TITLE} kept {lines_text(finding.region)} atomic in this run; nothing in the program does"
    return replace(finding, notes=(*finding.notes, note))
