"""The engine for Colorama, where a transaction lasts from a task's first color to the end of its last one.

A retry must restart a subroutine, so speculation starts where one is called, before it is known to enter a
section. A section that is entered anywhere else is irrevocable from its start.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field
from types import CodeType, FrameType, FunctionType
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from atomicity.core.shadow_memory import Variable
from atomicity.core.tasks import Wait
from atomicity.policies.janus.ambient import Ambient
from atomicity.policies.janus.attempt import Attempt, Unsure, local
from atomicity.policies.janus.engine import Engine
from atomicity.policies.janus.turn import Member
from atomicity_model.sites import Frame, Site

if TYPE_CHECKING:
    from atomicity.core.run import Run
    from atomicity.core.tasks import Task
    from atomicity.policies.colorama.palette import Color

_MOST_REMEMBERED = 128
_MOST_USES = 4096


class Use(NamedTuple):
    site: Site
    writes: bool
    locks: frozenset[Any]


@dataclass
class Transaction:
    task: Task
    began: int  # how many transactions had ended by then
    colors: dict[Color, None] = field(default_factory=dict)
    uses: dict[Variable, Use] = field(default_factory=dict)


@dataclass(frozen=True)
class Collision:
    """Transactions with no color in common overlapped on a variable, and one wrote it (section 3.5)."""

    variable: Variable
    sites: tuple[Site, Site]
    colors: tuple[tuple[Color, ...], tuple[Color, ...]]


class Painter(Protocol):
    """What the engine needs of the policy."""

    def holds_color(self, task: Task) -> bool: ...

    def touching(self, attempt: Attempt, owner: object, key: Any) -> None: ...


def subroutine_of(code: CodeType) -> object:
    """The same for a function and its twin."""
    return code.co_filename, code.co_firstlineno, code.co_qualname


class Sections(Ambient):
    def __init__(self, run: Run, painter: Painter) -> None:
        super().__init__(run)
        self._painter = painter
        # Whether a subroutine has entered an outermost section. One that has not yet ended is not listed.
        self.enters: dict[object, bool] = {}
        self.open: dict[Member, Transaction] = {}
        self.collisions: dict[object, Collision] = {}
        self._ended: deque[Transaction] = deque(maxlen=_MOST_REMEMBERED)
        self._ended_count = 0

    def run_subroutine(self, member: Member, twin: FunctionType, /, *given: Any, **named: Any) -> Any:
        outer, local.member = local.member, member
        is_outermost = member not in self.members
        self.members[member] = None
        try:
            return self.transact(member, twin, *given, **named)
        finally:
            local.member = outer
            self.enters.setdefault(subroutine_of(twin.__code__), False)
            self.leave(member)
            if is_outermost:
                del self.members[member]

    def enter(self, member: Member, color: Color, frame: FrameType | None, is_outermost: bool) -> None:
        attempt = member.attempt
        if is_outermost and frame is not None:
            self.enters[subroutine_of(frame.f_code)] = True
            if attempt is not None and (
                frame.f_back is None or frame.f_back.f_code is not Engine._try.__code__
            ):
                self._commit_here(attempt)
        transaction = self.open.setdefault(member, Transaction(member.task, self._ended_count))
        transaction.colors[color] = None
        if member.attempt is None and self.turn.holder is not member and not member.is_loose:
            self.turn.take(member)

    def _commit_here(self, attempt: Attempt) -> None:
        task = attempt.member.task
        ignoring, task.ignoring = task.ignoring, 0  # or the observer would miss what is replayed
        try:
            attempt.become_irrevocable("")
        finally:
            task.ignoring = ignoring

    def leave(self, member: Member) -> None:
        """Commit, unless the task is still in a section, or its attempt is about to commit by itself."""
        if member.attempt is not None or self._painter.holds_color(member.task):
            return
        transaction = self.open.pop(member, None)
        if transaction is not None:
            self._add("commits")
            with self.turn.mutex:
                self._find_collisions(transaction)
        self.turn.give(member, True)
        member.is_loose = member.polls = False
        member.loop_tests = 0
        member.used.clear()

    def note(self, member: Member, variable: Variable, site: Site, writes: bool) -> None:
        transaction = self.open.get(member)
        if transaction is not None and len(transaction.uses) < _MOST_USES:
            if variable not in transaction.uses or (writes and not transaction.uses[variable].writes):
                transaction.uses[variable] = Use(site, writes, member.task.lockset())

    def _find_collisions(self, mine: Transaction) -> None:
        overlapping = self._ended_count - mine.began
        for theirs in list(self._ended)[-overlapping:] if overlapping else ():
            if theirs.task is mine.task or not mine.colors.keys().isdisjoint(theirs.colors):
                continue
            for variable in mine.uses.keys() & theirs.uses.keys():
                one, other = mine.uses[variable], theirs.uses[variable]
                if (one.writes or other.writes) and one.locks.isdisjoint(other.locks):
                    collision = Collision(
                        variable, (one.site, other.site), ((*mine.colors,), (*theirs.colors,))
                    )
                    self.collisions.setdefault(frozenset(collision.sites), collision)
        self._ended.append(mine)
        self._ended_count += 1

    # What attempts ask

    def entering(self, attempt: Attempt, function: FunctionType) -> None:
        is_root = attempt.ticks == 1
        may_enter = self.enters.get(subroutine_of(function.__code__), True)
        if may_enter and not is_root and not self._painter.holds_color(attempt.member.task):
            raise Unsure("")  # it must have an attempt of its own, or a retry would restart its caller

    def touching(self, attempt: Attempt, owner: object, key: Any) -> None:
        self._painter.touching(attempt, owner, key)

    def went_irrevocable(self, frame: Frame, what: str) -> None:
        member = local.member
        if member is not None and self._painter.holds_color(member.task):
            super().went_irrevocable(frame, what)
        elif member is not None:
            self.leave(member)

    def _ends_stretch(self, member: Member, wait: Wait) -> bool:
        # Colorama itself ends sections at the other waits.
        return wait.kind == "lock" and super()._ends_stretch(member, wait)
