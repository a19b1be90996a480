"""Names scheduling points in a way that means the same in another process."""

from __future__ import annotations

import os
import sys
import threading
from types import FrameType

from atomicity.core.stacks import PROBES
from atomicity_model.schedule import Location
from atomicity_model.sites import Site

# The standard library runs the program's code in these while it holds a lock that we cannot see.
_CRITICAL = {
    "queue": {"put", "get", "qsize", "empty", "full"},
    "threading": {"_release"},
    "concurrent.futures._base": {"add_result", "add_exception", "add_cancelled"},
    "concurrent.futures.thread": {"shutdown"},
    "importlib._bootstrap": {"_find_spec"},
    "logging": {"format"},
}


_locations: dict[object, Location] = {}


def location_of_access(site: Site, writes: bool) -> Location:
    location = _locations.get((site, writes))
    if location is None:
        label = f"{os.path.basename(site.path)}:{site.line}:{site.column}{'w' if writes else 'r'}"
        location = _locations[site, writes] = Location(label, site.path, site.line, site)
    return location


def location_of_call(verb: str) -> Location:
    """The line of instrumented code on whose behalf the current thread uses a primitive."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and PROBES not in frame.f_globals:
        frame = frame.f_back
    key = (frame.f_code.co_filename, frame.f_lineno or 0, verb) if frame else ("", 0, verb)
    location = _locations.get(key)
    if location is None:
        path, line, _ = key
        label = f"{os.path.basename(path)}:{line}:{verb}" if path else verb
        location = _locations[key] = Location(label, path, line, None)
    return location


def is_in_critical_code() -> bool:
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        module = frame.f_globals.get("__name__")
        if type(module) is str and frame.f_code.co_name in _CRITICAL.get(module, ()):
            return True
        frame = frame.f_back
    return False


def name_of(subject: object) -> str:
    if type(subject) is str:
        return subject
    if isinstance(subject, threading.Thread):
        return str(vars(subject).get("_name"))
    if type(subject).__module__ in (
        "atomicity.sync.locks",
        "atomicity.core.tasks",
        "atomicity.schedule.hooks",
    ):
        return str(getattr(subject, "label", None) or getattr(subject, "name", ""))
    return "" if subject is None else f"the {type(subject).__name__}"
