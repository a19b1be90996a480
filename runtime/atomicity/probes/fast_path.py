"""The fast path of writes and of containers: a repeat needs no policy and no record, only its edges."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from atomicity.core.shadow_memory import UNKNOWN, FastEntry, Shadow, Variable, shadows
from atomicity.core.tasks import Exclusive, Task, local
from atomicity.core.type_info import SCALARS
from atomicity.detect.happens_before import acquire_on_read, release_on_write
from atomicity_model.sites import Site

_MOST_CONTEXTS = 128
_find_shadow = shadows.get


def quickly(owner: Any, site: str, key: Any, value: Any, probe: Callable[[Any, str], Any]) -> Any:
    """`probe(owner, site)`, for an operation whose key and stored value are at hand, or None."""
    try:
        task = local.task
    except AttributeError:
        return probe(owner, site)
    entry = task.context.latest.get(site)
    if entry is None or entry.address != id(owner):
        shadow = _find_shadow(id(owner), UNKNOWN)
        if site not in shadow.fast_entries:
            return owner if shadow is task.exclusive else probe(owner, site)
        entry = shadow.fast_entries.get(site, _NO_ENTRIES).get(task.context)
        if entry is None:
            return probe(owner, site)
        task.context.latest[site] = entry
    if entry.keys is not None and not ((type(key) is int or type(key) is str) and key in entry.keys):
        return probe(owner, site)
    if entry.stamp is not task.stamp or entry.version != entry.summary.version:
        renew(task, entry)
    if value is not None and type(value) is not int and id(type(value)) not in SCALARS:
        task.exclusive = Exclusive(task)
    return owner


_NO_ENTRIES: dict[Any, FastEntry] = {}


def renew(task: Task, entry: FastEntry) -> None:
    """Bring the access's happens-before edges up to date."""
    summary = entry.summary
    version = summary.version
    if entry.acquires is not None and version != entry.version and summary.stamps:
        acquire_on_read(task, entry.acquires, entry.variable)
    if entry.releases:
        is_current = summary.version == version
        release_on_write(task, entry.variable)
        version = summary.version if is_current else version
    entry.stamp, entry.version = task.stamp, version


def open_entry(
    task: Task,
    owner: object,
    shadow: Shadow,
    site_key: str,
    variable: Variable,
    acquires: Site | None,
    releases: bool,
) -> FastEntry:
    """For an access that the policy and the detector have let onto the fast path. It covers no key yet."""
    by_context = shadow.fast_entries.get(site_key)
    if by_context is None:
        by_context = shadow.fast_entries.setdefault(site_key, {})
    elif len(by_context) > _MOST_CONTEXTS:
        for context in list(by_context):
            dropped = by_context.pop(context, None)
            if dropped is not None:
                dropped.address = 0
    entry = by_context.get(task.context)
    if entry is None:
        entry = FastEntry(id(owner), variable, acquires, releases)
        entry.keys = set()
        by_context[task.context] = entry
    return entry
