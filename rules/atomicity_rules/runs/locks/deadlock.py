"""A deadlock among the program's own locks that happened. Its shape decides the rule."""

from collections.abc import Iterator

from atomicity_model.locking import Link, ProgramDeadlock
from atomicity_report.model import Finding, Fix
from atomicity_rules.runs.case import Case, quoted
from atomicity_rules.runs.locks import lock_leak, lock_order, wait_holding_lock
from atomicity_rules.runs.locks.wording import call_under, innermost, others, taken


def judge(case: Case) -> Iterator[Finding]:
    for event in case.trace.events:
        if isinstance(event, ProgramDeadlock):
            yield from _report(case, event)


def _report(case: Case, deadlock: ProgramDeadlock) -> Iterator[Finding]:
    links = deadlock.links
    following = (*links[1:], links[0])
    for link, holder in zip(links, following, strict=True):
        if link.hold is not None and holder.hold is None and holder.task is link.hold.task:
            yield from wait_holding_lock.report(
                case, (holder.task, holder.stack), link.hold, (link.task, link.stack), True
            )
            return
    last = links[-1]
    if not deadlock.is_cycle and last.hold is not None:
        yield from lock_leak.report(case, last.hold, last.stack)
    elif len(links) == 1:
        yield from _self_deadlock(case, last)
    else:
        steps = [
            lock_order.Step(
                holder.task, link.hold, holder.hold.lock, holder.stack, frozenset([link.hold.lock])
            )
            for link, holder in zip(links, following, strict=True)
            if link.hold is not None and holder.hold is not None
        ]
        yield from lock_order.report(case, steps, witnessed=True)


def _self_deadlock(case: Case, link: Link) -> Iterator[Finding]:
    if link.hold is None:
        return
    label = link.hold.lock.label
    primary = innermost(case, link.stack, "asks for it again here")
    if primary is not None:
        yield case.finding(
            "self-deadlock",
            "error",
            f"a thread waited for {quoted(label)}, which it holds itself",
            label,
            primary,
            related=others(primary, taken(case, link.hold), call_under(case, link.hold, link.stack)),
            stacks=(case.stack(link.task, f"asks for {quoted(label)}", link.stack, [link.hold.lock]),),
            fix=Fix(f"make {quoted(label)} a threading.RLock, or let go of it before this call"),
            witnessed=True,
        )
