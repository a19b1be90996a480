"""A task ended with a lock that it was meant to release."""

from collections.abc import Iterator

from atomicity_model.sites import Stack
from atomicity_model.tasks import Hold
from atomicity_report.model import Finding, Fix
from atomicity_rules.runs.case import Case
from atomicity_rules.runs.locks.wording import innermost, others, taken
from atomicity_rules.runs.syntax import is_instrumented, own_frames


def judge(case: Case) -> Iterator[Finding]:
    for hold in case.trace.locks.leaks:
        # A function that only acquires leaves the lock held on purpose.
        frames = own_frames(hold.taken_at)
        if any(is_instrumented(frame.path) and "release" in frame.code.co_names for frame in frames):
            yield from report(case, hold, None)


def report(case: Case, hold: Hold, waiter: Stack | None) -> Iterator[Finding]:
    frames, label = own_frames(hold.taken_at), hold.lock.label
    if not frames:
        return
    frame = next((frame for frame in frames if "release" in frame.code.co_names), frames[0])
    primary = case.place(frame, "taken here, and never released")
    waiting = innermost(case, waiter, "another task then waits here forever")
    yield case.finding(
        "lock-leak",
        "error",
        f"a thread ended while it still held {label}, so nobody can take it again",
        label,
        primary,
        related=others(primary, taken(case, hold), waiting),
        stacks=(case.stack(hold.task, f"takes {label}", hold.taken_at),),
        fix=Fix("use `with`, or release the lock in a `finally`"),
        witnessed=True,
    )
