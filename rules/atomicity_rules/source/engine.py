"""Files in, findings out: for a whole project at once, and again after each edit."""

import contextlib
import gc
import json
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from atomicity_analyzer.cache import Cache, code_version, digest
from atomicity_analyzer.text import MAX_BYTES, SourceError, decode, normalize
from atomicity_report.files import common_folder, project_path
from atomicity_report.model import Finding, Report, Scope
from atomicity_report.storage import from_data, to_data
from atomicity_rules.settings import Settings

if TYPE_CHECKING:
    from atomicity_analyzer.outline import FunctionOutline, Guarding
    from atomicity_analyzer.project import Project


class SourceChecker:
    def __init__(
        self, settings: Settings, *, use_cache: bool = True, jobs: int = 1, verifies: bool = True
    ) -> None:
        """Unless it `verifies` them, the edits in its reports are for `verify` to confirm."""
        self._verifies = verifies
        self._settings = settings
        self._use_cache = use_cache
        self._jobs = jobs
        self._project: Project | None = None
        # By absolute path: what should be analysed, as a file's bytes or an editor's text; what has been;
        # and the text of the facts in use, which for a file that no longer parses is an older one.
        self._wanted: dict[str, bytes | str] = {}
        self._analysed: dict[str, bytes | str] = {}
        self._texts: dict[str, str] = {}
        self._buffers: dict[str, str] = {}
        self._problems: dict[str, str] = {}

    def check(
        self,
        files: Sequence[Path],
        progress: Callable[[int, int], None] | None = None,
        texts: Mapping[Path, str] | None = None,
    ) -> Report:
        """Analyse these files as one project. Text from `texts` or `update` stands in for the disk."""
        if texts is not None:
            self._buffers = {os.path.abspath(path): text for path, text in texts.items()}
        self._wanted = {}
        self._problems = {path: cause for path, cause in self._problems.items() if path in self._analysed}
        for path in sorted({os.path.abspath(file) for file in files}):
            self._read(path)
        cache, key = self._cache("reports"), self._report_key()
        slot = "\n".join([self._settings.mode, str(common_folder(self._wanted))])
        if self._project is None and (report := _restore(cache.get(slot, key))):
            return report
        with _collecting_rarely():
            project = self._synchronize(progress)
            report = self._judge(project)
            if self._verifies:
                report.findings = self.verify(report.findings, report.findings)
        if (
            cache.enabled
            and not self._buffers
            and self._analysed.keys() - self._problems.keys() == self._texts.keys()
        ):
            stamps = {file: _stamp(file) for file in project.resolver.externals.consulted}
            cache.put(slot, key, json.dumps({"consulted": stamps, "report": to_data(report)}).encode())
        return report

    def update(self, path: Path, text: str | None) -> Report:
        """Replace one file's text, or with None go back to the disk. The report is the whole project's."""
        name = os.path.abspath(path)
        if text is not None:
            self._buffers[name] = text
        else:
            self._buffers.pop(name, None)
        if text is None and not os.path.exists(name):
            self._wanted.pop(name, None)
            self._problems.pop(name, None)
        else:
            self._read(name)
        with _collecting_rarely():
            return self._judge(self._synchronize(None))

    def verify(self, chosen: Sequence[Finding], findings: Sequence[Finding]) -> list[Finding]:
        """Some of the findings, each with its edit only if the source is better for that edit."""
        from atomicity_rules.repairs.verifying import needs_verifying, verified

        if not any(map(needs_verifying, chosen)):
            return list(chosen)
        paths = {module.label: path for path, module in self.project().modules.items()}
        wanted = self._wanted

        def recheck(texts: Mapping[str, str]) -> list[Finding]:
            # The next synchronization finds these files changed, and brings back their real facts.
            self._wanted = wanted | {paths[label]: text for label, text in texts.items()}
            try:
                project = self._synchronize(None)
                project.focus = {
                    name for f in chosen if needs_verifying(f) for name in (f.function, f.variable)
                }
                return self._judge(project).findings
            finally:
                self._wanted = wanted

        with _collecting_rarely():
            return verified(
                chosen, findings, {label: self._texts[path] for label, path in paths.items()}, recheck
            )

    def warm_up(self) -> None:
        """Do the work that a cached `check` skipped, so that the first edit is as quick as any."""
        with _collecting_rarely():
            self._judge(self._synchronize(None))

    def is_current(self, path: Path) -> bool:
        """False while the file's latest text does not parse, so that any findings are of an older one."""
        self.project()
        return os.path.abspath(path) not in self._problems

    def project(self) -> "Project":
        with _collecting_rarely():
            return self._synchronize(None)

    def outline(self, path: Path) -> "list[FunctionOutline]":
        from atomicity_analyzer.outline import outline

        return outline(self.project(), os.path.abspath(path))

    def guard_at(self, path: Path, line: int, column: int) -> "Guarding | None":
        from atomicity_analyzer.outline import guard_at

        return guard_at(self.project(), os.path.abspath(path), line, column)

    def _read(self, path: str) -> None:
        if path in self._buffers:
            self._wanted[path] = self._buffers[path]
            return
        try:
            if (size := os.path.getsize(path)) > MAX_BYTES:
                raise SourceError(f"it has {size:,} bytes, over the limit of {MAX_BYTES:,}")
            self._wanted[path] = Path(path).read_bytes()
            if path not in self._analysed:
                self._problems.pop(path, None)
        except (OSError, SourceError) as error:
            self._wanted.pop(path, None)
            self._problems[path] = getattr(error, "strerror", None) or str(error)
            self._analysed.pop(path, None)

    def _cache(self, name: str) -> Cache:
        folder = self._settings.ensure_cache_dir() if self._use_cache else None
        return Cache(folder and folder / name)

    def _rule_options(self) -> dict[str, object]:
        settings = self._settings
        return {
            "mode": settings.mode,
            "warn-in-tests": settings.warn_in_tests,
            "colorama.enforce": settings.colorama_enforce,
            "colorama.infer": settings.colorama_infer,
            "colorama.window": settings.colorama_window,
        }

    def _report_key(self) -> str:
        settings = self._settings
        options = (
            sys.version,
            sys.prefix,
            settings.root,
            settings.shared,
            settings.single_threaded,
            settings.mama_write_intent,
            self._rule_options(),
            self._verifies,
            self._problems,
        )
        parts = [code_version(Path(__file__).parent.parent), ascii(options).encode()]
        for path, content in self._wanted.items():
            parts += [os.fsencode(path), content if isinstance(content, bytes) else ascii(content).encode()]
            # Whether a folder is a package decides the names of the modules in it.
            parts.append(b"%d" % os.path.exists(os.path.join(os.path.dirname(path), "__init__.py")))
        return digest(*parts)

    def _synchronize(self, progress: Callable[[int, int], None] | None) -> "Project":
        """Bring the project up to date with what is wanted."""
        from atomicity_analyzer.facts import Module
        from atomicity_analyzer.loading import facts_of, load
        from atomicity_analyzer.project import Project

        changed = {path: new for path, new in self._wanted.items() if self._analysed.get(path) != new}
        gone = (self._analysed.keys() | self._texts.keys()) - self._wanted.keys()
        for path in gone:
            self._texts.pop(path, None)
            if self._analysed.pop(path, None) is not None:
                self._problems.pop(path, None)
        done = iter(range(1, len(changed) + 1))
        files = [(path, content) for path, content in changed.items() if isinstance(content, bytes)]
        loaded = load(
            files, self._cache("facts"), self._jobs, lambda: progress and progress(next(done), len(changed))
        )
        fresh: dict[str, Module] = {}
        for path, content in changed.items():
            self._analysed[path] = content
            try:
                text = decode(content) if isinstance(content, bytes) else normalize(content)
                module = loaded.get(path) or facts_of(text, quickly=True)
                if isinstance(module, SourceError):
                    raise module
            except SourceError as error:
                self._problems[path] = str(error)
            else:
                module.path, self._texts[path], fresh[path] = path, text, module
                module.label = project_path(Path(path), self._settings.root)
                self._problems.pop(path, None)
        project, settings = self._project, self._settings
        if project is None or gone:
            kept = {path: m for path, m in project.modules.items() if path not in gone} if project else {}
            project = Project(
                (kept | fresh).values(),
                self._texts,
                settings.shared,
                settings.single_threaded,
                settings.mama_write_intent,
                self._rule_options(),
            )
        elif fresh:
            project.replace(list(fresh.values()))
        self._project = project
        return project

    def _judge(self, project: "Project") -> Report:
        from atomicity_rules.source.judging import judge

        root = self._settings.root
        findings, failures = judge(project, self._settings.mode, root)
        problems = [
            f"{project_path(Path(p), root)}: not checked: {c}" for p, c in sorted(self._problems.items())
        ]
        return Report(
            findings,
            {"files": len(project.modules), "lines": sum(m.line_count for m in project.modules.values())},
            problems + failures,
            Scope([module.label for module in project.modules.values()], modes=[self._settings.mode]),
        )


def _stamp(file: str) -> list[int]:
    try:
        status = os.stat(file)
    except OSError:
        return []
    return [status.st_mtime_ns, status.st_size]


def _restore(stored: bytes | None) -> Report | None:
    if stored is None:
        return None
    data = json.loads(stored)
    if any(_stamp(file) != stamp for file, stamp in data["consulted"].items()):
        return None
    report: Report = from_data(Report, data["report"])
    return report


@contextlib.contextmanager
def _collecting_rarely() -> Iterator[None]:
    """Facts are many and long-lived, and the collector would otherwise spend half the run rescanning them."""
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000, 50, 1000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
