"""What the test process and the static pass's process must agree on. Imports neither side."""

from collections.abc import Iterable
from pathlib import Path

from atomicity_report.model import Finding


def deserves_corroboration(finding: Finding) -> bool:
    """A wait under a lock is a note until the source shows that the other task can need that lock."""
    return finding.severity != "note" or finding.rule == "wait-holding-lock"


def lines_of(findings: Iterable[Finding], root: Path) -> set[tuple[str, int]]:
    lines: set[tuple[str, int]] = set()
    for finding in findings:
        if finding.severity != "note":
            first, last = finding.region or (finding.line, finding.line)
            lines.update((str(root / finding.path), line) for line in (finding.line, *range(first, last + 1)))
            lines.update((str(root / place.path), place.line) for place in finding.related)
    return lines
