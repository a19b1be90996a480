from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Function, Op
from atomicity_analyzer.linking.objects import Access, Lock
from atomicity_analyzer.summaries import Summary
from atomicity_report.model import Finding
from atomicity_rules.harm.answers import Consequence, Words
from atomicity_rules.repairs import advice
from atomicity_rules.rule import Rule
from atomicity_rules.source import hazards, races, wording

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


_Pair = tuple[Access, Access]


class TornUpdate(Rule):
    """Two variables must agree, and another thread can see one changed and the other not yet.

    ## Why it matters
    A total without its count gives a wrong average, and money that has left one account has not reached
    the other. Locking each access alone does not help. The writer and the reader must each hold the lock
    across both variables.

    ## Reported
        def record(self, value):
            with self._lock:
                self.total += value
                self.count += 1

        def mean(self):
            return self.total / self.count

    ## Instead
        def mean(self):
            with self._lock:
                return self.total / self.count

    ## Limits
    From source, two variables are taken to belong together when one function always changes both and
    another computes one result from both, or when one is the last argument and the other its result.
    `__repr__` and `__str__` are not counted as readers.
    """

    name = "torn-update"
    family = "atomicity"
    explains = {
        Consequence.TORN: Words(
            "`{name}` and `{other}` change together, and a thread can see one changed and the other not yet",
            "the first is used",
            "the second is used",
        ),
    }

    def check(self, project: Project) -> Iterator[Finding]:
        for reads in project.matches(_combined_reads):
            findings = (self._judge(project, reads, writes) for writes in _joint_writes(project, reads))
            if project.sharing.roles(reads[0]) and (finding := next(filter(None, findings), None)):
                yield finding
        for key, value in project.matches(_remembered_pairs):
            for writes in _joint_writes(project, (key, value), anywhere=True):
                if finding := self._judge(project, (key, value), writes, hazards.CERTAIN):
                    yield finding
                    break

    def _judge(
        self, project: Project, reads: _Pair, writes: _Pair, weight: int = hazards.LIKELY
    ) -> Finding | None:
        reading, writing = _held_over(project, reads), _held_over(project, writes)
        if reading & writing or reads[0].function.expects_lock or writes[0].function.expects_lock:
            return None
        # A lock held over only one of each pair does not keep the two apart.
        bare = [access._replace(holds=()) for access in (reads[0], writes[0])]
        conflict = project.sharing.conflict(bare[0], reading, bare[1:])
        if conflict is None:
            return None
        names = f"`{writes[0].variable}` and `{writes[1].variable}`"
        if writing:
            culprit, other, verb = reads, writes, "read"
            message = f"{names} change together under a lock, but are read here without one hold of it"
        else:
            culprit, other, verb = writes, reads, "written"
            message = f"another thread can see {names} when only one of them has changed"
        region = wording.span(*culprit)
        severity = races.severity(weight, conflict.reason)
        return wording.finding(
            self,
            culprit[0].chain[0],
            message,
            variable=culprit[0].variable,
            label=f"{wording.did(culprit[0], verb)}, {wording.holding(culprit[0].holds)}",
            severity=severity,
            region=region,
            related=[
                wording.place(
                    culprit[1].chain[0], f"`{culprit[1].variable}` is {wording.did(culprit[1], verb)}"
                ),
                wording.place(
                    other[0].chain[0], f"{other[0].function.name}() {'changes' if writing else 'uses'} both"
                ),
            ],
            reason=conflict.reason,
            fix=advice.hold_a_lock(project, culprit[0], region) if severity != "note" else None,
        )


def _held_over(project: Project, pair: _Pair) -> frozenset[Lock]:
    first, second = pair
    return project.callers.locks(first.function) | {hold.lock for hold in first.holds if hold in second.holds}


def _combined_reads(function: Function, summary: Summary) -> Iterator[_Pair]:
    """Reads of two variables of one object from which a function computes its result."""
    reads = [a for a in summary.accesses if a.op is Op.LOAD and a.flow == "data" and not a.kind]
    if len(reads) < 2 or function.name in ("__repr__", "__str__"):
        return
    for result in function.events:
        if result.op is Op.RETURN and result.value[0].startswith(("?", "t:tuple")):
            used = [read for read in reads if read.event.index in result.deps - result.copies]
            for first, second in itertools.combinations(used[:6], 2):
                one, other = first.event, second.event
                if first.variable != second.variable and first.holder == second.holder:
                    if one is not other and one.context.guards == other.context.guards:
                        yield first, second


def _remembered_pairs(function: Function, summary: Summary) -> Iterator[_Pair]:
    """A memo of one entry: if an argument equals the last one, the last result is returned."""
    reads = [access for access in summary.accesses if access.op is Op.LOAD and not access.chain[1:]]
    for result in function.events if len(reads) > 1 else ():
        if result.op is Op.RETURN and result.copies and result.context.guards:
            guard = result.context.guards[-1]
            test = function.events[guard.decision]
            if test.test[:1] == ("==" if guard.arm else "!=",) and any(index < 0 for index in test.deps):
                keys = (read for read in reads if ("ref", read.place) in test.test[1:])
                values = (read for read in reads if read.event.index in result.copies)
                for key, value in itertools.product(keys, values):
                    if key.variable != value.variable and key.holder == value.holder:
                        yield key, value


def _joint_writes(project: Project, reads: _Pair, anywhere: bool = False) -> Iterator[_Pair]:
    accesses = project.sharing.accesses
    stores = [access for access in accesses.get(reads[1].variable, ()) if access.op is Op.STORE]
    for one in accesses.get(reads[0].variable, ()):
        for other in (
            stores if one.op is Op.STORE and (anywhere or one.function is not reads[0].function) else ()
        ):
            if other.function is one.function and other.holder == one.holder:
                first, second = sorted((one, other), key=lambda access: access.event.index)
                if first.event.context.guards == second.event.context.guards:
                    yield first, second
