"""Which files to check: those under the given paths that neither git nor the settings leave out."""

import contextlib
import functools
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from atomicity_report.files import project_path, repository_root
from atomicity_report.model import UserError
from atomicity_rules.git_index import git_folders, tracked_files
from atomicity_rules.patterns import Pattern, matcher, parse, verdict
from atomicity_rules.settings import Settings

_SUFFIXES = (".py", ".pyw")
_FOREIGN_FOLDERS = frozenset({"__pycache__", "__pypackages__", "node_modules", "site-packages"})
_ENVIRONMENT_MARKS = frozenset({"pyvenv.cfg", "conda-meta"})
_EXCLUDED = "the setting `exclude` matches it"

# Each ignore file with the folder that its patterns start from, outermost first.
_Ignores = tuple[tuple[str, list[Pattern]], ...]


@dataclass
class Discovery:
    # Absolute and sorted.
    files: list[Path] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    # The Python files and the folders that were passed over, each with the reason.
    left_out: dict[str, str] = field(default_factory=dict)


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
        files = _walk(path, settings, found) if path.is_dir() else [path]
        for file in files:
            if excluded(label := project_path(file, settings.root)):
                found.left_out[label] = _EXCLUDED
            else:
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


def _walk(top: Path, settings: Settings, found: Discovery) -> Iterator[Path]:
    excluded = matcher(*settings.exclude)
    repository = repository_root(top) or settings.root
    # Inside an ignored folder, which has None for its ignore files, only tracked files count.
    pending: list[tuple[Path, _Ignores | None, Path]] = [(top, _inherited(top, repository), repository)]
    tracked = functools.cache(_tracked)
    while pending:
        folder, ignores, repository = pending.pop()
        try:
            with os.scandir(folder) as scan:
                entries = {entry.name: entry for entry in scan}
        except OSError as error:
            found.problems.append(f"cannot list {project_path(folder, settings.root)}: {error.strerror}")
            continue
        if folder != top and not _ENVIRONMENT_MARKS.isdisjoint(entries):
            found.left_out[f"{project_path(folder, settings.root)}/"] = "it is a virtual environment"
            continue
        if folder != top and ".git" in entries:  # a submodule answers only to its own ignore files
            ignores, repository = _inherited(folder, folder), folder
        if ".gitignore" in entries and ignores is not None:
            ignores += _read_ignores(folder / ".gitignore", folder)
        for name, entry in sorted(entries.items()):
            path, slash = folder / name, "/" * entry.is_dir(follow_symlinks=False)
            if name.startswith(".") or name in _FOREIGN_FOLDERS:
                continue
            if not slash and not (name.endswith(_SUFFIXES) and os.path.isfile(path)):
                continue
            is_ignored = ignores is None or _is_ignored(path.as_posix() + slash, ignores)
            if is_ignored and path not in tracked(repository):
                found.left_out[project_path(path, settings.root) + slash] = "git ignores it"
            elif not slash:
                yield path
            elif excluded(label := f"{project_path(path, settings.root)}/"):
                found.left_out[label] = _EXCLUDED
            else:
                pending.append((path, None if is_ignored else ignores, repository))


def _tracked(repository: Path) -> set[Path]:
    """Tracked Python files and their folders. No ignore file holds for these."""
    files = [repository / name for name in tracked_files(repository) if name.endswith(_SUFFIXES)]
    return {*files, *(folder for file in files for folder in file.parents)}


def _inherited(folder: Path, top: Path) -> _Ignores:
    """The ignore files above `folder`; none if they ignore it, since it was asked for by name."""
    if not folder.is_relative_to(top):
        return ()
    ignores = _read_ignores(git_folders(top)[1] / "info" / "exclude", top)
    for inner in reversed([folder, *folder.parents][: len(folder.parts) - len(top.parts)]):
        ignores += _read_ignores(inner.parent / ".gitignore", inner.parent)
        if _is_ignored(f"{inner.as_posix()}/", ignores):
            return ()
    return ignores


def _read_ignores(file: Path, base: Path) -> _Ignores:
    try:
        lines = file.read_text("utf-8-sig", "surrogateescape").split("\n")
    except OSError:
        return ()
    patterns: list[Pattern] = []
    for line in lines:
        with contextlib.suppress(ValueError):  # git passes over a pattern that it cannot read
            patterns += filter(None, [parse(line)])
    return ((base.as_posix().rstrip("/") + "/", patterns),)


def _is_ignored(path: str, ignores: _Ignores) -> bool:
    verdicts = (verdict(patterns, path.removeprefix(base)) for base, patterns in reversed(ignores))
    return next((found for found in verdicts if found is not None), False)
