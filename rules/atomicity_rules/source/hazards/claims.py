"""A check that is meant to let one thread through: to fill a gap, add an item or raise a flag."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Class, Event, Op
from atomicity_analyzer.linking.library import CONTAINERS, SYNCHRONIZERS
from atomicity_analyzer.linking.objects import Access, Object
from atomicity_analyzer.refs import COMPUTED, DETACHED, FALSY, last_name
from atomicity_analyzer.regions import Region
from atomicity_rules.source.hazards.model import BOTH_READ, CERTAIN, LIKELY, POSSIBLE, Hazard
from atomicity_rules.source.hazards.reading import (
    guarded_events,
    orders,
    overwrites,
    presence,
    same_variable,
)

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project

_ENDED = re.compile(r"clos|stop|shut|done|cancel|dispos|finish|terminat")


def adding(project: Project, region: Region) -> Hazard | None:
    read, act, _ = region
    if act.kind not in CONTAINERS:
        return None
    if read.op is Op.SIZE and orders(region.decision.test):
        return Hazard(
            "check", LIKELY, "two threads can both find room in `{}` and both add", "added", overwrites(act)
        )
    if read.op is not Op.CONTAINS or read.key != act.key or presence(region) is not False:
        return None
    if act.kind != "set":
        return Hazard(
            "check",
            LIKELY,
            "two threads can both miss an item in `{}` and both add it",
            "added",
            overwrites(act),
        )
    return _once(project, region, "two threads can both miss an item in `{}`, and both go on as the first")


def flag(project: Project, region: Region) -> Hazard | None:
    read, act, _ = region
    value, found = act.origin.event.value[0], presence(region)
    if value == "=None" or (found is None and not _compares_to_constant(region)):
        return None
    if act.op is Op.PUT and not found:
        if any(
            o.op is Op.PUT and o.key == act.key and o.event.value == COMPUTED
            for o in same_variable(project, act)
        ):
            # The first count of a tally, which is a lost update as much as the next one.
            return Hazard("update", CERTAIN, BOTH_READ, "written", overwrites(act))
    if found == (value not in FALSY):
        return None
    hazard = _once(project, region, "two threads can both pass the check of `{}` before either sets it")
    # Shutting down twice is usually harmless, in a way that starting twice is not.
    is_ending = found or (len(act.chain) > 1 and bool(_ENDED.search(act.variable.name)))
    return (
        hazard._replace(weight=POSSIBLE) if hazard and is_ending and not _reports_success(region) else hazard
    )


def _compares_to_constant(region: Region) -> bool:
    """As a state machine does: `if self.state == "idle":`."""
    assert region.guard is not None
    test = region.decision.test
    return test[:2] == ("==" if region.guard.arm else "!=", ("ref", region.read.place))


def _once(project: Project, region: Region, harm: str) -> Hazard | None:
    """A check and a mark that are meant to let one thread through. It matters what that thread then does."""
    act, summary = region.act, project.summaries[region.function]
    events = guarded_events(region)
    inside = set(events)
    appends = tuple(
        other
        for other in summary.accesses
        if other.event in inside and other.op is Op.ADD and other.kind in ("list", "deque")
        if other.variable != act.variable and DETACHED not in other.place and project.sharing.roles(other)
    )
    starts = any(sync.event in inside and sync.action == "start" for sync in summary.syncs)
    calls = [
        event for event in events if event.op is Op.CALL and event is not act.event and not _is_chatter(event)
    ]
    # What comes before an item joins a set is the work of a cache, and what comes after is the winner's.
    acts = _reports_success(region) or any(act.op is Op.STORE or act.event.reaches(call) for call in calls)
    if not (appends or starts or acts):
        return None
    return Hazard(
        "check", CERTAIN if appends or starts else LIKELY, harm, "set", overwrites(act), also=appends[:1]
    )


def _is_chatter(call: Event) -> bool:
    return last_name(call.ref) in (
        "debug",
        "info",
        "warning",
        "warn",
        "error",
        "exception",
        "log",
        "print",
        "format",
    )


def filling(project: Project, region: Region) -> Hazard | None:
    """Filling a gap twice is harmless, unless it matters that all threads get the same object."""
    read, act, guard = region
    assert guard is not None
    if presence(region) is not False:
        return None
    function, event = act.origin
    is_new = event.value[-1][0] == "(" or act.event is not event
    made = project.resolver.objects(function, event.value) if is_new else ()
    weight = max((_need_for_identity(project, act, each) for each in made), default=POSSIBLE)
    harm = "two threads can both find `{}` unset and each install its own"
    if _is_made_by_metaclass(project, act):
        weight = CERTAIN
    if spent := _used_up(project, region):
        harm = f"two threads can both find `{{}}` unset, and both use and delete `{spent.variable}`"
        return Hazard("check", CERTAIN, harm, "set", overwrites(act), also=(spent,))
    if any(index < 0 for index in event.copies):
        weight = LIKELY if guard.kind == "raised" or _reports_success(region) else POSSIBLE
        harm = "two threads can both find `{}` free and both claim it"
    alternative = "use `setdefault`" if act.op is Op.PUT else "create it up front"
    return Hazard("check", weight, harm, "set", overwrites(act), alternative)


def _is_made_by_metaclass(project: Project, fill: Access) -> bool:
    """Whether a metaclass keeps the instance that it makes, which it does so that there is only one."""
    function, event = fill.origin
    bases = project.resolver.classes.foreign_bases(function.owner) if function.owner else []
    return function.name == last_name(event.value) == "__call__" and bool(
        {"builtins.type", "abc.ABCMeta"} & {*bases}
    )


def _used_up(project: Project, region: Region) -> Access | None:
    """The deletion, in a one-time step, of another attribute that the step has used."""
    inside = set(guarded_events(region))
    for other in project.summaries[region.function].accesses:
        if other.op is Op.UNBIND and other.event in inside and other.holder == region.act.holder:
            if other.variable != region.act.variable and not other.catches("AttributeError"):
                return other
    return None


def _reports_success(region: Region) -> bool:
    """Whether the function returns True only when it got past the check."""
    inside = set(guarded_events(region))
    successes = [
        event for event in region.function.events if event.op is Op.RETURN and event.value == ("=True",)
    ]
    return bool(successes) and inside.issuperset(successes)


def _need_for_identity(project: Project, act: Access, made: Object) -> int:
    kind = project.resolver.kind(made)
    if kind in SYNCHRONIZERS or kind == "local":
        return CERTAIN
    if made.kind in CONTAINERS:
        depth = len(act.inner) + (act.op is Op.PUT)
        changes = {a.op for a in project.sharing.accesses.get(act.variable, ()) if len(a.inner) == depth}
        is_empty = not act.origin.event.deps - act.origin.event.copies
        return (
            POSSIBLE
            if not is_empty
            else CERTAIN
            if Op.ADD in changes
            else LIKELY
            if Op.PUT in changes
            else POSSIBLE
        )
    if made.kind != "instance":
        return POSSIBLE
    cls: Class = made.of
    is_singleton = act.variable.scope == "class" and act.variable.owner is cls and act.op is Op.STORE
    if project.sharing.locks_of(cls) or is_singleton:
        return CERTAIN
    return LIKELY if cls in project.derived(_stateful) or act.op is Op.STORE else POSSIBLE


def _stateful(project: Project) -> set[object]:
    return {
        variable.owner
        for variable, uses in project.sharing.accesses.items()
        if any(use.writes for use in uses)
    }
