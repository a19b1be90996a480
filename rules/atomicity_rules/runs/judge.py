"""From one finished run to its raw report."""

import importlib.util
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol

from atomicity_model.trace import Trace
from atomicity_report.merge import merge
from atomicity_report.model import SEVERITIES, Finding, Report
from atomicity_rules.runs import races
from atomicity_rules.runs.case import Case, Verdict, lines_text
from atomicity_rules.runs.locks import (
    deadlock,
    import_order,
    lock_leak,
    lock_order,
    lost_wakeup,
    wait_holding_lock,
)
from atomicity_rules.settings import Settings

_LOCKS = (deadlock, lock_order, import_order, wait_holding_lock, lock_leak, lost_wakeup)


class Family(Protocol):
    """The module in this package that is named after a mode."""

    TITLE: str

    def judge(self, case: Case, verdicts: Sequence[Verdict]) -> Iterator[Finding]: ...

    def statistics(self, case: Case, test: str) -> dict[str, Any]: ...

    def summary(self, stats: dict[str, Any]) -> Iterator[str]: ...


def family_of(mode: str) -> Family | None:
    name = f"{__package__}.{mode}"
    return importlib.import_module(name) if mode != "detect" and importlib.util.find_spec(name) else None


def judge(
    trace: Trace, settings: Settings, test: str = "", test_paths: frozenset[str] = frozenset()
) -> Report:
    case, family = Case(trace, settings, test_paths), family_of(trace.mode)
    report = Report(problems=list(trace.failures))
    try:
        verdicts = races.judge(case)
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
