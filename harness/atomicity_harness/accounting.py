"""What a session was asked to check, what it did check, and why not the rest."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from atomicity_report.formats.view import count
from atomicity_report.model import Report

NOT_IMPORTED = "it was never imported"
_MOST_LISTED = 10
_MARKED = ("it is marked", "its atomicity marker")


def settle(report: Report) -> None:
    """Once all processes have reported: what one of them never imported, another may have instrumented."""
    stats = report.stats
    left_out: dict[str, str] = stats.get("left_out", {})
    instrumented = sorted({*stats.get("instrumented", ())} - left_out.keys())
    failed = [path for path in left_out if "::" not in path]
    unused = sorted({*stats.pop("selected", ())} - {*instrumented, *left_out})
    stats["instrumented"], stats["left_out"] = instrumented, left_out | dict.fromkeys(unused, NOT_IMPORTED)
    stats["modules"] = {
        "selected": len(instrumented) + len(failed) + len(unused),
        "instrumented": len(instrumented),
    }
    is_explicit = stats.pop("has_sources", False)
    has_run = stats.get("tests", 1) and not stats.get("withdrawn")
    if has_run and not instrumented and is_explicit:
        report.problems.append(
            "none of the code that was named as a source was instrumented, so it was not checked"
        )
    copied = stats.get("threads", {})
    is_by_choice = all(reason.startswith(_MARKED) for reason in copied.get("left_out", {}).values())
    if has_run and not copied.get("tests") and not is_by_choice:
        report.problems.append("every test was left out of --atomicity-threads, so none ran in several tasks")


def describe_modules(stats: Mapping[str, Any]) -> str:
    modules = stats["modules"]
    return f"{modules['instrumented']} of {count(modules['selected'], 'selected module')} instrumented"


def left_out(stats: Mapping[str, Any]) -> Iterator[str]:
    """A line for each reason, with the modules, functions or tests that it holds for."""
    for key, noun in (("left_out", "left out"), ("unobserved_tests", "not observed")):
        by_reason: dict[str, list[str]] = {}
        for name, reason in sorted(stats.get(key, {}).items()):
            by_reason.setdefault(reason, []).append(name)
        for reason, names in sorted(by_reason.items()):
            shown = 3 if reason == NOT_IMPORTED or key != "left_out" else _MOST_LISTED
            more = f" and {len(names) - shown} more" if len(names) > shown else ""
            yield f"{noun}, since {reason}: {', '.join(names[:shown])}{more}"
