"""Pairs the calls whose footprints conflict, and says which pair to try next."""

from __future__ import annotations

import heapq
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from atomicity.core import real
from atomicity_harness.audit.calls import Call, Moment, Pair, Recipe, Recording, Shared, Test
from atomicity_harness.audit.recipes import recipe_for, shares_receiver
from atomicity_harness.audit.sites import Sites
from atomicity_model.schedule import Line

# A pair of functions is tried in another state only if it then conflicts at other lines, at most so often.
_MOST_STATES = 3
_MOST_EXAMPLES = 6
_MOST_OBSERVERS = 3
# How much of the rest of the test each schedule runs: calls, and their recorded seconds.
_HORIZON, _HORIZON_SECONDS = 30, 0.05
_WHOLE_TEST = 3000
_LONG_CALL = 0.06
# The merit of running a test against the package's own threads, where that of a pair is up to about 16.
_OWN_THREADS = 12


@dataclass
class Candidate:
    calls: tuple[Call, ...]
    # The names of what they conflict over, and the lines at which they write it.
    names: frozenset[str]
    lines: frozenset[Line]
    merit: float
    is_process_wide: bool = False
    # What earlier rounds of its search have tried.
    tried: set[tuple[str, str]] = field(default_factory=set)
    rounds: int = 0
    is_warm: bool = False
    is_distinct: bool = False
    is_short: bool = False  # it does without later calls

    @property
    def key(self) -> tuple[object, ...]:
        is_self = len({call.moment for call in self.calls}) == 1
        return *sorted(call.function for call in self.calls), is_self, self.is_warm, self.is_distinct


class Pairing:
    def __init__(self, sites: Sites, tests: Mapping[str, Test], recordings: Mapping[str, Recording]) -> None:
        self.candidates: list[Candidate] = []
        self._sites, self._tests, self._recordings = sites, tests, recordings
        self._queue: list[tuple[float, int, Candidate]] = []
        self._order = itertools.count()
        self._popular: Counter[str] = Counter()
        # By function: a few calls that differ in what they write.
        self._examples: dict[str, list[Call]] = defaultdict(list)
        self._shapes: set[object] = set()
        # By the name of a variable: the examples that use it.
        self._users: dict[str, list[Call]] = defaultdict(list)
        self._chosen: dict[object, list[Candidate]] = defaultdict(list)
        self._beside_threads: set[str] = set()

    def extend(self, tests: Sequence[str], suspects: Collection[Line], deadline: float) -> None:
        """Add the candidates of tests that have been recorded. `suspects` are the linter's lines."""
        recordings = [self._recordings[test] for test in tests]
        examples = [call for recording in recordings for call in recording.calls if self._takes_example(call)]
        by_key: dict[object, list[Candidate]] = defaultdict(list)
        for first, second in self._meetings(recordings, examples, deadline):
            if (candidate := self._candidate(first, second, suspects)) is not None:
                for variant in _variants(candidate):
                    by_key[variant.key].append(variant)
        for key, same in by_key.items():
            self._choose(same, self._chosen[key])
        for recording in recordings:
            starter = next((call for call in recording.calls if call.starts_threads), None)
            used = {call.function for call in recording.calls if call.has_threads or call.starts_threads}
            if starter is not None and not used <= self._beside_threads and not recording.stopped:
                self._beside_threads |= used
                self.add(Candidate((starter,), frozenset(), frozenset(), _OWN_THREADS))

    def _takes_example(self, call: Call) -> bool:
        shape = call.function, frozenset(_lines(call.writes)), frozenset(call.code)
        if call.effect or shape in self._shapes or len(self._examples[call.function]) >= _MOST_EXAMPLES:
            return False
        self._shapes.add(shape)
        self._examples[call.function].append(call)
        for name in {shared.name for shared in (*call.reads, *call.writes, *call.locks)}:
            self._users[name].append(call)
        return True

    def _choose(self, same: list[Candidate], chosen: list[Candidate]) -> None:
        """Of the candidates for one pair of functions. One function may also differ by its arguments."""
        for candidate in sorted(same, key=lambda candidate: -candidate.merit):
            if len(chosen) >= _MOST_STATES:
                break
            first, second = candidate.calls
            tests = {other.calls[0].moment.test for other in chosen}
            is_varied = first.function == second.function and first is not second
            is_varied &= first.moment.test == second.moment.test and first.moment.test not in tests
            is_novel = not candidate.lines <= {line for other in chosen for line in other.lines}
            if (not chosen or is_varied or is_novel) and self._recipe(second, first, candidate.is_distinct):
                candidate.merit -= len(chosen)
                chosen.append(candidate)
                self.add(candidate)

    def _meetings(
        self, recordings: Sequence[Recording], examples: Sequence[Call], deadline: float
    ) -> Iterator[tuple[Call, Call]]:
        """Past the deadline, only each example with itself."""
        yield from ((call, call) for call in examples if self._is_a_place(call))
        for recording in recordings:
            calls = [call for call in recording.calls if call.code and not call.effect]
            for first in filter(self._is_a_place, calls if real.monotonic() < deadline else ()):
                yield from ((first, second) for second in calls)
        for first in filter(self._is_a_place, examples):
            if real.monotonic() > deadline:
                break
            names = {shared.name for shared in (*first.writes, *first.locks)}
            names.update(shared.name for shared in first.reads if not shared.is_process_wide or first.writes)
            others = {id(call): call for name in names for call in self._users[name][:200]}
            for second in others.values():
                if second.moment.test != first.moment.test and second.code:
                    yield first, second

    def _is_a_place(self, call: Call) -> bool:
        site = self._sites.by_key[call.moment.site]
        return bool(call.code) and site.is_direct and site.path == self._tests[call.moment.test].source

    def _candidate(self, first: Call, second: Call, suspects: Collection[Line]) -> Candidate | None:
        is_one_test = first.moment.test == second.moment.test
        is_on_one = shares_receiver(second, first)
        types = {local.type for local in first.locals.values() if local.is_packages}
        may_share = is_on_one or any(local.type in types for local in second.locals.values())

        def common(mine: Collection[Shared], theirs: Collection[Shared]) -> list[Shared]:
            if is_one_test:
                return [shared for shared in mine if shared in theirs]
            names = {shared.name for shared in theirs}
            return [
                shared for shared in mine if shared.name in names and (may_share or shared.is_process_wide)
            ]

        written = common(first.writes, {*second.reads, *second.writes}) if first.writes else []
        if (
            not written
            and is_one_test
            and second.function == first.function
            and second.position > first.position
        ):
            # Made this early, the second call would make a first use of its own.
            written = [
                shared for shared in first.updates if shared.is_process_wide and shared in first.writes
            ]
        read = common(second.writes, first.reads) if second.writes else []
        locks = common(first.locks, second.locks) if first.nests_locks or second.nests_locks else []
        if not (written or read or locks):
            return None
        lines = {line for shared in written for line in first.writes[shared]}
        own = len(lines)
        lines.update(line for shared in read for line in second.writes[shared])
        updated = not first.updates.isdisjoint(written) or not second.updates.isdisjoint(read)
        is_process_wide = any(shared.is_process_wide for shared in (*written, *read))
        site = self._sites.by_key[first.moment.site]
        merit = (
            3 * updated
            + 3 * is_process_wide
            + 2 * bool(first.locks or second.locks)
            + 2 * (len(locks) > 1)
            + 2 * any(line in suspects for line in lines)
            + 2 * (first is second)
            + (is_one_test and second.position >= first.position)
            + is_on_one
            + min(own, 6) / 3
            + first.evicts
            # The test's own function makes the plainest written test.
            + (self._tests[first.moment.test].function.endswith(site.function.name))
            - first.has_threads
            - 5 * (first.is_misuse or second.is_misuse)
            - math.log10(1 + 100 * (first.seconds + second.seconds))
        )
        names = frozenset(shared.name for shared in (*written, *read, *locks))
        return Candidate((first, second), names, frozenset(lines), merit, is_process_wide)

    def add(self, candidate: Candidate) -> None:
        if not candidate.rounds:
            self.candidates.append(candidate)
        heapq.heappush(self._queue, (self._cost(candidate), next(self._order), candidate))

    def _cost(self, candidate: Candidate) -> float:
        """Variables and functions that have been tried often make room for others."""
        variables = min((self._popular[name] for name in candidate.names), default=0)
        functions = min(self._popular[call.function] for call in candidate.calls)
        return (
            2 * math.log2(1 + variables) + math.log2(1 + functions) + 5 * candidate.rounds - candidate.merit
        )

    def __len__(self) -> int:
        return len(self._queue)

    def pop(self) -> Candidate:
        while True:
            cost, _, candidate = heapq.heappop(self._queue)
            if self._cost(candidate) <= cost:
                self._popular.update({*candidate.names, *(call.function for call in candidate.calls)})
                return candidate
            heapq.heappush(self._queue, (self._cost(candidate), next(self._order), candidate))

    def add_third(self, candidate: Candidate) -> None:
        """By choice three calls of one loop, which differ in their arguments and so in their keys."""
        first, second = candidate.calls
        calls = self._recordings[first.moment.test].calls
        following = [
            call for call in calls if call.moment.site == first.moment.site and call.position > first.position
        ]
        others = (
            following[:2] if len(following) > 1 and second.function == first.function else [second, second]
        )
        triple = Candidate(
            (first, *others), candidate.names, candidate.lines, candidate.merit + 4 * first.evicts - 2
        )
        triple.is_warm, triple.is_distinct = candidate.is_warm, candidate.is_distinct
        is_new = not any(other.key == triple.key and triple.lines <= other.lines for other in self.candidates)
        if is_new and all(self._recipe(call, first, triple.is_distinct) for call in others):
            self.add(triple)

    def _recipe(self, call: Call, place: Call, is_distinct: bool = False) -> Recipe | None:
        return recipe_for(call, self._sites.by_key[call.moment.site], place, is_distinct)

    def pair(self, candidate: Candidate) -> Pair:
        first = candidate.calls[0]
        later, horizon = ([], 0) if candidate.is_short else (self._observers(candidate), self._horizon(first))
        return self.assemble(candidate.calls, later, horizon, candidate.is_warm, candidate.is_distinct)

    def assemble(
        self, calls: Sequence[Call], later: Sequence[Call], horizon: int, is_warm: bool, is_distinct: bool
    ) -> Pair:
        first = calls[0]
        others = tuple(filter(None, (self._recipe(call, first, is_distinct) for call in calls[1:])))
        observers = tuple(filter(None, (self._recipe(call, first) for call in later)))
        if not others:
            return Pair(first.moment, first.function, (), (), _WHOLE_TEST, True)
        is_plain = not first.has_threads and not any(call.starts_threads for call in calls)
        if any(call.moment.site.endswith(":with") for call in calls):
            is_plain &= all(call.function == first.function for call in calls)
        flags = first.has_threads, is_plain, is_warm, is_distinct, any(call.is_misuse for call in calls)
        return Pair(first.moment, first.function, others, observers, horizon, *flags)

    def find(self, moment: Moment) -> Call | None:
        calls = self._recordings[moment.test].calls if moment.test in self._recordings else ()
        return next((call for call in calls if call.moment == moment), None)

    def _observers(self, candidate: Candidate) -> list[Call]:
        """Calls that only read what the pair writes, and then the pair's own, if they return something."""
        first = candidate.calls[0]
        written = {shared.name for call in candidate.calls for shared in call.writes}
        own = self._recordings[first.moment.test].calls
        chosen: dict[str, Call] = {}
        for call in (*own[::-1], *(call for name in sorted(written) for call in self._users[name][:20])):
            is_reader = call.has_result and not call.writes and any(s.name in written for s in call.reads)
            if is_reader and len(chosen) < _MOST_OBSERVERS and call.function not in chosen:
                is_wide = any(shared.is_process_wide and shared.name in written for shared in call.reads)
                is_quick = call.seconds < _HORIZON_SECONDS
                if (is_wide or shares_receiver(call, first)) and is_quick and self._recipe(call, first):
                    chosen[call.function] = call
        again = {call.moment: call for call in candidate.calls if call.has_result and not call.starts_threads}
        return [*chosen.values(), *(call for call in again.values() if chosen.get(call.function) is not call)]

    def _horizon(self, first: Call) -> int:
        seconds = self._recordings[first.moment.test].seconds[first.position + 1 :]
        limit = max(_HORIZON_SECONDS, first.seconds)
        affordable = sum(total <= limit for total in itertools.accumulate(seconds[:_HORIZON]))
        return _HORIZON if affordable == len(seconds) else affordable


def _variants(candidate: Candidate) -> Iterator[Candidate]:
    first, second = candidate.calls
    yield candidate
    if candidate.is_process_wide and shares_receiver(second, first) and first.receiver.is_packages:
        yield replace(candidate, is_distinct=True, merit=candidate.merit + 1, tried=set())
    # A long first use would use up the schedules, and hide what the calls do ever after.
    is_first_use = any(shared.is_process_wide for shared in first.updates)
    if is_first_use and first.seconds > _LONG_CALL and first.position <= second.position:
        yield replace(candidate, is_warm=True, merit=candidate.merit + 1, tried=set())


def _lines(accesses: Mapping[Shared, set[Line]]) -> Iterator[Line]:
    return itertools.chain(*accesses.values())
