"""File patterns in settings, which are written as in .gitignore."""

import functools
from collections.abc import Callable

from atomicity_report.files import portable_name
from atomicity_report.model import UserError


@functools.cache
def matcher(*patterns: str) -> Callable[[str], bool]:
    """A test for paths relative to the project root. The path of a folder must end in a slash."""
    if not patterns:
        return lambda path: False
    from pathspec import GitIgnoreSpec

    try:
        spec = GitIgnoreSpec.from_lines(portable_name(p[1:] if p.startswith("./") else p) for p in patterns)
    except ValueError as error:
        raise UserError(f"bad file pattern: {error}") from None
    return lambda path: spec.match_file(portable_name(path))
