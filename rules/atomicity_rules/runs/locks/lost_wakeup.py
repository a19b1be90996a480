"""A task checks a condition, clears an event and waits on it, so a signal in between is wiped."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

from atomicity_model.locking import Signal
from atomicity_model.variables import Access
from atomicity_report.model import Finding, Fix
from atomicity_rules.runs.case import Case, name_of
from atomicity_rules.runs.chains import decides
from atomicity_rules.runs.locks.wording import innermost, others

_LOOK_BACK = 30


def judge(case: Case) -> Iterator[Finding]:
    by_event: dict[int, list[Signal]] = defaultdict(list)
    for signal in tuple(case.trace.locks.signals):
        by_event[id(signal.primitive)].append(signal)
    for signals in by_event.values():
        for task in {signal.task for signal in signals if signal.verb == "clear"}:
            own = [signal for signal in signals if signal.task is task]
            for clear, wait in itertools.pairwise(own):
                if (clear.verb, wait.verb) == ("clear", "wait"):
                    yield from _check(
                        case, clear, wait, [signal for signal in signals if signal.verb == "set"]
                    )


def _before(signal: Signal) -> list[Access]:
    return signal.log[max(signal.log_length - _LOOK_BACK, 0) : signal.log_length]


def _check(case: Case, clear: Signal, wait: Signal, sets: list[Signal]) -> Iterator[Finding]:
    looked_again = {access.variable.summary for access in clear.log[clear.log_length : wait.log_length]}
    unordered = {(pair.access.site, pair.remote.site) for pair in case.pairs}
    for check in _before(clear):
        if check.operation.writes or check.skipped or check.variable.summary in looked_again:
            continue
        for setting in sets:
            changes = (
                write
                for write in _before(setting)
                if write.variable.summary is check.variable.summary and write.operation.writes
            )
            change = next(changes, None)
            if change is None or setting.task is clear.task or not clear.lockset.isdisjoint(setting.lockset):
                continue
            # Any other signal sends the loop round to its check at a moment that nobody chose.
            wakes_early = check.site.tests_loop and any(other.stack is not setting.stack for other in sets)
            if (wakes_early or (check.site, change.site) in unordered) and decides(check, wait.stack):
                yield from _report(case, check, clear, wait, setting)
                return


def _report(case: Case, check: Access, clear: Signal, wait: Signal, setting: Signal) -> Iterator[Finding]:
    name, primary = (
        name_of(check),
        innermost(case, clear.stack, "a signal sent since the check is wiped here"),
    )
    if primary is not None:
        yield case.finding(
            "lost-wakeup",
            "error",
            f"a thread can miss the signal that `{name}` has changed, and wait forever",
            name,
            primary,
            related=others(
                primary,
                case.place(check.site, "checked here"),
                innermost(case, wait.stack, "waits here without checking again"),
                innermost(case, setting.stack, "another task signals here"),
            ),
            stacks=(
                case.stack(clear.task, "clears the event", clear.stack),
                case.stack(setting.task, "sets it", setting.stack),
            ),
            fix=Fix(f"clear the event before checking `{name}`"),
        )
