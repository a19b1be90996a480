"""The process that `static_pass` starts: one question on standard input, its answer on standard output."""

import ast
import json
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from atomicity_model.schedule import Guard
from atomicity_model.statements import wrap
from atomicity_report.merge import kin
from atomicity_report.model import Finding, Report
from atomicity_report.storage import from_data, to_data
from atomicity_rules.runs.corroboration import corroborated
from atomicity_rules.runs.findings import lines_of
from atomicity_rules.settings import Settings, load_settings
from atomicity_rules.source.engine import SourceChecker

_NEW_LOCK = "_new_lock"


def corroborate(settings: Settings, findings: list[Any]) -> object:
    return to_data(Report(corroborated([from_data(Finding, finding) for finding in findings], settings)))


def suspects(settings: Settings, paths: list[str]) -> object:
    findings = SourceChecker(settings).check([Path(path) for path in paths]).findings
    return sorted(lines_of(findings, settings.root))


def deadlock_risks(settings: Settings, guards: list[Any], paths: list[str]) -> object:
    # The witness has shown that threads run this code, whatever its source says.
    checker = SourceChecker(replace(settings, shared=["*"]))
    files = [path for path in map(Path, paths) if path.is_file()]
    trees = {Path(path): ast.parse(Path(path).read_bytes()) for path, *_ in guards}

    def deadlocks() -> dict[object, Finding]:
        findings = checker.check(
            files, texts={path: ast.unparse(tree) for path, tree in trees.items()}
        ).findings
        return {
            (finding.rule, finding.path, finding.function, finding.variable): finding
            for finding in findings
            if kin(finding.rule) == "deadlock" and finding.severity != "note"
        }

    before = deadlocks()
    for guard in map(Guard._make, guards):
        tree = trees[Path(guard.path)]
        wrap(tree, guard.first, guard.last, guard.lock or _NEW_LOCK)
    for path, lock in {(guard[0], guard[3] or _NEW_LOCK) for guard in guards if guard[4] or not guard[3]}:
        trees[Path(path)].body += ast.parse(f"import threading\n{lock} = threading.RLock()").body
    return [
        f"{finding.rule} in {finding.function or finding.path}: {finding.message}"
        for key, finding in deadlocks().items()
        if key not in before
    ]


_QUESTIONS: dict[str, Callable[..., object]] = {
    "corroborate": corroborate,
    "suspects": suspects,
    "deadlock_risks": deadlock_risks,
}


def main() -> None:
    request = json.load(sys.stdin)
    root = Path(request["root"])
    given = {key: value for key, value in request["settings"].items() if value is not None}
    settings = load_settings(root, root=root).derive(given)
    json.dump(_QUESTIONS[sys.argv[1]](settings, **request["arguments"]), sys.stdout)


if __name__ == "__main__":
    main()
