"""What the test process and the static pass's process must agree on. Imports neither side."""

from atomicity_report.model import Finding


def deserves_corroboration(finding: Finding) -> bool:
    """A wait under a lock is a note until the source shows that the other task can need that lock."""
    return finding.severity != "note" or finding.rule == "wait-holding-lock"
