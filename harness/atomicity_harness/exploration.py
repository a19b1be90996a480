"""One test's search: find a failing schedule, make sure of it, cut it down and explain it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from atomicity.core import real
from atomicity.schedule.plans import Outcome, Plan
from atomicity.schedule.search import Runner, Search, shorten
from atomicity_harness.repair_check import Evidence, repaired, try_repair, uncovered
from atomicity_model.schedule import Line
from atomicity_report.formats.view import count
from atomicity_report.model import Finding
from atomicity_rules.runs.witnesses.causes import Explanation
from atomicity_rules.runs.witnesses.repairs import Repair
from atomicity_rules.settings import Settings

# A test that fails in its usual order gets this many schedules in which to pass.
_CHANCES_TO_PASS = 60
_MOST_UNREPEATABLE = 3

Result = Literal["clean", "witnessed", "fails anyway", "inconclusive"]


@dataclass
class Conclusion:
    result: Result
    # Why it is inconclusive, or what kept a clean search short.
    cause: str = ""
    # The run that stands for the test, unless that is the first.
    outcome: Outcome | None = None
    finding: Finding | None = None


class Exploration:
    """`first` is the test's run in the usual order, and counts as one of the `most` schedules."""

    def __init__(
        self,
        run: Runner,
        first: Outcome,
        most: int,
        settings: Settings,
        predicted: Collection[Line] = (),
        suspects: Callable[[set[str]], Collection[Line]] | None = None,
    ) -> None:
        self.base = Plan(tolerated=first.leftovers)
        self.search = Search(self._run, first, self.base, settings.seed, predicted, suspects)
        # On the real clock: when a schedule first failed.
        self.failed_at = 0.0
        self._runner, self._first, self._most, self._settings = run, first, most, settings

    def conclude(self) -> Conclusion:
        if self._first.doubt:
            second = self._uncontrolled_run() if self._first.failure else None
            return second or Conclusion("inconclusive", self._first.doubt)
        return self._after_a_pass() if self._first.failure is None else self._after_a_failure()

    def _run(self, plan: Plan) -> Outcome:
        """A failure after a wait was cut short may be our own doing, so from then on time is real."""
        outcome = self._runner(replace(plan, keeps_real_time=self.base.keeps_real_time))
        if outcome.cut_a_wait_short and not outcome.was_stopped and not self.base.keeps_real_time:
            self.base = replace(self.base, keeps_real_time=True)
            return self._run(plan)
        return outcome

    def _deadline(self, share: float = 1.0) -> float:
        return real.monotonic() + share * self._settings.explore_seconds

    def _after_a_pass(self) -> Conclusion:
        search, unrepeatable = self.search, []
        for outcome in search.outcomes(self._most - 1, self._deadline()):
            if outcome.failure is None or outcome.doubt:
                continue
            self.failed_at = self.failed_at or real.monotonic()
            control = self._run(self.base)
            if not control.has_passed:
                how = control.doubt or (control.failure.text if control.failure else "")
                return Conclusion("inconclusive", f"it does not pass a second time in the same order: {how}")
            witness = self._explained(shorten(self._run, outcome, self.base, self._deadline(0.3)))
            if witness is not None:
                return self._witnessed(witness)
            unrepeatable.append(
                f"a schedule failed once, and not when it was repeated: {outcome.failure.text}"
            )
            if len(unrepeatable) >= _MOST_UNREPEATABLE:
                break
        if unrepeatable or search.doubts:
            return Conclusion("inconclusive", (unrepeatable or search.doubts)[0])
        is_cut_short = not search.is_exhausted and search.aimed + search.random < self._most - 1
        return Conclusion("clean", "explore.seconds ran out" if is_cut_short else "")

    def _after_a_failure(self) -> Conclusion:
        """The usual order fails. That shows a race only if another order passes."""
        self.failed_at, failure = real.monotonic(), self._first.failure
        passing = None
        is_certain = failure is not None and failure.kind in ("deadlock", "leak", "order")
        if not is_certain:
            outcomes = self.search.outcomes(min(self._most - 1, _CHANCES_TO_PASS), self._deadline())
            passing = next((outcome for outcome in outcomes if outcome.has_passed), None)
        remedy = shorten(self._run, passing, self.base, self._deadline(0.3)).switches if passing else ()
        witness = self._explained(self._first, replace(self.base, remedy=remedy))
        if witness is None:
            return Conclusion(
                "inconclusive", "it failed, and not in that way when the same order was repeated"
            )
        explanation: Explanation = witness.explanation
        if is_certain:
            return self._witnessed(witness)
        if passing is None and (conclusion := self._uncontrolled_run()):
            return conclusion
        if passing is None and explanation.is_race:
            return Conclusion("fails anyway")
        return self._witnessed(witness)

    def _uncontrolled_run(self) -> Conclusion | None:
        """Control itself may be what the test cannot bear, as when it times sleeps by `datetime`."""
        if self._first.was_stopped:
            return None
        free = self._run(replace(self.base, is_free=True))
        if not free.has_passed:
            return None
        cause = self._first.doubt or "it failed under every controlled schedule"
        return Conclusion("inconclusive", f"{cause}; it passes uncontrolled, in real time", free)

    def _explained(self, failing: Outcome, base: Plan | None = None) -> Outcome | None:
        """None unless the schedule fails in the same way twice more."""
        plan = replace(base or self.base, switches=failing.switches)
        for attempt in (plan, replace(plan, explains=True)):
            outcome = self._run(attempt)
            if not outcome.has_failed or outcome.failure != failing.failure:
                return None
        return outcome

    def _witnessed(self, witness: Outcome) -> Conclusion:
        return Conclusion("witnessed", outcome=witness, finding=finding_of(witness))

    def repaired(self, finding: Finding, witness: Outcome, recorded: Sequence[Finding]) -> Finding:
        """`recorded` is what the detector has found in the session so far."""
        settings, deadline = self._settings, self._deadline()

        def gather(repair: Repair) -> Evidence:
            evidence = try_repair(
                self._run, self.base, repair, witness, self._most - 1, settings.seed, deadline
            )
            evidence.gap = evidence.gap or uncovered(repair, finding, recorded, settings.root)
            return evidence

        return repaired(finding, witness.explanation.repairs, gather, settings, deadline)


def finding_of(witness: Outcome) -> Finding | None:
    """For a run that explains."""
    explanation: Explanation = witness.explanation
    finding, failure = explanation.finding, witness.failure
    if finding is None or failure is None:
        return finding
    switches = count(len(witness.switches), "forced switch", "forced switches")
    note = f"with {switches}, {failure.text}" if witness.switches else failure.text
    return replace(finding, notes=(*finding.notes, note, *failure.details))
