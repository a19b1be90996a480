"""File patterns in settings, which are written as in .gitignore."""

import functools
from collections.abc import Callable

from atomicity_report.model import UserError


@functools.cache
def matcher(*patterns: str) -> Callable[[str], bool]:
    """A test for paths relative to the project root. The path of a folder must end in a slash."""
    if not patterns:
        return lambda path: False
    from pathspec import GitIgnoreSpec

    try:
        return GitIgnoreSpec.from_lines(p[1:] if p.startswith("./") else p for p in patterns).match_file
    except ValueError as error:
        raise UserError(f"bad file pattern: {error}") from None
