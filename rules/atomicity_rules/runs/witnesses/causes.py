"""What a failing schedule comes from, as a finding. It runs in the process of that schedule."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from atomicity_model.effects import Effect
from atomicity_model.schedule import BLOCK, BlockedTask, ScheduleTrace, Step, conflicts
from atomicity_report.merge import kin, short_name
from atomicity_report.model import Finding, Fix, Place, Wait
from atomicity_rules.runs.case import Case, holding, lines_text
from atomicity_rules.runs.judge import judge
from atomicity_rules.runs.locks import lock_leak
from atomicity_rules.runs.locks.wording import innermost, others
from atomicity_rules.runs.syntax import own_frames, point_of_frame
from atomicity_rules.runs.witnesses.digests import digest_of
from atomicity_rules.runs.witnesses.interleavings import (
    Interleaving,
    calls,
    common_frames,
    find_interleavings,
    is_access,
    span_between,
)
from atomicity_rules.runs.witnesses.repairs import Repair, propose
from atomicity_rules.runs.witnesses.table import (
    doing,
    early_time_outs,
    name_of_subject,
    place_of,
    raised_at,
    witness_table,
)

_MESSAGES = {
    "lost-update": "another thread can change `{}` between this read and the write that builds on it",
    "check-then-act": "another thread can change `{}` between this check and what depends on it",
    "mutation-during-iteration": "another thread can change `{}` while this one iterates over it",
    "shared-scratch": "another thread can overwrite `{}` before this one has read its own value back",
    "torn-update": "another thread can use `{}` while this update is half done",
    "data-race": "the test depends on which of two threads gets to `{}` first",
}
_MOST_FILES = 6


@dataclass
class Explanation:
    finding: Finding | None = None
    # A deadlock is a bug whatever other schedules do. A race takes one that passes.
    is_race: bool = False
    repairs: list[Repair] = field(default_factory=list)
    # The files in which the schedule plays, with their digests.
    files: dict[str, str] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)


def explain(case: Case, schedule: ScheduleTrace, proposes: bool) -> Explanation:
    """For a schedule that has failed, once its run is over. A fault of ours here costs only the finding."""
    try:
        return _explain(case, schedule, proposes)
    except Exception as error:
        case.trace.fail(error)
        return Explanation(is_race=True, problems=list(case.trace.failures))


def _explain(case: Case, schedule: ScheduleTrace, proposes: bool) -> Explanation:
    judged = judge(case.trace, case.settings, "", case.test_paths).findings
    interleavings = find_interleavings(schedule.steps, schedule.failed_at, schedule.remedy, case.test_paths)
    finding = _stuck(case, schedule, judged, interleavings)
    explanation = Explanation(is_race=finding is None)
    shown = interleavings[: max(len(schedule.switches), 0 if schedule.leaks else 1)]
    if schedule.deadlocks or schedule.import_cycle:
        shown = []
    if finding is None and not any(interleaving.before and interleaving.after for interleaving in shown):
        finding = _time_out(case, schedule)
    if finding is None and not any(interleaving.remotes for interleaving in interleavings):
        finding = _unseen_write(case, schedule)
    if finding is None and interleavings:
        finding = _race(case, judged, interleavings)
        explanation.repairs = propose(case, finding, interleavings) if proposes else []
    finding = finding or _unexplained(case, schedule)
    if finding is not None:
        explanation.finding = replace(
            finding,
            severity="error",
            evidence=tuple(sorted({*finding.evidence, "witnessed"})),
            witness=witness_table(case, schedule, shown),
        )
        paths = [finding.path, *(step.place.path for step in explanation.finding.witness)]
        root = case.settings.root
        explanation.files = {path: digest_of(root / path) for path in [*dict.fromkeys(paths)][:_MOST_FILES]}
    return explanation


def _stuck(
    case: Case, schedule: ScheduleTrace, judged: Sequence[Finding], interleavings: Sequence[Interleaving]
) -> Finding | None:
    """The finding for a failure in which a task could not go on."""
    if schedule.import_cycle:
        return _import_cycle(case, schedule)
    happened = [finding for finding in judged if "witnessed" in finding.evidence]
    for finding in sorted(happened, key=lambda finding: finding.rule == "lock-leak"):
        if kin(finding.rule) == "deadlock" or finding.rule == "lock-leak":
            return finding
    for hold in schedule.leaks:
        for finding in lock_leak.report(case, hold, None):
            return finding
    if schedule.failure is not None and schedule.failure.kind == "hang":
        return _endless_wait(case, schedule, judged, interleavings)
    is_awaited = any(blocked.is_awaited for blocked in schedule.blocked_tasks)
    return _endless_wait(case, schedule, judged, interleavings) if is_awaited else None


def _import_cycle(case: Case, schedule: ScheduleTrace) -> Finding | None:
    placed = [
        (edge, place)
        for edge in schedule.import_cycle
        if (place := innermost(case, edge.stack, f"waits here for the import of {edge.wanted}"))
    ]
    if not placed:
        return None
    # The edit belongs where the imports began, and not in the body of a module.
    starts = [
        case.place(frame, f"{edge.task.name} begins its import here")
        for edge, _ in placed
        for frame in [frame for frame in own_frames(edge.stack) if frame.code.co_name != "<module>"][:1]
    ]
    primary, names = (starts or [placed[0][1]])[0], sorted({edge.wanted for edge, _ in placed})
    return case.finding(
        "lock-order",
        "error",
        f"threads deadlocked by importing {' and '.join(names)} in opposite orders",
        "the import locks",
        primary,
        related=others(primary, *starts, *(place for _, place in placed)),
        stacks=tuple(case.stack(edge.task, f"imports {edge.wanted}", edge.stack) for edge, _ in placed),
        cycle=tuple(
            Wait(edge.task.name, "", f"the import of {edge.wanted}", place) for edge, place in placed
        ),
        fix=Fix("import these modules before the threads start, or hold one lock over every such import"),
        witnessed=True,
    )


def _endless_wait(
    case: Case, schedule: ScheduleTrace, judged: Sequence[Finding], interleavings: Sequence[Interleaving]
) -> Finding | None:
    # Those who wait for a task are stuck only because that one is.
    blocked_tasks = sorted(
        schedule.blocked_tasks, key=lambda blocked: (blocked.awaited is not None, not blocked.is_awaited)
    )
    placed = [(blocked, place) for blocked in blocked_tasks if (place := _where_stuck(case, blocked))]
    if not placed:
        return None
    blocked, primary = placed[0]
    for finding in judged:
        if finding.rule == "lost-wakeup" and _lines(finding) & {
            (place.path, place.line) for _, place in placed
        }:
            return finding
    missed = [
        place_of(case, remote, f"another task {doing(remote)} here meanwhile")
        for interleaving in interleavings[:1]
        for remote in interleaving.conflicting_with(interleaving.opening, interleaving.closing)[:1]
    ]
    waiters = (replace(place, message=f"{other.task.name} waits here") for other, place in placed[1:4])
    frames = own_frames(blocked.stack) or own_frames(blocked.task.started_at)
    return case.finding(
        "lost-wakeup",
        "error",
        f"a thread waited on {'an' if blocked.kind[0] in 'ei' else 'a'} {blocked.kind}, "
        "and no other was left to wake it",
        f"the {blocked.kind} in {frames[0].function}",
        primary,
        function=frames[0].function,
        related=others(primary, *missed, *waiters),
        stacks=tuple(case.stack(other.task, "waits", other.stack) for other, _ in placed[:3]),
        fix=Fix("check the condition and wait in one atomic step, and signal on every path that changes it"),
        witnessed=True,
    )


def _where_stuck(case: Case, blocked: BlockedTask) -> Place | None:
    started = innermost(case, blocked.task.started_at, "the thread started here waits forever")
    return innermost(case, blocked.stack, "waits here forever") or started


def _time_out(case: Case, schedule: ScheduleTrace) -> Finding | None:
    for _, step, seconds in early_time_outs(schedule):
        function = calls(step)[-1].function
        return case.finding(
            "data-race",
            "error",
            f"the outcome depends on whether other threads get done within this wait of {seconds:.3g} s",
            f"the wait in {function}",
            place_of(case, step, "ends here, while they can still run"),
            function=function,
            stacks=(case.stack(step.member.task, "waits", step.stack),),
            fix=Fix("check after the wait that what it waits for has happened"),
            witnessed=True,
        )
    return None


def _unseen_write(case: Case, schedule: ScheduleTrace) -> Finding | None:
    """No recorded step came between, but a value that the preempted task went on to read had changed."""
    for pause, changed in schedule.unseen_writes.items():
        for step in schedule.steps[pause.number - 1 :]:
            if step.member is pause.member and is_access(step) and step.subject in changed and calls(step):
                name = name_of_subject(step)
                return case.finding(
                    "data-race",
                    "error",
                    f"code that is not instrumented changes {name} in another thread before this read",
                    name,
                    place_of(case, step, "reads the other thread's value here"),
                    function=calls(step)[-1].function,
                    stacks=(case.stack(step.member.task, doing(step), step.stack),),
                    fix=Fix("name the code that writes it with --atomicity-source, to see the whole region"),
                    witnessed=True,
                )
    return None


def _unexplained(case: Case, schedule: ScheduleTrace) -> Finding | None:
    """The tasks share something without probes, such as a file or an object written in C."""
    place = raised_at(case, schedule.error)
    message = "the outcome depends on the order in which threads run, through state that is not instrumented"
    if place is None:
        return None
    return case.finding("data-race", "error", message, "what they share", place, witnessed=True)


def _lines(finding: Finding) -> set[tuple[str, int]]:
    return {(finding.path, finding.line), *((place.path, place.line) for place in finding.related)}


def _race(case: Case, judged: Sequence[Finding], interleavings: Sequence[Interleaving]) -> Finding:
    """The detector's finding for the region that was broken or, if it has none, one from the steps."""
    scored = [
        (_fit(case, finding, interleaving), -index, finding, interleaving)
        for index, interleaving in enumerate(interleavings[:4])
        for finding in judged
        if kin(finding.rule) == "race" and finding.rule != "data-race"
    ]
    score, _, finding, interleaving = max(
        scored, key=lambda entry: entry[:2], default=(0, 0, None, interleavings[0])
    )
    if not score or finding is None:
        return _from_steps(case, interleavings[0])
    if finding.severity == "note":  # the schedule has refuted what its message says
        finding = replace(finding, message=_MESSAGES[_rule(interleaving)].format(finding.variable))
    known = _lines(finding)
    added = [place for place in _places(case, interleaving) if (place.path, place.line) not in known]
    return replace(finding, related=(*finding.related, *others(Place(finding.path, finding.line), *added)))


def _fit(case: Case, finding: Finding, interleaving: Interleaving) -> int:
    """Zero unless the task stood inside the finding's region, or between two of its places."""

    def passes(*steps: Step | None) -> set[tuple[str, int]]:
        return {(case.path(frame.path), frame.line) for step in steps if step for frame in calls(step)}

    first, last = finding.region or (finding.line, finding.line)
    inside = any(path == finding.path and first <= line <= last for path, line in passes(interleaving.pause))
    ends = sum(bool(_lines(finding) & passes(step)) for step in (interleaving.opening, interleaving.closing))
    names = {
        short_name(name_of_subject(step)) for step in (interleaving.opening, interleaving.closing) if step
    }
    is_named = short_name(finding.variable) in names
    if not (inside and (ends or is_named)) and not (is_named and ends == 2):
        return 0
    return (
        3 * inside + 2 * is_named + ends + (finding.severity == "error") + ("witnessed" in finding.evidence)
    )


def _places(case: Case, interleaving: Interleaving) -> Iterator[Place]:
    """The ends of the region, in its own function and inside calls, and the step that came between."""
    opening, closing = interleaving.opening, interleaving.closing
    frames = common_frames(opening, closing) if opening else None
    for index, step in enumerate((opening, closing)):
        if step is not None and step.location.path:
            words = f"{'then ' if index and opening else ''}{doing(step)} here"
            if frames and frames[index] != calls(step)[-1]:
                yield case.place(frames[index], words)
                words += ", inside the call"
            yield place_of(case, step, words)
    remote = _remote(interleaving)
    if remote is not None and remote.location.path:
        locks = holding(hold.lock for hold in remote.holds)
        yield place_of(case, remote, f"another task {doing(remote)} here meanwhile, {locks}")


def _remote(interleaving: Interleaving) -> Step | None:
    remotes = interleaving.conflicting_with(interleaving.opening, interleaving.closing)
    return next((remote for remote in remotes if remote.writes), remotes[0] if remotes else None)


def _from_steps(case: Case, interleaving: Interleaving) -> Finding:
    opening, closing, remote = interleaving.opening, interleaving.closing, _remote(interleaving)
    span = span_between(opening or closing, closing)
    places = [*_places(case, interleaving)] or [place_of(case, interleaving.pause, "is pre-empted here")]
    primary = next((place for place in places if span and place.path == case.path(span.path)), places[0])
    frames = common_frames(opening or closing, closing)
    point = point_of_frame(frames[0]) if frames else None
    # Without a conflicting step, the variable at the preemption may be one that nobody writes.
    name = name_of_subject(opening or closing) if remote else ""
    name, rule = name or "state that is not instrumented", _rule(interleaving)
    region = (span.first, span.last) if span and primary.path == case.path(span.path) else None
    advice = "order the two steps with a join, an event or a lock"
    if region and rule != "data-race":
        advice = f"hold a lock over {lines_text(region)}, and the same lock wherever else this is used"
    return case.finding(
        rule,
        "error",
        _MESSAGES[rule].format(name),
        name,
        primary,
        function=point.function if point else "",
        region=region,
        related=others(primary, *places),
        stacks=tuple(
            case.stack(step.member.task, doing(step), step.stack, (hold.lock for hold in step.holds))
            for step in (opening or closing, remote)
            if step is not None
        ),
        fix=Fix(advice),
        witnessed=True,
    )


def _rule(interleaving: Interleaving) -> str:
    opening, closing = interleaving.opening, interleaving.closing
    if opening is None or (closing.operation == BLOCK and not is_access(opening)):
        return "data-race"
    if not isinstance(opening.operation, str) and opening.operation.effect is Effect.ITERATE:
        return "mutation-during-iteration"
    if not opening.writes:
        is_update = (
            closing.subject is opening.subject
            and closing.location.site
            and closing.location.site.intends_write
        )
        return "lost-update" if is_update else "check-then-act"
    is_overwritten = any(remote.writes and conflicts(opening, remote) for remote in interleaving.remotes)
    return "shared-scratch" if is_overwritten and not closing.writes else "torn-update"
