from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Class, Event, Op
from atomicity_analyzer.linking.objects import Access, Lock, Site
from atomicity_analyzer.refs import Ref, is_stable
from atomicity_analyzer.regions import Region
from atomicity_analyzer.sharing.roles import Reason
from atomicity_report.model import Finding, Fix
from atomicity_rules.rule import Rule
from atomicity_rules.source import hazards, races, wording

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
        for function, regions in project.regions.items():
            for region in regions if function.is_async else ():
                read, act, _ = region
                pause = _pause_in(project, region)
                if pause is None or races.is_protected(project, act, region.holds):
                    continue
                hazard = hazards.hazard_of(project, region)
                if hazard is None or not (is_stable(act.place) or act.holder == ()):
                    continue
                if project.declarations.says("single-threaded", act.variable, function):
                    continue
                if not any(races.remotes(project, act, hazard.undone_by)):
                    continue
                reason = _evidence(project, act)
                matters = hazard.weight > hazards.POSSIBLE or act.op is Op.STORE
                lines = wording.span(read, act)
                yield wording.finding(
                    self,
                    read.chain[0],
                    hazard.harm.format(read.variable).replace("thread", "task") + ", because of an `await`",
                    variable=read.variable,
                    label=wording.did(read, "checked" if region.guard else "read"),
                    severity="warning" if reason and matters else "note",
                    region=lines,
                    related=[
                        wording.place(Site(function, pause), "other tasks run here"),
                        wording.place(act.chain[0], wording.did(act, hazard.verb)),
                    ],
                    reason=reason,
                    fix=Fix(f"hold an `asyncio.Lock` over {wording.lines(*lines)}, or look again afterwards"),
                )


def _pause_in(project: Project, region: Region) -> Event | None:
    """An await between the two ends, after which nothing checks again."""
    read, act, _ = region
    start = read.event.index + (2 if len(read.chain) > 1 else 1)
    for event in reversed(region.function.events[start : act.event.index]):
        if event.op is Op.AWAIT and read.event.reaches(event) and event.reaches(act.event):
            others = (r for r in project.regions[region.function] if r.act is act and r.guard)
            return None if any(other.read.event.index > event.index for other in others) else event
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
