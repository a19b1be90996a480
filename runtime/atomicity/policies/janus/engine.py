"""The transaction engine: RUNTASK of the paper's Figure 7, and the history that it validates against."""

from __future__ import annotations

import contextlib
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import FunctionType
from typing import TYPE_CHECKING, Any

from atomicity.core.delay import tool_delay
from atomicity.core.tasks import Wait
from atomicity.policies.janus.attempt import PACKAGE, Attempt, local
from atomicity.policies.janus.cache import Cache, cache_for
from atomicity.policies.janus.detection import Address, Commit, Detector, Rules
from atomicity.policies.janus.events import Effect, Overlap, Tally
from atomicity.policies.janus.projection import Projection
from atomicity.policies.janus.speculation import calls, probes  # noqa: F401  (twins need it loaded)
from atomicity.policies.janus.training import Miner
from atomicity.policies.janus.turn import Abort, Member, Turn, Watch
from atomicity_model.sites import Frame

if TYPE_CHECKING:
    from atomicity.core.run import Run

DEFAULTS: dict[str, Any] = {
    "janus.detection": ("sequence", "write-set"),
    "janus.on-miss": ("solve", "write-set"),
    "janus.cache": None,
    "janus.train": False,
    "janus.abstraction": True,
    "janus.infer-relaxations": True,
}
_LONGEST_JOURNAL = 1_000_000
# Aborts that no commit explains come from code outside any transaction, which may never stop.
_MOST_UNEXPLAINED_ABORTS = 3


def cache_of(settings: Mapping[str, Any]) -> Cache:
    path = settings.get("janus.cache")
    if path is None and settings.get("cache-dir"):
        path = Path(settings["cache-dir"], "janus.json")
    return cache_for(None if path is None else Path(path).absolute())


class Engine:
    """Subclasses say when a task that holds the turn must give way, and how long one may speculate."""

    # Whether the observer is shown the reads too.
    is_observed = False
    most_aborts = float("inf")
    call = staticmethod(calls.call)
    name_of = staticmethod(calls.name_of)

    def __init__(self, run: Run, *, is_ordered: bool = False, detection: str | None = None) -> None:
        settings = {key: value[0] if isinstance(value, tuple) else value for key, value in DEFAULTS.items()}
        settings.update(run.settings)
        self.run = run
        self.tally = Tally()
        self.turn = Turn(self.should_yield)
        self.cache = cache_of(settings)
        self.tally.damage = self.cache.damage
        self.tally.notice(self.cache.damage)
        self.rules = Rules(
            detection or settings["janus.detection"],
            settings["janus.on-miss"],
            settings["janus.abstraction"],
            settings["janus.infer-relaxations"],
            is_ordered,
        )
        self.detector = Detector(self.rules, self.cache, self.tally)
        self.miner: Miner | None = None
        if settings["janus.train"]:
            self.start_training()
        self.history: deque[Commit] = deque()
        self.attempts: dict[Attempt, None] = {}

    def transact(self, member: Member, function: Callable[..., Any], /, *given: Any, **named: Any) -> Any:
        """Call `function` as a transaction. The caller gives the turn back, with `conclude`."""
        aborts = unexplained = 0
        while True:
            attempt = self._begin(member)
            try:
                # The time that a retry takes is ours, and must not use up a test's time limits.
                with tool_delay if aborts and self.is_observed else contextlib.nullcontext():
                    return self._try(attempt, function, given, named)
            except Abort:
                attempt.discard()
                if self.turn.is_cancelled:
                    raise
            self._add("aborts")
            aborts += 1
            unexplained += attempt.begin == self.turn.clock
            if attempt.wants_out or aborts >= self.most_aborts or unexplained >= _MOST_UNEXPLAINED_ABORTS:
                break
        self.run_directly(member)
        return function(*given, **named)

    def _begin(self, member: Member) -> Attempt:
        with self.turn.mutex:
            attempt = local.attempt = member.attempt = Attempt(member)
            self.attempts[attempt] = None
        return attempt

    def _try(self, attempt: Attempt, function: Any, given: Sequence[Any], named: Mapping[str, Any]) -> Any:
        try:
            result = calls.prepare(function, "", *given, **named)()
        except BaseException as error:
            if attempt.is_doomed:
                raise Abort from None
            if not attempt.is_over:
                if isinstance(error, RecursionError):  # perhaps only because twins take more stack
                    attempt.start_over()
                attempt.commit()  # aborts if the exception came from a stale read
            _hide_our_frames(error)
            raise
        if not attempt.is_over:
            attempt.commit()
        return result

    def conclude(self, member: Member) -> None:
        self.turn.give(member, True)
        self._add("commits")

    def run_directly(self, member: Member) -> None:
        """The task is irrevocable from its first line."""
        self._add("irrevocable")

    # What attempts ask

    def needs_turn(self, attempt: Attempt) -> bool:
        return True

    def take_turn(self, member: Member) -> None:
        self.turn.take(member)

    def is_overdue(self, attempt: Attempt) -> bool:
        """Whether the attempt should stop speculating."""
        return len(attempt.journal) > _LONGEST_JOURNAL

    def allows_taking(self) -> bool:
        """Whether an attempt may take an item out of a shared container, as `pop` and `setdefault` do."""
        return True

    def polled(self, attempt: Attempt) -> None:
        """The attempt goes round a loop whose end depends on shared state."""

    def sleep(self, attempt: Attempt, seconds: float, real_sleep: Callable[[float], object]) -> None:
        real_sleep(seconds)

    def entering(self, attempt: Attempt, function: FunctionType) -> None:
        """Before a call of the program's function. Raises `Unsure` if the attempt should commit first."""

    def touching(self, attempt: Attempt, owner: object, key: Any) -> None:
        """The attempt is about to use an attribute, a name, an item, or the WHOLE of a shared object."""

    def committed_since(self, clock: int) -> list[Commit]:
        with self.turn.mutex:
            return [commit for commit in self.history if commit.clock > clock]

    def committed(self, attempt: Attempt, logs: Mapping[Address, Projection], met: list[Overlap]) -> None:
        with self.turn.mutex:
            self.history.append(Commit(self.turn.clock + 1, logs))
        for overlap in met:
            self.count(overlap)
        if self.miner is not None:
            self.miner.add(logs)

    def attempt_ended(self, attempt: Attempt) -> None:
        """Reclaim the logs that no running attempt began before."""
        dropped = []  # so that finalizers run outside the mutex
        with self.turn.mutex:
            self.attempts.pop(attempt, None)
            oldest = min((other.begin for other in self.attempts), default=float("inf"))
            while self.history and self.history[0].clock <= oldest:
                dropped.append(self.history.popleft())

    def count(self, overlap: Overlap) -> None:
        key = overlap.variable, overlap.pattern, overlap.site
        with self.turn.mutex:
            self.tally.overlaps.setdefault(key, overlap).count += 1

    def went_irrevocable(self, frame: Frame, what: str) -> None:
        self._add("irrevocable")
        if what:
            with self.turn.mutex:
                self.tally.effects.setdefault((id(frame.code), frame.offset), Effect(frame, what)).count += 1

    def _add(self, what: str) -> None:
        with self.turn.mutex:
            self.tally.counts[what] += 1

    # What the policy passes on about a member

    def should_yield(self, watch: Watch) -> bool:
        """Called by a waiter, under the turn's mutex. True takes the turn from its holder."""
        return False

    def waits(self, member: Member, wait: Wait) -> None:
        member.parked = wait

    def resumed(self, member: Member, wait: Wait) -> None:
        member.parked = None

    def start_training(self) -> None:
        self.miner = Miner(self.rules.abstracts, not self.rules.infers)

    def finish_training(self) -> None:
        if self.miner is not None and self.miner.questions:
            self.miner.teach(self.cache)
            self.tally.counts["trained"] += len(self.miner.questions)
            self.cache.save()


def _hide_our_frames(error: BaseException) -> None:
    trace = error.__traceback__
    while trace is not None:
        while trace.tb_next is not None and trace.tb_next.tb_frame.f_code.co_filename.startswith(PACKAGE):
            trace.tb_next = trace.tb_next.tb_next
        trace = trace.tb_next
