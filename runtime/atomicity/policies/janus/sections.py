"""The engine for Colorama, where a transaction lasts from a task's first color to the end of its last one.

A retry must restart a subroutine, so speculation starts where one is called, before it is known to enter a
section. A section that is entered anywhere else is irrevocable from its start.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import CodeType, FrameType, FunctionType
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from atomicity.core.shadow_memory import Variable
from atomicity.core.tasks import Wait
from atomicity.policies.janus.attempt import Attempt, CannotSpeculate, local
from atomicity.policies.janus.engine import Engine
from atomicity.policies.janus.implicit import ImplicitEngine, ImplicitTransaction
from atomicity_model.janus import Collision
from atomicity_model.sites import Frame, Site

if TYPE_CHECKING:
    from atomicity.core.run import Run
    from atomicity.core.tasks import Task
    from atomicity.policies.colorama.palette import Color

_MOST_REMEMBERED = 128
_MOST_ACCESSES = 4096


class Access(NamedTuple):
    site: Site
    writes: bool
    locks: frozenset[Any]


@dataclass
class AccessSet:
    """The read set and write set of one transaction, with its colors."""

    task: Task
    began: int  # how many transactions had ended by then
    colors: dict[Color, None] = field(default_factory=dict)
    accesses: dict[Variable, Access] = field(default_factory=dict)


class ColorPolicy(Protocol):
    """What the engine needs of the policy."""

    def holds_color(self, task: Task) -> bool: ...

    def before_access(self, attempt: Attempt, owner: object, key: Any) -> None: ...


def subroutine_of(code: CodeType) -> object:
    """The same for a function and its clone."""
    return code.co_filename, code.co_firstlineno, code.co_qualname


class Sections(ImplicitEngine):
    def __init__(self, run: Run, policy: ColorPolicy) -> None:
        super().__init__(run)
        self._policy = policy
        # Whether a subroutine has entered an outermost section. One that has not yet ended is not listed.
        self.enters: dict[object, bool] = {}
        self.open: dict[ImplicitTransaction, AccessSet] = {}
        self._collisions: dict[object, tuple[Variable, tuple[Site, Site], AccessSet, AccessSet]] = {}
        self._ended: deque[AccessSet] = deque(maxlen=_MOST_REMEMBERED)
        self._ended_count = 0

    def run_subroutine(
        self, transaction: ImplicitTransaction, clone: FunctionType, /, *given: Any, **named: Any
    ) -> Any:
        outer, local.transaction = local.transaction, transaction
        is_outermost = transaction not in self.transactions
        self.transactions[transaction] = None
        try:
            return self.run_task(transaction, clone, *given, **named)
        finally:
            local.transaction = outer
            self.enters.setdefault(subroutine_of(clone.__code__), False)
            self.leave(transaction)
            if is_outermost:
                del self.transactions[transaction]

    def enter(
        self, transaction: ImplicitTransaction, color: Color, frame: FrameType | None, is_outermost: bool
    ) -> None:
        attempt = transaction.attempt
        if is_outermost and frame is not None:
            self.enters[subroutine_of(frame.f_code)] = True
            if attempt is not None and (
                frame.f_back is None or frame.f_back.f_code is not Engine._try.__code__
            ):
                self._commit_here(attempt)
        accessed = self.open.setdefault(transaction, AccessSet(transaction.task, self._ended_count))
        accessed.colors[color] = None
        if (
            transaction.attempt is None
            and self.lock.holder is not transaction
            and not transaction.is_preempted
        ):
            self.lock.acquire(transaction)

    def _commit_here(self, attempt: Attempt) -> None:
        task = attempt.transaction.task
        ignoring, task.ignoring = task.ignoring, 0  # or the race detector would miss what is replayed
        try:
            attempt.become_irrevocable("")
        finally:
            task.ignoring = ignoring

    def leave(self, transaction: ImplicitTransaction) -> None:
        """Commit, unless the task is still in a section, or its attempt is about to commit by itself."""
        if transaction.attempt is not None or self._policy.holds_color(transaction.task):
            return
        accessed = self.open.pop(transaction, None)
        if accessed is not None:
            self._add("commits")
            with self.lock.mutex:
                self._find_collisions(accessed)
        self.lock.release(transaction, True)
        transaction.is_preempted, transaction.failed_polls = False, 0
        transaction.used.clear()

    def note(self, transaction: ImplicitTransaction, variable: Variable, site: Site, writes: bool) -> None:
        accessed = self.open.get(transaction)
        if accessed is not None and len(accessed.accesses) < _MOST_ACCESSES:
            if variable not in accessed.accesses or (writes and not accessed.accesses[variable].writes):
                accessed.accesses[variable] = Access(site, writes, transaction.task.lockset())

    def _find_collisions(self, mine: AccessSet) -> None:
        overlapping = self._ended_count - mine.began
        for theirs in list(self._ended)[-overlapping:] if overlapping else ():
            if theirs.task is mine.task or not mine.colors.keys().isdisjoint(theirs.colors):
                continue
            for variable in mine.accesses.keys() & theirs.accesses.keys():
                one, other = mine.accesses[variable], theirs.accesses[variable]
                if (one.writes or other.writes) and one.locks.isdisjoint(other.locks):
                    sites = one.site, other.site
                    self._collisions.setdefault(frozenset(sites), (variable, sites, mine, theirs))
        self._ended.append(mine)
        self._ended_count += 1

    def collisions(self) -> Iterator[Collision]:
        for variable, sites, *sides in list(self._collisions.values()):
            mine, theirs = (tuple(str(color.name) for color in side.colors) for side in sides)
            is_inferred = any(all(color.inferred for color in side.colors) for side in sides)
            yield Collision(variable, sites, (mine, theirs), is_inferred)

    # The TransactionManager protocol

    def before_call(self, attempt: Attempt, function: FunctionType) -> None:
        is_root = attempt.ticks == 1
        may_enter = self.enters.get(subroutine_of(function.__code__), True)
        if may_enter and not is_root and not self._policy.holds_color(attempt.transaction.task):
            raise CannotSpeculate(
                ""
            )  # it must have an attempt of its own, or a retry would restart its caller

    def before_access(self, attempt: Attempt, owner: object, key: Any) -> None:
        self._policy.before_access(attempt, owner, key)

    def went_irrevocable(self, frame: Frame, what: str) -> None:
        transaction = local.transaction
        if transaction is not None and self._policy.holds_color(transaction.task):
            super().went_irrevocable(frame, what)
        elif isinstance(transaction, ImplicitTransaction):
            self.leave(transaction)

    def _commits_at(self, transaction: ImplicitTransaction, wait: Wait) -> bool:
        # Colorama itself ends sections at the other waits.
        return wait.kind == "lock" and super()._commits_at(transaction, wait)
