"""The locks' state. Nothing here blocks; the policy's mutex guards all of it."""

from __future__ import annotations

from dataclasses import dataclass, field

from atomicity.core import real
from atomicity.core.shadow_memory import Variable
from atomicity.core.tasks import Task, Wait
from atomicity_model.mama import Contention, Scope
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


class Holder:
    """A task as MAMA sees it."""

    __slots__ = (
        "after", "barriers", "earlier_sleeps", "lost_lock", "orderings", "parked", "request", "task", "waits",
    )  # fmt: skip

    def __init__(self, task: Task) -> None:
        self.task = task
        self.parked: Wait | None = None
        self.request: Request | None = None
        self.lost_lock = False
        # How often it has met a barrier, waited on the program's ordering, or used that ordering at all.
        self.barriers = self.waits = self.orderings = 0
        self.earlier_sleeps = task.sleeps
        # Tasks still running whose writes it has seen through a downgrade, with their `waits` then.
        self.after: dict[Holder, int] = {}


class Grant:
    __slots__ = (
        "awaits_write", "barriers", "downgraded", "first_site", "holder", "modes", "orderings", "read_first",
        "site", "sleeps", "stores", "waits", "wrote_last",
    )  # fmt: skip

    def __init__(self, holder: Holder, site: Site, reads: bool, stores: int) -> None:
        self.holder = holder
        self.modes = 0
        self.first_site = site
        self.read_first = reads
        self.stores = stores  # the variable's count when this was granted
        self.downgraded = False
        self.note_use(site, READ, not reads)

    def note_use(self, site: Site, mode: int, writes: bool) -> None:
        holder = self.holder
        self.awaits_write = bool(mode & WRITING) and not writes
        self.site, self.wrote_last, self.sleeps = site, writes, holder.task.sleeps
        self.barriers, self.waits, self.orderings = holder.barriers, holder.waits, holder.orderings


class Lock:
    """Grants of a task that has ended stay until the next request finds them."""

    __slots__ = ("after", "grants", "queue", "scope", "variable")

    def __init__(self, variable: Variable, scope: Scope) -> None:
        self.variable = variable
        self.scope = scope
        self.grants: dict[Holder, Grant] = {}
        self.queue: tuple[Request, ...] = ()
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
