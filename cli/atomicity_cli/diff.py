"""`--diff REF`: keep the findings that a change brought."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from atomicity_cli.git import Change
from atomicity_report.baseline import compare, entry_for
from atomicity_report.files import Sources, project_path
from atomicity_report.merge import merge_findings
from atomicity_report.model import Entry, Finding, Place, Report
from atomicity_rules.discovery import is_checked
from atomicity_rules.review import sift
from atomicity_rules.settings import Settings

if TYPE_CHECKING:
    from atomicity_rules.source.engine import SourceChecker


def add_diff_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--diff", metavar="REF", help="report only what the change since this git ref brought, in any file"
    )


class Diff:
    """The project as it was before a change. Its source is checked again, under today's settings."""

    def __init__(
        self,
        change: Change,
        files: Sequence[Path],
        folders: Sequence[Path],
        checker: "SourceChecker",
        settings: Settings,
    ) -> None:
        """`files` are checked today; deleted files count if they lay in one of `folders`."""
        root = settings.root
        self._change = change
        self._then, self._now = Sources(root, change.before), Sources(root)
        names = {project_path(file, root) for file in files}
        for name in change.before:
            inside = any((root / name).is_relative_to(folder) for folder in folders)
            if (
                change.renamed.get(name) in names
                or inside
                and not (root / name).exists()
                and is_checked(root / name, settings)
            ):
                names.add(name)
        names -= change.added - change.before.keys()
        texts = {root / name: text for name, text in change.before.items() if name in names}
        raw = checker.check([root / name for name in sorted(names)], texts=texts)
        found = sift(raw, settings, self._then).findings
        # A note that became a warning is news.
        self._notes = [self._entry(finding) for finding in found if finding.severity == "note"]
        self._others = [self._entry(finding) for finding in found if finding.severity != "note"]

    def brought(self, report: Report) -> Report:
        # What the baseline accepts must use up its own past, or that could excuse a new finding beside it.
        findings = merge_findings([*report.findings, *report.baselined])
        new: list[Finding] = []
        for past, is_note in ((self._notes, True), (self._others, False)):
            alike = [finding for finding in findings if (finding.severity == "note") == is_note]
            new += compare(alike, past, lambda path: not (self._now.root / path).exists()).new
        fingerprints = {f.fingerprint for f in new if "static" in f.evidence or self._is_touched(f)}
        kept = [finding for finding in report.findings if finding.fingerprint in fingerprints]
        old = sum(f.severity != "note" and f.fingerprint not in fingerprints for f in report.findings)
        return replace(report, findings=kept, stats=report.stats | {"before_change": old})

    def _entry(self, finding: Finding) -> Entry:
        return entry_for(replace(finding, path=self._change.renamed.get(finding.path, finding.path)))

    def _is_touched(self, finding: Finding) -> bool:
        """Tests cannot be run as they were, so a run's finding is new if any code that it names is."""
        places = [Place(finding.path, finding.line), *finding.related]
        places += [frame for stack in finding.stacks for frame in (*stack.frames, stack.started_at) if frame]
        places += [part.place for part in finding.witness] + [part.place for part in finding.cycle]
        tests = (test.partition("[")[0].partition("::") for test in finding.tests)
        scopes = {(path, name.replace("::", ".")) for path, _, name in tests}
        for place in places:
            statement = self._now.outline(place.path).at(place.line)
            scopes.add((place.path, statement.scope if statement else ""))
        return any(self._has_changed(path, scope) for path, scope in scopes)

    def _has_changed(self, path: str, scope: str) -> bool:
        former = next((old for old, new in self._change.renamed.items() if new == path), path)
        if former not in self._change.before:
            return path in self._change.added
        then, now = self._then.outline(former).in_scope(scope), self._now.outline(path).in_scope(scope)
        return [(s.depth, s.code) for s in then] != [(s.depth, s.code) for s in now]
