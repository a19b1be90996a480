"""One root cause is one finding, however many tests, rules, passes or processes saw it.

The result does not depend on the order of the input, so workers and shards may arrive in any order.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from atomicity_report.model import EVIDENCE, SEVERITIES, Finding, Report, Scope

_RACES = frozenset(
    "lost-update check-then-act unsafe-publication torn-update split-critical-section shared-scratch "
    "mutation-during-iteration unguarded-access await-atomicity data-race".split()
)
_DEADLOCKS = frozenset({"lock-order", "self-deadlock", "wait-holding-lock"})


def kin(rule: str) -> str:
    """One name for the rules by which two passes may describe the same bug."""
    return "race" if rule in _RACES else "deadlock" if rule in _DEADLOCKS else rule


def short_name(variable: str) -> str:
    """The part of a variable's name on which passes agree: a run knows the subclass and the key."""
    return re.split(r"[\[( ]", variable, maxsplit=1)[0].rpartition(".")[2]


def is_static(finding: Finding) -> bool:
    return finding.evidence == ("static",)


def same_cause(first: Finding, second: Finding) -> bool:
    """Whether a static and a run-time finding describe the same bug."""
    if kin(first.rule) != kin(second.rule):
        return False
    if kin(first.rule) == "deadlock":
        # A cycle can be reported at any of its edges.
        return _site(first) in _sites(second) and _site(second) in _sites(first)
    if first.path != second.path or short_name(first.variable) != short_name(second.variable):
        return False
    (start, end), (other_start, other_end) = _span(first), _span(second)
    return start <= other_end and other_start <= end


def combine(findings: Iterable[Finding]) -> Finding:
    """One finding from several of the same cause. The most severe and best proven gives the words."""
    ranked = sorted(findings, key=_rank)
    lead = ranked[0]
    # A witness's fix has been tried, and another pass's may be the very one that failed.
    tried = [finding.fix for finding in ranked if finding.fix and finding.replay and finding.rule in _RACES]
    fixes = tried or [finding.fix for finding in ranked if finding.fix]
    # A witness and its replay token belong together.
    proofs = [finding for finding in ranked if finding.witness or finding.replay]
    proof = max(proofs, key=lambda finding: bool(finding.fix and finding.fix.verified), default=lead)
    return replace(
        lead,
        evidence=tuple(kind for kind in EVIDENCE if any(kind in finding.evidence for finding in ranked)),
        tests=tuple(sorted({test for finding in ranked for test in finding.tests})),
        fix=max(fixes, key=lambda fix: (fix.verified, bool(fix.edits)), default=None),
        function=next((finding.function for finding in ranked if finding.function), ""),
        region=next((f.region for f in ranked if f.region and f.path == lead.path), None),
        stacks=next((finding.stacks for finding in ranked if finding.stacks), ()),
        cycle=next((finding.cycle for finding in ranked if finding.cycle), ()),
        witness=proof.witness,
        replay=proof.replay,
    )


def merge_findings(findings: Iterable[Finding]) -> list[Finding]:
    """The distinct root causes, in the order of their places."""
    repeats: dict[tuple[object, ...], list[Finding]] = defaultdict(list)
    for finding in findings:
        name = short_name(finding.variable) if finding.rule in _RACES else finding.variable
        repeats[finding.rule, finding.path, finding.line, name].append(finding)
    distinct = sorted((same[0] if len(same) == 1 else combine(same) for same in repeats.values()), key=_order)

    groups = [[finding] for finding in distinct if not is_static(finding)]
    at_path: dict[str, list[list[Finding]]] = defaultdict(list)
    for group in groups:
        for path in {path for path, _ in _sites(group[0])}:
            at_path[path].append(group)
    for finding in filter(is_static, distinct):
        matches = [group for group in at_path[finding.path] if same_cause(finding, group[0])]
        if matches:
            min(matches, key=lambda group: abs(group[0].line - finding.line)).append(finding)
        else:
            groups.append([finding])
    return sorted((group[0] if len(group) == 1 else combine(group) for group in groups), key=_order)


def merge(reports: Iterable[Report]) -> Report:
    """Merge the reports of passes, workers or shards."""
    parts = list(reports)
    stats: dict[str, Any] = {}
    for part in parts:
        stats = _merge_stat("", stats, part.stats)
    accepted = {finding.fingerprint for part in parts for finding in part.baselined}
    stale = {entry.fingerprint: entry for part in parts for entry in part.stale}
    return Report(
        findings=merge_findings(finding for part in parts for finding in part.findings),
        stats=stats,
        problems=list(dict.fromkeys(problem for part in parts for problem in part.problems)),
        scope=Scope(
            files=sorted({path for part in parts for path in part.scope.files}),
            tests=sorted({test for part in parts for test in part.scope.tests}),
            modes=sorted({mode for part in parts for mode in part.scope.modes}),
        ),
        baselined=merge_findings(finding for part in parts for finding in part.baselined),
        stale=[entry for fingerprint, entry in sorted(stale.items()) if fingerprint not in accepted],
    )


def _merge_stat(key: str, old: Any, new: Any) -> Any:
    """Counts add up, but for those named max... or peak...; lists are united; else the first stays."""
    if isinstance(old, dict) and isinstance(new, dict):
        return old | {k: _merge_stat(str(k), old[k], v) if k in old else v for k, v in new.items()}
    if isinstance(old, list) and isinstance(new, list):
        seen = set(map(repr, old))
        return old + [item for item in new if repr(item) not in seen]
    if isinstance(old, bool) and isinstance(new, bool):
        return old or new
    if isinstance(old, (int, float)) and isinstance(new, (int, float)):
        return max(old, new) if key.startswith(("max", "peak", "seed")) else old + new
    return old


def _site(finding: Finding) -> tuple[str, int]:
    return finding.path, finding.line


def _sites(finding: Finding) -> set[tuple[str, int]]:
    places = (*finding.related, *(wait.place for wait in finding.cycle))
    return {_site(finding), *((place.path, place.line) for place in places)}


def _span(finding: Finding) -> tuple[int, int]:
    first, last = finding.region or (finding.line, finding.line)
    return min(first, finding.line), max(last, finding.line)


def _rank(finding: Finding) -> tuple[object, ...]:
    proof = max(map(EVIDENCE.index, finding.evidence), default=0)
    return -SEVERITIES.index(finding.severity), -proof, sorted(finding.tests)[:1], repr(finding)


def _order(finding: Finding) -> tuple[object, ...]:
    return finding.path, finding.line, finding.column, finding.rule, finding.variable
