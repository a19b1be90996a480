"""A failing schedule as a few rows: which task ran which line."""

from __future__ import annotations

import traceback
from collections.abc import Iterator, Sequence

from atomicity_model.effects import Effect
from atomicity_model.schedule import BLOCK, END, ScheduleTrace, Step
from atomicity_model.tasks import JobFailure
from atomicity_report import model
from atomicity_report.model import Place
from atomicity_rules.runs.case import Case, name_at
from atomicity_rules.runs.syntax import is_instrumented
from atomicity_rules.runs.witnesses.interleavings import Interleaving, is_access, moment

_MOST_ROWS = 16
_REMOTES_SHOWN = 3
_EFFECTS = {
    Effect.STORE: "writes",
    Effect.FILL: "fills",
    Effect.ADD: "adds to",
    Effect.MERGE: "updates",
    Effect.REMOVE: "removes from",
    Effect.CLEAR: "clears",
    Effect.REORDER: "reorders",
    Effect.ITERATE: "iterates over",
}
_USES = {
    "acquire": "takes",
    "import": "imports",
    "clear": "clears",
    "set": "sets",
    "wait": "comes to wait on",
}

_Row = tuple[tuple[int, float], model.Step]


def name_of_subject(step: Step) -> str:
    site = step.location.site
    return name_at(step.subject, site) if site is not None and is_access(step) else step.detail


def doing(step: Step) -> str:
    operation, name = step.operation, name_of_subject(step)
    if not isinstance(operation, str):
        is_deletion = operation.effect is Effect.REMOVE and not step.subject.is_item
        return f"{'deletes' if is_deletion else _EFFECTS.get(operation.effect, 'reads')} {name}"
    if operation == BLOCK:
        kind, _, subject = name.partition(" ")
        return "sleeps" if kind == "sleep" else f"waits for {subject or 'input'}"
    if operation in (END, "clock"):
        return "ends" if operation == END else "reads the clock"
    return f"{_USES[operation]} {name}" if operation in _USES else f"calls {operation}() on {name or 'it'}"


def place_of(case: Case, step: Step, message: str) -> Place:
    location = step.location
    return (
        case.place(location.site, message)
        if location.site
        else Place(case.path(location.path), location.line, 1, message)
    )


def raised_at(case: Case, error: BaseException | None) -> Place | None:
    """The innermost instrumented line that the exception passed."""
    places = [
        Place(case.path(frame.f_code.co_filename), line, 1, f"raises {type(error).__name__}")
        for frame, line in traceback.walk_tb(error.__traceback__ if error else None)
        if is_instrumented(frame.f_code.co_filename)
    ]
    return places[-1] if places else None


def witness_table(
    case: Case, schedule: ScheduleTrace, interleavings: Sequence[Interleaving]
) -> tuple[model.Step, ...]:
    trace = [step for step in schedule.steps if step.location.path]
    is_stuck = bool(schedule.deadlocks or schedule.blocked_tasks or schedule.leaks or schedule.import_cycle)
    shown = {step for interleaving in interleavings for step in _key_steps(interleaving)}
    shown.update(_stuck_steps(schedule, trace) if is_stuck else ())

    def row(when: tuple[int, float], step: Step, message: str) -> _Row:
        return when, model.Step(step.member.task.name, place_of(case, step, message))

    rows = [
        row((step.number, 0) if step.operation == BLOCK else moment(step), step, doing(step))
        for step in shown
        if step.location.path
    ]
    for step in trace:
        if step.was_preempted:
            rows.append(row((step.number, -1), step, f"is pre-empted before it {doing(step)}"))
    for hold in schedule.leaks:
        last = [step for step in trace if step.member.task is hold.task][-1:]
        rows += [
            row((step.resumed, 2), step, f"goes on to its end, holding {hold.lock.label}") for step in last
        ]
    for number, step, seconds in early_time_outs(schedule):
        rows.append(row((number, 0.5), step, f"times out after {seconds:.3g} s"))
    ordered = [step for _, step in sorted(rows, key=lambda row: row[0])]
    ordered = [step for index, step in enumerate(ordered) if not index or step != ordered[index - 1]]
    if len(ordered) > _MOST_ROWS:
        ordered[_MOST_ROWS // 2 : -_MOST_ROWS // 2] = []
    ending = None if schedule.deadlocks else raised_at(case, schedule.error)
    return (*ordered, *([model.Step(_raiser(case, schedule), ending)] if ending else []))


def early_time_outs(schedule: ScheduleTrace) -> Iterator[tuple[int, Step, float]]:
    """The waits that ended while others could run: when, which, and their limits."""
    for number, member, seconds in schedule.early_time_outs:
        waits = [
            step for step in schedule.steps[:number] if step.member is member and step.operation == BLOCK
        ]
        if waits and waits[-1].location.path:
            yield number, waits[-1], seconds


def _raiser(case: Case, schedule: ScheduleTrace) -> str:
    """An exception may have come through a future. Failing a job, the task that was last at its lines."""
    for event in reversed(case.trace.events):
        if isinstance(event, JobFailure) and event.error == id(schedule.error):
            return event.task.name
    trace = schedule.steps
    done = sorted((step for step in trace if step.resumed <= schedule.failed_at), key=moment)
    last = {(step.location.path, step.location.line): step for step in done}
    passed = traceback.walk_tb(schedule.error.__traceback__ if schedule.error else None)
    steps = [step for frame, line in passed if (step := last.get((frame.f_code.co_filename, line)))]
    return steps[-1].member.task.name if steps and schedule.raiser == schedule.main else schedule.raiser


def _key_steps(interleaving: Interleaving) -> Iterator[Step]:
    opening, closing = interleaving.opening, interleaving.closing
    yield from filter(None, (opening, closing))
    if interleaving.pause.operation == BLOCK:
        yield interleaving.pause
    distinct = {
        (remote.location.label): remote
        for remote in reversed(interleaving.conflicting_with(opening, closing))
    }
    remotes = sorted(distinct.values(), key=moment)
    writes = [remote for remote in remotes if remote.writes]
    yield from {*remotes[: _REMOTES_SHOWN - 1], *(writes[:1] or remotes[-1:])}


def _stuck_steps(schedule: ScheduleTrace, trace: Sequence[Step]) -> Iterator[Step]:
    """Each stuck task's last wait, and where the locks that matter were taken."""
    links = [link for deadlock in schedule.deadlocks for link in deadlock.links]
    stuck = {part.task for parts in (links, schedule.blocked_tasks, schedule.import_cycle) for part in parts}
    holds = [*(link.hold for link in links if link.hold), *schedule.leaks]
    earlier = [step for step in reversed(trace) if step.number <= schedule.failed_at]
    for task in stuck:
        last = (step for step in earlier if step.member.task is task and step.operation in (BLOCK, "import"))
        yield from filter(None, [next(last, None)])
    for hold in holds:
        takes = (
            step
            for step in earlier
            if step.member.task is hold.task and step.subject == id(hold.lock) and hold not in step.holds
        )
        yield from filter(None, [next(takes, None)])
