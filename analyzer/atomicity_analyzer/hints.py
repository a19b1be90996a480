"""What the runtime wants to know of one file.

This runs in users' test processes, on files that the interpreter is about to compile. So it parses with
`ast` and loads no third-party library, and a warm call loads not even the rest of the analyzer.
"""

import re
from pathlib import Path

from atomicity_analyzer.cache import Cache, digest
from atomicity_model import disk
from atomicity_model.hints import NO_HINTS, Hints

_HAS_FUNCTIONS = re.compile(rb"\b(?:def|lambda)\b")


def hints_for(path: Path, cache_dir: Path | None) -> Hints:
    """A file that cannot be read or parsed has no hints."""
    try:
        data = disk.read(path)
    except OSError:
        return NO_HINTS
    if not _HAS_FUNCTIONS.search(data):
        return NO_HINTS
    cache, key = Cache(cache_dir and cache_dir / "hints"), digest(data)
    if (stored := cache.get(str(path), key)) is not None:
        return Hints.from_json(stored)

    from atomicity_analyzer.intent import hints_in

    hints = hints_in(data)
    cache.put(str(path), key, hints.to_json().encode())
    return hints
