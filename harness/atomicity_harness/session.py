"""Observing: instruments the chosen code, makes runs of it, and has the rules judge each."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from atomicity.core.protocols import Scheduler
from atomicity.instrument.loader import finder
from atomicity.instrument.selection import Selection
from atomicity.modes import ModeRun, policy_for
from atomicity.sync import patches
from atomicity_analyzer.hints import hints_for
from atomicity_model.hints import Hints
from atomicity_report.files import project_path
from atomicity_report.merge import merge
from atomicity_report.model import Report, Scope, UserError
from atomicity_rules.runs.judge import family_of, judge
from atomicity_rules.settings import MODES, Settings


class Session:
    """Instruments the chosen code from `install` on."""

    def __init__(self, settings: Settings, sources: Sequence[str], base: Path) -> None:
        self.settings = settings
        try:
            self.selection = Selection(sources or settings.source, settings.root, base)
        except ValueError as error:
            raise UserError(str(error)) from None
        self.test_paths: set[str] = set()
        self._cache = settings.ensure_cache_dir()
        self._hints: dict[str, Hints] = {}
        self._reported: set[str] = set()

    def install(self) -> None:
        patches.install()
        finder.rewriter = policy_for(self.settings.mode, self.settings.flat()).rewriter(self.settings.flat())
        finder.cache_folder = self._cache and self._cache / "code"
        finder.selectors.append(self.selection)
        finder.install()
        finder.catch_up(self.selection)

    def uninstall(self) -> None:
        finder.uninstall()
        finder.selectors.clear()
        patches.uninstall()

    def check_sources(self) -> None:
        unknown = self.selection.unknown_names()
        if unknown:
            raise UserError(
                f"the source {unknown[0]!r} is neither a path that exists nor a module that can be imported"
            )

    def new_run(self, settings: Settings, scheduler: Scheduler | None = None) -> ModeRun:
        return ModeRun(settings.mode, settings.flat(), self._hints_for, scheduler)

    def judged(self, run: ModeRun, settings: Settings, test: str = "") -> Report:
        """The findings of a run that is over."""
        return judge(run.trace(), settings, test, frozenset(self.test_paths))

    def report_of_test(self, run: ModeRun, settings: Settings, test: str) -> Report:
        threaded = bool(run.task_count or any(inner.task_count for inner in run.inner_runs))
        stats = {"tests": 1, "threaded_tests": int(threaded), "tasks": run.task_count}
        report = Report(stats=stats, scope=Scope(tests=[test], modes=[run.mode]))
        if not (threaded or run.events or run.failures or run.inner_runs or run.policy.always_on):
            return report
        return merge([report, self.judged(run, settings, test)])

    def _hints_for(self, path: str) -> Hints:
        if path not in self._hints:
            self._hints[path] = hints_for(Path(path), self._cache)
        return self._hints[path]

    def progress(self) -> Report:
        """What has been instrumented since the last call."""
        if len(finder.loaded) + len(finder.complaints) == len(self._reported):
            return Report()
        paths = [path for path in list(finder.loaded) if path not in self._reported]
        complaints = [complaint for complaint in list(finder.complaints) if complaint not in self._reported]
        self._reported.update(paths, complaints)
        modules = [
            project_path(Path(path), self.settings.root) for path in paths if path not in self.test_paths
        ]
        return Report(stats={"instrumented": modules, "notices": complaints})


def summary(stats: Mapping[str, Any]) -> Iterator[str]:
    """The lines that each enforcing mode adds below the findings."""
    for mode in MODES:
        family = family_of(mode) if mode in stats else None
        if family is not None:
            yield from family.summary(stats[mode])
