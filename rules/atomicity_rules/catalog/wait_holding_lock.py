from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Event, Function, Op
from atomicity_analyzer.linking.objects import CallChain, Lock, Sync
from atomicity_analyzer.local import control_deps
from atomicity_report.model import Finding, Fix
from atomicity_rules.rule import Rule
from atomicity_rules.source import wording
from atomicity_rules.source.signals import syncs_by_variable

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


_WAITS = {
    "thread": "joins a thread",
    "future": "waits for a job",
    "executor": "waits for an executor's jobs",
    "event": "waits for an event",
    "condition": "waits on a condition",
    "queue": "waits on a queue",
    "barrier": "waits at a barrier",
}


class WaitHoldingLock(Rule):
    """A thread waits for another while holding a lock that the other needs in order to get there.

    ## Why it matters
    It is a deadlock with one lock: the waiter keeps the lock until the other thread is done, and that
    thread cannot finish without it. The wait may be a `join`, a future's `result`, an executor's
    `shutdown`, or a wait on an event, queue, barrier or a condition of another lock.

    ## Reported
        def stop(self):
            with self._lock:
                self._stopping = True
                self._thread.join()  # the thread takes self._lock in each iteration

    ## Instead
        def stop(self):
            with self._lock:
                self._stopping = True
            self._thread.join()

    ## Limits
    From source, the other side must be in view: the thread's target, or every place that sets the event.
    A wait with a timeout stalls rather than hangs, and gets a note.
    """

    name = "wait-holding-lock"
    family = "locks"

    def check(self, project: Project) -> Iterator[Finding]:
        for summary in project.summaries.values():
            for wait in summary.syncs:
                for hold in wait.holds if wait.action == "wait" else ():
                    if hold.site.event is wait.event or hold.lock == wait.lock or hold.lock.kind == "opaque":
                        continue
                    need = _needed_by_other_side(project, wait, hold.lock)
                    if (
                        need
                        and not _has_handshake(project, wait)
                        and project.feasibility.in_parallel(wait.chain, need)
                    ):
                        yield wording.finding(
                            self,
                            wait.chain[0],
                            f"this {_WAITS[wait.kind]} holding `{hold.lock}`, which the other side needs",
                            variable=hold.lock,
                            label=f"waits here, holding `{hold.spelling}`",
                            severity="note" if wait.bounded and wait.kind != "executor" else "warning",
                            related=[
                                wording.place(hold.site, "taken here"),
                                *wording.along(wait.chain, "waits here"),
                                *wording.along(need, "the other side asks for the lock here"),
                            ],
                            fix=Fix(f"release `{hold.spelling}` before waiting"),
                        )


def _has_handshake(project: Project, wait: Sync) -> bool:
    """Whether the wait is made only once the thread has said, in a variable, that it is on its way out."""
    function, event = wait.chain[-1]
    deciding = control_deps(function, event)
    tested = {
        a.variable for a in project.bodies[function].accesses if a.event.index in deciding and a.op is Op.LOAD
    }
    said = (
        access for job in wait.runs for access in project.summaries[job].accesses if access.op is Op.STORE
    )
    return any(a.variable in tested and a.origin.event.value == ("=True",) and a.holds for a in said)


def _needed_by_other_side(project: Project, wait: Sync, lock: Lock) -> CallChain:
    if wait.kind == "executor" and wait.bounded:
        return ()
    if wait.kind in ("thread", "future", "executor"):
        submitted = (s.target for s in project.callers.spawns if s.executor and s.executor == wait.variable)
        for job in (*wait.runs, *submitted):
            if acquire := _acquires(project, job, lock, None):
                return acquire
        return _reentered_by_jobs(project, wait, lock) if wait.kind == "executor" else ()
    waits_too = wait.kind == "barrier"
    signals = [
        sync
        for sync in project.derived(syncs_by_variable).get(wait.variable, ())
        if (sync.action == "signal" or waits_too) and not project.callers.is_building(sync.function)
        if wait.kind != "queue"
        or (sync.event.ref[-1] == "task_done") == (wait.chain[-1].event.ref[-1] == "join")
        if waits_too or sync.function is not wait.chain[-1].function
    ]
    needs = [_on_the_way(project, signal, lock) for signal in signals]
    return needs[0] if needs and all(needs) else ()


def _acquires(project: Project, function: Function, lock: Lock, before: Event | None) -> CallChain:
    for sync in project.summaries[function].syncs if function in project.summaries else ():
        if sync.action == "acquire" and sync.lock == lock and not sync.bounded:
            if before is None or sync.event.reaches(before):
                return sync.chain
    return ()


def _on_the_way(project: Project, signal: Sync, lock: Lock) -> CallChain:
    if lock in project.callers.locks(signal.function):
        return signal.chain
    return _acquires(project, signal.function, lock, signal.event)


def _reentered_by_jobs(project: Project, wait: Sync, lock: Lock) -> CallChain:
    """An executor that runs its users' callables: a job may well submit another, through the same lock."""
    owner = wait.chain[-1].function.owner
    for function, call in project.resolver.index.get("calls", None, "submit"):
        if function.owner is owner and function.is_public and call.ref[:-1] == wait.chain[-1].event.ref[:-1]:
            if any(index < 0 for index in call.arguments[0].deps):
                return _acquires(project, function, lock, call)
    return ()
