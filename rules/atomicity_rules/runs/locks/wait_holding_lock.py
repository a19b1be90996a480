"""A task waits for another to end while it holds a lock that the other may need first."""

import itertools
from collections.abc import Iterator

from atomicity_model.locking import Acquisition, HeldWait
from atomicity_model.sites import Stack
from atomicity_model.tasks import Hold, Task
from atomicity_report.model import Finding, Fix
from atomicity_rules.runs.case import Case, quoted
from atomicity_rules.runs.chains import decides
from atomicity_rules.runs.locks.wording import call_under, innermost, others, taken
from atomicity_rules.runs.syntax import calls_of

_LOOK_BACK = 50


def judge(case: Case) -> Iterator[Finding]:
    if not case.trace.locks.waits:
        return
    records = list(itertools.chain.from_iterable(list(case.trace.locks.acquisitions.values())))
    for wait in case.trace.locks.waits[:200]:
        for hold in wait.holds:
            on_lock = [record for record in records if record.lock is hold.lock and hold.lock.is_mutex]
            took = next((record for record in reversed(on_lock) if record.task is wait.task), None)
            for need in on_lock:
                if _is_awaited(need, wait.awaited) and not need.precedes(took or wait):
                    if need.lockset.isdisjoint(wait.lockset) and not _knows_it_is_done(wait, need):
                        yield from report(case, (wait.task, wait.stack), hold, (need.task, need.stack), False)
                        break
            if hold.lock.is_mutex and not any(_is_awaited(need, wait.awaited) for need in on_lock):
                yield from _suspicion(case, wait, hold)


def _suspicion(case: Case, wait: HeldWait, hold: Hold) -> Iterator[Finding]:
    """Only a note, unless the static pass finds a path on which the other task takes the lock."""
    label = hold.lock.label
    waiting = innermost(case, wait.stack, f"waits here, holding {quoted(label)}")
    if waiting is not None and hold.lock.is_own:
        yield case.finding(
            "wait-holding-lock",
            "note",
            f"a thread holds {quoted(label)} while it waits for another, which did not need it in this run",
            label,
            waiting,
            related=others(waiting, taken(case, hold)),
            stacks=(
                case.stack(wait.task, "waits", wait.stack, [hold.lock]),
                case.stack(wait.awaited, "is waited for", None),
            ),
            fix=Fix(f"let go of {quoted(label)} before waiting"),
        )


def _is_awaited(need: Acquisition, awaited: Task) -> bool:
    runs_on_worker = awaited.kind == "worker" and need.task.kind == "job" and need.task.ident == awaited.ident
    return need.task is awaited or runs_on_worker


def _knows_it_is_done(wait: HeldWait, need: Acquisition) -> bool:
    """Whether the wait happens only because of something that the other task has written."""
    frames = calls_of(wait.stack)
    for read in wait.log[max(wait.log_length - _LOOK_BACK, 0) : wait.log_length]:
        history = read.variable.history
        if read.variable.is_item or history is None or not frames:
            continue
        if any(write.task is need.task for write in list(history.writes.values())):
            if decides(read, wait.stack):
                return True
    return False


def report(
    case: Case, waiter: tuple[Task, Stack], hold: Hold, other: tuple[Task, Stack], witnessed: bool
) -> Iterator[Finding]:
    label = hold.lock.label
    waiting = innermost(case, waiter[1], f"waits here, holding {quoted(label)}")
    if waiting is None:
        return
    needing = innermost(case, other[1], f"the other task needs {quoted(label)} here")
    yield case.finding(
        "wait-holding-lock",
        "error",
        f"a thread {'waited' if witnessed else 'can wait'} forever, holding {quoted(label)}, for "
        f"one that needs it",
        label,
        waiting,
        related=others(waiting, taken(case, hold), call_under(case, hold, waiter[1]), needing),
        stacks=(
            case.stack(waiter[0], "waits", waiter[1], [hold.lock]),
            case.stack(other[0], f"asks for {quoted(label)}", other[1]),
        ),
        fix=Fix(f"let go of {quoted(label)} before waiting"),
        witnessed=witnessed,
    )
