"""A failing schedule as a few rows: which task ran which line."""

from __future__ import annotations

import traceback
from collections.abc import Iterator, Sequence

from atomicity.schedule.actors import BLOCK, END, Step
from atomicity.schedule.trial import Trial
from atomicity_model.effects import Effect
from atomicity_report import model
from atomicity_report.model import Place
from atomicity_rules.runs.case import Case, name_at
from atomicity_rules.runs.syntax import is_instrumented
from atomicity_rules.runs.witnesses.crossings import Crossing, is_access, moment

_MOST_ROWS = 16
_RIVALS_SHOWN = 3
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
    site = step.spot.site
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
    spot = step.spot
    return case.place(spot.site, message) if spot.site else Place(case.path(spot.path), spot.line, 1, message)


def raised_at(case: Case, error: BaseException | None) -> Place | None:
    """The innermost instrumented line that the exception passed."""
    places = [
        Place(case.path(frame.f_code.co_filename), line, 1, f"raises {type(error).__name__}")
        for frame, line in traceback.walk_tb(error.__traceback__ if error else None)
        if is_instrumented(frame.f_code.co_filename)
    ]
    return places[-1] if places else None


def witness_table(case: Case, trial: Trial, crossings: Sequence[Crossing]) -> tuple[model.Step, ...]:
    turns, endings = trial.scheduler.turns, trial.scheduler.endings
    trace = [step for step in turns.trace if step.spot.path]
    is_stuck = bool(endings.deadlocks or endings.stalls or endings.leaks or endings.import_cycle)
    shown = {step for crossing in crossings for step in _key_steps(crossing)}
    shown.update(_stuck_steps(trial, trace) if is_stuck else ())

    def row(when: tuple[int, float], step: Step, message: str) -> _Row:
        return when, model.Step(step.member.task.name, place_of(case, step, message))

    rows = [
        row((step.number, 0) if step.operation == BLOCK else moment(step), step, doing(step))
        for step in shown
        if step.spot.path
    ]
    for step in trace:
        if step.was_held:
            rows.append(row((step.number, -1), step, f"is pre-empted before it {doing(step)}"))
    for hold in endings.leaks:
        last = [step for step in trace if step.member.task is hold.task][-1:]
        rows += [
            row((step.resumed, 2), step, f"goes on to its end, holding {hold.lock.label}") for step in last
        ]
    for number, step, seconds in early_time_outs(trial):
        rows.append(row((number, 0.5), step, f"times out after {seconds:.3g} s"))
    ordered = [step for _, step in sorted(rows, key=lambda row: row[0])]
    ordered = [step for index, step in enumerate(ordered) if not index or step != ordered[index - 1]]
    if len(ordered) > _MOST_ROWS:
        ordered[_MOST_ROWS // 2 : -_MOST_ROWS // 2] = []
    ending = None if endings.deadlocks else raised_at(case, endings.error)
    return (*ordered, *([model.Step(_raiser(trial), ending)] if ending else []))


def early_time_outs(trial: Trial) -> Iterator[tuple[int, Step, float]]:
    """The waits that ended while others could run: when, which, and their limits."""
    turns = trial.scheduler.turns
    for number, member, seconds in turns.early:
        waits = [step for step in turns.trace[:number] if step.member is member and step.operation == BLOCK]
        if waits and waits[-1].spot.path:
            yield number, waits[-1], seconds


def _raiser(trial: Trial) -> str:
    """An exception may have come through a future, so this is the task that was last at its lines."""
    endings, trace = trial.scheduler.endings, trial.scheduler.turns.trace
    done = sorted((step for step in trace if step.resumed <= endings.failed_at), key=moment)
    last = {(step.spot.path, step.spot.line): step for step in done}
    passed = traceback.walk_tb(endings.error.__traceback__ if endings.error else None)
    steps = [step for frame, line in passed if (step := last.get((frame.f_code.co_filename, line)))]
    return (
        steps[-1].member.task.name
        if steps and endings.raiser == trial.scheduler.main.task.name
        else endings.raiser
    )


def _key_steps(crossing: Crossing) -> Iterator[Step]:
    opening, closing = crossing.opening, crossing.closing
    yield from filter(None, (opening, closing))
    if crossing.pause.operation == BLOCK:
        yield crossing.pause
    distinct = {(remote.spot.label): remote for remote in reversed(crossing.rivals_of(opening, closing))}
    remotes = sorted(distinct.values(), key=moment)
    writes = [remote for remote in remotes if remote.writes]
    yield from {*remotes[: _RIVALS_SHOWN - 1], *(writes[:1] or remotes[-1:])}


def _stuck_steps(trial: Trial, trace: Sequence[Step]) -> Iterator[Step]:
    """Each stuck task's last wait, and where the locks that matter were taken."""
    endings = trial.scheduler.endings
    links = [link for deadlock in endings.deadlocks for link in deadlock.links]
    stuck = {part.task for parts in (links, endings.stalls, endings.import_cycle) for part in parts}
    holds = [*(link.hold for link in links if link.hold), *endings.leaks]
    earlier = [step for step in reversed(trace) if step.number <= endings.failed_at]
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
