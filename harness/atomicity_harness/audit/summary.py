"""How much the audit tried, and its table, as lines for the terminal."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from atomicity_report.formats.view import count
from atomicity_report.thread_safety import CAVEAT, HEADINGS, table_of

_MOST_ROWS, _MOST_LISTED = 40, 10


def lines(stats: Mapping[str, Any]) -> Iterator[str]:
    audit = stats.get("audit")
    if not audit:
        return
    rows = table_of(stats)
    if rows:
        cells = [HEADINGS, *(row.cells() for row in rows[:_MOST_ROWS])]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        yield ""
        for row in cells:
            padded = (
                cell.rjust(width) if index in (2, 3) else cell.ljust(width)
                for index, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            yield "  ".join(padded).rstrip()
        if len(rows) > _MOST_ROWS:
            yield f"and {len(rows) - _MOST_ROWS} more rows, which the JSON and HTML reports have"
        yield from (CAVEAT, "")
    yield from _extent(audit)
    not_tried, written = audit["not_tried"], audit.get("written", ())
    for entry in not_tried[:_MOST_LISTED]:
        yield f"not tried: {' beside '.join(entry['calls'])}: {entry['reason']}"
    if len(not_tried) > _MOST_LISTED:
        yield f"and {len(not_tried) - _MOST_LISTED} more, which the JSON report lists under stats.audit"
    if written:
        yield f"wrote {count(len(written), 'test')}: {', '.join(written[:_MOST_LISTED])}"


def _extent(audit: Mapping[str, Any]) -> Iterator[str]:
    tests = f"{audit['recorded']} of {count(audit['tests'], 'test')}"
    cached = f" ({audit['cached']} unchanged since the last run)" if audit["cached"] else ""
    yield (
        f"audit: recorded {count(audit['calls'], 'call')} in {tests}; "
        f"tried {audit['tried']} of {count(audit['pairs'], 'pair')}{cached} "
        f"under {count(audit['schedules'], 'schedule')}, in {audit['max_seconds']:.0f} s"
    )
    if audit["out_of_time"] or audit["recorded"] < audit["tests"]:
        yield f"the budget of {audit['max_budget']:.0f} s ran out; the setting audit.seconds moves it"
    if left_out := audit.get("left_out"):
        yield f"{count(left_out, 'test')} left out: those that did not pass, doctests and Hypothesis tests"
