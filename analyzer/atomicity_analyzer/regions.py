"""Candidate atomic regions: a read, and a later access to the same variable that relies on it."""

from collections import Counter, defaultdict
from typing import NamedTuple

from atomicity_analyzer.facts import Event, Function, Guard, Op
from atomicity_analyzer.linking.objects import Access, Body, Hold
from atomicity_analyzer.local import certain_after
from atomicity_analyzer.operations import BINDINGS

_RELIANT_READS = (Op.ITEM, Op.PICK, Op.BASE)
# Only the nearest reads are paired with an access, which keeps a huge function linear.
_MAX_READS = 40
# And once a function has this many regions on one variable, more would only repeat them.
_MAX_REGIONS = 400


class Region(NamedTuple):
    read: Access
    act: Access
    # The guard through which the act depends on the read; None if the read flows into what it writes.
    guard: Guard | None

    @property
    def function(self) -> Function:
        return self.read.function

    @property
    def holds(self) -> tuple[Hold, ...]:
        """The tenures that last from the read to the act."""
        return tuple(hold for hold in self.read.holds if hold in self.act.holds)

    @property
    def decision(self) -> Event:
        assert self.guard is not None
        return self.function.events[self.guard.decision]


def find_regions(function: Function, body: Body, accesses: list[Access]) -> list[Region]:
    """`accesses` are in the order of their events."""
    regions: list[Region] = []
    earlier: dict[object, list[Access]] = defaultdict(list)
    counts: Counter[object] = Counter()
    for act in accesses:
        reads, before = earlier[act.variable, act.holder], len(regions)
        if counts[act.variable] > _MAX_REGIONS:
            continue
        if reads and (act.writes or act.op in _RELIANT_READS):
            for read in reads[-_MAX_READS:]:
                if read.event is not act.event and _concerns(read, act):
                    flows = act.writes and read.event.index in act.deps and read.flow == "data"
                    if flows or is_drain(read, act):
                        regions.append(Region(read, act, None))
                    if guard := _guard_on(function, read, act):
                        if read.op is Op.LOAD and act.op not in BINDINGS and len(read.chain) == 1:
                            # A container's truth is read by the test, however long ago it was loaded.
                            read = read._replace(holds=body.holds.get(guard.decision, ()))
                        regions.append(Region(read, act, guard))
                    elif guard := _ensured(regions, read, act):
                        regions.append(Region(read, act, guard))
            counts[act.variable] += len(regions) - before
        if not act.writes and act.op is not Op.BASE and act.flow:
            reads.append(act)
    return regions


def _ensured(regions: list[Region], read: Access, act: Access) -> Guard | None:
    """The guard under which a missing entry was filled in, for a lookup that now counts on that entry."""
    if act.op is not Op.ITEM or read.op not in (Op.CONTAINS, Op.GET) or read.key != act.key:
        return None
    fills = (
        r for r in regions[-_MAX_READS:] if r.read is read and r.act.op is Op.PUT and r.act.key == act.key
    )
    return next((fill.guard for fill in fills if fill.act.event.reaches(act.event)), None)


def is_drain(read: Access, act: Access) -> bool:
    """Whether a container is gone through and then emptied, on the belief that all of it was seen."""
    if read.op not in (Op.SNAPSHOT, Op.ITERATE) or read.inner or max(len(read.chain), len(act.chain)) > 2:
        return False
    if not certain_after(read.event, act.event) or (len(act.chain) > 1 and act.origin.event.context.guards):
        return False
    event = act.origin.event
    return act.op is Op.CLEAR or (act.op is Op.STORE and event.value[0][0] == "t" and not event.deps)


def _concerns(read: Access, act: Access) -> bool:
    if (
        read.variable.scope == "class"
        and read.place != act.place
        and "?" in (read.place[0][0], act.place[0][0])
    ):
        return False
    if read.op in BINDINGS or act.op in BINDINGS:
        return not act.inner and (
            act.op is not Op.BASE or (read.op is Op.LOAD and len(read.chain + act.chain) == 2)
        )
    return read.inner == act.inner


def _guard_on(function: Function, read: Access, act: Access) -> Guard | None:
    for guard in reversed(act.event.context.guards):
        decision = function.events[guard.decision]
        if read.event.index in decision.deps and decision.key != "for":
            return guard
    return None
