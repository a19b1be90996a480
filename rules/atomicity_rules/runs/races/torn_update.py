"""Two variables are updated together and read together, and a reader can come between the updates."""

import ast
from collections import defaultdict
from collections.abc import Iterator

from atomicity_model.effects import Effect
from atomicity_model.variables import Access
from atomicity_rules.runs.case import Case, Verdict, holding, name_of
from atomicity_rules.runs.regions import Region

_MOST_PER_STATEMENT = 12


def judge(case: Case) -> Iterator[Verdict]:
    # By reading statement and writing function: the read and the write, for each variable.
    groups: dict[object, dict[object, tuple[Access, Access]]] = defaultdict(dict)
    for pair in case.pairs:
        read, write = pair.access, pair.remote
        if read.operation.effect is Effect.READ and not read.site.updates and write.site.intends_write:
            if write.operation.effect is Effect.STORE and read.stack.frames and write.stack.frames:
                key = (read.task, id(read.stack.frames[0].code), write.task, id(write.stack.frames[0].code))
                groups[key].setdefault((read.variable, read.site), (read, write))
    for group in groups.values():
        members = sorted(group.values(), key=lambda member: member[1].sequence)[:_MOST_PER_STATEMENT]
        for index, (read, write) in enumerate(members):
            for other_read, other_write in members[index + 1 :]:
                verdict = _tear(case, (read, other_read), (write, other_write))
                if verdict is not None:
                    yield verdict


def _tear(case: Case, reads: tuple[Access, Access], writes: tuple[Access, Access]) -> Verdict | None:
    if writes[0].variable is writes[1].variable:
        return None
    reading = Region.between(*sorted(reads, key=lambda access: access.sequence))
    writing = Region.between(*writes)
    if reading is None or writing is None or not reading.lockset.isdisjoint(writing.lockset):
        return None
    if not (writing.opening.is_direct and writing.closing.is_direct and _combines(reading)):
        return None
    names = " and ".join(map(name_of, writes))
    at_fault = reading if writing.lockset else writing
    read_place = case.place(reading.opening.top, f"read together here, {holding(reading.lockset)}")
    write_place = case.place(
        writing.opening.top, f"updated one after the other here, {holding(writing.lockset)}"
    )
    primary, other = (read_place, write_place) if at_fault is reading else (write_place, read_place)
    finding = case.finding(
        "torn-update",
        "warning",
        f"another thread can read {names} when only one of them is updated",
        name_of(writes[0]),
        primary,
        function=at_fault.opening.top.function,
        region=at_fault.lines,
        related=(other,),
        stacks=(case.stack_of(writes[0]), case.stack_of(reads[0])),
        fix=case.hold_a_lock(at_fault.lines, (*writes, *reads), at_fault.lockset),
    )
    return Verdict(finding, writes[0].variable, (*writes, *reads))


def _combines(reading: Region) -> bool:
    """Whether the two values meet in one sum or comparison. Merely listing statistics is harmless."""
    one, other = reading.opening.top, reading.closing.top
    around_other = {parent for parent, _ in other.source.ancestors(other.node)}
    meeting = next(parent for parent, _ in one.source.ancestors(one.node) if parent in around_other)
    return isinstance(meeting, ast.BinOp | ast.Compare)
