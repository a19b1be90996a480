"""One project as an editor sees it: the files on disk, under the unsaved buffers."""

import os
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from atomicity_report.files import Sources, project_path
from atomicity_report.formats import View
from atomicity_report.merge import is_static
from atomicity_report.model import Finding, Report, UserError
from atomicity_rules.discovery import discover, is_checked
from atomicity_rules.last_run import LastRun, last_run_path, load_last_run
from atomicity_rules.manual import manuals
from atomicity_rules.review import apply_baseline, choose, sift
from atomicity_rules.settings import Settings, default_settings, load_settings
from atomicity_rules.source.engine import SourceChecker
from atomicity_rules.tracking import follower, while_unchanged

_Stamp = tuple[int, int, int] | None


class Project:
    """Only the server's one analysis thread touches a project."""

    def __init__(self, root: Path, whole: bool, overrides: Mapping[str, object]) -> None:
        """Unless the folder is `whole`ly a project, only its open files are read, and nothing is cached."""
        self.root = root
        self.settings: Settings = default_settings(root)
        self.checker = SourceChecker(self.settings, use_cache=whole, jobs=1, verifies=False)
        # The text as the user sees it, and as it was when it last parsed.
        self.typed = Sources(root)
        self.parsed = Sources(root)
        self.findings: dict[str, list[Finding]] = {}
        # What the user must mend before the results are right, such as a bad setting.
        self.errors: dict[str, str] = {}
        self.problems: list[str] = []
        self._whole = whole
        self._overrides = overrides
        self._buffers: dict[Path, str] = {}
        self._half_typed: set[Path] = set()
        self._on_disk: dict[Path, _Stamp] = {}
        self._watched: dict[str, object] = {}
        self._raw = Report()
        self._last_run = LastRun()
        self._at_last_run = Sources(root)
        self._is_checked = False
        self._is_warm = True

    @property
    def view(self) -> View:
        return View(self.typed, manuals(), self.settings.show_notes)

    def name(self, path: Path) -> str:
        return project_path(path, self.root)

    def configure(self, overrides: Mapping[str, object]) -> None:
        self._overrides = overrides

    def refresh(self, edits: Mapping[Path, str | None], rescan: bool) -> bool:
        """Take in edits (None closes a buffer) and, on `rescan`, the disk. False if nothing changed."""
        for path, text in edits.items():
            if text is None:
                self._buffers.pop(path, None)
            else:
                self._buffers[path] = text
            self.typed.set(self.name(path), text)
        changed, on_disk = self._rescan() if rescan or not self._is_checked else (False, [])
        if not self._is_checked:
            self._check_all()
        else:
            for path in (*on_disk, *edits):
                self._update(path)
            if not (changed or on_disk or edits):
                return False
        self._review()
        return True

    def verified(self, findings: list[Finding]) -> list[Finding]:
        """Edits are checked when they are asked for, since that would slow every key stroke."""
        return self.checker.verify(findings, self._raw.findings)

    def warm_up(self) -> None:
        """Do now, while the user reads, the work that a check from the cache left for the first edit."""
        if not self._is_warm:
            self._is_warm = True
            self.checker.warm_up()

    def _rescan(self) -> tuple[bool, list[Path]]:
        """Whether the settings, the baseline or the last run changed, and which closed files did."""
        changed = self._differs("settings", (_stamp(self.root / "pyproject.toml"), self._overrides))
        if changed:
            self._load_settings()
        changed |= self._differs("baseline", self.settings.baseline and _stamp(self.settings.baseline))
        if self._differs("last run", _stamp(last_run_path(self.settings))):
            self._last_run = load_last_run(self.settings)
            self._at_last_run = Sources(self.root, self._last_run.texts)
            changed = True
        files = discover([self.root], self.settings).files if self._whole and self.root.is_dir() else []
        before, self._on_disk = self._on_disk, {path: _stamp(path) for path in files}
        differing = {path for path, _ in before.items() ^ self._on_disk.items()} - self._buffers.keys()
        for path in differing:
            self.typed.set(self.name(path), None)
        # Each update analyzes the project again, so after a switch of branch one check is quicker.
        self._is_checked &= len(differing) <= 3
        return changed, sorted(differing)

    def _differs(self, what: str, state: object) -> bool:
        differs = what not in self._watched or self._watched[what] != state
        self._watched[what] = state
        return differs

    def _load_settings(self) -> None:
        """Bad settings leave the last good ones in force."""
        self.errors.pop("settings", None)
        try:
            settings = load_settings(self.root, root=self.root).derive(
                self._overrides, "the editor's settings"
            )
        except UserError as error:
            self.errors["settings"] = str(error)
            return
        if replace(settings, inlay_hints=[]) != replace(self.settings, inlay_hints=[]):
            self.checker = SourceChecker(settings, use_cache=self._whole, jobs=1, verifies=False)
            self._is_checked = False
        self.settings = settings

    def _check_all(self) -> None:
        # A half-typed buffer enters as it last parsed, or as it was saved, and is then tried again.
        texts = {path: self.parsed.text(self.name(path)) for path in self._buffers if self._is_wanted(path)}
        self.parsed = Sources(self.root, {self.name(path): text for path, text in texts.items()})
        self._half_typed.clear()
        self._raw = self.checker.check(sorted({*self._on_disk, *texts}), texts=texts)
        self._is_checked, self._is_warm = True, False
        for path, text in texts.items():
            if text != self._buffers[path]:
                self._update(path)

    def _update(self, path: Path) -> None:
        text = self._buffers.get(path)
        if not self._is_wanted(path):
            self._half_typed.discard(path)
            if self.name(path) in self._raw.scope.files:
                self._check_all()
            return
        self._raw = self.checker.update(path, text)
        if self.checker.is_current(path):
            self._half_typed.discard(path)
            self.parsed.set(self.name(path), text)
        else:
            self._half_typed.add(path)

    def _is_wanted(self, path: Path) -> bool:
        return path in self._on_disk or path in self._buffers and is_checked(path, self.settings)

    def _review(self) -> None:
        seen = (finding for finding in self._last_run.findings if not is_static(finding))
        kept = (while_unchanged(finding, self._at_last_run, self.parsed) for finding in seen)
        raw = replace(self._raw, findings=[*self._raw.findings, *filter(None, kept)])
        # Fingerprints cost a scan of the edited file, and only a baseline needs them.
        report = (sift if self.settings.baseline else choose)(raw, self.settings, self.parsed)
        self.errors.pop("baseline", None)
        try:
            report = apply_baseline(report, self.settings)
        except UserError as error:
            self.errors["baseline"] = str(error)
        shown = self.view.visible(report)
        if self._half_typed:
            shown = list(map(follower(self.parsed, self.typed), shown))
        # A file with last good results is being typed in, and needs no word at every key.
        typing = tuple({*map(self.name, self._half_typed)}.intersection(report.scope.files))
        self.problems = [problem for problem in report.problems if not problem.startswith(typing)]
        self.findings = defaultdict(list)
        for finding in shown:
            self.findings[finding.path].append(finding)


def _stamp(path: Path) -> _Stamp:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size, status.st_ino
