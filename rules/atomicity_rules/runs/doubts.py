"""What a run cannot vouch for: order that comes only from reading, and exclusion that it cannot see."""

from __future__ import annotations

from atomicity_analyzer.facts import Op
from atomicity_analyzer.library_calls import may_exclude
from atomicity_analyzer.linking.objects import Site
from atomicity_analyzer.refs import last_name
from atomicity_analyzer.steps import Region, Step
from atomicity_analyzer.usage import calls_around
from atomicity_model.flow import outcome
from atomicity_model.variables import Access, Sort
from atomicity_rules.harm.answers import Consequence, Harm
from atomicity_rules.runs.case import Case, Pair
from atomicity_rules.runs.chains import chain_to
from atomicity_rules.runs.steps import RunStep, Steps
from atomicity_rules.runs.syntax import calls_of

_LOOK_BACK = 60
_MOST_STEPS = 300
_KEEPS = (Op.STORE, Op.PUT, Op.RAISE)


def is_ordered_by_reads(steps: Steps, pair: Pair) -> bool:
    """A task that reads what another wrote comes after it only in what depends on that read."""
    assert pair.by_reads is not None
    earlier, later = sorted((pair.access, pair.remote), key=lambda access: access.sequence)
    step = steps[later]
    since = later.log[pair.by_reads : max(later.log_index, 0)]
    reads = steps.of(
        read
        for read in since
        if read.saw_another and not step.overlaps(steps[read]) and _may_follow(read, earlier)
    )
    return not 0 < len(since) < _MOST_STEPS or any(_may_depend(read, step) for read in reads)


def _may_follow(read: Access, earlier: Access) -> bool:
    """False if all that others wrote there was written by the task of `earlier`, and before it."""
    history = read.variable.history if read.variable.summary is read.variable else None
    writes = (
        [write for write in tuple(history.writes.values()) if write.task is not read.task] if history else []
    )
    return not writes or any(
        w.skipped or w.task is not earlier.task or w.sequence > earlier.sequence for w in writes
    )


def _may_depend(read: RunStep, step: RunStep) -> bool:
    region = Region.between(read, step)
    if region is None or _unseen_calls(read) != _unseen_calls(step) or region.flow.affects(region.closing):
        return True
    # What the read decided or fetched may have been kept where no flow is followed, or waited for.
    for flow in outcome(read.chain[region.link.depth :], read.is_tried):
        for event in flow.routine.events:
            is_object = read.old.sort is not Sort.SCALAR
            if event.index in flow.decisions and (event.context.loops or event.key == "assert"):
                return True
            if (event.op in _KEEPS and flow.guard(event)) or (
                is_object and event.op in (*_KEEPS, Op.CALL) and flow.level(event.deps)
            ):
                if not step.origin.event.reaches(event) or flow.routine is not step.origin.function:
                    return True
    return False


def _unseen_calls(step: RunStep) -> int:
    return len(calls_of(step.access.stack)) - len(step.chain)


def doubt(case: Case, harm: Harm, is_witnessed: bool) -> str:
    """Why harm that has a name is still no error, or ""."""
    steps = harm.region.first, harm.region.last, harm.remote
    paths = {step.origin.function.module.path for step in steps}
    if all(map(case.is_test, paths)) and not all(map(case.is_test, case.trace.modules)):
        return "this is wholly inside the tests' own code"
    if is_witnessed:
        return ""
    assert isinstance(harm.remote, RunStep) and isinstance(harm.region.last, RunStep)
    looks = (access for access in harm.remote.access.earlier if not access.operation.writes)
    if harm.consequence is Consequence.LOST_WRITE and any(
        look.skipped or look.sequence > harm.region.last.access.sequence for look in looks
    ):
        return "the other task read the variable before it wrote, and may have waited for this update"
    mine, theirs = _exclusion(harm.region.first), _exclusion(harm.remote)
    mine = mine or _exclusion(harm.region.last) if harm.region.guard else mine
    site = mine if theirs else None
    if site is None:
        return ""
    where = f"{case.path(site.function.module.path)}:{site.event.line}"
    return f"the tasks may be kept apart at {where}, in a way that a run cannot see"


def _exclusion(step: Step) -> Site | None:
    """A call on the way to a step that may have waited for a database, a file lock or a socket."""
    # The managers that a chain has entered are not on it, but what they did is in the log.
    chains = [
        step.chain,
        *(other.chain for other in step.before()[:_LOOK_BACK] if _is_entered_for(other, step)),
    ]
    return next((site for chain in chains for site in calls_around(chain) if may_exclude(*site)), None)


def _is_entered_for(other: Step, step: Step) -> bool:
    region = Region.between(other, step)
    return region is not None and region.opening.index in region.closing.context.withs


def is_under_one_lock(step: RunStep, other: RunStep) -> bool:
    """A mock, or a lock written in C, that was entered before the second task began leaves no hold."""
    mine, theirs = _opaque_locks(step), _opaque_locks(other)
    unseen, names = (other, mine) if mine else (step, theirs)
    if bool(mine) == bool(theirs):
        return False
    entered = (function.events[index] for function, event in unseen.chain for index in event.context.withs)
    return any(last_name(event.ref) in names for event in entered)


def _opaque_locks(step: RunStep) -> set[str]:
    """The names under which it holds locks whose making we did not see."""
    holds = (hold for hold in step.access.holds if hold.lock.made_at is None)
    return {last_name(site.event.ref) for hold in holds for site in chain_to(hold.taken_at)[-1:]}
