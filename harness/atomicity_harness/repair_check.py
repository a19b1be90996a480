"""Tries repairs for a witnessed race, and says what was and was not shown of each."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from atomicity.core import real
from atomicity.instrument.loader import finder
from atomicity.schedule.plans import Outcome, Plan
from atomicity.schedule.search import Runner, Search, shorten
from atomicity_harness.static_pass import StaticPassFailed, deadlock_risks
from atomicity_model.schedule import Failure, Line
from atomicity_report.merge import kin, same_cause
from atomicity_report.model import Finding
from atomicity_rules.runs.witnesses.repairs import Repair
from atomicity_rules.settings import Settings

# However small the search was, a repair is tried under this many schedules, and however large, that many.
_FEWEST, _MOST = 20, 80
_MAY_BLOCK = re.compile(rb"[\w\])]\(|\b(?:with|for|import)\b")
_LOCK_USE = re.compile(rb"\bwith [^\n:]+|[\w.]+\.acquire\b")


@dataclass
class Evidence:
    """What runs have shown of one repair."""

    # In words that follow "with the fix,".
    shown: str = ""
    # The failure that refutes it.
    objection: Failure | None = None
    # Why it is not verified, though nothing refutes it.
    gap: str = ""
    schedules: int = 0


def repaired(
    finding: Finding,
    repairs: Sequence[Repair],
    gather: Callable[[Repair], Evidence],
    settings: Settings,
    deadline: float,
) -> Finding:
    """The finding with the first repair that is verified, or else with what the best one lacks."""
    deadlocked, partial = "", None
    for repair in repairs:
        if real.monotonic() > deadline or (deadlocked and not repair.fix.edits):
            break
        evidence = gather(repair)
        if evidence.objection is not None and evidence.objection.kind in ("deadlock", "hang"):
            deadlocked = deadlocked or f"to {repair.fix.message} was tried, and ends in a deadlock"
        if evidence.objection is not None or not evidence.schedules or (evidence.gap and partial):
            continue
        try:
            risks = deadlock_risks(finding, repair.guards, settings) if _may_deadlock(repair) else []
        except StaticPassFailed as error:
            risks, evidence.gap = [], evidence.gap or f"the linter could not check the repaired code: {error}"
        notes = (*finding.notes, f"with the fix, {evidence.shown}")
        if risks:
            danger = f"passes these schedules, but may deadlock on another path ({risks[0]})"
            deadlocked = deadlocked or f"to {repair.fix.message} {danger}"
        elif evidence.gap:
            unshown = f"the fix is not verified: {evidence.gap}"
            partial = partial or replace(finding, fix=repair.fix, notes=(*notes, unshown))
        else:
            return replace(finding, fix=replace(repair.fix, verified=True), notes=notes)
    if partial is not None or not repairs:
        return partial or finding
    is_late = real.monotonic() > deadline
    note = (
        "time ran out before a repair was verified"
        if is_late
        else "no repair that was tried ended the failures"
    )
    return replace(finding, notes=(*finding.notes, deadlocked or note))


def _may_deadlock(repair: Repair) -> bool:
    """False if there is plainly no second lock and no wait, which saves starting the linter."""
    for guard in repair.guards:
        text = finder.loaded[guard.path].source if guard.path in finder.loaded else b""
        lines = b"\n".join(text.splitlines()[guard.first - 1 : guard.last])
        is_shared = guard.lock is not None and not guard.is_new
        if not text or _MAY_BLOCK.search(lines) or (is_shared and len(set(_LOCK_USE.findall(text))) > 1):
            return True
    return False


def uncovered(repair: Repair, finding: Finding, recorded: Iterable[Finding], root: Path) -> str:
    """A race that a run has shown between the repaired lines and others that the repair leaves alone."""

    def is_guarded(path: str, line: int) -> bool:
        return any(
            str(root / path) == guard.path and guard.first <= line <= guard.last for guard in repair.guards
        )

    for other in recorded:
        is_race = kin(other.rule) == "race" and other.rule != "data-race" and other.severity == "error"
        if is_race and other.variable == finding.variable and not same_cause(other, finding):
            places = (*other.related, *(place for stack in other.stacks for place in stack.frames[:1]))
            if not is_guarded(other.path, other.line) and any(is_guarded(at.path, at.line) for at in places):
                return f"{other.path}:{other.line} races with these lines too, and it leaves that as it is"
    return ""


def try_repair(
    run: Runner, base: Plan, repair: Repair, witness: Outcome | None, most: int, seed: int, deadline: float
) -> Evidence:
    """Runs the failing schedule with the repair, and then searches anew."""
    guarded = replace(base, guards=repair.guards)
    for plan in (*([replace(guarded, switches=witness.switches)] if witness else []), guarded):
        first = run(plan)
        if not first.has_passed:
            return Evidence(objection=None if first.doubt else first.failure, gap=first.doubt)
    inside = {(span.path, line) for span in repair.functions for line in range(span.first, span.last + 1)}
    search, passed = Search(run, first, guarded, seed, inside), 1
    other_bugs = set()
    for outcome in search.outcomes(min(max(most, _FEWEST), _MOST), deadline):
        passed += outcome.has_passed
        if outcome.has_passed or (outcome.has_failed and outcome.failure in other_bugs):
            continue
        if outcome.doubt:
            return Evidence(gap=outcome.doubt)
        is_same = witness is not None and outcome.failure == witness.failure
        if is_same or not _is_another_bug(run, outcome, guarded, inside, deadline):
            return Evidence(objection=outcome.failure)
        other_bugs.add(outcome.failure)
    is_short = not search.is_exhausted and search.aimed + search.random < _FEWEST
    others = f"{passed} other{'s' * (passed != 1)}"
    return Evidence(f"that schedule and {others} pass", None, "time ran out" if is_short else "", passed)


def _is_another_bug(run: Runner, outcome: Outcome, guarded: Plan, inside: set[Line], deadline: float) -> bool:
    """Whether it fails through switches elsewhere, over other variables, and without the repair too."""
    switches = shorten(run, outcome, guarded, deadline).switches
    places = tuple(f"{os.path.basename(path)}:{line}:" for path, line in inside)
    if any(switch.location.startswith(places) for switch in switches):
        return False
    unguarded = replace(guarded, guards=(), switches=switches)
    plain = run(unguarded)
    if plain.failure != outcome.failure:
        return False
    # A second place that races with the repaired one is a part of the same bug.
    remotes = [
        backtrack.remote
        for backtrack in run(replace(unguarded, switches=())).backtracks
        if any(backtrack.switch.location == switch.location for switch in switches)
    ]
    return not any(remote.startswith(places) for remote in remotes)
