"""The projects that open files belong to, and what the editor has been told of them."""

import traceback
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from lsprotocol import types
from pygls.workspace import PositionCodec

from atomicity_cli.server.features import Features
from atomicity_cli.server.project import Project
from atomicity_rules.settings import find_root, is_root


@dataclass(frozen=True)
class Buffer:
    uri: str
    text: str
    version: int | None


@dataclass
class Batch:
    """All that has happened since the last analysis. Of several edits to a file only the last matters."""

    # None for a file that was closed.
    edits: dict[Path, Buffer | None] = field(default_factory=dict)
    rescan: bool = False
    overrides: Mapping[str, object] | None = None


@dataclass
class News:
    diagnostics: list[types.PublishDiagnosticsParams] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    log: list[str] = field(default_factory=list)
    hints_changed: bool = False


class Workspace:
    """Only the server's one analysis thread touches it."""

    def __init__(self, codec: PositionCodec) -> None:
        self._codec = codec
        self._overrides: Mapping[str, object] = {}
        self._projects: dict[tuple[Path, bool], Project] = {}
        self._owners: dict[Path, Project] = {}
        self._open: dict[Path, Buffer] = {}
        self._published: dict[Project, dict[str, list[types.Diagnostic]]] = defaultdict(dict)
        self._told: dict[Project, set[str]] = defaultdict(set)

    def features(self, path: Path) -> Features | None:
        project = self._owners.get(path)
        return Features(project, self._codec, self._uri) if project else None

    def apply(self, batch: Batch, folders: Sequence[Path]) -> News:
        if batch.overrides is not None:
            self._overrides = batch.overrides
        edits: dict[Project, dict[Path, str | None]] = defaultdict(dict)
        for path, buffer in batch.edits.items():
            if path not in self._owners:
                self._owners[path] = self._project_for(path, folders)
            project = self._owners[path]
            edits[project][project.root / project.name(path)] = buffer.text if buffer else None
            if buffer:
                self._open[project.root / project.name(path)] = buffer
        news = News()
        for project in self._projects.values():
            project.configure(self._overrides)
            hints = project.settings.inlay_hints
            try:
                if project.refresh(edits[project], batch.rescan):
                    self._collect(project, {project.name(path) for path in edits[project]}, news)
            except Exception as error:
                # The editor stays useful in other projects, and in this one after the next edit.
                news.log += self._untold(project, [traceback.format_exc()])
                news.errors += self._untold(project, [f"internal error, not a fault of your code: {error!r}"])
            news.hints_changed |= hints != project.settings.inlay_hints
            for path in (path for path, text in edits[project].items() if text is None):
                self._open.pop(path, None)
        return news

    def warm_up(self) -> None:
        for project in self._projects.values():
            project.warm_up()

    def _project_for(self, path: Path, folders: Sequence[Path]) -> Project:
        root = find_root(path.parent)
        around = [folder for folder in folders if path.is_relative_to(folder)]
        if is_root(root):
            # A jump to a definition may land in some large tree that the user is not working on.
            whole = bool(around) or not folders or any(folder.is_relative_to(root) for folder in folders)
        else:
            root = max(around, default=root)
            whole = bool(around) and root not in (Path.home(), Path(root.anchor))
        if (root, whole) not in self._projects:
            self._projects[root, whole] = Project(root, whole, self._overrides)
        return self._projects[root, whole]

    def _collect(self, project: Project, edited: set[str], news: News) -> None:
        features, published = Features(project, self._codec, self._uri), self._published[project]
        # The file being typed in goes first, and always gets an answer.
        for name in (*edited, *sorted({*project.findings, *published} - edited)):
            path = project.root / name
            if self._owners.get(path, project) is not project:
                continue
            diagnostics = features.diagnostics(name)
            if name in edited or diagnostics != published.get(name, []):
                version = self._open[path].version if path in self._open else None
                news.diagnostics.append(types.PublishDiagnosticsParams(self._uri(path), diagnostics, version))
                published[name] = diagnostics
        self._told[project] &= {*project.errors.values(), *project.problems}
        news.errors += self._untold(project, list(project.errors.values()))
        news.log += self._untold(project, project.problems)

    def _untold(self, project: Project, messages: list[str]) -> list[str]:
        untold = [message for message in messages if message not in self._told[project]]
        self._told[project].update(untold)
        return untold

    def _uri(self, path: Path) -> str:
        """Clients match URIs as strings, so an open file keeps the client's spelling."""
        return self._open[path].uri if path in self._open else path.as_uri()
