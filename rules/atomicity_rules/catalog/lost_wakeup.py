from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Event, Op
from atomicity_analyzer.linking.objects import Sync
from atomicity_report.model import Finding, Fix
from atomicity_rules.repairs import advice
from atomicity_rules.rule import Rule
from atomicity_rules.source import wording
from atomicity_rules.source.signals import syncs_by_variable

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


class LostWakeup(Rule):
    """A signal can arrive just before the wait, and be missed.

    ## Why it matters
    The waiter sleeps on although what it waits for has happened, often forever. A condition remembers no
    `notify`, so its predicate must be tested under its lock, in a loop. An event forgets a `set` when it
    is cleared, so the state that it announces must be read after the `clear`.

    ## Reported
        while not self._stopping:
            self._wake.clear()  # wipes a set() made since the test above
            self._work()
            self._wake.wait()

    ## Instead
        while not self._stopping:
            self._work()
            self._wake.wait()
            self._wake.clear()

    ## Limits
    A wait with a timeout only wakes late, and is not reported. `--fix` turns `if` into `while` around
    a condition's `wait()`.
    """

    name = "lost-wakeup"
    family = "locks"

    def check(self, project: Project) -> Iterator[Finding]:
        for variable, syncs in project.derived(syncs_by_variable).items():
            signals = [sync for sync in syncs if sync.action == "signal"]
            for wait in syncs:
                if variable and wait.action == "wait" and not wait.bounded:
                    if wait.kind == "event":
                        yield from self._wiped(project, wait, syncs, signals)
                    elif wait.kind == "condition" and wait.event.ref[-1] == "wait":
                        yield from self._untested(project, wait, signals)

    def _wiped(
        self, project: Project, wait: Sync, syncs: list[Sync], signals: list[Sync]
    ) -> Iterator[Finding]:
        function = wait.function
        accesses = project.summaries[function].accesses
        for clear in syncs:
            if clear.action != "clear" or clear.function is not function:
                continue
            for signal in signals:
                if signal.function is function or {h.lock for h in clear.holds} & {
                    h.lock for h in signal.holds
                }:
                    continue
                for change in project.summaries[signal.function].accesses:
                    if not change.writes or not change.event.reaches(signal.event):
                        continue
                    looks = [a for a in accesses if a.variable == change.variable and a.op is not Op.STORE]
                    if looks and _is_blind(wait.event, clear.event, [look.event for look in looks]):
                        yield wording.finding(
                            self,
                            clear.chain[0],
                            f"this can wipe the signal that `{change.variable}` changed",
                            variable=wait.variable,
                            label="cleared here",
                            related=[
                                wording.place(looks[-1].chain[0], "last looked at here"),
                                wording.place(wait.chain[0], "waits here"),
                                wording.place(signal.chain[0], f"{signal.function.name}() signals here"),
                            ],
                            fix=Fix("clear the event right after the wait, and then look at the state"),
                        )
                        return

    def _untested(self, project: Project, wait: Sync, signals: list[Sync]) -> Iterator[Finding]:
        function, event = wait.function, wait.event
        hold = next((hold for hold in wait.holds if hold.lock == wait.lock), None)
        if hold is None or not signals:
            return
        since = hold.site.event.index
        tests = [function.events[guard.decision] for guard in event.context.guards]
        inside = [test for test in tests if any(index > since for index in test.deps)]
        announced = {a.variable for s in signals for a in project.summaries[s.function].accesses if a.writes}
        accesses = [a for a in project.summaries[function].accesses if a.variable in announced]
        if not inside:
            stale = any(a.event.index in test.deps for a in accesses for test in tests)
            is_busy = any(
                e.op in (Op.CALL, Op.STORE, Op.PUT) for e in function.events[since + 1 : event.index]
            )
            if stale or (announced and not is_busy):
                how = "was tested before the lock was taken" if stale else "is not tested first"
                yield wording.finding(
                    self,
                    wait.chain[0],
                    f"an earlier notify of `{wait.variable}` is lost, since the condition {how}",
                    variable=wait.variable,
                    label="waits here",
                    severity="warning"
                    if stale or any(a.event.index > event.index for a in accesses)
                    else "note",
                    related=[wording.place(signals[0].chain[0], "notified here")],
                    fix=Fix("under the lock, wait in a `while` loop that tests the condition"),
                )
        elif not event.context.loops and inside[-1].key == "if":
            takes = [
                a
                for a in accesses
                if a.op is Op.REMOVE and a.event.index > event.index and not a.event.context.guards
            ]
            edits = advice.source(project, function).if_to_while(inside[-1].line) if takes else ()
            yield wording.finding(
                self,
                wait.chain[0],
                f"another thread can use up a wake-up from `{wait.variable}`, and this does not test again",
                variable=wait.variable,
                label="waits here, under an `if`",
                severity="warning" if takes else "note",
                related=[wording.place(take.chain[0], "relies on the condition") for take in takes[:1]],
                fix=Fix("test the condition with `while`", edits),
            )


def _is_blind(wait: Event, clear: Event, looks: list[Event]) -> bool:
    """Whether the state is looked at before the clear, and not again on the way to the wait."""
    if clear.index < wait.index:
        return clear.reaches(wait) and not any(clear.index < look.index < wait.index for look in looks) and (
            any(look.index < clear.index for look in looks)
        )  # fmt: skip
    if not wait.context.loops or wait.context.loops[-1] not in clear.context.loops:
        return False
    in_loop = [look for look in looks if wait.context.loops[-1] in look.context.loops]
    return bool(in_loop) and all(wait.index < look.index < clear.index for look in in_loop)
