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
from atomicity.policies.janus.attempt import PACKAGE, Attempt, Transaction, local
from atomicity.policies.janus.cache import Cache, cache_for
from atomicity.policies.janus.commit_lock import Abort, CommitLock
from atomicity.policies.janus.detection import Address, Commit, Detector, Options
from atomicity.policies.janus.projection import Projection
from atomicity.policies.janus.speculation import calls, probes  # noqa: F401  (clones need it loaded)
from atomicity.policies.janus.training import Miner
from atomicity.sync.stalls import Watch
from atomicity_model.janus import IrrevocableEffect, Overlap, Statistics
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
    """Subclasses are contention managers: they say when a lock holder is preempted, and speculation ends."""

    # Whether the race detector is told of the reads too.
    feeds_detector = False
    most_aborts = float("inf")
    call = staticmethod(calls.call)
    name_of = staticmethod(calls.name_of)

    def __init__(self, run: Run, *, is_ordered: bool = False, detection: str | None = None) -> None:
        settings = {key: value[0] if isinstance(value, tuple) else value for key, value in DEFAULTS.items()}
        settings.update(run.settings)
        self.run = run
        self.stats = Statistics()
        self.lock = CommitLock[Transaction](self.should_preempt)
        self.cache = cache_of(settings)
        self.stats.damage = self.cache.damage
        self.stats.notice(self.cache.damage)
        self.options = Options(
            detection or settings["janus.detection"],
            settings["janus.on-miss"],
            settings["janus.abstraction"],
            settings["janus.infer-relaxations"],
            is_ordered,
        )
        self.detector = Detector(self.options, self.cache, self.stats)
        self.miner: Miner | None = None
        if settings["janus.train"]:
            self.start_training()
        self.history: deque[Commit] = deque()
        self.attempts: dict[Attempt, None] = {}

    def run_task(
        self, transaction: Transaction, function: Callable[..., Any], /, *given: Any, **named: Any
    ) -> Any:
        """Call `function` as a transaction. The caller releases the commit lock, with `end`."""
        aborts = unexplained = 0
        while True:
            attempt = self._begin(transaction)
            try:
                # The time that a retry takes is ours, and must not use up a test's time limits.
                with tool_delay if aborts and self.feeds_detector else contextlib.nullcontext():
                    return self._try(attempt, function, given, named)
            except Abort:
                attempt.discard()
                if self.lock.is_cancelled:
                    raise
            self._add("aborts")
            aborts += 1
            unexplained += attempt.begin == self.lock.clock
            if (
                attempt.wants_irrevocability
                or aborts >= self.most_aborts
                or unexplained >= _MOST_UNEXPLAINED_ABORTS
            ):
                break
        self.run_directly(transaction)
        return function(*given, **named)

    def _begin(self, transaction: Transaction) -> Attempt:
        with self.lock.mutex:
            attempt = local.attempt = transaction.attempt = Attempt(transaction)
            self.attempts[attempt] = None
        return attempt

    def _try(self, attempt: Attempt, function: Any, given: Sequence[Any], named: Mapping[str, Any]) -> Any:
        try:
            result = calls.prepare(function, "", *given, **named)()
        except BaseException as error:
            if attempt.is_doomed:
                raise Abort from None
            if not attempt.is_over:
                if isinstance(error, RecursionError):  # perhaps only because clones take more stack
                    attempt.restart_irrevocably()
                attempt.commit()  # aborts if the exception came from a stale read
            _hide_our_frames(error)
            raise
        if not attempt.is_over:
            attempt.commit()
        return result

    def end(self, transaction: Transaction) -> None:
        self.lock.release(transaction, True)
        self._add("commits")

    def run_directly(self, transaction: Transaction) -> None:
        """The task is irrevocable from its first line."""
        self._add("irrevocable")

    # The TransactionManager protocol

    def needs_lock(self, attempt: Attempt) -> bool:
        """Whether the attempt must validate under the commit lock."""
        return True

    def acquire_lock(self, transaction: Transaction) -> None:
        self.lock.acquire(transaction, to_commit=True)

    def is_overdue(self, attempt: Attempt) -> bool:
        """Whether the attempt should stop speculating."""
        return len(attempt.journal) > _LONGEST_JOURNAL

    def allows_removal(self) -> bool:
        """Whether an attempt may take an item out of a shared container, as `pop` and `setdefault` do."""
        return True

    def polled(self, attempt: Attempt) -> None:
        """The attempt goes round a loop whose end depends on shared state."""

    def sleep(self, attempt: Attempt, seconds: float, real_sleep: Callable[[float], object]) -> None:
        real_sleep(seconds)

    def before_call(self, attempt: Attempt, function: FunctionType) -> None:
        """Before a call of the program's function. Raises `CannotSpeculate` to commit first."""

    def before_access(self, attempt: Attempt, owner: object, key: Any) -> None:
        """The attempt is about to use an attribute, a name, an item, or the WHOLE of a shared object."""

    def committed_since(self, clock: int) -> list[Commit]:
        with self.lock.mutex:
            return [commit for commit in self.history if commit.clock > clock]

    def committed(self, logs: Mapping[Address, Projection], overlaps: list[Overlap]) -> None:
        with self.lock.mutex:
            self.history.append(Commit(self.lock.clock + 1, logs))
        for overlap in overlaps:
            self.count(overlap)
        if self.miner is not None:
            self.miner.add(logs)

    def attempt_ended(self, attempt: Attempt) -> None:
        """Reclaim the logs that no running attempt began before."""
        dropped = []  # so that finalizers run outside the mutex
        with self.lock.mutex:
            self.attempts.pop(attempt, None)
            oldest = min((other.begin for other in self.attempts), default=float("inf"))
            while self.history and self.history[0].clock <= oldest:
                dropped.append(self.history.popleft())

    def count(self, overlap: Overlap) -> None:
        key = overlap.variable, overlap.pattern, overlap.site
        with self.lock.mutex:
            self.stats.overlaps.setdefault(key, overlap).count += 1

    def went_irrevocable(self, frame: Frame, what: str) -> None:
        self._add("irrevocable")
        if what:
            with self.lock.mutex:
                self.stats.effects.setdefault(
                    (id(frame.code), frame.offset), IrrevocableEffect(frame, what)
                ).count += 1

    def _add(self, what: str) -> None:
        with self.lock.mutex:
            self.stats.counts[what] += 1

    def waits(self, transaction: Transaction, wait: Wait) -> None:
        """The transaction is about to block in one of the program's primitives, or to sleep."""

    def resumed(self, transaction: Transaction) -> None:
        """That wait is over."""

    # Contention and training

    def should_preempt(self, holder: Transaction, watch: Watch) -> bool:
        """Called by a waiter, under the commit lock's mutex. True takes the lock from its holder."""
        return False

    def start_training(self) -> None:
        self.miner = Miner(self.options.abstracts, not self.options.infers)

    def finish_training(self) -> None:
        if self.miner is not None and self.miner.queries:
            self.miner.solve_into(self.cache)
            self.stats.counts["trained"] += len(self.miner.queries)
            self.cache.save()


def _hide_our_frames(error: BaseException) -> None:
    trace = error.__traceback__
    while trace is not None:
        while trace.tb_next is not None and trace.tb_next.tb_frame.f_code.co_filename.startswith(PACKAGE):
            trace.tb_next = trace.tb_next.tb_next
        trace = trace.tb_next
