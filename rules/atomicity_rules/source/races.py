"""Gives the judge of harm each shared step of the source, with those of other threads that may meet it."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from atomicity_analyzer.facts import Function, Op
from atomicity_analyzer.linking.objects import Access, Hold, Lock
from atomicity_analyzer.operations import INSERTIONS
from atomicity_analyzer.refs import is_stable, last_name
from atomicity_analyzer.sharing.roles import Reason
from atomicity_analyzer.source_steps import SourceStep, SourceSteps
from atomicity_analyzer.steps import Step
from atomicity_analyzer.summaries import Summary
from atomicity_report.model import Finding, Fix, Severity
from atomicity_rules.harm import harms
from atomicity_rules.harm.answers import Answer, Consequence, Harm, Words
from atomicity_rules.repairs.advice import covers, hold_a_lock
from atomicity_rules.source import wording

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project
    from atomicity_rules.rule import Rule

# A generated function can use one variable thousands of times, and more would only repeat the first.
_MOST_STEPS = 60
_MOST_REMOTES = 40
# That an owner has a lock does not show that these calls are meant to overlap.
_NEED_THREADS = (Consequence.OVERWRITTEN, Consequence.BROKEN_LOOP)
# Here a lock helps only if the other thread takes it, though that one merely reads.
_SEEN_MIDWAY = (Consequence.HALF_BUILT, Consequence.EARLY_MARK, Consequence.EMPTIED, Consequence.TORN)


class Race(NamedTuple):
    harm: Harm
    reason: Reason
    severity: Severity

    @property
    def first(self) -> Access:
        return access_of(self.harm.region.first)


def access_of(step: Step) -> Access:
    assert isinstance(step, SourceStep)
    return step.access


def steps_of(project: Project) -> SourceSteps:
    return project.derived(_steps)


def _steps(project: Project) -> SourceSteps:
    return SourceSteps(project, functools.partial(_is_common, project))


def _ends(function: Function, summary: Summary) -> Iterator[Access]:
    """The accesses at which a region of the function itself may end."""
    counts: Counter[object] = Counter()
    began: dict[object, object] = {}
    has_written = False
    for access in summary.accesses:
        is_again = began.setdefault(access.variable, access.event) is not access.event
        is_own = len(access.chain) == 1
        is_second = has_written and access.op in (Op.STORE, Op.PUT)
        if is_again or is_second or (is_own and (access.op is Op.ITERATE or access.event.context.loops)):
            counts[access.variable] += 1
            if counts[access.variable] <= _MOST_STEPS:
                yield access
        has_written |= access.writes


def harms_of(step: SourceStep) -> list[Harm]:
    """What other calls can do to the regions that end at a step, the gravest first."""
    kinds: dict[object, SourceStep] = {}
    for remote in (step, *step.steps.on(step.access.variable)):
        meets = step.may_meet(remote) or (step.op is Op.STORE and remote.op in INSERTIONS)
        if meets and (step.writes or remote.writes) and len(kinds) < _MOST_REMOTES:
            kinds.setdefault(
                (
                    remote.access.function,
                    remote.op,
                    remote.locks,
                    remote.empties,
                    remote is step,
                    remote.writes or remote.access.event,
                ),
                remote,
            )
    found = (harm for remote in kinds.values() for harm in harms(step, remote))
    # A region that lies within a callee is judged there.
    own = [harm for harm in found if harm.answer and not harm.region.link.depth and _is_plausible(harm)]
    return sorted(own, key=lambda harm: -harm.answer)


def _is_plausible(harm: Harm) -> bool:
    region, remote = harm.region, harm.remote
    assert isinstance(remote, SourceStep)
    if region.guard and any(other.guard and other.link.depth for other in region.last.regions):
        return False  # the callee checks again
    if region.first.op is Op.ITERATE and region.first is region.last:
        return not region.first.chain[1:] and region.first.container != "?" and not remote.is_set_up()
    if harm.consequence is Consequence.SET_TO_NONE:
        return (
            remote.access.function is not region.function and not (region.first.chain + region.last.chain)[4:]
        )
    if harm.consequence in (Consequence.HALF_BUILT, Consequence.EARLY_MARK) and not region.first.container:
        assert isinstance(region.first, SourceStep)
        guards = (guard for site in region.last.chain for guard in site.event.context.guards)
        is_certain = all(g.kind != "branch" or g in region.opening.context.guards for g in guards)
        return bool(harm.also) or (is_certain and not region.first.is_set_up())
    return True


def shared_harms(project: Project) -> list[Harm]:
    return project.derived(_shared_harms)


def _shared_harms(project: Project) -> list[Harm]:
    ends = [
        access
        for access in project.matches(_ends)
        if project.is_wanted(access) and project.sharing.roles(access)
    ]
    wanted = set(map(id, ends))
    functions = dict.fromkeys(access.function for access in ends)
    steps = (step for function in functions for step in steps_of(project).of(function))
    return [harm for step in steps if id(step.access) in wanted for harm in harms_of(step)]


def races(project: Project) -> list[Race]:
    return project.derived(_find_races)


def _find_races(project: Project) -> list[Race]:
    best: dict[object, Race] = {}
    for harm in shared_harms(project):
        region = harm.region
        first, last, remote = map(access_of, (region.first, region.last, harm.remote))
        # A set-up that several callers each guard in the same way is one race, not one for each caller.
        ends = last.chain[1:] if region.guard and len(last.chain) > 2 else (region.opening, region.closing)
        key = ends, harm.consequence
        if key in best and best[key].severity != "note" and not best[key].reason.doubt:
            continue
        is_midway = harm.consequence in _SEEN_MIDWAY
        if (
            _is_called_locked(project, region.function)
            or (region.locks and not is_midway)
            or (is_midway and remote.function.expects_lock)
        ):
            continue  # a write that skips the region's lock is for `unguarded-access`
        held = frozenset(lock for lock in region.locks if isinstance(lock, Lock))
        # A lock that is held over only one end keeps nobody out.
        conflict = project.sharing.conflict(
            first._replace(holds=()) if is_midway else first,
            held,
            [remote._replace(holds=()) if harm.consequence is Consequence.TORN else remote],
        )
        if conflict and (first is last or project.feasibility.in_one_call(first.chain, last.chain)):
            answer, reason = harm.answer, conflict.reason
            if region.first.op is not Op.SIZE and _may_be_partitioned(project, last, reason):
                answer = Answer.POSSIBLE
            elif harm.consequence in _NEED_THREADS and reason.kind in ("owner", "promised"):
                answer = min(answer, Answer.LIKELY)
            race = Race(harm, reason, severity(answer, reason))
            if key not in best or (race.severity != "note" and not reason.doubt):
                best[key] = race
    return list(best.values())


def _is_called_locked(project: Project, function: Function) -> bool:
    """Its name or docstring says so, and the calls that are in sight do not all say otherwise."""
    calls = project.callers.of.get(function, ())
    return function.expects_lock and (
        not calls
        or any(
            caller.expects_lock
            or project.callers.locks(caller)
            or project.bodies[caller].holds
            or project.callers.is_building(caller)
            for caller, _ in calls
        )
    )


def severity(answer: Answer, reason: Reason) -> Severity:
    """Undecided harm is a warning only where the source shows threads using this very variable."""
    return "warning" if answer is Answer.HARMFUL or (answer is Answer.LIKELY and reason.is_strong) else "note"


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


def _may_be_partitioned(project: Project, act: Access, reason: Reason) -> bool:
    """Whether threads may each have been given their own indices, as workers on one array are."""
    if (
        reason.kind != "thread"
        or act.op is not Op.PUT
        or any(s.actor is None for s in project.sharing.roles(act))
    ):
        return False
    keys = {act.key, *(step[1:-1] for step in act.inner)}
    own = (
        {parameter.name for parameter in act.function.parameters}
        if act.function in project.callers.spawned
        else set()
    )
    return bool(keys & own) or (act.kind == "list" and not all(key.lstrip("-").isdigit() for key in keys))


def explained_by(rule: Rule, project: Project, is_split: bool = False) -> Iterator[tuple[Race, Words]]:
    """The races whose consequence a rule has words for."""
    for race in races(project):
        if race.harm.consequence in rule.explains and race.harm.is_split == is_split:
            yield race, rule.explains[race.harm.consequence]


def findings(rule: Rule, project: Project) -> Iterator[Finding]:
    return (report(rule, project, race, words) for race, words in explained_by(rule, project))


def report(rule: Rule, project: Project, race: Race, words: Words, fix: Fix | None = None) -> Finding:
    """A finding at one end of the region, which shows the other end, the remote step and the sharing."""
    harm = race.harm
    first, last, remote = map(access_of, (harm.region.first, harm.region.last, harm.remote))
    region = wording.span(first, last, *map(access_of, harm.also))
    ends = [(first, words.first), (last, words.last)]
    (primary, did), (other, verb) = ends[::-1] if words.at_last else ends
    under = f", {wording.holding(other.holds)}" if other.holds else ""
    related = [wording.place(other.chain[0], wording.did(other, verb) + under)]
    related += [wording.place(end.origin, f"{verb} here") for end, verb in ends if end.chain[1:]]
    notes = []
    if remote.origin not in (first.origin, last.origin):
        doing = f"{remote.function.name}() can {'change' if remote.writes else 'read'} it"
        if harm.consequence in _SEEN_MIDWAY or first is last:
            related.append(wording.place(remote.origin, f"{doing} here, {wording.holding(remote.holds)}"))
        else:
            notes.append(f"{doing} in between, at {wording.where(remote.origin)}")
    useless = [hold for hold in first.holds if hold in last.holds and hold.lock not in harm.region.locks]
    if useless:
        notes.append(f"`{useless[0].spelling}` does not help: another thread holds a different one")
    if first is not last and wording.place(first.chain[0]) == wording.place(last.chain[0]):
        did = f"{words.first} and {words.last}"
    if fix is None and not words.locks:
        fix = Fix(words.advice)
    elif fix is None and race.severity == "note":
        fix = Fix(f"if threads do meet here, hold one lock over {wording.lines(*region)}")
    return wording.finding(
        rule,
        primary.chain[0],
        words.about(harm),
        variable=first.variable,
        label=f"{wording.did(primary, did)}, {wording.holding(primary.holds)}",
        severity=race.severity,
        region=region,
        related=related,
        reason=race.reason,
        notes=notes,
        fix=fix or hold_a_lock(project, first, region, words.advice),
    )
