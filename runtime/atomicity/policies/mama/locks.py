"""The locks' state. Nothing here blocks; the policy's mutex guards all of it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from atomicity.core import real
from atomicity.core.shadow_memory import Variable
from atomicity.core.tasks import Task, Wait
from atomicity_model.mama import Cause, Contention, Scope
from atomicity_model.sites import Site, Stack
from atomicity_model.variables import variable_name

# A task that locks one item also takes an intention on its container, which excludes operations on the
# whole container but not on other items.
READS_ITEMS, WRITES_ITEMS, READ, WRITE = 1, 2, 4, 8
EXCLUDES = {
    READS_ITEMS: WRITE,
    WRITES_ITEMS: READ | WRITE,
    READ: WRITES_ITEMS | WRITE,
    WRITE: READS_ITEMS | WRITES_ITEMS | READ | WRITE,
}
COVERED_BY = {
    READS_ITEMS: READS_ITEMS | WRITES_ITEMS | READ | WRITE,
    WRITES_ITEMS: WRITES_ITEMS | WRITE,
    READ: READ | WRITE,
    WRITE: WRITE,
}
WRITING = WRITES_ITEMS | WRITE


class Phase(NamedTuple):
    """How often a task has met a barrier, really waited on the program's ordering, used that, or stalled.

    Each also closes the task's fast path, so a grant with an older phase has not been used since.
    """

    barriers: int = 0
    waits: int = 0
    orderings: int = 0
    stalls: int = 0


class Holder:
    """A task as MAMA sees it."""

    __slots__ = (
        "after", "earlier_sleeps", "is_broken", "lost_lock", "parked", "phase", "request", "stalled", "task",
    )  # fmt: skip

    def __init__(self, task: Task) -> None:
        self.task = task
        self.parked: Wait | None = None
        self.request: Request | None = None
        self.lost_lock = False  # and its fast path may still be open
        self.is_broken = False  # it has lost a lock with a `Break`
        self.stalled: Cause | None = None
        self.phase = Phase()
        self.earlier_sleeps = task.sleeps
        # Tasks still running whose writes it has seen through a downgrade, with their `waits` then.
        self.after: dict[Holder, int] = {}

    def advance(self, barriers: int = 0, waits: int = 0, orderings: int = 0, stalls: int = 0) -> None:
        self.task.refresh()
        old = self.phase
        self.phase = Phase(old[0] + barriers, old[1] + waits, old[2] + orderings, old[3] + stalls)


class Grant:
    __slots__ = (
        "awaits_write", "counted_since", "downgraded", "first_site", "holder", "holds", "modes", "phase",
        "read_first", "site", "sleeps", "stores", "uses", "wrote_last",
    )  # fmt: skip

    counted_since: float  # when `uses` was last 0

    def __init__(self, holder: Holder, site: Site, reads: bool, stores: int) -> None:
        """The caller goes on to `note_use`."""
        self.holder = holder
        self.modes = self.uses = 0  # uses count only where the lock has stalled
        self.first_site = site
        self.read_first = reads
        self.stores = stores  # the variable's count when this was granted
        self.downgraded = False

    def note_use(self, site: Site, mode: int, writes: bool) -> None:
        holder = self.holder
        self.awaits_write = bool(mode & WRITING) and not writes
        self.site, self.wrote_last, self.sleeps = site, writes, holder.task.sleeps
        self.phase, self.holds = holder.phase, holder.task.holds

    @property
    def is_guarded(self) -> bool:
        """Whether its last use lay in one of the program's own critical sections, which is over."""
        lockset = self.holder.task.lockset()
        return any(hold.released and hold.lock not in lockset for hold in self.holds)

    @property
    def is_updating(self) -> bool:
        """Whether its holder has read the variable in order to write it, and has not written it yet."""
        return self.awaits_write and not self.is_guarded

    @property
    def has_moved_on(self) -> bool:
        """Whether the program's own synchronization has come between its last use and now."""
        return self.phase[:3] != self.holder.phase[:3] or self.is_guarded


class Lock:
    """Grants of a task that has ended stay until the next request finds them."""

    __slots__ = ("after", "grants", "has_stalled", "interrupted", "queue", "scope", "variable")

    def __init__(self, variable: Variable, scope: Scope) -> None:
        self.variable = variable
        self.scope = scope
        self.grants: dict[Holder, Grant] = {}
        self.queue: tuple[Request, ...] = ()
        self.has_stalled = False  # it has been used at a place that has stalled
        # Tasks that lost it at a wait just after reading, with the variable's count of stores then.
        self.interrupted: dict[Holder, int] | None = None
        # As `Holder.after`, left by earlier holders, with the modes that they held.
        self.after: dict[Holder, tuple[int, int]] | None = None


@dataclass(eq=False)
class Request:
    holder: Holder
    lock: Lock
    mode: int
    site: Site
    writes: bool
    stack: Stack = Stack(())
    began: float = field(default_factory=real.monotonic)
    blockers: list[Grant] = field(default_factory=list)
    last_blocker: Grant | None = None
    is_on_event_loop: bool = False
    granted: bool = False
    # Set when `on-deadlock` is "raise": the waiter is to raise with this message.
    refusal: str = ""
    rereads: int = 0

    @property
    def waited(self) -> float:
        return real.monotonic() - self.began

    def current_blockers(self) -> list[tuple[Task, Grant]]:
        """Its edges in the wait-for graph."""
        if self.granted or self.refusal:
            return []
        excluded = EXCLUDES[self.mode]
        grants = (grant for grant in self.lock.grants.values() if grant.holder is not self.holder)
        return [(grant.holder.task, grant) for grant in grants if grant.modes & excluded]

    def contention(self, grant: Grant) -> Contention:
        lock = self.lock
        return Contention(
            variable_name(lock.variable, grant.site), lock.variable, lock.scope,
            self.holder.task, self.site, self.stack, bool(self.mode & WRITING),
            grant.holder.task, grant.first_site, grant.site, bool(grant.modes & WRITING),
        )  # fmt: skip
