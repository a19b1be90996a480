"""What goes wrong if another thread enters a region. Most regions are harmless, and have no hazard."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from atomicity_analyzer.facts import Class, Event, Formula, Function, Op
from atomicity_analyzer.linking.library import CONTAINERS, SYNCHRONIZERS
from atomicity_analyzer.linking.locks import assumptions
from atomicity_analyzer.linking.objects import Access, Object
from atomicity_analyzer.operations import INSERTIONS, MUTATIONS, REMOVALS
from atomicity_analyzer.refs import COMPUTED, DETACHED, FALSY, NONE, Ref, is_attribute, is_constant, last_name
from atomicity_analyzer.regions import Region, is_drain

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project
    from atomicity_analyzer.summaries import Summary

# How sure the harm is. A LIKELY hazard is a warning only where the evidence of sharing is strong.
CERTAIN, LIKELY, POSSIBLE = 2, 1, 0
LOOKUP_ERRORS = ("KeyError", "IndexError", "LookupError", "ValueError", "StopIteration")

_BOTH_READ = "two threads can both read `{}` before either writes it"
_VERSION = re.compile(r"version|epoch|generation", re.IGNORECASE)
_ENDED = re.compile(r"clos|stop|shut|done|cancel|dispos|finish|terminat")
_REMOVER = re.compile(r"_*(?:remove|del|delete|leave|discard|drop|forget|close)(?:_|$)")


class Hazard(NamedTuple):
    # "update" for a read-modify-write, else "check"
    kind: str
    weight: int
    # Completes "two threads can ..." or stands alone, with `{}` for the variable.
    harm: str
    # What the act does, as in "written here".
    verb: str
    # Which accesses of another thread cause the harm.
    undone_by: Callable[[Access], bool]
    alternative: str = ""
    # Further accesses that the region must cover.
    also: tuple[Access, ...] = ()


def hazard_of(project: Project, region: Region) -> Hazard | None:
    read, act, guard = region
    if guard is None:
        return _update(project, region)
    if region.decision.key == "assert" or is_rechecked(project, region):
        return None
    if act.op in (Op.REMOVE, Op.PICK, Op.ITEM) or (act.op is Op.REORDER and act.key):
        return _vanishing(project, region)
    if act.op is Op.BASE:
        return _nulling(project, region)
    if act.op is Op.ADD:
        return _adding(project, region)
    if act.op not in (Op.STORE, Op.PUT) or not _same_slot(read, act):
        return None
    if any(other.writes and set(other.holds) & set(read.holds) for other in _between(project, region)):
        # The check was acted on under its own lock. This is a later step, such as undoing that.
        return None
    if orders(region.decision.test):
        return _limit(project, region) if _is_direct(region) else None
    if guard.kind == "loop":
        return None
    if is_constant(act.origin.event.value):
        return _flag(project, region) if _is_direct(region) else None
    return _filling(project, region)


def _is_direct(region: Region) -> bool:
    """Whether passing the check all but ensures the act: it is in no further branch or handler."""
    assert region.guard is not None
    first, *callees = (site.event.context.guards for site in region.act.trail)
    later = [guard for guard in first if guard.decision > region.guard.decision]
    return all(guard.kind in ("raised", "left") for guard in later) and not any(
        guard.kind not in ("raised", "left") for guards in callees for guard in guards
    )


def _same_slot(read: Access, act: Access) -> bool:
    if act.op is Op.STORE:
        return read.op is Op.LOAD
    return read.op in (Op.ITEM, Op.GET, Op.CONTAINS) and read.key == act.key


def _overwrites(act: Access) -> Callable[[Access], bool]:
    def matches(other: Access) -> bool:
        if act.op is Op.STORE:
            return other.op is Op.STORE
        distinct = (
            other.key != act.key and other.key[:1] in "'\"" and act.key[:1] in "'\"" and other.key != ""
        )
        return other.op in MUTATIONS and len(other.inner) == len(act.inner) and not distinct

    return matches


def _update(project: Project, region: Region) -> Hazard | None:
    read, act, _ = region
    if is_drain(read, act):
        harm = "what another thread adds to `{}` after it is read here is thrown away unseen"
        return Hazard(
            "update",
            LIKELY,
            harm,
            "emptied",
            lambda other: other.op in INSERTIONS,
            "swap it for a new one first",
        )
    if act.op not in (Op.STORE, Op.PUT) or not is_computed(project, read, act):
        return None
    if act.op is Op.PUT and read.op is Op.SIZE:
        return Hazard(
            "update",
            CERTAIN,
            "two threads can both take the same size of `{}` as new",
            "stored",
            _overwrites(act),
        )
    if not _same_slot(read, act) and not (act.op is Op.STORE and read.op is Op.SNAPSHOT):
        return None
    if read.op is Op.CONTAINS or _is_overtaken(project, region):
        return None
    if any(
        other.event is read.event and other.writes
        for other in _accesses(project, read)
        if len(read.trail) > 1
    ):
        # A call that both reads and fills, such as a memoized function, is no plain getter.
        return None
    if any(
        other.act is act and other.guard and presence(other) is False
        for other in project.regions[act.function]
    ):
        return None
    harm = _BOTH_READ
    weight = CERTAIN if _is_arithmetic(read, act) else LIKELY if _is_folded(read, act) else POSSIBLE
    if _VERSION.search(act.variable.name):
        # Such a number only has to change, and it does even if an increment is lost.
        weight = min(weight, LIKELY)
    return Hazard("update", weight, harm, "written", _overwrites(act))


def _is_arithmetic(read: Access, act: Access) -> bool:
    """Whether an operator or a display builds the new value. A call may give the same each time."""
    refs = [act.event.value]
    if len(act.trail) > 1 and act.event.op is Op.CALL:
        refs = [argument.ref for argument in act.event.arguments if read.event.index in argument.deps]
    return any(
        ref == COMPUTED or ref[0] in ("t:int", "t:list", "t:dict", "t:set", "t:str") for ref in refs if ref
    )


def _is_folded(read: Access, act: Access) -> bool:
    """Whether a call combines the old value with something else, as in `self.peak = max(self.peak, size)`."""
    calls = (act.function.events[index] for index in act.event.copies if index >= 0)
    inputs = (len(call.arguments) + (call.ref[:-1] == read.place) for call in calls)
    return len(read.trail + act.trail) == 2 and all(count > 1 for count in inputs)


def is_computed(project: Project, read: Access, act: Access) -> bool:
    """Whether the written value is made from the one that was read, rather than being that value."""
    index = read.event.index
    if len(act.trail) == 1 or act.event.op is not Op.CALL:
        return index not in act.event.copies
    given = [argument.ref for argument in act.event.arguments if index in argument.deps]
    return any(ref[0][0] in "?t" or (ref[-1][0] == "(" and ref[-1] != f"({index}") for ref in given)


def _is_overtaken(project: Project, region: Region) -> bool:
    """Whether the write is made only if a second look, under a lock, still finds what was read."""
    return bool(region.act.holds) and any(
        other.act is region.act
        and other.guard
        and other.holds
        and region.read.event.index in other.decision.deps
        for other in project.regions[region.function]
    )


def is_rechecked(project: Project, region: Region) -> bool:
    """Whether a nearer check guards the act: under its lock, or in the callee, which is judged itself."""
    act = region.act
    for depth, (function, event) in enumerate(act.trail):
        for other in project.regions.get(function, ()):
            if other.guard and other.act.event is event and other.act.variable == act.variable:
                if depth or (other.holds and other.read is not region.read and not region.holds):
                    return True
    return False


def _between(project: Project, region: Region) -> Iterator[Access]:
    read, act, _ = region
    for other in project.summaries[region.function].accesses:
        if other.variable == act.variable and read.event.index < other.event.index < act.event.index:
            if other.event.reaches(act.event):
                yield other


def presence(region: Region) -> bool | None:
    """Whether the act runs when the check found something there, or nothing. None if it cannot be told."""
    read, _, guard = region
    assert guard is not None
    if guard.kind in ("handler", "maybe"):
        return False if guard.kind == "handler" else None
    slot, result = read.place + read.inner, f"({read.event.index}"
    test = region.decision.test
    known = [
        truth for ref, truth in assumptions(test, guard.arm) if _is_about(ref, slot) or ref[-1] == result
    ]
    if (
        not known
        and test in (("unknown",), ("not", ("unknown",)))
        and read.event.index in region.decision.copies
    ):
        known = [guard.arm == (test[0] != "not")]
    return any(known) if known else None


def _is_about(ref: Ref, slot: Ref) -> bool:
    """Whether a test is of the variable or one of its entries, rather than of some attribute of that."""
    return ref[: len(slot)] == slot and not any(map(is_attribute, ref[len(slot) :]))


def _is_conjunct(region: Region) -> bool:
    """Whether the act is in the branch of a test such as `if table.get(key) is mine:`."""
    assert region.guard is not None
    return region.guard.arm and region.guard.kind == "branch" and len(region.read.trail) == 1


def _vanishing(project: Project, region: Region) -> Hazard | None:
    read, act, guard = region
    assert guard is not None
    if act.catches(*LOOKUP_ERRORS) or guard.kind == "maybe":
        return None
    found = presence(region)
    if found is False or (found is None and read.op is not Op.SIZE and not _is_conjunct(region)):
        return None
    if read.op in (Op.CONTAINS, Op.GET, Op.ITEM):
        if read.op is Op.ITEM and len(read.trail) > 1:
            return None
        if read.key != act.key or (not act.kind and read.op is not Op.CONTAINS):
            return None
    elif (
        read.op not in (Op.LOAD, Op.SIZE)
        or act.kind not in CONTAINERS
        or len(read.trail) > 1
        and read.op is Op.LOAD
    ):
        return None
    elif act.key and act.op is not Op.PICK and not act.key.lstrip("-").isdigit() and "next(" not in act.key:
        return None
    if any(other.op in INSERTIONS or other.op is Op.STORE for other in _between(project, region)):
        return None
    if act.op is Op.ITEM and any(o.of == "collections.defaultdict" for o in _objects(project, act)):
        return None

    def removes(other: Access) -> bool:
        return other.op in REMOVALS and len(other.inner) == len(act.inner)

    if act.op is Op.ITEM:
        harm = "another thread can remove what was found in `{}` before it is looked up"
        return Hazard(
            "check",
            LIKELY,
            harm,
            "looked up",
            removes,
            "look it up once, with `get` or by catching the error",
        )
    harm = "another thread can remove what was found in `{}` first, and then this raises"
    # Whoever asks for a key to be removed normally owns it, and asks once.
    is_owners = bool(act.key) and act.op is not Op.PICK and bool(_REMOVER.match(act.function.name))
    return Hazard(
        "check",
        LIKELY if is_owners else CERTAIN,
        harm,
        "relied on",
        removes,
        "catch the error instead of checking",
    )


def _objects(project: Project, access: Access) -> tuple[Object, ...]:
    return project.resolver.objects(access.function, access.place + access.inner)


def _nulling(project: Project, region: Region) -> Hazard | None:
    read, act, guard = region
    assert guard is not None
    if (
        len(read.trail) > 1
        or len(act.trail) > 1
        or guard.kind == "maybe"
        or act.catches("AttributeError", "TypeError")
    ):
        return None
    if (read.place, True) not in assumptions(region.decision.test, guard.arm):
        return None
    if any(other.op is Op.STORE for other in _between(project, region)):
        return None

    def nulls(other: Access) -> bool:
        return (
            other.op is Op.STORE and other.origin.event.value == NONE and other.function is not act.function
        )

    harm = "another thread can set `{}` to None between the check and the use"
    return Hazard("check", LIKELY, harm, "used", nulls, "read it once into a local")


def _adding(project: Project, region: Region) -> Hazard | None:
    read, act, _ = region
    if act.kind not in CONTAINERS:
        return None
    if read.op is Op.SIZE and orders(region.decision.test):
        return Hazard(
            "check", LIKELY, "two threads can both find room in `{}` and both add", "added", _overwrites(act)
        )
    if read.op is not Op.CONTAINS or read.key != act.key or presence(region) is not False:
        return None
    if act.kind != "set":
        return Hazard(
            "check",
            LIKELY,
            "two threads can both miss an item in `{}` and both add it",
            "added",
            _overwrites(act),
        )
    return _once(project, region, "two threads can both miss an item in `{}`, and both go on as the first")


def orders(test: Formula) -> bool:
    if not test or test[0] in ("ref", "unknown"):
        return False
    return test[0] in ("<", "<=", ">", ">=") or any(orders(part) for part in test[1:])


def _limit(project: Project, region: Region) -> Hazard | None:
    read, act, _ = region
    if is_constant(act.origin.event.value):
        return None
    updates = any(
        other.act is act and other.guard is None and _update(project, other)
        for other in project.regions[read.function]
    )
    weight = CERTAIN if updates else LIKELY if any(index < 0 for index in act.deps) else POSSIBLE
    return Hazard(
        "check",
        weight,
        "two threads can both pass the check of `{}` before either changes it",
        "changed",
        _overwrites(act),
    )


def loops(function: Function, summary: Summary) -> Iterator[Access]:
    """A function's own loops over built-in containers."""
    return (a for a in summary.accesses if a.op is Op.ITERATE and a.kind in CONTAINERS and not a.trail[1:])


def disturbs(project: Project, other: Access, loop: Access) -> bool:
    """Whether an access changes a container in a way that a loop over it cannot survive."""
    if len(other.inner) != len(loop.inner) or other.op not in MUTATIONS or is_one_time(project, other):
        return False
    if loop.kind == "list":
        return other.op in REMOVALS
    if other.op is Op.PUT:
        # Replacing a value leaves the size alone, and a literal key is there from the start.
        replaces = (
            r
            for r in project.regions[other.function]
            if r.act.origin == other.origin and r.read.op is Op.ITEM
        )
        is_default = any(each.of == "collections.defaultdict" for each in _objects(project, other))
        return (
            loop.kind == "dict"
            and other.key[:1] not in "'\""
            and (is_default or all(r.guard for r in replaces))
        )
    return True


def is_one_time(project: Project, write: Access) -> bool:
    """Whether a write is part of a set-up that ends by raising a flag, which readers wait for."""
    function, event = write.trail[0]
    scopes = [
        (function, event),
        *((caller, call.event) for caller, call in project.callers.of.get(function, ())),
    ]
    return any(
        guard is not None
        and flag.origin.event.value == ("=True",)
        and guard in at.context.guards
        and (at.index < flag.event.index or (at is flag.event and event.index < flag.origin.event.index))
        for scope, at in scopes[:4]
        for _, flag, guard in project.regions[scope]
    )


def _flag(project: Project, region: Region) -> Hazard | None:
    read, act, _ = region
    value, found = act.origin.event.value[0], presence(region)
    if value == "=None" or (found is None and not _compares_to_constant(region)):
        return None
    if act.op is Op.PUT and not found:
        if any(
            o.op is Op.PUT and o.key == act.key and o.event.value == COMPUTED for o in _accesses(project, act)
        ):
            # The first count of a tally, which is a lost update as much as the next one.
            return Hazard("update", CERTAIN, _BOTH_READ, "written", _overwrites(act))
    if found == (value not in FALSY):
        return None
    hazard = _once(project, region, "two threads can both pass the check of `{}` before either sets it")
    # Shutting down twice is usually harmless, in a way that starting twice is not.
    is_ending = found or (len(act.trail) > 1 and bool(_ENDED.search(act.variable.name)))
    return (
        hazard._replace(weight=POSSIBLE) if hazard and is_ending and not _reports_success(region) else hazard
    )


def _compares_to_constant(region: Region) -> bool:
    """As a state machine does: `if self.state == "idle":`."""
    assert region.guard is not None
    test = region.decision.test
    return test[:2] == ("==" if region.guard.arm else "!=", ("ref", region.read.place))


def _accesses(project: Project, access: Access) -> Iterator[Access]:
    return (
        other for other in project.summaries[access.function].accesses if other.variable == access.variable
    )


def guarded_events(region: Region) -> list[Event]:
    guard = region.guard
    assert guard is not None
    later = region.function.events[guard.decision :]
    return [
        event
        for event in later
        if any(g[:2] == guard[:2] and g.kind != "maybe" for g in event.context.guards)
    ]


def _once(project: Project, region: Region, harm: str) -> Hazard | None:
    """A check and a mark that are meant to let one thread through. It matters what that thread then does."""
    act, summary = region.act, project.summaries[region.function]
    events = guarded_events(region)
    inside = set(events)
    appends = tuple(
        other
        for other in summary.accesses
        if other.event in inside and other.op is Op.ADD and other.kind in ("list", "deque")
        if other.variable != act.variable and DETACHED not in other.place and project.sharing.sides(other)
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
        "check", CERTAIN if appends or starts else LIKELY, harm, "set", _overwrites(act), also=appends[:1]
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


def _filling(project: Project, region: Region) -> Hazard | None:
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
    if any(index < 0 for index in event.copies):
        weight = LIKELY if guard.kind == "raised" or _reports_success(region) else POSSIBLE
        harm = "two threads can both find `{}` free and both claim it"
    alternative = "use `setdefault`" if act.op is Op.PUT else "create it up front"
    return Hazard("check", weight, harm, "set", _overwrites(act), alternative)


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
