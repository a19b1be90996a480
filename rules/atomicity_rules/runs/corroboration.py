"""Joins run-time findings with the static pass's, and finds their edits."""

from dataclasses import replace

from atomicity_report.merge import merge_findings, same_cause
from atomicity_report.model import Finding
from atomicity_rules.repairs.locks import hold_lock
from atomicity_rules.runs.findings import deserves_corroboration
from atomicity_rules.settings import Settings
from atomicity_rules.source.engine import SourceChecker

_MENDED_BY_A_LOCK = ("lost-update", "check-then-act", "unguarded-access", "torn-update")


def corroborated(findings: list[Finding], settings: Settings) -> list[Finding]:
    serious = list(filter(deserves_corroboration, findings))
    # The frames and the places where tasks began show the static pass why the code is shared.
    places = (
        place
        for finding in serious
        for stack in finding.stacks
        for place in (*stack.frames, *filter(None, [stack.started_at]))
    )
    paths = {place.path for place in (*serious, *places)}  # type: ignore[attr-defined]
    files = sorted(path for path in (settings.root / path for path in paths) if path.is_file())
    static = SourceChecker(settings, use_cache=True, jobs=1).check(files).findings
    confirmed = [finding for finding in static if any(same_cause(finding, other) for other in serious)]
    return [_with_edit(finding, settings) for finding in merge_findings([*findings, *confirmed])]


def _with_edit(finding: Finding, settings: Settings) -> Finding:
    has_edits = finding.fix is not None and bool(finding.fix.edits)
    if (
        has_edits
        or finding.rule not in _MENDED_BY_A_LOCK
        or finding.region is None
        or finding.severity == "note"
    ):
        return finding
    # A witness's edit has been tried already, and one that failed is not to be offered.
    if finding.replay or "holding no lock" not in finding.label:
        return finding
    fix = hold_lock(settings.root / finding.path, *finding.region, root=settings.root)
    return finding if fix is None else replace(finding, fix=fix)
