"""Whose turn it is. Every method is called with the scheduler's mutex held.

The usual order: a thread runs until it blocks, ends or spins; then the one that has waited longest runs,
but those that were held back come last. Time passes only when nobody can run.
"""

from __future__ import annotations

from atomicity.core.shadow_memory import Variable
from atomicity.core.stacks import capture_stack
from atomicity.schedule.actors import BLOCK, END, LOOKS, Actor, Member, Spot, Step, is_in_critical_code
from atomicity.schedule.clock import SECOND, Timeline
from atomicity.schedule.plans import Switch
from atomicity.schedule.strategies import Strategy
from atomicity_model.effects import Operation

# Looks at one unchanged thing after which a thread lets others run, and after which it lets time pass.
# A loop's condition and a poll are far likelier to be a spin than any other read.
_SPIN, _LONG_SPIN = 20, 1000
_DOUBTFUL = 10
# More than the recursion limit allows, so that a runaway recursion is not taken for a spin and rescued.
_DOUBTFUL_SPIN = 1200
# A thread that is held back rejoins the line after this many turns, as the others may never stop.
_LONGEST_HOLD = 1000
# Being pre-empted takes time, in nanoseconds.
_PREEMPTION = 100_000
# In all, threads that can run are held up no longer than this, so a limit of an hour never expires early.
_LONGEST_DELAY = 60 * SECOND
_TRACED_VISITS = 30
_LONGEST_TRACE = 200_000


class Turns:
    def __init__(self, strategy: Strategy, timeline: Timeline, explains: bool) -> None:
        self.strategy = strategy
        self.timeline = timeline
        self.actors: list[Actor] = []
        self.running: Actor | None = None
        self.steps = self.turns = 0
        self.trace: list[Step] = []
        self.switches: list[Switch] = []
        # Goes up with whatever shows that the program is getting somewhere.
        self.progress = 0
        self.timed: list[Actor] = []
        # Waits that timed out while others could run, with the number of steps before.
        self.early: list[tuple[int, Member, float]] = []
        # The waits that the test itself gave up on.
        self.given_up: list[Actor] = []
        self.doubt = ""
        # Whether time was skipped while something was at work in real time.
        self.was_hasty = False
        self._explains = explains
        self._delay = 0
        self._changes: dict[object, int] = {}
        self._held_at: dict[Actor, Step] = {}

    def waiting_in_line(self) -> list[Actor]:
        ready = [actor for actor in self.actors if actor is not self.running and actor.can_run(self.steps)]
        if len(ready) > 1:
            ready.sort(key=self._place_in_line)
        return ready

    def _place_in_line(self, actor: Actor) -> tuple[int, int]:
        return actor.held_since if self.turns - actor.held_since < _LONGEST_HOLD else 0, actor.ran_at

    def first_timer(self) -> Actor | None:
        pending = [actor for actor in self.timed if not actor.has_expired]
        return min(pending, key=_urgency, default=None)

    def next_timer(self) -> Actor | None:
        actor = self.first_timer() if self.timed else None
        if actor is None or actor.timer is None or actor.wait is None or actor.timer.is_tests_own:
            return None
        is_too_far = self._delay + actor.timer.deadline - self.timeline.waited > _LONGEST_DELAY
        return None if is_too_far or actor.can_run(self.steps) else actor

    def note(self, actor: Actor, spot: Spot, subject: object, operation: Operation | str) -> Step:
        step = Step()
        member = step.member = actor.member
        visit = step.visit = member.visits[spot.label] = member.visits.get(spot.label, 0) + 1
        step.resumed = step.number = self.steps = self.steps + 1
        step.spot, step.subject, step.operation = spot, subject, operation
        step.was_held = step.spins = False
        if isinstance(operation, str):
            step.writes = operation not in LOOKS and operation not in (BLOCK, END)
        else:
            step.writes = operation.writes
        if step.writes:
            self._changes[subject.summary if isinstance(subject, Variable) else subject] = actor.wrote_at = (
                self.steps
            )
        self.progress += visit == 1 or (step.writes and operation != "acquire")
        if visit > _SPIN // 2 and not step.writes:
            step.spins = (
                self._count_look(actor, step) % (_SPIN if _doubtfulness(step) == 1 else _DOUBTFUL_SPIN) == 0
            )
        elif visit > _SPIN:
            # A loop that only tries a lock, or only writes, may be waiting too.
            step.spins = visit % _LONG_SPIN == 0
        if (visit <= _TRACED_VISITS or self._explains) and len(self.trace) < _LONGEST_TRACE:
            self._record(actor, step)
        return step

    def _record(self, actor: Actor, step: Step) -> None:
        step.holds, step.after = actor.task.holds, len(self.switches)
        step.has_company = False
        for other in self.actors:
            if other is not actor and other.can_run(self.steps):
                step.has_company = True
                break
        timer = self.next_timer() if self.timed else None
        step.timer = timer.key if timer else ""
        step.stack, step.detail = capture_stack() if self._explains else None, ""
        self.trace.append(step)

    def _count_look(self, actor: Actor, step: Step) -> int:
        subject = step.subject
        changed = self._changes.get(subject.summary if isinstance(subject, Variable) else subject, 0)
        seen, count = actor.repeats.get((step.spot.label, subject), (changed, 0))
        count = count + 1 if seen == changed else 1
        if len(actor.repeats) > _LONGEST_TRACE:
            actor.repeats.clear()
        actor.repeats[step.spot.label, subject] = changed, count
        return count

    def after_step(self, actor: Actor, step: Step) -> Actor:
        """Who runs, now that `actor` could go on with `step`."""
        wanted = self.strategy.choose(actor, step, self)
        if wanted is actor or (wanted is None and not step.spins) or actor.atomic or is_in_critical_code():
            return actor
        if wanted is None:
            wanted = self._instead_of_spinning(actor, step)
            if wanted is None:
                return actor
        else:
            self._depart(step, wanted)
            step.was_held = True
            self.timeline.shown += _PREEMPTION
        actor.held_since = self.turns + 1
        self._held_at[actor] = step
        return wanted

    def _instead_of_spinning(self, actor: Actor, step: Step) -> Actor | None:
        line = self.waiting_in_line()
        if line:
            looks = self._looks(actor, step)
            if looks < _LONG_SPIN * _doubtfulness(step) or not all(other.held_since for other in line):
                return line[0]
        elif self._looks(actor, step) < _LONG_SPIN * _doubtfulness(step):
            return None
        # All that can run have spun for long, so they wait for a sleeper or for the end of the test.
        actor.repeats.clear()
        draining = next((other for other in self.actors if other.wait and other.wait.subject is self), None)
        sleeper = draining or self.first_timer()
        if sleeper is None:
            return line[0] if line else None
        if sleeper is not draining and sleeper.wait and sleeper.wait.kind != "sleep":
            is_working = actor.wrote_at > self.steps - _LONG_SPIN
            if is_working and sleeper.timer and sleeper.timer.is_tests_own:
                return line[0] if line else self._outwait(actor, step, sleeper)
        self.expire(sleeper)
        return sleeper

    def _outwait(self, actor: Actor, step: Step, sleeper: Actor) -> Actor | None:
        """A thread that changes things may be at work, so the test's limit gives it far longer."""
        if step.visit < 50 * _LONG_SPIN:
            return None
        self.doubt = f"the test's own time limit ran out while {actor.task.name} was busy at {_where(step)}"
        self.expire(sleeper)
        return sleeper

    def _looks(self, actor: Actor, step: Step) -> int:
        return step.visit if step.writes else actor.repeats.get((step.spot.label, step.subject), (0, 0))[1]

    def after_stop(self, actor: Actor, step: Step) -> Actor | None:
        """Who runs, now that `actor` has blocked or ended. None if nobody can."""
        wanted = self.strategy.choose(actor, step, self)
        line = self.waiting_in_line()
        usual = line[0] if line else None
        self._held_at[actor] = step
        if wanted is None or wanted is usual or (usual is None and wanted is self.first_timer()):
            return usual
        self._depart(step, wanted)
        return wanted

    def _depart(self, step: Step, wanted: Actor) -> None:
        self.switches.append(Switch(step.member.key, step.spot.label, step.visit, wanted.key))
        if wanted.wait is not None and (wanted is self.running or not wanted.can_run(self.steps)):
            self.early.append((self.steps, wanted.member, wanted.wait.timeout or 0))
            before = self.timeline.waited
            self.expire(wanted)
            self._delay += self.timeline.waited - before

    def expire(self, actor: Actor) -> None:
        """Move time on to the actor's deadline. Sleeps and the program's limits that end then, end too."""
        actor.has_expired = True
        if actor.timer is None:
            return
        self.timeline.advance(max(actor.timer.deadline - self.timeline.waited, 0))
        if actor.timer.is_tests_own and actor.wait is not None and actor.wait.kind not in ("sleep", "io"):
            self.given_up.append(actor)
        for other in self.timed:
            if other.timer and other.timer.deadline <= actor.timer.deadline and not _urgency(other)[1]:
                other.has_expired = True

    def seconds_left(self, actor: Actor) -> float:
        return (actor.timer.deadline - self.timeline.waited) / SECOND if actor.timer else 0.0

    def hand_to(self, actor: Actor) -> None:
        self.turns += 1
        self.running, actor.state = actor, "running"
        actor.held_since, actor.ran_at = 0, self.turns
        step = self._held_at.pop(actor, None)
        if step is not None:
            step.resumed = self.steps
        if actor.gate.locked():
            actor.gate.release()


def _urgency(actor: Actor) -> tuple[int, bool]:
    assert actor.timer is not None and actor.wait is not None
    return actor.timer.deadline, actor.timer.is_tests_own and actor.wait.kind != "sleep"


def _doubtfulness(step: Step) -> int:
    site = step.spot.site
    return 1 if site is None or site.tests_loop else _DOUBTFUL


def _where(step: Step) -> str:
    return step.spot.label.rpartition(":")[0] or "a place without probes"
