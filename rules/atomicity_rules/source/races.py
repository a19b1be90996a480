"""Regions that another thread can enter, and the harm if one does. Three rules word these."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

from atomicity_analyzer.facts import Function, Op
from atomicity_analyzer.linking.objects import Access, Hold, Lock
from atomicity_analyzer.refs import is_stable, last_name
from atomicity_analyzer.regions import Region
from atomicity_analyzer.sharing.roles import Reason
from atomicity_report.model import Finding, Fix, Place, Severity
from atomicity_rules.repairs.advice import covers, hold_a_lock
from atomicity_rules.source import wording
from atomicity_rules.source.hazards import CERTAIN, LIKELY, Hazard, hazard_of

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project
    from atomicity_rules.rule import Rule

_THREAD_IDENTITIES = ("get_ident", "current_thread", "currentThread", "get_native_id", "getcurrent")


class Race(NamedTuple):
    region: Region
    hazard: Hazard
    remote: Access
    reason: Reason
    severity: Severity

    @property
    def is_split(self) -> bool:
        """Whether both ends hold the same lock, in two separate tenures."""
        read, act, _ = self.region
        return not self.region.holds and bool({h.lock for h in read.holds} & {h.lock for h in act.holds})


def races(project: Project) -> list[Race]:
    return project.derived(_find_races)


def _find_races(project: Project) -> list[Race]:
    found = []
    for region in project.all_regions():
        read, act, _ = region
        if not project.sharing.roles(read) or is_protected(project, act, region.holds):
            continue
        hazard = hazard_of(project, region)
        if hazard is None or is_keyed_by_thread(region.function, read):
            continue
        conflict = project.sharing.conflict(read, frozenset(), remotes(project, act, hazard.undone_by))
        if conflict and project.feasibility.in_one_call(read.chain, act.chain):
            weight = hazard.weight - _may_be_partitioned(project, act, conflict.reason)
            found.append(Race(region, hazard, *conflict, severity(weight, conflict.reason)))
    return _without_echoes(found)


def _without_echoes(found: list[Race]) -> list[Race]:
    """A set-up that several callers each guard in the same way is one race, not one for each caller."""
    first: dict[object, Race] = {}
    for race in found:
        act = race.region.act
        is_echo = race.hazard.verb == "set" and len(act.chain) > 2
        first.setdefault((act.chain[1:], race.severity) if is_echo else id(race), race)
    return list(first.values())


def severity(weight: int, reason: Reason) -> Severity:
    return "warning" if weight >= CERTAIN or (weight == LIKELY and reason.is_strong) else "note"


def remotes(project: Project, access: Access, matches: Callable[[Access], bool]) -> Iterator[Access]:
    """The accesses to the same variable that match, beginning with this one if it does."""
    if matches(access):
        yield access
    yield from filter(matches, project.sharing.accesses.get(access.variable, ()))


def is_protected(project: Project, access: Access, holds: tuple[Hold, ...]) -> bool:
    """Whether a lock that other threads could take too is held, here or by every caller."""
    function = access.function
    if project.callers.locks(function) or function.expects_lock:
        return True
    return any(_is_common(project, hold, access) for hold in holds)


def _is_common(project: Project, hold: Hold, access: Access) -> bool:
    lock: Lock = hold.lock
    if lock.kind == "opaque":
        return True
    is_new = (
        lock.variable.scope == "local"
        and hold.ref[-1][0] == "("
        and len(hold.ref) <= 3
        and not is_stable(hold.ref)
    )
    is_new = is_new and last_name(hold.ref) in ("Lock", "RLock")
    return not is_new and covers(project, lock, access)


def is_keyed_by_thread(function: Function, access: Access) -> bool:
    """Whether each thread uses an entry of its own, under its own identity."""
    if not access.key and not access.inner:
        return False
    sources = (function.events[index] for index in access.event.deps if index >= 0)
    return any(event.op is Op.CALL and last_name(event.ref).endswith(_THREAD_IDENTITIES) for event in sources)


def _may_be_partitioned(project: Project, act: Access, reason: Reason) -> int:
    """2 if threads may each have been given their own indices, as workers on one array are; else 0."""
    if (
        reason.kind != "thread"
        or act.op is not Op.PUT
        or any(s.actor is None for s in project.sharing.roles(act))
    ):
        return 0
    keys = {act.key, *(step[1:-1] for step in act.inner)}
    own = (
        {parameter.name for parameter in act.function.parameters}
        if act.function in project.callers.spawned
        else set()
    )
    return (
        2 if keys & own or (act.kind == "list" and not all(key.lstrip("-").isdigit() for key in keys)) else 0
    )


def report(rule: Rule, project: Project, race: Race, message: str, fix: Fix | None = None) -> Finding:
    """A finding at the read, which shows the act, the remote access and the evidence of sharing."""
    (read, act, guard), hazard = race.region, race.hazard
    region = wording.span(read, act, *hazard.also)
    related: list[Place] = [wording.place(act.chain[0], wording.did(act, hazard.verb) + _under(act))]
    for end, verb in ((read, "read"), (act, hazard.verb)):
        if len(end.chain) > 1:
            related.append(wording.place(end.origin, f"{verb} here"))
    notes = []
    if race.remote.origin != act.origin:
        notes.append(
            f"{race.remote.function.name}() can change it in between, at {wording.where(race.remote.origin)}"
        )
    if race.region.holds:
        notes.append(f"`{race.region.holds[0].spelling}` does not help: another thread holds a different one")
    did = "checked" if guard else "read"
    if wording.place(read.chain[0]) == wording.place(act.chain[0]):
        did += f" and {hazard.verb}"
    return wording.finding(
        rule,
        read.chain[0],
        message,
        variable=read.variable,
        label=f"{wording.did(read, did)}, {wording.holding(read.holds)}",
        severity=race.severity,
        region=region,
        related=related,
        reason=race.reason,
        notes=notes,
        fix=fix or advice(project, race, region),
    )


def advice(project: Project, race: Race, region: tuple[int, int]) -> Fix | None:
    if race.severity == "note":
        return Fix(f"if threads do meet here, hold one lock over {wording.lines(*region)}")
    return hold_a_lock(project, race.region.read, region, race.hazard.alternative)


def _under(access: Access) -> str:
    return f", {wording.holding(access.holds)}" if access.holds else ""
