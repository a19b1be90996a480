"""Makes a derived test again from its token, by recording the tests that it names."""

from __future__ import annotations

from collections.abc import Mapping

from atomicity.schedule.plans import Plan
from atomicity_harness.audit.calls import Moment, Pair, Test
from atomicity_harness.audit.pairing import Pairing
from atomicity_harness.audit.processes import Processes
from atomicity_harness.audit.searching import Job, Witness
from atomicity_harness.tokens import Token

_MOST_SCHEDULES = 200


class Diverged(Exception):
    pass


def rederived(
    processes: Processes, tests: Mapping[str, Test], token: Token, is_changed: bool
) -> tuple[Pair, Witness]:
    """The pair, and the token's failure as a fork has just shown it."""
    derivation = token.derivation
    assert derivation is not None
    moments, seconds = (
        [Moment(*each) for each in derivation.moments],
        processes.context.settings.explore_seconds,
    )
    recordings = {}
    for name in dict.fromkeys(moment.test for moment in moments):
        processes.intercept(tests[name])
        recordings[name] = processes.record(tests[name], seconds)
    pairing = Pairing(processes.context.sites, tests, recordings)
    calls = [call for moment in moments if (call := pairing.find(moment))]
    if len(calls) < len(moments):
        raise Diverged("its tests no longer make those calls")
    split = 1 + derivation.others
    pair = pairing.assemble(
        calls[:split], calls[split:], derivation.horizon, derivation.is_warm, derivation.is_distinct
    )
    plan = Plan(token.switches, is_reversed=derivation.is_reversed)
    # In a new process the same code may take other steps, as when the order of a set differs.
    job = Job(pair, 0 if is_changed else _MOST_SCHEDULES, seconds, plan=plan, sought=token.failure)
    result = processes.search(tests[token.test], job)
    if not result.witnesses:
        raise Diverged(result.doubt or "it did not fail")
    return pair, result.witnesses[0]
