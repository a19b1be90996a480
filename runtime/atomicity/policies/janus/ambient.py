"""The engine for ordinary threads and jobs, which were not written to be transactions.

They wait for each other, poll, and sleep to let others go ahead, and the main thread watches from outside.
Wherever holding back a write or keeping the turn could change what a test sees, atomicity gives way.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from atomicity.core import real
from atomicity.core.tasks import Wait
from atomicity.policies.janus.attempt import Attempt, local
from atomicity.policies.janus.engine import Engine
from atomicity.policies.janus.preparing import preparing
from atomicity.policies.janus.rounds import is_between_rounds
from atomicity.policies.janus.turn import TICK, Member, Watch

if TYPE_CHECKING:
    from atomicity.core.run import Run
    from atomicity.core.shadow_memory import Variable
    from atomicity.core.tasks import Task
    from atomicity_model.effects import Operation
    from atomicity_model.sites import Site

# Seconds for which a holder may keep others waiting: while it touches nothing, as in a system call; while it
# sleeps; while it goes round a `while` loop over shared state; and whatever it does.
_WHEN_BLOCKED = 0.1
_WHEN_SLEEPING = 0.25
_WHEN_LOOPING = 2.0
_AT_MOST = 10.0
_IDLE_LOOKS = 8
_POLLS = 3
# By then the patterns are known, and comparing many logs would only keep others waiting.
_COMMITS_STUDIED = 64
_MOST_USED = 4096
# A sleep this long is taken for a way to let others run: after a signal, and in a task that uses locks.
_PAUSE_AFTER_SIGNAL = 0.005
_PAUSE_WITH_LOCKS = 0.02
# Writes are held back for so long at most, and from so many operations.
_LONGEST_SPECULATION = 1.0
_LONGEST_JOURNAL = 5_000
# The seam stretches a time limit from here on by the time that we cost.
_STRETCHED = 0.5


class Ambient(Engine):
    is_observed = True
    most_aborts = 3

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.members: dict[Member, None] = {}
        self.unprotected: set[Variable] = set()
        self.is_finished = self.has_disengaged = False
        # For each task outside that is letting time pass: from when on it expects to see progress.
        self._expecting: dict[Task, float] = {}

    def run_task(self, task: Task, function: Callable[..., Any], /, *given: Any, **named: Any) -> Any:
        member, outer = Member(self, task), local.member
        local.member = member
        self.members[member] = None
        try:
            return self.transact(member, function, *given, **named)
        finally:
            local.member = outer
            del self.members[member]
            self.conclude(member)
            if self.tally.counts["commits"] > _COMMITS_STUDIED:
                self.detector.most_compared = 1

    def disengage(self) -> None:
        """As at the end of the run: attempts commit, and nobody keeps the turn."""
        self.is_finished = self.has_disengaged = True

    def finish(self) -> None:
        self.is_finished = True
        if self.members and self.run.scheduler is None:
            self.settle()
        try:
            self.finish_training()
        except OSError as error:
            self.run.complain(f"cannot write the JANUS cache {self.cache.path}: {error.strerror}")
        if self.tally.counts["broken"]:
            self.tally.notice("a task kept others waiting, so JANUS let them go on; atomicity was broken")
        self.run.events.append(self.tally)

    @property
    def _is_urgent(self) -> bool:
        return self.is_finished or any(since <= real.monotonic() for since in self._expecting.copy().values())

    # Speculative tasks

    def needs_turn(self, attempt: Attempt) -> bool:
        return bool(attempt.journal)

    def is_overdue(self, attempt: Attempt) -> bool:
        if len(attempt.journal) > _LONGEST_JOURNAL or self._is_urgent:
            return True
        return self.run.scheduler is None and real.monotonic() - attempt.started > _LONGEST_SPECULATION

    def allows_taking(self) -> bool:
        # The main thread takes no turn, and could take the same item between validation and replay.
        return False

    def polled(self, attempt: Attempt) -> None:
        attempt.wants_out = True

    def sleep(self, attempt: Attempt, seconds: float, real_sleep: Callable[[float], object]) -> None:
        """Sleep in slices, so that writes can be published halfway."""
        if is_between_rounds():
            attempt.become_irrevocable("")
        elif self.run.scheduler is None and attempt.has_writes:
            end = real.monotonic() + seconds
            while (seconds := end - real.monotonic()) > TICK and not self.is_overdue(attempt):
                real.sleep(TICK)
            if self.is_overdue(attempt):
                attempt.become_irrevocable("")
                seconds = end - real.monotonic()
        attempt.is_asleep = not attempt.has_writes
        try:
            real_sleep(max(seconds, 0))
        finally:
            attempt.is_asleep = False

    # Irrevocable tasks. One takes the turn at its first access, and again after each wait.

    def access(self, member: Member, site: Site, variable: Variable, operation: Operation) -> bool:
        if self.turn.holder is not member and not member.is_loose:
            self.turn.take(member)
        stretch, was_written = member.used.get(variable, (member.stretch, False))
        if member.is_loose or stretch != member.stretch:
            self.unprotected.add(variable.summary)
        if len(member.used) > _MOST_USED:
            member.used.clear()
        member.used[variable] = member.stretch, was_written or operation.writes
        member.steps += 1
        member.uses_locks |= bool(member.task.holds)
        if not site.tests_loop or was_written or operation.writes or member.polls:
            return True
        self.asked_in_vain(member)
        return False

    def asked_in_vain(self, member: Member) -> None:
        """It found a flag unchanged, an event unset, a queue empty or a lock taken."""
        member.loop_tests += 1
        member.polls = member.loop_tests >= _POLLS

    def waits(self, member: Member, wait: Wait) -> None:
        member.parked = wait
        member.sleeps += wait.kind == "sleep"
        if self.turn.holder is member and not member.is_committing and self._ends_stretch(member, wait):
            self.turn.give(member, True)
            member.task.refresh()

    def _ends_stretch(self, member: Member, wait: Wait) -> bool:
        if wait.kind == "lock":
            hold = wait.subject.hold
            return hold is not None and hold.task.kind != "main"
        if wait.kind != "sleep" or member.polls or (not member.task.holds and is_between_rounds()):
            return True
        if member.signals:
            return (wait.timeout or 0) >= _PAUSE_AFTER_SIGNAL
        uses_locks = member.uses_locks or member.task.holds
        return (wait.timeout or 0) >= (_PAUSE_WITH_LOCKS if uses_locks else _WHEN_SLEEPING)

    def should_yield(self, watch: Watch) -> bool:
        holder, now = watch.holder, real.monotonic()
        if preparing.depth:
            watch.began = watch.active = now
        holder.task.refresh()  # makes its next access show
        waited = now - watch.began
        is_pausing = holder.parked is not None or holder.sleeps > watch.sleeps
        if self.is_finished or (self._is_urgent and (is_pausing or holder.polls)):
            limit = 0.0
        elif is_pausing:
            limit = _WHEN_SLEEPING
        elif holder.polls:
            limit = _WHEN_SLEEPING
        elif watch.idle_looks >= _IDLE_LOOKS and now - watch.active >= _WHEN_BLOCKED:
            limit = 0.0
        else:
            limit = _WHEN_LOOPING if holder.loop_tests else _AT_MOST
        if waited < limit:
            return False
        holder.is_loose = True
        self.unprotected.update(variable.summary for variable in holder.used.copy())
        self.tally.counts["broken"] += not self.is_finished
        return True

    def make_up_for_preparing(self, wait: Wait) -> None:
        """A short time limit, or a sleep, must not be used up by our compiling or solving."""
        if wait.timeout is None or self.run.scheduler is not None:
            return
        attempt = wait.attempt

        def patient(seconds: float | None) -> bool:
            counted = preparing.seconds
            while not attempt(seconds):
                self._await(lambda: not preparing.depth, _AT_MOST)
                seconds, counted = min(preparing.seconds - counted, wait.timeout or 0), preparing.seconds
                if not seconds:
                    return False
            return True

        wait.attempt = patient

    # Tasks outside any transaction

    def outsider_waits(self, task: Task, wait: Wait) -> None:
        if self._expects_progress(wait):
            self._expecting[task] = real.monotonic() + (wait.timeout or 0) / 2

    def outsider_resumed(self, task: Task, wait: Wait) -> None:
        try:
            if task in self._expecting and wait.kind == "sleep" and self._is_behind():
                self.settle()
                real.sleep(min((wait.timeout or 0) / 2, 5 * TICK))  # the time that they were meant to have
        finally:
            self._expecting.pop(task, None)

    def _expects_progress(self, wait: Wait) -> bool:
        if not self.members or wait.timeout is None or self.run.scheduler is not None:
            return False
        return wait.timeout >= _PAUSE_AFTER_SIGNAL and (wait.kind == "sleep" or wait.timeout < _STRETCHED)

    def _is_behind(self) -> bool:
        attempts = self.attempts.copy()
        return any(not attempt.is_asleep for attempt in attempts) or any(
            member.is_waiting or member.is_committing for member in self.members.copy()
        )

    def settle(self) -> None:
        """Give the members a moment to publish what they have done."""
        self._await(lambda: not preparing.depth, _AT_MOST)
        self._await(lambda: not self._is_behind(), _WHEN_SLEEPING)

    def _await(self, is_ready: Callable[[], bool], seconds: float) -> None:
        end = real.monotonic() + seconds
        while not is_ready() and real.monotonic() < end:
            real.sleep(TICK / 5)
