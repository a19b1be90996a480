"""The program's own critical sections, measured against the exit policy (sections 8.1 and 8.2)."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from atomicity_analyzer.facts import MODULE_BODY, Function, Op
from atomicity_analyzer.linking.bodies import is_context_manager
from atomicity_analyzer.linking.objects import Body, Sync

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project

_WRAPPER = re.compile(
    r"__(?:enter|exit)__|_*(?:\w+_)?(?:acquire|release|(?:un)?lock)(?:_[a-z]+|lock|read|write)?",
    re.IGNORECASE,
)
# These stand for no work of the program's.
_NO_STEPS = frozenset({Op.ENTER, Op.EXIT, Op.END, Op.RETURN, Op.DECLARE, Op.JUMP})


class LockSection(NamedTuple):
    """One place that takes a mutex."""

    acquire: Sync
    is_matched: bool
    # The release of a caller's hold that comes before it, as in the paper's Figure 11.
    lent_at: Sync | None
    # In steps of the function: as written, and up to the function's exit.
    size: int
    extended_size: int
    # The function goes on to take another lock, which the exit policy would nest inside this one.
    is_combined: bool


def is_wrapper(function: Function) -> bool:
    """Whether it only takes or releases a lock for its caller, who then gets the credit."""
    return bool(_WRAPPER.fullmatch(function.name))


def lock_sections(function: Function, body: Body) -> Iterator[LockSection]:
    if function.key == MODULE_BODY:
        return
    helpers = {call.event for call in body.calls if not is_wrapper(call.callee)}
    own = [
        sync
        for sync in body.syncs
        if sync.lock and sync.kind not in ("semaphore", "async-lock") and sync.event not in helpers
    ]
    acquires = [sync for sync in own if sync.action == "acquire" and sync.event.index >= 0]
    for acquire in acquires:
        event = acquire.event
        releases = [sync for sync in own if sync.action == "release" and sync.lock == acquire.lock]
        is_matched = event.op is Op.ENTER or event.ref[-1] == "enter_context"
        is_matched = is_matched or any(_ends(release, acquire) for release in releases)
        lent_at = next((r for r in releases if r.event.index < event.index), None) if not is_matched else None
        # Released and retaken inside a hold that this same function began and will end.
        if lent_at is not None and any(
            a.lock == acquire.lock and a.event.index < lent_at.event.index for a in acquires
        ):
            is_matched, lent_at = True, None
        if not is_matched and lent_at is None and (is_wrapper(function) or is_context_manager(function)):
            continue
        later = [
            step
            for step in function.events[event.index :]
            if step.op not in _NO_STEPS and event.reaches(step)
        ]
        size = sum(any(h.site.event is event for h in body.holds.get(step.index, ())) for step in later)
        is_combined = any(
            other.lock != acquire.lock
            and event.reaches(other.event)
            and all(hold.site.event is not event for hold in other.holds)
            for other in acquires
        )
        yield LockSection(acquire, is_matched, lent_at, size, len(later), is_matched and is_combined)


def _ends(release: Sync, acquire: Sync) -> bool:
    """A release that only undoes the acquire when something failed leaves the success to someone else."""
    handlers = {a.number for a in release.event.context.attempts if a.part == "handler"}
    return release.event.index > acquire.event.index and not handlers - {
        attempt.number for attempt in acquire.event.context.attempts if attempt.part == "handler"
    }


def census(project: Project, functions: Iterable[Function] | None = None) -> dict[str, int]:
    """Counts that add up over files. Sizes are those of the matched sections."""
    counts = Counter(dict.fromkeys(("sections", "matched", "combined", "size", "extended_size"), 0))
    for function in project.bodies if functions is None else functions:
        for section in lock_sections(function, project.bodies[function]):
            counts["sections"] += 1
            if section.is_matched:
                counts.update(matched=1, combined=int(section.is_combined))
                counts.update(size=section.size, extended_size=section.extended_size)
    return dict(counts)
