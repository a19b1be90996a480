"""The findings of the last test run, kept with the source that they describe, for editors."""

import contextlib
from dataclasses import dataclass, field
from pathlib import Path

from atomicity_report.files import Sources, write_atomically
from atomicity_report.model import Finding, Report, UserError
from atomicity_report.storage import Damaged, dump_document, from_data, read_document, to_data
from atomicity_rules.settings import Settings


@dataclass
class LastRun:
    findings: list[Finding] = field(default_factory=list)
    # The text, at the time of the run, of each file that a finding points into.
    texts: dict[str, str] = field(default_factory=dict)


def last_run_path(settings: Settings) -> Path:
    return settings.cache_dir / "last-run.json"


def save_last_run(report: Report, settings: Settings) -> None:
    """Save a reviewed report. A cache that cannot be written is no reason to fail a run."""
    if settings.ensure_cache_dir() is None:
        return
    findings = [*report.findings, *report.baselined]
    paths = {finding.path for finding in findings} | {p.path for finding in findings for p in finding.related}
    sources = Sources(settings.root)
    run = LastRun(findings, {path: sources.text(path) for path in sorted(paths)})
    with contextlib.suppress(UserError):
        write_atomically(last_run_path(settings), dump_document(to_data(run)).encode())


def load_last_run(settings: Settings) -> LastRun:
    """Empty if there is none or it cannot be read; the next run replaces it."""
    try:
        return from_data(LastRun, read_document(last_run_path(settings), "last run", "findings"))
    except (UserError, Damaged):
        return LastRun()
