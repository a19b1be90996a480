"""Observing: instruments the chosen code, makes runs of it, and has the rules judge each."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from atomicity.core.protocols import Scheduler
from atomicity.core.run import state
from atomicity.instrument.loader import finder
from atomicity.instrument.selection import Selection
from atomicity.modes import ModeRun, policy_for
from atomicity.sync import patches
from atomicity_analyzer.hints import hints_for
from atomicity_model.hints import Hints
from atomicity_report.files import project_path
from atomicity_report.merge import merge
from atomicity_report.model import Report, Scope, UserError
from atomicity_rules.settings import MODES, Settings


class Session:
    """Instruments the chosen code from `install` on."""

    def __init__(self, settings: Settings, sources: Sequence[str], base: Path) -> None:
        self.settings, self._flat = settings, settings.flat()
        try:
            self.selection = Selection(sources or settings.source, settings.root, base)
        except ValueError as error:
            raise UserError(str(error)) from None
        self.test_paths: set[str] = set()
        self._cache = settings.ensure_cache_dir()
        self._stalls: dict[object, Any] = {}
        self._hints: dict[str, Hints] = {}
        self._reported: set[str] = set()
        self._last_test = "", False

    def install(self) -> None:
        patches.install(has_import_hook=True)
        finder.rewriter = policy_for(self.settings.mode, self._flat).rewriter(self._flat)
        finder.cache_folder = self._cache and self._cache / "code"
        finder.selectors.append(self.selection)
        finder.install()
        if not self.withdrawn:
            finder.catch_up(self.selection)

    @property
    def withdrawn(self) -> str:
        """Why nothing can be observed in this process any more, if so."""
        return state.withdrawn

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
        flat = self._flat if settings is self.settings else settings.flat()
        run = ModeRun(settings.mode, flat, self._hints_for, scheduler)
        if scheduler is None:  # a schedule must not depend on the runs before it
            run.policy.share_stalls(self._stalls)
        return run

    def judged(self, run: ModeRun, settings: Settings, test: str = "") -> Report:
        """The findings of a run that is over."""
        from atomicity_rules.runs.judge import judge  # a suite without threads never needs the rules

        return judge(run.trace(), settings, test, frozenset(self.test_paths))

    def report_of_test(self, run: ModeRun, settings: Settings, test: str) -> Report:
        # A test that is run again counts once.
        is_new, was_threaded = test != self._last_test[0], self._last_test == (test, True)
        self._last_test = test, was_threaded or run.had_two_tasks
        threaded = run.had_two_tasks and not was_threaded
        stats = {"tests": int(is_new), "threaded_tests": int(threaded), "tasks": run.task_count}
        report = Report(stats=stats, scope=Scope(tests=[test], modes=[run.mode]))
        if not (run.task_count or run.events or run.failures or run.inner_runs or run.policy.always_on):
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
        return Report(stats={"instrumented": self._labels(paths), "notices": complaints})

    def closing(self, is_test: Callable[[str], bool] = lambda path: False) -> Report:
        """At the end: what was selected, and what of it was left out. `accounting.settle` completes it."""
        finder.note_the_missed(self.withdrawn or "it was loaded without the import system")
        root = self.settings.root
        left_out = {project_path(path, root): reason for path, reason in finder.left_out.items()}
        for path, function in finder.recompiled_functions():
            left_out[f"{project_path(path, root)}::{function}"] = (
                "another tool compiled it again, without probes"
            )
        imported = {*finder.loaded, *finder.left_out}
        known = {*imported, *map(os.path.realpath, imported)}
        files = self.selection.files(imported - self.test_paths) - known
        stats = {
            "instrumented": self._labels(finder.loaded),
            "selected": self._labels(path for path in files if not is_test(path)),
            "left_out": left_out,
            "has_sources": self.selection.is_explicit
            and not any(self._is_source(path) for path in self.test_paths),
        }
        if self.withdrawn:
            notice = f"{self.withdrawn}, which atomicity cannot follow, so from then on nothing was checked."
            stats |= {"withdrawn": self.withdrawn, "notices": [notice]}
        return Report(stats=stats)

    def _is_source(self, path: str) -> bool:
        """A source that is a test module has been checked, though test modules are not counted."""
        module = finder.loaded.get(path)
        return module is not None and self.selection(module.name, path)

    def _labels(self, paths: Iterable[str]) -> list[str]:
        return [project_path(path, self.settings.root) for path in list(paths) if path not in self.test_paths]


def summary(stats: Mapping[str, Any]) -> Iterator[str]:
    """The lines that each enforcing mode adds below the findings."""
    for mode in (mode for mode in MODES if mode in stats):
        from atomicity_rules.runs.judge import family_of

        if (family := family_of(mode)) is not None:
            yield from family.summary(stats[mode])
