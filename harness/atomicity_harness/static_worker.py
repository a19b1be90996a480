"""The process that `static_pass` starts: one question on standard input, its answer on standard output."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from atomicity_report.model import Finding, Report
from atomicity_report.storage import from_data, to_data
from atomicity_rules.runs.corroboration import corroborated
from atomicity_rules.runs.findings import lines_of
from atomicity_rules.settings import Settings, load_settings
from atomicity_rules.source.engine import SourceChecker


def corroborate(settings: Settings, findings: list[Any]) -> object:
    return to_data(Report(corroborated([from_data(Finding, finding) for finding in findings], settings)))


def suspects(settings: Settings, paths: list[str]) -> object:
    findings = SourceChecker(settings).check([Path(path) for path in paths]).findings
    return sorted(lines_of(findings, settings.root))


_QUESTIONS: dict[str, Callable[..., object]] = {"corroborate": corroborate, "suspects": suspects}


def main() -> None:
    request = json.load(sys.stdin)
    root = Path(request["root"])
    given = {key: value for key, value in request["settings"].items() if value is not None}
    settings = load_settings(root, root=root).derive(given)
    json.dump(_QUESTIONS[sys.argv[1]](settings, **request["arguments"]), sys.stdout)


if __name__ == "__main__":
    main()
