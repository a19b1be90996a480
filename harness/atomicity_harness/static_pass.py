"""Asks the static pass, in a process of its own, so that its libraries stay out of the program's."""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

from atomicity_model.schedule import Guard
from atomicity_report.merge import merge
from atomicity_report.model import Finding, Report
from atomicity_report.storage import from_data, to_data
from atomicity_rules.runs.findings import deserves_corroboration
from atomicity_rules.settings import Settings

# Seconds.
_CORROBORATING, _PREDICTING, _LINTING = 45, 8, 45


class StaticPassFailed(Exception):
    pass


def ask(question: str, settings: Settings, seconds: float, **arguments: object) -> Any:
    """The answer of the function of that name in `static_worker`."""
    request = {"root": str(settings.root), "settings": settings.flat(), "arguments": arguments}
    command = [sys.executable, "-P", "-m", f"{__package__}.static_worker", question]
    try:
        done = subprocess.run(
            command, input=json.dumps(request), capture_output=True, text=True, timeout=seconds, check=True
        )
        return json.loads(done.stdout)
    except (OSError, ValueError, subprocess.SubprocessError) as error:
        detail = getattr(error, "stderr", None)
        lines = detail.strip().splitlines() if isinstance(detail, str) else []
        raise StaticPassFailed(lines[-1] if lines else type(error).__name__) from None


def corroborate(report: Report, settings: Settings) -> Report:
    """Add what the static pass says of the same bugs."""
    if not any(map(deserves_corroboration, report.findings)):
        return report
    try:
        answer = ask("corroborate", settings, _CORROBORATING, findings=to_data(report)["findings"])
    except StaticPassFailed as error:
        return merge([report, Report(stats={"notices": [f"the static pass added nothing: {error}"]})])
    return Report(from_data(Report, answer).findings, report.stats, report.problems, report.scope)


def deadlock_risks(finding: Finding, guards: Sequence[Guard], settings: Settings) -> list[str]:
    """The ways to deadlock that the linter finds with the guards in place, and not without."""
    places = (*finding.related, *(place for stack in finding.stacks for place in stack.frames))
    paths = {*(guard.path for guard in guards), *(str(settings.root / place.path) for place in places)}
    risks: list[str] = ask("deadlock_risks", settings, _LINTING, guards=guards, paths=sorted(paths))
    return risks


class Linter:
    """The lines that the linter suspects, to aim schedules at. It is asked about each file once."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._asked: set[str] = set()
        self._lines: set[tuple[str, int]] = set()

    def suspects(self, paths: set[str]) -> set[tuple[str, int]]:
        if paths - self._asked:
            self._asked |= paths
            try:
                answer = ask("suspects", self._settings, _PREDICTING, paths=sorted(paths))
            except StaticPassFailed:  # it only orders the search
                answer = []
            self._lines.update((path, line) for path, line in answer)
        return self._lines
