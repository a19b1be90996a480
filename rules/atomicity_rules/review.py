"""From raw findings to the report that users see, and whether it fails the run."""

import os
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from atomicity_report.baseline import (
    Comparison,
    compare,
    entry_for,
    read_baseline,
    refreshed,
    with_fingerprints,
    write_baseline,
)
from atomicity_report.files import Sources, portable_name
from atomicity_report.formats import View
from atomicity_report.merge import merge_findings
from atomicity_report.model import Entry, Finding, Report, Scope, at_least
from atomicity_rules.catalog import all_rules
from atomicity_rules.manual import LazyManuals, family_of
from atomicity_rules.patterns import matcher
from atomicity_rules.rule import Rule
from atomicity_rules.settings import MODES, Settings
from atomicity_rules.suppression import Suppressions


def review(raw: Report, settings: Settings, sources: Sources | None = None) -> Report:
    """Merge, then apply the choice of rules, comments, severities, fingerprints and the baseline.

    Unused comments are reported in `raw.scope.files`. Raises `UserError` for a bad baseline.
    """
    return apply_baseline(sift(raw, settings, sources), settings)


def sift(raw: Report, settings: Settings, sources: Sources | None = None, *, unused: bool = True) -> Report:
    """All of `review` but the baseline. `unused` is off for a report that was sifted before."""
    sources = sources or Sources(settings.root)
    chosen = choose(raw, settings, sources, unused=unused)
    return replace(chosen, findings=with_fingerprints(chosen.findings, sources))


def choose(raw: Report, settings: Settings, sources: Sources, *, unused: bool = True) -> Report:
    """All of `sift` but the fingerprints."""
    suppressions = Suppressions(sources)
    # Comments come first: one that hides a finding is in use even while its rule is off.
    findings = [finding for finding in merge_findings(raw.findings) if not suppressions.hides(finding)]
    for path in raw.scope.files if unused else ():
        findings += suppressions.unused(path, lambda name: _checked_in_source(name, settings))
        findings += suppressions.misspelled(path)
    chosen = (_with_severity(f, settings) for f in findings if is_reported(f.rule, f.path, settings))
    return replace(raw, findings=merge_findings(chosen))


def exit_code(report: Report, fail_on: str) -> int:
    """2 if the run could not do its whole job, 1 for findings at or above `fail_on`, else 0."""
    if report.problems:
        return 2
    return int(any(at_least(finding.severity, fail_on) for finding in report.findings))


def view_for(settings: Settings, fail_on: str, *, color: bool = False, cwd: Path | None = None) -> View:
    return View(Sources(settings.root), LazyManuals(), settings.show_notes, fail_on, color, cwd)


def is_selected(rule: str, settings: Settings) -> bool:
    """A rule's own name outweighs its family's, and at equal weight `ignore` outweighs `select`."""
    for name in _names(rule) if settings.ignore or settings.select else ():
        if name in settings.ignore:
            return False
        if name in settings.select:
            return True
    return not settings.select


def out_of_reach(settings: Settings) -> Iterator[str]:
    """Why the source will show nothing of a rule or family that is selected by name."""
    for name in settings.select:
        family = family_of(name) or name
        if family in MODES and family != settings.mode:
            yield f"{name} is checked only with --mode {family}"
        elif family != "usage" and not _source_rules(name):
            yield f"only a test run can show {name}, so it is not checked here"


def is_reported(rule: str, path: str, settings: Settings) -> bool:
    if not is_selected(rule, settings) or matcher(*settings.exclude)(path):
        return False
    return not any(
        set(_names(rule)).intersection(names) and matcher(pattern)(path)
        for pattern, names in settings.per_file_ignores.items()
    )


def apply_baseline(report: Report, settings: Settings) -> Report:
    if settings.baseline is None:
        return report
    comparison = _compare(report, read_baseline(settings.baseline), settings)
    notes = [finding for finding in report.findings if not _is_gated(finding, settings)]
    return replace(
        report,
        findings=merge_findings([*comparison.new, *notes]),
        baselined=[finding for finding, _ in comparison.matched],
        stale=_stale(comparison.unmatched, report.scope, settings),
    )


def update_baseline(report: Report, settings: Settings, path: Path) -> int:
    """Accept the report's findings, keeping the entries that this run could not have found again."""
    comparison = _compare(report, read_baseline(path) if path.exists() else [], settings)
    stale = set(_stale(comparison.unmatched, report.scope, settings))
    entries = [entry_for(finding) for finding in comparison.new]
    entries += [refreshed(finding, entry) for finding, entry in comparison.matched]
    entries += [entry for entry in comparison.unmatched if entry not in stale]
    write_baseline(entries, path)
    return len(entries)


def _compare(report: Report, entries: list[Entry], settings: Settings) -> Comparison:
    gated = [finding for finding in (*report.findings, *report.baselined) if _is_gated(finding, settings)]
    return compare(merge_findings(gated), entries, lambda path: _is_gone(path, settings))


def _is_gated(finding: Finding, settings: Settings) -> bool:
    """Notes stay out of baselines unless they can fail a run: an accepted note would excuse an error."""
    return finding.severity != "note" or settings.fail_on == "note"


def _is_gone(path: str, settings: Settings) -> bool:
    forms = (unicodedata.normalize(form, path).encode("utf-8", "replace") for form in ("NFC", "NFD"))
    spellings = (path, *map(os.fsdecode, forms))
    return not path.startswith("site-packages/") and not any(
        os.path.exists(settings.root / name) for name in spellings
    )


def _stale(unmatched: Iterable[Entry], scope: Scope, settings: Settings) -> list[Entry]:
    files = set(map(portable_name, scope.files))
    tests, modes = set(scope.tests), {*scope.modes} or {settings.mode}

    def could_be_found(entry: Entry) -> bool:
        family = family_of(entry.rule)
        if not is_selected(entry.rule, settings) or family in MODES and family not in modes:
            return False
        # An entry that both passes saw is judged by the source, which gives the same answer every time.
        if "static" in entry.evidence:
            return entry.path in files
        return bool(entry.tests) and tests.issuperset(entry.tests)

    return [entry for entry in unmatched if _is_gone(entry.path, settings) or could_be_found(entry)]


def _names(rule: str) -> tuple[str, ...]:
    return rule, family_of(rule), "all"


def _with_severity(finding: Finding, settings: Settings) -> Finding:
    for name in _names(finding.rule) if settings.severities else ():
        if name in settings.severities:
            return replace(finding, severity=settings.severities[name])
    return finding


def _source_rules(name: str) -> list[Rule]:
    rules = (rule for rule in all_rules().values() if name in _names(rule.name))
    return [rule for rule in rules if type(rule).check is not Rule.check]


def _checked_in_source(name: str, settings: Settings) -> bool:
    """Whether the static pass looked for everything that `name` selects and source can show."""
    rules = [rule for rule in _source_rules(name) if rule.family not in MODES or rule.family == settings.mode]
    return bool(rules) and all(is_selected(rule.name, settings) for rule in rules)
