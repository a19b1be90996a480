"""One test's search: find a failing schedule, make sure of it, cut it down, explain it and try repairs."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Literal

from atomicity.core import real
from atomicity.schedule.plans import Outcome, Plan
from atomicity.schedule.search import Runner, Search, shorten
from atomicity_model.schedule import Line
from atomicity_report.formats.view import count
from atomicity_report.model import Finding
from atomicity_rules.runs.witnesses.causes import Explanation
from atomicity_rules.runs.witnesses.repairs import Repair
from atomicity_rules.settings import Settings

# A test that fails in its usual order gets this many schedules in which to pass.
_CHANCES_TO_PASS = 60
# However small the search was, a repair is tried under this many.
_FEWEST_FOR_A_REPAIR = 20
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
        if failure is not None and failure.kind not in ("deadlock", "leak"):
            outcomes = self.search.outcomes(min(self._most - 1, _CHANCES_TO_PASS), self._deadline())
            passing = next((outcome for outcome in outcomes if outcome.has_passed), None)
        remedy = shorten(self._run, passing, self.base, self._deadline(0.3)).switches if passing else ()
        witness = self._explained(self._first, replace(self.base, remedy=remedy))
        if witness is None:
            return Conclusion(
                "inconclusive", "it failed, and not in that way when the same order was repeated"
            )
        explanation: Explanation = witness.explanation
        is_certain = failure is not None and failure.kind in ("deadlock", "leak")
        if passing is None and not is_certain and (conclusion := self._uncontrolled_run()):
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
        explanation: Explanation = witness.explanation
        finding = explanation.finding
        if finding is not None and witness.failure is not None:
            switches = count(len(witness.switches), "forced switch", "forced switches")
            note = f"with {switches}, {witness.failure.text}" if witness.switches else witness.failure.text
            finding = replace(finding, notes=(*finding.notes, note))
            finding = self._repaired(finding, witness, explanation.repairs)
        return Conclusion("witnessed", outcome=witness, finding=finding)

    def _repaired(self, finding: Finding, witness: Outcome, repairs: list[Repair]) -> Finding:
        deadline, deadlocked = self._deadline(), None
        for repair in repairs:
            if real.monotonic() > deadline or (deadlocked and not repair.fix.edits):
                break
            objection, schedules = self._try(repair, witness, deadline)
            if objection is None:
                note = f"with the fix, that schedule and {count(schedules, 'other')} pass"
                return replace(finding, fix=replace(repair.fix, verified=True), notes=(*finding.notes, note))
            if objection.failure is not None and objection.failure.kind in ("deadlock", "hang"):
                deadlocked = deadlocked or f"to {repair.fix.message} was tried, and ends in a deadlock"
        if not repairs:
            return finding
        return replace(
            finding, notes=(*finding.notes, deadlocked or "no repair that was tried ended the failures")
        )

    def _try(self, repair: Repair, witness: Outcome, deadline: float) -> tuple[Outcome | None, int]:
        """The run that speaks against a repair, if any, and the number of other schedules that passed."""
        base = replace(self.base, guards=repair.guards)
        for plan in (replace(base, switches=witness.switches), base):
            first = self._run(plan)
            if not first.has_passed:
                return first, 0
        inside = {(span.path, line) for span in repair.functions for line in range(span.first, span.last + 1)}
        search, passed = Search(self._run, first, base, self._settings.seed, inside), 1
        other_bugs = set()
        for outcome in search.outcomes(max(self._most - 1, _FEWEST_FOR_A_REPAIR), deadline):
            passed += outcome.has_passed
            if outcome.has_passed or (outcome.has_failed and outcome.failure in other_bugs):
                continue
            if not self._is_another_bug(outcome, witness, base, inside):
                return outcome, 0
            other_bugs.add(outcome.failure)
        if not search.is_exhausted and search.aimed + search.random < _FEWEST_FOR_A_REPAIR:
            return Outcome(doubt="time ran out"), 0
        return None, passed

    def _is_another_bug(self, outcome: Outcome, witness: Outcome, base: Plan, inside: set[Line]) -> bool:
        """Whether the test fails in another way, through switches elsewhere, and without the repair too."""
        if not outcome.has_failed or outcome.failure == witness.failure:
            return False
        switches = shorten(self._run, outcome, base, self._deadline(0.1)).switches
        places = tuple(f"{os.path.basename(path)}:{line}:" for path, line in inside)
        if any(switch.location.startswith(places) for switch in switches):
            return False
        return self._run(replace(self.base, switches=switches)).failure == outcome.failure
