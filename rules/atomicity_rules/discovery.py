"""Which files to check: those under the given paths that neither git nor the settings leave out."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from atomicity_report.files import project_path, repository_root
from atomicity_report.model import UserError
from atomicity_rules.patterns import matcher
from atomicity_rules.settings import Settings

if TYPE_CHECKING:
    from pathspec import GitIgnoreSpec

_SUFFIXES = (".py", ".pyw")
_FOREIGN_FOLDERS = frozenset({"__pycache__", "__pypackages__", "node_modules", "site-packages"})
_ENVIRONMENT_MARKS = frozenset({"pyvenv.cfg", "conda-meta"})

# Each ignore file with the folder that its patterns start from, outermost first.
_Ignores = tuple[tuple[str, "GitIgnoreSpec"], ...]


@dataclass
class Discovery:
    # Absolute and sorted.
    files: list[Path] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def discover(paths: Sequence[Path], settings: Settings) -> Discovery:
    """A path that is named is checked even if git ignores it, but `exclude` always holds."""
    found = Discovery()
    excluded = matcher(*settings.exclude)
    by_target: dict[str, Path] = {}
    for given in paths:
        path = settings.root / project_path(os.path.abspath(given), settings.root)
        if not os.path.exists(path):
            raise UserError(f"{given} does not exist")
        if not path.is_dir() and not path.is_file():
            raise UserError(f"{given} is neither a file nor a folder")
        files = _walk(path, _inherited(path, settings.root), settings, found) if path.is_dir() else [path]
        for file in files:
            if not excluded(project_path(file, settings.root)):
                target = os.path.realpath(file)
                # A file that links lead to is checked once, under its own name if it has one here.
                if target not in by_target or by_target[target].is_symlink():
                    by_target[target] = file
    found.files = sorted(by_target.values())
    return found


def is_checked(path: Path, settings: Settings) -> bool:
    """Whether a file that an editor opens should get findings."""
    name = project_path(path, settings.root)
    return not matcher(*settings.exclude)(name) and _FOREIGN_FOLDERS.isdisjoint(name.split("/"))


def _walk(top: Path, inherited: _Ignores, settings: Settings, found: Discovery) -> Iterator[Path]:
    excluded = matcher(*settings.exclude)
    pending = [(top, inherited)]
    while pending:
        folder, ignores = pending.pop()
        try:
            with os.scandir(folder) as scan:
                entries = {entry.name: entry for entry in scan}
        except OSError as error:
            found.problems.append(f"cannot list {project_path(folder, settings.root)}: {error.strerror}")
            continue
        if folder != top and not _ENVIRONMENT_MARKS.isdisjoint(entries):
            continue
        if ".gitignore" in entries:
            ignores += _read_ignores(folder / ".gitignore", folder)
        for name, entry in sorted(entries.items()):
            if name.startswith(".") or name in _FOREIGN_FOLDERS:
                continue
            path = folder / name
            if entry.is_dir(follow_symlinks=False):
                if not _is_ignored(f"{path.as_posix()}/", ignores):
                    if not excluded(f"{project_path(path, settings.root)}/"):
                        pending.append((path, ignores))
            elif name.endswith(_SUFFIXES) and os.path.isfile(path):
                if not _is_ignored(path.as_posix(), ignores):
                    yield path


def _inherited(folder: Path, root: Path) -> _Ignores:
    """The ignore files above `folder`; none if they ignore it, since it was asked for by name."""
    top = repository_root(folder) or root
    if not folder.is_relative_to(top):
        return ()
    ignores = _read_ignores(top / ".git" / "info" / "exclude", top)
    for parent in reversed(folder.parents):
        if parent.is_relative_to(top):
            ignores += _read_ignores(parent / ".gitignore", parent)
    return () if _is_ignored(f"{folder.as_posix()}/", ignores) else ignores


def _read_ignores(file: Path, base: Path) -> _Ignores:
    try:
        lines = file.read_text("utf-8-sig", "surrogateescape").splitlines()
    except OSError:
        return ()
    from pathspec import GitIgnoreSpec

    def is_valid(line: str) -> bool:
        try:
            return GitIgnoreSpec.from_lines([line]) is not None
        except ValueError:
            return False

    try:
        spec = GitIgnoreSpec.from_lines(lines)
    except ValueError:
        # git passes over a pattern that it cannot read.
        spec = GitIgnoreSpec.from_lines(filter(is_valid, lines))
    return ((base.as_posix().rstrip("/") + "/", spec),)


def _is_ignored(path: str, ignores: _Ignores) -> bool:
    for base, spec in reversed(ignores):
        if path != base and (verdict := spec.check_file(path.removeprefix(base)).include) is not None:
            return verdict
    return False
