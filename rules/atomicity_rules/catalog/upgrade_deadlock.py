from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Function, Op
from atomicity_analyzer.intent import has_write_intent
from atomicity_analyzer.linking.objects import Access
from atomicity_analyzer.operations import BINDINGS
from atomicity_analyzer.refs import is_stable, show
from atomicity_report.model import Finding, Fix
from atomicity_rules.repairs import advice
from atomicity_rules.rule import Rule
from atomicity_rules.source import races, wording

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


class UpgradeDeadlock(Rule):
    """Under MAMA, two tasks hold a read lock on one variable and both want to write it.

    ## Why it matters
    MAMA locks a variable at its first access, and keeps the lock to the end of the task. Two readers
    that both go on to write each wait for the other to let go. MAMA must then break one task's atomicity,
    at the very place where the program has a check-then-act or a lost update.

    ## Reported
        if self.stock > 0:
            self.stock -= 1

    ## Instead
        # atomicity: acquire self.stock
        if self.stock > 0:
            self.stock -= 1

    The comment, or `mama.acquire(self, "stock")`, takes the write lock before the read. A lock of the
    program's own around both lines does as well, and also works without MAMA.

    ## Limits
    A read that the same function is certain to follow with a write takes the write lock by itself,
    unless `mama.write-intent` is off. From source, it is reported with `--mode mama`, where several
    threads are seen to run the code. `--fix` adds the comment.
    """

    name = "upgrade-deadlock"
    family = "mama"

    def check(self, project: Project) -> Iterator[Finding]:
        for function, summary in project.summaries.items():
            first: dict[object, Access] = {}
            for access in summary.accesses:
                if access.op is Op.BASE:
                    continue
                slot = (access.variable, access.holder, access.op in BINDINGS)
                read = first.setdefault(slot, access)
                if (
                    access.writes
                    and not read.writes
                    and read.event is not access.event
                    and _same_slot(read, access)
                ):
                    if read.event.reaches(access.event) and (
                        finding := self._judge(project, function, read, access)
                    ):
                        first[slot] = access
                        yield finding

    def _judge(self, project: Project, function: Function, read: Access, write: Access) -> Finding | None:
        if races.is_protected(project, write, tuple(hold for hold in read.holds if hold in write.holds)):
            return None
        for event in function.events[: write.event.index]:
            if (event.op is Op.ACQUIRE and event.index < read.event.index) or (
                event.op is Op.RELEASE and event.index > read.event.index
            ):
                if event.ref == read.place[: len(event.ref)] or event.ref[:-1] == read.place:
                    return None
        if project.write_intent and has_write_intent(read.origin.function, read.origin.event):
            return None
        conflict = project.sharing.conflict(read, frozenset(), [write._replace(holds=())])
        if conflict is None or not conflict.reason.is_strong:
            return None
        target = wording.spelled(read) + (f"[{read.key}]" if read.op in (Op.ITEM, Op.GET) else "")
        comment = f"# atomicity: acquire {target}"
        is_visible = read.place[0][0] in "pcg" and is_stable(read.place) and not read.inner
        if len(read.chain) > 1 and is_visible:
            comment = f"# atomicity: acquire {show(read.place)}"
        edits = (
            advice.source(project, function).comment_before(read.event.line, comment) if is_visible else ()
        )
        return wording.finding(
            self,
            read.chain[0],
            f"under MAMA, two tasks can both read-lock `{read.variable}` and then both need to write it",
            variable=read.variable,
            label=wording.did(read, "read-locked"),
            region=wording.span(read, write),
            related=[wording.place(write.chain[0], wording.did(write, "upgraded"))],
            reason=conflict.reason,
            fix=Fix(f"take the write lock first: `{comment}` above line {read.event.line}", edits),
        )


def _same_slot(read: Access, write: Access) -> bool:
    """MAMA locks each key of a container apart from the others."""
    return read.op not in (Op.ITEM, Op.GET, Op.CONTAINS) or write.op is not Op.PUT or read.key == write.key
