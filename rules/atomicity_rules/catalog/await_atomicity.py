from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Class, Event, Op
from atomicity_analyzer.linking.objects import Access, Lock, Site
from atomicity_analyzer.refs import Ref, is_stable
from atomicity_analyzer.sharing.roles import Reason
from atomicity_analyzer.steps import Region
from atomicity_report.model import Finding, Fix
from atomicity_rules.catalog.check_then_act import CheckThenAct
from atomicity_rules.catalog.lost_update import LostUpdate
from atomicity_rules.harm.answers import Answer, Harm
from atomicity_rules.rule import Rule
from atomicity_rules.source import races, wording

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


class AwaitAtomicity(Rule):
    """A coroutine reads shared state, awaits, and then acts on what it read.

    ## Why it matters
    Every other task on the loop may run at an `await`. Two tasks both find the connection missing and
    both open one, or both see enough in the account and both withdraw it.

    ## Reported
        async def connection(self):
            if self._connection is None:
                self._connection = await connect()
            return self._connection

    ## Instead
        async def connection(self):
            async with self._lock:
                if self._connection is None:
                    self._connection = await connect()
            return self._connection

    Checking again after the `await` also mends it.

    ## Limits
    It is a warning when the source shows several tasks: the coroutine is given to `gather` or
    `create_task` more than once, its class owns an `asyncio.Lock`, the variable is global, or a comment
    or setting says `shared`. Otherwise it is a note.
    """

    name = "await-atomicity"
    family = "atomicity"

    def check(self, project: Project) -> Iterator[Finding]:
        for function in project.bodies:
            is_suspended = function.is_async and any(event.op is Op.AWAIT for event in function.events)
            for step in races.steps_of(project).of(function) if is_suspended else ():
                for harm in races.harms_of(step) if step.regions else ():
                    if finding := self._report(project, harm):
                        yield finding
                        break

    def _report(self, project: Project, harm: Harm) -> Finding | None:
        region, function = harm.region, harm.region.function
        read, act = races.access_of(region.first), races.access_of(region.last)
        words = LostUpdate.explains.get(harm.consequence) or CheckThenAct.explains.get(harm.consequence)
        pause = _pause_in(region)
        if words is None or pause is None or region.locks or function.expects_lock:
            return None
        if not (is_stable(act.place) or act.holder == ()):
            return None
        if project.declarations.says("single-threaded", act.variable, function):
            return None
        reason = _evidence(project, act)
        matters = harm.answer > Answer.POSSIBLE or act.op is Op.STORE
        lines = wording.span(read, act)
        return wording.finding(
            self,
            read.chain[0],
            words._replace(message=words.message.replace("thread", "task")).about(harm)
            + ", because of an `await`",
            variable=read.variable,
            label=wording.did(read, words.first),
            severity="warning" if reason and matters else "note",
            region=lines,
            related=[
                wording.place(Site(function, pause), "other tasks run here"),
                wording.place(act.chain[0], wording.did(act, words.last)),
            ],
            reason=reason,
            fix=Fix(f"hold an `asyncio.Lock` over {wording.lines(*lines)}, or look again afterwards"),
        )


def _pause_in(region: Region) -> Event | None:
    """An await between the two ends, after which nothing checks again."""
    opening, closing = region.opening, region.closing
    start = opening.index + (2 if len(region.first.chain) > 1 else 1)
    for event in reversed(region.function.events[start : closing.index]):
        if event.op is Op.AWAIT and opening.reaches(event) and event.reaches(closing):
            checks = (other for other in region.last.regions if other.guard)
            return None if any(other.opening.index > event.index for other in checks) else event
    return None


def _evidence(project: Project, access: Access) -> Reason | None:
    function, variable = access.function, access.variable
    if declared := project.declarations.says("shared", variable, function):
        return declared
    if variable.scope in ("module", "class"):
        return Reason("global", f"`{variable}` is one for the whole process", variable.module, 0)
    callers = [function, *(caller for caller, _ in project.callers.of.get(function, ()))]
    tasks = [spawn for spawn in project.callers.spawns if spawn.kind == "task" and spawn.target in callers]
    for spawn in tasks:
        starter, event = spawn.site
        # Each of `for client in clients: create_task(client.close())` has an object to itself.
        if variable.scope == "instance" and any(
            _is_element(a.ref) for a in spawn.arguments.values() if not a.line
        ):
            continue
        if event.context.loops or len({t.site for t in tasks if t.site.function is starter}) > 1:
            return Reason("task", f"{spawn.target.name}() runs as several tasks", starter.module, event.line)
    if isinstance(variable.owner, Class):
        for lock, maker, store in project.sharing.task_locks.get(variable.owner, ()):
            if function.owner is not None and project.sharing.never_runs(function.owner, maker):
                continue
            if any(
                other.holds for other in project.sharing.accesses[variable] if other.writes
            ) or not _is_used(project, lock):
                return Reason(
                    "owner", f"its owner has a lock, `{lock}`", maker.module, store.line if store else 0
                )
    return None


def _is_used(project: Project, lock: Lock) -> bool:
    return any(
        sync.lock == lock for f in lock.variable.module.functions.values() for sync in project.bodies[f].syncs
    )


def _is_element(ref: Ref) -> bool:
    return ref[0][0] == "?" or any(step.startswith("[#") for step in ref)
