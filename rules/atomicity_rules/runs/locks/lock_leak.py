"""A task ended with a lock that it was meant to release."""

from collections.abc import Iterator

from atomicity_analyzer.refs import last_name
from atomicity_model.locking import Unwound
from atomicity_model.sites import Stack
from atomicity_model.tasks import Hold
from atomicity_report.model import Finding, Fix, Place
from atomicity_rules.runs.case import Case, quoted
from atomicity_rules.runs.chains import chain_to
from atomicity_rules.runs.locks.wording import innermost, others, taken
from atomicity_rules.runs.syntax import is_instrumented, own_frames


def judge(case: Case) -> Iterator[Finding]:
    for hold in case.trace.locks.leaks:
        # A function that only acquires leaves the lock held on purpose.
        frames = own_frames(hold.taken_at)
        if any(is_instrumented(frame.path) and "release" in frame.code.co_names for frame in frames):
            yield from report(case, hold, None)
    for unwound in case.trace.locks.unwound:
        yield from _lost_permit(case, unwound)


def _lost_permit(case: Case, unwound: Unwound) -> Iterator[Finding]:
    """The release that was to follow is skipped by an exception, and no handler makes up for it."""
    for function, failed in chain_to(Stack((unwound.frame,))):
        calls = (event for event in function.events if event.ref[-1:] == ("release",))
        releases = [call for call in calls if last_name(call.ref[:-1]) == unwound.semaphore]
        parts = {attempt.part for call in releases for attempt in call.context.attempts}
        if any(map(failed.reaches, releases)) and parts.isdisjoint(("finally", "handler")):
            yield case.finding(
                "lock-leak",
                "error",
                f"an exception ended a task before it released `{unwound.semaphore}`, so a permit is gone",
                unwound.semaphore,
                case.place(unwound.frame, "raised here"),
                related=(Place(case.path(unwound.frame.path), releases[-1].line, 1, "never reached"),),
                stacks=(case.stack(unwound.task, "raises", Stack((unwound.frame,))),),
                fix=Fix("release it in a `finally`"),
                witnessed=True,
            )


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
        f"a thread ended while it still held {quoted(label)}, so nobody can take it again",
        label,
        primary,
        related=others(primary, taken(case, hold), waiting),
        stacks=(case.stack(hold.task, f"takes {quoted(label)}", hold.taken_at),),
        fix=Fix("use `with`, or release the lock in a `finally`"),
        witnessed=True,
    )
