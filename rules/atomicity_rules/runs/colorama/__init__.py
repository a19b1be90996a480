"""The Colorama family: what a run shows of a program's colors, and of its locks against them."""

import importlib
from collections.abc import Iterator, Sequence
from typing import Any

from atomicity_report.model import Finding
from atomicity_rules.runs.case import Case, Verdict
from atomicity_rules.runs.colorama import coloring, exit_policy, lock_based, measurements, stalls
from atomicity_rules.runs.colorama.measurements import summary
from atomicity_rules.runs.colorama.wording import record_of

__all__ = ["TITLE", "judge", "statistics", "summary"]

TITLE = "Colorama"


def _transactions(case: Case) -> Any:
    """The judge of the transactional back end, if that is in use."""
    if case.settings.colorama_enforce and case.settings.colorama_backend == "transactions":
        return importlib.import_module("atomicity_rules.runs.janus.colorama")
    return None


def judge(case: Case, verdicts: Sequence[Verdict]) -> Iterator[Finding]:
    measured = record_of(case).measurements
    yield from lock_based.unmatched(case)
    if measured is not None:
        yield from lock_based.judge(case, measured)
        return
    yield from stalls.judge(case)
    yield from exit_policy.judge(case, verdicts)
    yield from coloring.uncolored(case, verdicts)
    yield from coloring.split(case)
    if backend := _transactions(case):
        yield from backend.judge(case)


def statistics(case: Case, test: str) -> dict[str, Any]:
    counts = measurements.statistics(case, test)
    if backend := _transactions(case):
        counts["transactions"] = backend.statistics(case)
    return counts
