"""The annotations that MAMA suggests, as one table with a line for each place."""

import re
from collections.abc import Mapping
from typing import Any

from atomicity_report.formats.view import View, count, printable
from atomicity_report.model import SEVERITIES, Finding, Report

_QUOTED = re.compile(r"`([^`]+)`")
_HEADINGS = ("place", "annotation", "saves", "finding", "tests")


def is_release(finding: Finding) -> bool:
    """A serialization has an edit only where the wait was long enough to matter."""
    if finding.rule == "serialization":
        return bool(finding.fix and finding.fix.edits)
    return finding.rule in ("liveness-deadlock", "upgrade-deadlock") and "witnessed" in finding.evidence


def seconds_key(path: str, line: int) -> str:
    """In `stats.mama.waited`. It has a prefix, since the start of a statistic's name says how it merges."""
    return f"at {path}:{line}"


def table(report: Report, view: View) -> list[str]:
    """Warnings first, then by the time saved. Empty if nothing is suggested."""
    by_place: dict[tuple[str, int], list[Finding]] = {}
    for finding in filter(is_release, report.findings):
        by_place.setdefault((finding.path, finding.line), []).append(finding)
    if not by_place:
        return []
    waited: Mapping[str, Any] = report.stats.get("mama", {}).get("waited", {})
    ranked = []
    for place, findings in by_place.items():
        worst = max(
            findings, key=lambda each: (SEVERITIES.index(each.severity), each.rule != "serialization")
        )
        seconds = waited.get(seconds_key(*place), 0.0)
        row = (
            view.where(worst),
            "  ".join(dict.fromkeys(map(_annotation, findings))),
            f"{seconds:.2f} s" if seconds >= 0.005 else "-",
            f"{worst.severity}[{worst.rule}]",
            _tests(sorted({test for each in findings for test in each.tests})),
        )
        ranked.append((-SEVERITIES.index(worst.severity), -seconds, place, [*map(printable, row)]))
    rows = [list(_HEADINGS), *(row for *_, row in sorted(ranked))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        f"MAMA suggests annotations at {count(len(by_place), 'place')}, which show-notes explains:",
        *(
            "".join(f"  {cell:{width}}" for cell, width in zip(row, widths, strict=True)).rstrip()
            for row in rows
        ),
    ]


def _annotation(finding: Finding) -> str:
    if finding.fix is not None and finding.fix.edits:
        return finding.fix.edits[0].text.strip()
    quoted = _QUOTED.search(finding.fix.message) if finding.fix else None
    return f"by hand: {quoted[1] if quoted else 'release'}, for {finding.variable}"


def _tests(tests: list[str]) -> str:
    more = f" and {len(tests) - 1} more" if len(tests) > 1 else ""
    return tests[0].rpartition("/")[2] + more if tests else "-"
