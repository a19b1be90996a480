"""Checks a repair against every recorded pair that touches its lines."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from atomicity.core import real
from atomicity_harness.audit.calls import Pair, Test
from atomicity_harness.audit.causes import Cause
from atomicity_harness.audit.pairing import Candidate, Pairing
from atomicity_harness.audit.processes import Processes
from atomicity_harness.audit.searching import Job, Result
from atomicity_harness.repair_check import Evidence, repaired
from atomicity_model.schedule import Line
from atomicity_report.formats.view import count
from atomicity_report.model import Finding
from atomicity_rules.runs.witnesses.repairs import Repair

# For the pair that showed the failure, and for each other.
_SCHEDULES, _OTHERS_SCHEDULES = 20, 10


class Repairing:
    def __init__(
        self,
        processes: Processes,
        tests: Mapping[str, Test],
        pairing: Pairing,
        candidates: Sequence[Candidate],
    ) -> None:
        self._processes, self._tests, self._pairing, self._candidates = processes, tests, pairing, candidates

    def repaired(self, cause: Cause, seconds: float) -> Finding:
        assert cause.witness is not None
        context, deadline = self._processes.context, real.monotonic() + seconds
        repairs = [
            repair
            for repair in cause.witness.repairs
            if not any(guard.path in context.package.test_code for guard in repair.guards)
        ]
        return repaired(
            cause.finding,
            repairs,
            lambda repair: self._gather(cause, repair, deadline),
            context.settings,
            deadline,
        )

    def _search(self, job: Job) -> Result:
        return self._processes.search(self._tests[job.pair.first.test], job)

    def _gather(self, cause: Cause, repair: Repair, deadline: float) -> Evidence:
        assert cause.pair is not None and cause.witness is not None
        inside = {(span.path, line) for span in repair.functions for line in range(span.first, span.last + 1)}
        job = Job(
            cause.pair, _SCHEDULES, deadline - real.monotonic(), guards=repair.guards, plan=cause.witness.plan
        )
        own = self._search(job)
        for failure, plan, lines in own.objections:
            is_same = failure == cause.witness.failure or plan.switches == cause.witness.plan.switches
            if is_same or failure.kind != "order" or lines & inside or not lines:
                return Evidence(objection=failure)
        if own.doubt:
            return Evidence(gap=own.doubt)
        evidence = Evidence(schedules=own.schedules)
        if own.objections:
            evidence.gap = (
                f"these calls still end like no serial order, through {_place(own.objections[0][2])}"
            )
        others = [pair for pair in self._touching(inside) if pair != cause.pair]
        passed = 0
        for pair in others if not evidence.gap else ():
            left = deadline - real.monotonic()
            result = (
                self._search(
                    replace(job, pair=pair, schedules=_OTHERS_SCHEDULES, seconds=left, plan=None, deepest=1)
                )
                if left > 0
                else None
            )
            names = " beside ".join(pair.functions)
            if result is None or result.doubt:
                evidence.gap = f"{names} was not tried with it: {result.doubt if result else 'time ran out'}"
                break
            if stuck := [
                failure for failure, _, _ in result.objections if failure.kind in ("deadlock", "hang")
            ]:
                return Evidence(objection=stuck[0])
            if result.objections:
                evidence.gap = (
                    f"{names} still ends like no serial order, through {_place(result.objections[0][2])}"
                )
                break
            passed += 1
            evidence.schedules += result.schedules
        pairs = f" and {count(passed, 'other pair')} that use these lines" if passed else ""
        evidence.shown = f"that schedule passes, as do {evidence.schedules - 1} more of these calls{pairs}"
        return evidence

    def _touching(self, inside: set[Line]) -> list[Pair]:
        """The pairs in which a call uses, within those lines, something that the calls conflict over."""
        return [
            self._pairing.pair(candidate)
            for candidate in self._candidates
            if any(
                shared.name in candidate.names and not inside.isdisjoint(lines)
                for call in candidate.calls
                for shared, lines in (*call.reads.items(), *call.writes.items())
            )
        ]


def _place(lines: set[Line]) -> str:
    path, line = min(lines, default=("", 0))
    return f"{path.rpartition('/')[2]}:{line}" if path else "a wait"
