"""The search of one pair's schedules. It runs in the test's process, of which each schedule is a fork."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from atomicity.core import real
from atomicity.schedule.plans import Backtrack, Outcome, Plan
from atomicity.schedule.search import Aim, Runner, Search, shorten
from atomicity_harness.audit.calls import Pair
from atomicity_harness.audit.overlapping import Explained
from atomicity_harness.audit.promises import Sharing
from atomicity_harness.exploration import finding_of
from atomicity_harness.oracle.judging import Oracle
from atomicity_model.schedule import Failure, Guard, Line, Switch
from atomicity_report.model import Finding
from atomicity_rules.runs.witnesses.repairs import Repair

# A conflict: the location of a preemption, and that of the other task's step.
Conflict = tuple[str, str]

_MOST_WITNESSES = 3
# Schedules with a second preemption, beyond one for each conflict.
_DEEPER = 6
_FEWEST = 8
_MOST_READ_BACKS = 6
# In steps: a run that is too long to learn from after the first, and how much of one call is looked at.
_LONG, _ALLOWANCE = 5000, 25_000


@dataclass(frozen=True)
class Job:
    pair: Pair
    schedules: int
    seconds: float
    # The preemption bound.
    deepest: int = 2
    # The seconds after which it makes room for other pairs, once it has had a few schedules.
    share: float = math.inf
    # What the searches of other pairs have tried, and earlier searches of this one.
    tried_elsewhere: frozenset[Conflict] = frozenset()
    tried: frozenset[Conflict] = frozenset()
    # By line: the number of the known cause that a preemption there comes down to.
    known: Mapping[Line, int] = field(default_factory=dict)
    # To check a repair: the guards, and then the first failure ends the search.
    guards: tuple[Guard, ...] = ()
    # A schedule to run first. With `sought`, the search is only for that failure.
    plan: Plan | None = None
    sought: tuple[str, ...] = ()


@dataclass
class Witness:
    plan: Plan
    failure: Failure
    finding: Finding
    sharing: Sharing
    repairs: list[Repair]
    files: dict[str, str]
    # The lines of its preemptions.
    lines: set[Line]
    # The labels of the calls that raise in some serial order.
    raising: frozenset[str]
    # The observations that tell it from every serial order.
    labels: tuple[str, ...]
    # It is not the calls that get stuck, but what follows them.
    is_stuck_later: bool


@dataclass
class Result:
    schedules: int = 0
    # Why the pair was not tried, or not to the end.
    doubt: str = ""
    # It is the later calls that cannot be run, perhaps.
    fails_serially: bool = False
    witnesses: list[Witness] = field(default_factory=list)
    known: set[int] = field(default_factory=set)
    # Only a batch was seen half done, or an answer out of date.
    is_not_atomic: bool = False
    # Schedules with a second preemption would differ from those that were run.
    has_deeper: bool = False
    # With guards: the failures, each with the lines of its preemptions.
    objections: list[tuple[Failure, Plan, set[Line]]] = field(default_factory=list)
    tried: set[Conflict] = field(default_factory=set)
    untried: int = 0
    saw_private_difference: bool = False
    problems: list[str] = field(default_factory=list)


class PairSearch:
    def __init__(self, run: Runner, job: Job) -> None:
        self._job, self._result = job, Result()
        self._oracle = Oracle(self._run_sparingly, is_strict=False)
        self._run, self._steps = run, 0
        self._deadline = real.monotonic() + job.seconds
        self._base = Plan(is_patient=True, guards=job.guards)
        self._keys: tuple[str, ...] = ()
        self._lines: dict[str, Line] = {}
        self._marks: set[Failure] = set()
        self._conflicts: set[Conflict] = set()

    def _run_sparingly(self, plan: Plan) -> Outcome:
        """Probes make a long call many times slower, and past its last switch only a search needs them."""
        is_only_judged = plan.serial or plan.noise or (plan.switches and self._steps > _LONG)
        allowance = _LONG if plan.explains and plan.switches else 0 if is_only_judged else _ALLOWANCE
        outcome = self._run(replace(plan, allowance=allowance))
        self._steps = max(self._steps, outcome.steps)
        return outcome

    def result(self) -> Result:
        result = self._result
        for plan, outcome in self._outcomes():
            result.schedules += not outcome.doubt
            if outcome.doubt:
                result.doubt = outcome.doubt
            elif outcome.failure is not None and not self._is_serial_too(outcome.failure):
                self._consider(replace(plan, switches=outcome.switches), outcome)
            is_answered = (self._job.sought and result.witnesses) or len(result.objections) >= _MOST_WITNESSES
            if is_answered or len(result.witnesses) >= _MOST_WITNESSES or result.doubt.startswith("it "):
                break
        result.untried = 0 if result.doubt else len(self._conflicts - result.tried - self._job.tried)
        result.has_deeper = len({location for location, _ in self._conflicts}) > 1 and not result.doubt
        result.is_not_atomic |= self._oracle.saw_stale_answer
        result.saw_private_difference = self._oracle.saw_private_difference
        return result

    def _outcomes(self) -> Iterator[tuple[Plan, Outcome]]:
        job, result, run = self._job, self._result, self._oracle.run
        first = run(self._base)
        self._keys = tuple(first.observed.tasks) if first.observed else ()
        self._base = replace(self._base, tolerated=first.leftovers)
        if first.doubt or (first.failure is not None and self._is_serial_too(first.failure)):
            result.doubt = first.doubt or "it cannot end even when the calls run one after the other"
            result.fails_serially = not first.doubt
            return
        starts = [(self._base, first)]
        if not job.pair.is_symmetric:
            opposite = replace(self._base, is_reversed=True)
            starts.append((opposite, run(opposite)))
        for _, outcome in starts:
            self._lines.update((each.switch.location, each.lines[0]) for each in outcome.backtracks)
            self._conflicts.update((each.switch.location, each.remote) for each in outcome.backtracks)
        if job.plan is not None:
            given = replace(self._base, switches=job.plan.switches, is_reversed=job.plan.is_reversed)
            yield given, run(given)
        yield from starts
        yield from ((plan, run(plan)) for plan in self._both_preempted(starts))
        is_wide = len(job.pair.others) != 1
        aim = Aim(3 if is_wide else job.deepest, False, self._surcharge)
        most = job.schedules if is_wide else min(job.schedules, 2 * len(self._conflicts) + _DEEPER)
        searches = [(base, Search(run, outcome, base, aim=aim)) for base, outcome in starts]
        runs = [
            zip(itertools.repeat(base), search.outcomes(most, self._deadline)) for base, search in searches
        ]
        in_alternation = filter(None, itertools.chain.from_iterable(itertools.zip_longest(*runs)))
        for number, (plan, outcome) in enumerate(itertools.islice(in_alternation, most), 1):
            self._lines.update((each.switch.location, each.lines[0]) for each in outcome.backtracks)
            result.tried.update(each for _, search in searches for each in search.tried if each[1])
            # One preemption lets all the other task's steps come first.
            places = {
                switch.location for switch in outcome.switches[:1] if not switch.location.endswith("import")
            }
            result.tried.update(conflict for conflict in self._conflicts if conflict[0] in places)
            yield plan, outcome
            if number >= _FEWEST and real.monotonic() > self._deadline - job.seconds + job.share:
                break
        if all(search.is_exhausted for _, search in searches):
            result.tried |= self._conflicts

    def _both_preempted(self, starts: list[tuple[Plan, Outcome]]) -> Iterator[Plan]:
        """A call that saves a variable, sets it and restores it does no harm unless it is preempted too."""
        for base, outcome in starts if len(self._keys) == 2 and not self._job.tried else ():
            # The first for each line that writes, or one busy variable would take all the places.
            chosen: dict[str, Switch] = {}
            for each in outcome.backtracks:
                if each.reads_back and not each.after and each.switch.task in self._keys:
                    chosen.setdefault(each.remote, each.switch)
            for switch in list(dict.fromkeys(chosen.values()))[:_MOST_READ_BACKS]:
                other = next(key for key in self._keys if key != switch.task)
                if real.monotonic() < self._deadline:
                    yield replace(base, switches=(switch, switch._replace(task=other)))

    def _surcharge(self, backtrack: Backtrack) -> int:
        conflict, job = (backtrack.switch.location, backtrack.remote), self._job
        is_known = backtrack.lines[0] in job.known and not job.guards
        is_beside_the_point = bool(job.guards) and not any(
            path == guard.path and guard.first <= line <= guard.last
            for path, line in backtrack.lines
            for guard in job.guards
        )
        # The package's own threads get a search of their own.
        is_beside_the_point |= bool(self._keys) and (
            backtrack.switch.task not in self._keys or bool(backtrack.switch.to)
        )
        repeats = (conflict in job.tried_elsewhere) + 8 * (conflict in job.tried and not backtrack.after)
        return repeats + is_known + 3 * is_beside_the_point

    def _is_serial_too(self, failure: Failure) -> bool:
        """A call may well wait for ever when another has come first."""
        if failure.kind == "order":
            return False
        if not self._job.pair.others:
            return not self._result.schedules
        failing = self._oracle.fails_serially(self._base, self._keys)
        return (
            len(self._keys) <= len(self._job.pair.others)
            and failure.kind != "deadlock"
            or any(outcome.failure is None or outcome.failure.kind == failure.kind for outcome in failing)
        )

    def _consider(self, plan: Plan, outcome: Outcome) -> None:
        job, result, failure = self._job, self._result, outcome.failure
        assert failure is not None
        if job.sought and (failure.kind, failure.mark) != job.sought:
            return
        lines = self._lines_of(outcome)
        if len(outcome.switches) > 1 and not lines & job.known.keys() and failure not in self._marks:
            outcome = shorten(self._oracle.run, outcome, plan, self._deadline + 1)
            plan, lines = replace(plan, switches=outcome.switches), self._lines_of(outcome)
        if job.guards:
            if failure not in self._marks and not (
                failure.kind == "order" and " raises " not in failure.mark and self._is_batch(plan)
            ):
                result.objections.append((failure, plan, lines))
            self._marks.add(failure)
        elif lines & job.known.keys():
            result.known.update(job.known[line] for line in lines & job.known.keys())
        elif failure not in self._marks and not any(lines & witness.lines for witness in result.witnesses):
            self._marks.add(failure)
            self._explain(plan, failure, lines)

    def _is_batch(self, plan: Plan) -> bool:
        if self._oracle.run(plan).failure is None:
            return False
        explained: Explained | None = self._oracle.run(replace(plan, explains=True)).explanation
        return explained is not None and explained.is_batch

    def _lines_of(self, outcome: Outcome) -> set[Line]:
        return {self._lines[switch.location] for switch in outcome.switches if switch.location in self._lines}

    def _explain(self, plan: Plan, failure: Failure, lines: set[Line]) -> None:
        """It counts only if the schedule fails in the same way twice more."""
        for attempt in (plan, replace(plan, explains=True)):
            outcome = self._oracle.run(attempt)
            if not outcome.has_failed or outcome.failure != failure:
                self._result.doubt = (
                    f"a schedule failed once, and not when it was repeated ({outcome.doubt or failure.mark})"
                )
                self._marks.discard(failure)
                return
        explained: Explained = outcome.explanation
        explanation = outcome.explanation = explained.explanation
        self._result.problems += explanation.problems
        if explained.is_batch and not self._job.sought:
            self._result.is_not_atomic = True
        elif (finding := finding_of(outcome)) is None or outcome.failure is None:
            self._result.doubt = f"a schedule fails, and no line could be blamed for it ({failure.mark})"
        else:
            plan = replace(
                plan, allowance=_ALLOWANCE, verdict=outcome.failure if failure.kind == "order" else None
            )
            labels = self._oracle.telling(outcome.observed) if failure.kind == "order" else ()
            is_stuck_later = failure.kind not in ("order", "leak") and explained.is_past
            self._result.witnesses.append(
                Witness(
                    plan, outcome.failure, finding, explained.sharing, explanation.repairs, explanation.files,
                    lines, self._oracle.raising(), labels, is_stuck_later,
                )
            )  # fmt: skip
