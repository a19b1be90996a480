"""The whole audit, within its time budget: record the tests, try the pairs, check the repairs."""

from __future__ import annotations

import itertools
import os
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from atomicity.core import real
from atomicity_harness.audit.cache import PairCache
from atomicity_harness.audit.calls import Pair, Recording, Test
from atomicity_harness.audit.causes import Cause, Causes, level_of, worded
from atomicity_harness.audit.pairing import Candidate, Pairing
from atomicity_harness.audit.processes import Processes
from atomicity_harness.audit.repairing import Repairing
from atomicity_harness.audit.searching import Conflict, Job, Result, Witness
from atomicity_harness.audit.spelling import introduction
from atomicity_harness.audit.writing import written_test
from atomicity_harness.static_pass import Linter
from atomicity_harness.tokens import Derivation, Token
from atomicity_model.schedule import Line
from atomicity_report.files import project_path
from atomicity_report.model import Finding, Report
from atomicity_report.storage import Damaged, from_data, to_data
from atomicity_report.thread_safety import ATOMIC, LEVELS, ON_SHARED, Row, united
from atomicity_rules.runs.witnesses.digests import digest_of

# The shares of the budget for recording, for pairing, for repairs, and for one pair at a time.
_RECORDING, _PAIRING, _REPAIRS, _ONE_PAIR = 0.4, 0.05, 0.25, 0.05
# What a pair whose calls are slow may take for its first few schedules.
_LONGEST_PAIR = 0.25
_MOST_ROUNDS = 8
# With fewer calls that write, or fewer seconds left, the linter's ranking is not worth its time.
_WORTH_RANKING, _WORTH_RANKING_SECONDS = 100, 40


@dataclass(frozen=True)
class Request:
    tests: Sequence[Test]
    seconds: float
    # With the options that a replay needs.
    token: Token
    # A folder for temporary files, which whoever asks removes.
    scratch: str
    # Where the workers of one session say which pairs they have taken.
    claims: str | None = None


@dataclass
class Audit:
    report: Report
    # For each finding, the source of a test that shows it.
    tests: list[tuple[Finding, str]]


@dataclass
class _Entry:
    """What all rounds have shown of one candidate."""

    key: tuple[str, str]
    functions: list[str]
    schedules: int = 0
    causes: set[int] = field(default_factory=set)
    doubt: str = ""
    is_cached: bool = False
    has_third: bool = False
    is_not_atomic: bool = False


Progress = Callable[[str, int, int], None]


class Auditor:
    def __init__(
        self, processes: Processes, request: Request, progress: Progress, announce: Callable[[Finding], None]
    ) -> None:
        self._processes, self._request = processes, request
        self._progress, self._announce = progress, announce
        self._context, self._settings = processes.context, processes.context.settings
        self._tests = {test.id: test for test in request.tests}
        self._recordings: dict[str, Recording] = {}
        self._causes, self._cache = Causes(self._settings.root), PairCache(self._settings)
        self._entries: dict[int, _Entry] = {}
        self._linter = Linter(self._settings)
        self._tried: set[Conflict] = set()
        self._problems: list[str] = []
        self._began = real.monotonic()

    def _left(self, share: float = 1.0) -> float:
        return self._began + share * self._request.seconds - real.monotonic()

    def audit(self) -> Audit:
        pairing = Pairing(self._context.sites, self._tests, self._recordings)
        pending, claimed = deque(_spread(self._request.tests)), 0
        # Time that the pairs leave goes to the tests that have not been recorded yet.
        while pending and self._left(1 - _REPAIRS) > 0 and not pairing:
            tests = self._record(pending)
            pairing.extend(tests, self._suspects(tests), real.monotonic() + _PAIRING * self._request.seconds)
            claimed += self._try_pairs(pairing)
        entries = (self._entries.get(id(each)) for each in pairing.candidates)
        runnable = [
            each
            for each, entry in zip(pairing.candidates, entries, strict=True)
            if not entry or not entry.doubt
        ]
        repairing = Repairing(self._processes, self._tests, pairing, runnable)
        fresh = sorted((c for c in self._causes.all if c.witness), key=lambda c: c.finding.severity == "note")
        for done, cause in enumerate(fresh):
            self._progress("checking repairs", done, len(fresh))
            cause.finding = repairing.repaired(cause, self._left() / min(len(fresh) - done, 2))
        self._remember()
        return Audit(
            self._report(pairing, claimed), [(cause.finding, cause.test) for cause in self._causes.all]
        )

    def _record(self, pending: deque[Test]) -> list[str]:
        deadline, recorded = real.monotonic() + _RECORDING * self._left(), []
        while pending and (left := deadline - real.monotonic()) > 0:
            self._progress("recording tests", len(self._recordings), len(self._tests))
            seconds = max(_ONE_PAIR * self._request.seconds, min(4 / len(pending), 1) * left)
            test = pending.popleft()
            self._processes.intercept(test)
            self._recordings[test.id] = self._processes.record(test, seconds)
            recorded.append(test.id)
        return recorded

    def _suspects(self, tests: Sequence[str]) -> set[Line]:
        calls = [call for test in tests for call in self._recordings[test].calls if call.writes]
        if len(calls) < _WORTH_RANKING or self._left() < _WORTH_RANKING_SECONDS:
            return set()
        return self._linter.suspects(
            {path for call in calls for lines in call.writes.values() for path, _ in lines}
        )

    def _try_pairs(self, pairing: Pairing) -> int:
        """Returns how many were left to other workers."""
        claimed = done = 0
        while pairing:
            needs_repairs = any(cause.witness and cause.witness.repairs for cause in self._causes.all)
            left = self._left(1 - _REPAIRS * needs_repairs)
            candidate = pairing.pop()
            self._progress("trying pairs", done, done + len(pairing) + 1)
            done += 1
            pair = pairing.pair(candidate)
            entry = self._entries.get(id(candidate))
            if entry is None:
                entry = _Entry(self._key(candidate, pair), [call.function for call in candidate.calls])
                if left > 0 and not self._claim(candidate):
                    claimed += 1
                    continue
                self._restore(entry, candidate, pairing)
                if entry.is_cached or left > 0:
                    self._entries[id(candidate)] = entry
            if left > 0 and not entry.is_cached:
                self._try(candidate, pair, entry, pairing, left)
            elif self._left() < 0:
                break
        return claimed

    def _try(self, candidate: Candidate, pair: Pair, entry: _Entry, pairing: Pairing, left: float) -> None:
        schedules = self._settings.audit_schedules * (1 if len(pair.others) == 1 else 2)
        share = _ONE_PAIR * self._request.seconds * schedules / self._settings.audit_schedules
        seconds = min(left, max(_LONGEST_PAIR * self._request.seconds, share))
        # Most bugs take one preemption, so a second waits for the pair's next round.
        job = Job(pair, schedules, seconds, min(candidate.rounds + 1, 2), share, known=self._causes.by_line())
        job = replace(job, tried_elsewhere=frozenset(self._tried), tried=frozenset(candidate.tried))
        result = self._processes.search(self._tests[pair.first.test], job)
        entry.schedules += result.schedules
        entry.doubt = result.doubt
        entry.is_not_atomic |= result.is_not_atomic
        entry.causes |= result.known
        entry.causes.update(
            self._add(pair, each) for each in result.witnesses if self._is_packages(each.finding)
        )
        self._problems += result.problems
        self._tried |= result.tried
        candidate.tried |= result.tried
        self._follow_up(candidate, result, entry, pairing)

    def _follow_up(self, candidate: Candidate, result: Result, entry: _Entry, pairing: Pairing) -> None:
        is_first_round = not candidate.rounds
        candidate.rounds += 1
        if result.fails_serially and not candidate.is_short and len(candidate.calls) > 1:
            candidate.is_short = True
            pairing.add(candidate)
        elif result.untried and result.tried and candidate.rounds < _MOST_ROUNDS:
            pairing.add(candidate)
        elif is_first_round and result.has_deeper and not entry.causes and len(candidate.calls) == 2:
            pairing.add(candidate)
        if result.schedules and not result.untried and not entry.has_third and len(candidate.calls) == 2:
            if candidate.calls[0].evicts or (result.saw_private_difference and not entry.causes):
                entry.has_third = True
                pairing.add_third(candidate)

    def _is_packages(self, finding: Finding) -> bool:
        return str(self._settings.root / finding.path) not in self._context.package.test_code

    def _add(self, pair: Pair, witness: Witness) -> int:
        test, sites, root = self._tests[pair.first.test], self._context.sites, self._settings.root
        moments = [pair.first, *(recipe.moment for recipe in (*pair.others, *pair.later))]
        files = {project_path(self._tests[moment.test].source, root) for moment in moments}
        token = replace(
            self._request.token,
            test=test.id,
            switches=witness.plan.switches,
            failure=(witness.failure.kind, witness.failure.mark),
            files={**witness.files, **{path: digest_of(root / path) for path in sorted(files)}},
            derivation=Derivation(
                tuple(moments),
                len(pair.others),
                pair.horizon,
                witness.plan.is_reversed,
                pair.is_warm,
                pair.is_distinct,
            ),
        )
        finding = worded(witness, introduction(pair, sites), test.id, str(token))
        cause = Cause(finding, level_of(pair, witness), "", [*token.files], pair, witness, set(witness.lines))
        number = self._causes.add(cause)
        if self._causes.all[number] is cause:
            cause.test = written_test(self._context, test, pair, witness, self._recordings[test.id])
            self._announce(finding)
        return number

    def _claim(self, candidate: Candidate) -> bool:
        if self._request.claims is not None:
            name, _ = self._cache.key(repr((candidate.key, sorted(candidate.lines))), ())
            try:
                os.mkdir(os.path.join(self._request.claims, name))
            except FileExistsError:
                return False
            except OSError:  # then two workers may try it
                pass
        return True

    def _key(self, candidate: Candidate, pair: Pair) -> tuple[str, str]:
        first, sites = candidate.calls[0], self._context.sites
        before = [
            call for call in self._recordings[first.moment.test].calls if call.position < first.position
        ]
        code = {line for call in (*before, *candidate.calls) for line in call.code}
        code.update(
            (site.path, site.node.lineno)
            for call in candidate.calls
            for site in [sites.by_key[call.moment.site]]
        )
        positions = [(call.moment.test, call.position) for call in candidate.calls]
        return self._cache.key(repr((pair.functions, positions, pair.is_warm, pair.is_distinct)), code)

    def _restore(self, entry: _Entry, candidate: Candidate, pairing: Pairing) -> None:
        stored = self._cache.get(entry.key)
        if stored is None:
            return
        try:
            causes = [
                Cause(from_data(Finding, finding), LEVELS.index(level), str(test), list(stored["files"]))
                for finding, level, test in stored["causes"]
            ]
            entry.schedules, entry.doubt = int(stored["schedules"]), str(stored["doubt"])
        except (Damaged, LookupError, TypeError, ValueError):
            return
        entry.causes, entry.is_cached = set(map(self._causes.add, causes)), True
        entry.is_not_atomic = bool(stored.get("is_not_atomic"))
        if stored.get("has_third"):
            pairing.add_third(candidate)

    def _remember(self) -> None:
        for entry in self._entries.values():
            if not entry.is_cached and entry.schedules and entry.doubt != "time ran out":
                causes = [self._causes.all[number] for number in sorted(entry.causes)]
                stored = {
                    "schedules": entry.schedules,
                    "doubt": entry.doubt,
                    "is_not_atomic": entry.is_not_atomic,
                    "has_third": entry.has_third,
                    "causes": [(to_data(cause.finding), LEVELS[cause.level], cause.test) for cause in causes],
                }
                self._cache.put(entry.key, stored, {path for cause in causes for path in cause.files})

    def _report(self, pairing: Pairing, claimed: int) -> Report:
        entries = list(self._entries.values())
        tried = [entry for entry in entries if entry.schedules]
        not_tried = [(entry.functions, entry.doubt) for entry in entries if entry.doubt and not entry.causes]
        for test, recording in self._recordings.items():
            stopped_in = [call.function for call in recording.calls if call.effect]
            if recording.stopped:
                not_tried.append((stopped_in * 2 or [f"the rest of {test}"], recording.stopped))
        stats: dict[str, Any] = {
            "tests": len(self._tests),
            "recorded": len(self._recordings),
            "calls": sum(len(recording.calls) for recording in self._recordings.values()),
            "pairs": len(pairing.candidates) - claimed,
            "tried": len(tried),
            "cached": sum(entry.is_cached for entry in tried),
            "out_of_time": len(pairing.candidates) - claimed - len(entries),
            "schedules": sum(entry.schedules for entry in tried if not entry.is_cached),
            "max_seconds": round(real.monotonic() - self._began, 2),
            "max_budget": round(self._request.seconds, 2),
            "not_tried": [
                {"calls": list(calls), "reason": why}
                for calls, why in dict.fromkeys((tuple(c), w) for c, w in not_tried)
            ],
            "table": to_data(united(row for entry in tried for row in self._rows(entry))),
        }
        faults = [why for _, why in not_tried if "atomicity failed" in why]
        notices = [why[why.index("atomicity failed") :] for why in dict.fromkeys(faults)][:3]
        findings = [cause.finding for cause in self._causes.all]
        return Report(findings, {"audit": stats, "notices": notices}, list(dict.fromkeys(self._problems)))

    def _rows(self, entry: _Entry) -> Iterator[Row]:
        best = ON_SHARED if entry.is_not_atomic else ATOMIC
        level = LEVELS[min((self._causes.all[number].level for number in entry.causes), default=best)]
        owners = {function: _class_of(function) for function in entry.functions}
        for function, owner in owners.items():
            others = Counter(entry.functions) - Counter([function])
            yield Row(
                function, owner, level, 1, entry.schedules, tuple(others) if level != LEVELS[ATOMIC] else ()
            )
        for owner in set(owners.values()) - {""}:
            yield Row(owner, "", level, 1, entry.schedules)


def _class_of(function: str) -> str:
    owner = function.rpartition(".")[0]
    return owner if owner.rpartition(".")[2].lstrip("_")[:1].isupper() else ""


def _spread(tests: Sequence[Test]) -> Iterator[Test]:
    """One case of each function before a second of any, and one of each file before a second of any."""
    cases: Counter[tuple[str, str]] = Counter()
    layers: dict[int, dict[str, list[Test]]] = defaultdict(lambda: defaultdict(list))
    for test in tests:
        layers[cases[test.path, test.function]][test.path].append(test)
        cases[test.path, test.function] += 1
    for layer in layers.values():
        yield from filter(None, itertools.chain.from_iterable(itertools.zip_longest(*layer.values())))
