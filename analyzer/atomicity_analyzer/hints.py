"""What the runtime wants to know of one file, as plain data.

This runs in users' test processes, on files that the interpreter is about to compile. So it parses with
`ast` and loads no third-party library, and a warm call loads not even the rest of the analyzer.
"""

import json
import re
from pathlib import Path
from typing import Any

from atomicity_analyzer.cache import Cache, digest

VERSION = 1
_HAS_FUNCTIONS = re.compile(rb"\b(?:def|lambda)\b")


def hints_for(path: Path, cache_dir: Path | None) -> dict[str, Any]:
    """Reads that a write follows, each as `[line, column, name]`, with "[]" as the name for a container.

    `write_intent` has those where the write is certain, barring exceptions, and `may_write` those on
    which a conditional write depends. A file that cannot be read or parsed has no hints.
    """
    hints: dict[str, Any] = {"version": VERSION, "write_intent": [], "may_write": []}
    try:
        data = path.read_bytes()
    except OSError:
        return hints
    if not _HAS_FUNCTIONS.search(data):
        return hints
    cache, key = Cache(cache_dir and cache_dir / "hints"), digest(data)
    if (stored := cache.get(str(path), key)) is not None:
        return hints | dict(json.loads(stored))

    from atomicity_analyzer.intent import intents_in

    hints |= intents_in(data)
    cache.put(str(path), key, json.dumps(hints).encode())
    return hints
