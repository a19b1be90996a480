"""Chooses the thread that runs next. Every method is called with the scheduler's mutex held.

The usual order: a thread runs until it blocks, ends or spins; then the one that has waited longest runs,
but those that were preempted come last. Time passes only when nobody can run.
"""

from __future__ import annotations

from atomicity.core.shadow_memory import Variable, object_of
from atomicity.core.stacks import capture_stack
from atomicity.schedule.clock import SECOND, VirtualTime
from atomicity.schedule.locations import is_in_critical_code
from atomicity.schedule.plans import Plan
from atomicity.schedule.strategies import strategy_for
from atomicity.schedule.threads import ControlledThread
from atomicity.schedule.unseen import UnseenWrites
from atomicity_model.effects import Operation
from atomicity_model.schedule import BLOCK, END, Location, ScheduledTask, Step, Switch
from atomicity_model.variables import Part

# Uses of a primitive that change nothing.
_READING_USES = frozenset({"is_set", "is_alive", "done", "look", "join", "result", "clock"})
# Reads of one unchanged thing after which a thread lets others run, and after which it lets time pass.
# A loop's condition and a poll are far likelier to be a spin than any other read.
_SPIN, _LONG_SPIN = 20, 1000
_DOUBTFUL = 10
_PATIENT_SPIN = 20_000
# More than the recursion limit allows, so that a runaway recursion is not taken for a spin and rescued.
_DOUBTFUL_SPIN = 1200
# A thread that is preempted rejoins the run queue after this many time slices, as the others may never stop.
_LONGEST_PREEMPTION = 1000
# Being pre-empted takes time, in nanoseconds.
_PREEMPTION = 100_000
# In all, threads that can run are held up no longer than this, so a limit of an hour never expires early.
_LONGEST_DELAY = 60 * SECOND
_TRACED_VISITS = 30
_LONGEST_TRACE = 200_000


class Dispatcher:
    def __init__(self, plan: Plan, time: VirtualTime) -> None:
        self.strategy = strategy_for(plan)
        self.time = time
        self.threads: list[ControlledThread] = []
        self.running: ControlledThread | None = None
        self.steps = self.slices = 0
        self.trace: list[Step] = []
        self.switches: list[Switch] = []
        # Goes up with whatever shows that the program is getting somewhere.
        self.progress = 0
        self.timed: list[ControlledThread] = []
        # Waits that timed out while others could run, with the number of steps before.
        self.early: list[tuple[int, ScheduledTask, float]] = []
        # The waits that the test itself gave up on.
        self.given_up: list[ControlledThread] = []
        self.doubt = ""
        # Whether time was skipped while something was at work in real time.
        self.cut_a_wait_short = False
        self.unseen_writes = UnseenWrites()
        self._explains = plan.explains
        self._earliest_spin = _PATIENT_SPIN if plan.is_patient or plan.serial else _SPIN // 2
        self._delay = 0
        self._changes: dict[object, int] = {}
        self._suspended_at: dict[ControlledThread, Step] = {}

    def runnable(self) -> list[ControlledThread]:
        ready = [
            thread for thread in self.threads if thread is not self.running and thread.can_run(self.steps)
        ]
        if len(ready) > 1:
            ready.sort(key=self._queue_position)
        return ready

    def _queue_position(self, thread: ControlledThread) -> tuple[int, int]:
        return (
            thread.preempted_at if self.slices - thread.preempted_at < _LONGEST_PREEMPTION else 0,
            thread.ran_at,
        )

    def first_timer(self) -> ControlledThread | None:
        pending = [thread for thread in self.timed if not thread.has_expired]
        return min(pending, key=_urgency, default=None)

    def next_timer(self) -> ControlledThread | None:
        thread = self.first_timer() if self.timed else None
        if thread is None or thread.timer is None or thread.wait is None or thread.timer.is_tests_own:
            return None
        is_too_far = self._delay + thread.timer.deadline - self.time.waited > _LONGEST_DELAY
        return None if is_too_far or thread.can_run(self.steps) else thread

    def note(
        self, thread: ControlledThread, location: Location, subject: object, operation: Operation | str
    ) -> Step:
        step = Step()
        member = step.member = thread.member
        visit = step.visit = member.visits[location.label] = member.visits.get(location.label, 0) + 1
        step.resumed = step.number = self.steps = self.steps + 1
        step.location, step.subject, step.operation = location, subject, operation
        step.was_preempted = step.spins = False
        if type(subject) is Variable:
            step.group, step.is_whole = subject.summary, subject.vague or subject.key is Part.WHOLE
        else:
            step.group, step.is_whole = subject, True
        if isinstance(operation, str):
            step.writes = operation not in _READING_USES and operation not in (BLOCK, END)
        else:
            step.writes = operation.writes
        if step.writes:
            self._changes[step.group] = thread.wrote_at = self.steps
        self.progress += visit == 1 or (step.writes and operation != "acquire")
        if visit > self._earliest_spin and not step.writes:
            step.spins = (
                self._count_poll(thread, step) % (_SPIN if _doubtfulness(step) == 1 else _DOUBTFUL_SPIN) == 0
            )
        elif visit > self._earliest_spin:
            # A loop that only tries a lock, or only writes, may be waiting too.
            step.spins = visit % _LONG_SPIN == 0
        if (visit <= _TRACED_VISITS or self._explains) and len(self.trace) < _LONGEST_TRACE:
            self._record(thread, step)
        return step

    def _record(self, thread: ControlledThread, step: Step) -> None:
        step.holds, step.after = thread.task.holds, len(self.switches)
        step.has_alternative = False
        for other in self.threads:
            if other is not thread and other.can_run(self.steps):
                step.has_alternative = True
                break
        timer = self.next_timer() if self.timed else None
        step.timer = timer.key if timer else ""
        step.stack, step.detail = capture_stack() if self._explains else None, ""
        if self._explains:
            is_access = type(step.subject) is Variable
            step.address = id(object_of(step.subject.shadow)) if is_access else step.subject
        self.trace.append(step)

    def _count_poll(self, thread: ControlledThread, step: Step) -> int:
        subject = step.subject
        changed = self._changes.get(step.group, 0)
        seen, count = thread.repeats.get((step.location.label, subject), (changed, 0))
        count = count + 1 if seen == changed else 1
        if len(thread.repeats) > _LONGEST_TRACE:
            thread.repeats.clear()
        thread.repeats[step.location.label, subject] = changed, count
        return count

    def after_step(self, thread: ControlledThread, step: Step) -> ControlledThread:
        """Who runs, now that `thread` could go on with `step`."""
        wanted = self.strategy.choose(thread, step, self)
        if wanted is thread or (wanted is None and not step.spins) or thread.atomic or is_in_critical_code():
            return thread
        if wanted is None:
            wanted = self._instead_of_spinning(thread, step)
            if wanted is None:
                return thread
        else:
            self._preempt(step, wanted)
            step.was_preempted = True
            if self._explains:
                self.unseen_writes.suspend(step)
            self.time.shown += _PREEMPTION
        thread.preempted_at = self.slices + 1
        self._suspended_at[thread] = step
        return wanted

    def _instead_of_spinning(self, thread: ControlledThread, step: Step) -> ControlledThread | None:
        queue = self.runnable()
        if queue:
            polls = self._polls(thread, step)
            if polls < _LONG_SPIN * _doubtfulness(step) or not all(other.preempted_at for other in queue):
                return queue[0]
        elif self._polls(thread, step) < _LONG_SPIN * _doubtfulness(step):
            return None
        # All that can run have spun for long, so they wait for a sleeper or for the end of the test.
        thread.repeats.clear()
        draining = next((other for other in self.threads if other.wait and other.wait.subject is self), None)
        sleeper = draining or self.first_timer()
        if sleeper is None:
            return queue[0] if queue else None
        if sleeper is not draining and sleeper.wait and sleeper.wait.kind != "sleep":
            is_working = thread.wrote_at > self.steps - _LONG_SPIN
            if is_working and sleeper.timer and sleeper.timer.is_tests_own:
                return queue[0] if queue else self._outwait(thread, step, sleeper)
        self.expire(sleeper)
        return sleeper

    def _outwait(
        self, thread: ControlledThread, step: Step, sleeper: ControlledThread
    ) -> ControlledThread | None:
        """A thread that changes things may be at work, so the test's limit gives it far longer."""
        if step.visit < 50 * _LONG_SPIN:
            return None
        self.doubt = f"the test's own time limit ran out while {thread.task.name} was busy at {_where(step)}"
        self.expire(sleeper)
        return sleeper

    def _polls(self, thread: ControlledThread, step: Step) -> int:
        return (
            step.visit if step.writes else thread.repeats.get((step.location.label, step.subject), (0, 0))[1]
        )

    def after_stop(self, thread: ControlledThread, step: Step) -> ControlledThread | None:
        """Who runs, now that `thread` has blocked or ended. None if nobody can."""
        wanted = self.strategy.choose(thread, step, self)
        queue = self.runnable()
        usual = queue[0] if queue else None
        self._suspended_at[thread] = step
        if wanted is None or wanted is usual or (usual is None and wanted is self.first_timer()):
            return usual
        self._preempt(step, wanted)
        return wanted

    def _preempt(self, step: Step, wanted: ControlledThread) -> None:
        self.switches.append(Switch(step.member.key, step.location.label, step.visit, wanted.key))
        if wanted.wait is not None and (wanted is self.running or not wanted.can_run(self.steps)):
            self.early.append((self.steps, wanted.member, wanted.wait.timeout or 0))
            before = self.time.waited
            self.expire(wanted)
            self._delay += self.time.waited - before

    def expire(self, thread: ControlledThread) -> None:
        """Move time on to the thread's deadline. Sleeps and the program's limits that end then, end too."""
        thread.has_expired = True
        if thread.timer is None:
            return
        self.time.advance(max(thread.timer.deadline - self.time.waited, 0))
        if thread.timer.is_tests_own and thread.wait is not None and thread.wait.kind not in ("sleep", "io"):
            self.given_up.append(thread)
        for other in self.timed:
            if other.timer and other.timer.deadline <= thread.timer.deadline and not _urgency(other)[1]:
                other.has_expired = True

    def seconds_left(self, thread: ControlledThread) -> float:
        return (thread.timer.deadline - self.time.waited) / SECOND if thread.timer else 0.0

    def switch_to(self, thread: ControlledThread) -> None:
        self.slices += 1
        self.running, thread.state = thread, "running"
        thread.preempted_at, thread.ran_at = 0, self.slices
        step = self._suspended_at.pop(thread, None)
        if step is not None:
            step.resumed = self.steps
            if self._explains:
                self.unseen_writes.resume(step)
        if thread.permit.locked():
            thread.permit.release()


def _urgency(thread: ControlledThread) -> tuple[int, bool]:
    assert thread.timer is not None and thread.wait is not None
    return thread.timer.deadline, thread.timer.is_tests_own and thread.wait.kind != "sleep"


def _doubtfulness(step: Step) -> int:
    site = step.location.site
    return 1 if site is None or site.tests_loop else _DOUBTFUL


def _where(step: Step) -> str:
    return step.location.label.rpartition(":")[0] or "a place without probes"
