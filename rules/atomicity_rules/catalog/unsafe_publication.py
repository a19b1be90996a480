from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import CONSTRUCTORS, Function, Op
from atomicity_analyzer.linking.objects import Site, Sync
from atomicity_analyzer.local import certain_after
from atomicity_analyzer.refs import NONE
from atomicity_analyzer.summaries import Summary
from atomicity_report.model import Finding, Fix
from atomicity_rules.harm.answers import Consequence, Words
from atomicity_rules.rule import Rule
from atomicity_rules.source import races, wording
from atomicity_rules.source.signals import syncs_by_variable

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


class UnsafePublication(Rule):
    """An object, or a flag that stands for it, becomes visible to other threads before it is complete.

    ## Why it matters
    A second thread finds the object there, skips the set-up, and uses it half built. The same happens
    when a `ready` flag or an event is set before the data, when a table counts as loaded once it is not
    empty, and when a constructor starts a thread before it has assigned what that thread reads.

    ## Reported
        if cls._instance is None:
            cls._instance = cls()
            cls._instance.load_tables()

    ## Instead
        if cls._instance is None:
            instance = cls()
            instance.load_tables()
            cls._instance = instance

    ## Limits
    A lock helps only if the readers take it too: double-checked locking must still publish last.
    Set-up is followed three calls deep, through code that is being checked.
    """

    name = "unsafe-publication"
    family = "atomicity"
    explains = {
        Consequence.HALF_BUILT: Words(
            "`{name}` is published before it is complete, and can be used half built",
            "made visible",
            "completed",
            "build it in a local, and assign it last",
            locks=False,
        ),
        Consequence.EARLY_MARK: Words(
            "`{name}` is set before `{other}` is ready, and is trusted",
            "made visible",
            "completed",
            "make that write last",
        ),
        Consequence.HALF_FILLED: Words(
            "`{name}` is taken to be complete as soon as it has its first entry",
            "checked",
            "filled",
            "fill a local, and then assign it or add it in one `update`",
            locks=False,
            at_last=True,
        ),
        Consequence.EMPTIED: Words(
            "`{name}` is emptied and then filled again, and can be seen in between",
            "emptied",
            "filled",
            "build a new one and assign it, or hold the lock in the reader too",
            locks=False,
        ),
    }

    def check(self, project: Project) -> Iterator[Finding]:
        yield from races.findings(self, project)
        for constructor in project.matches(_starting_constructors):
            yield from self._early_threads(project, constructor)
        for syncs in project.derived(syncs_by_variable).values():
            for signal in syncs:
                if signal.kind == "event" and signal.action == "signal":
                    yield from self._early_signal(project, signal, syncs)

    def _early_signal(self, project: Project, signal: Sync, syncs: list[Sync]) -> Iterator[Finding]:
        """An event is set, and only then is the result stored that its waiters go on to read."""
        own = [access for access in project.bodies[signal.function].accesses if access.op is Op.STORE]
        for store in own:
            if not certain_after(signal.event, store.event) or store.event.context != signal.event.context:
                continue
            if any(
                signal.event.reaches(sync.event)
                for sync in project.bodies[signal.function].syncs
                if sync.action in ("wait", "signal")
            ):
                # The store is for a later round.
                return
            if store.event.value == NONE or sum(other.variable == store.variable for other in own) > 1:
                continue
            for wait in syncs:
                uses = project.bodies[wait.function].accesses if wait.action == "wait" else ()
                for use in uses:
                    if use.variable != store.variable or use.writes or not wait.event.reaches(use.event):
                        continue
                    if use.event.context.loops or project.sharing.locks(use) & project.sharing.locks(store):
                        continue
                    yield wording.finding(
                        self,
                        signal.chain[0],
                        f"`{signal.variable}` is set before `{store.variable}` is ready, and is trusted",
                        variable=store.variable,
                        label="made visible here",
                        region=(signal.event.line, store.event.end_line),
                        related=[
                            wording.place(store.origin, "completed here"),
                            wording.place(use.origin, "a thread that has waited reads it here"),
                        ],
                        fix=Fix("set the event last"),
                    )
                    return

    def _early_threads(self, project: Project, constructor: Function) -> Iterator[Finding]:
        receiver, owner = constructor.receiver, constructor.owner
        for start in project.summaries[constructor].syncs:
            if start.action != "start" or owner is None:
                continue
            assigned = {
                event.ref for event in constructor.events[: start.event.index] if event.op is Op.STORE
            }
            lineage = project.resolver.classes.lineage(owner)
            for event in constructor.events[start.event.index :]:
                if event.op is not Op.STORE or event.ref[:-1] != (receiver,) or event.ref in assigned:
                    continue
                if any(event.ref[-1] in cls.attributes for cls in lineage) or project.bodies[
                    constructor
                ].holds.get(event.index):
                    continue
                if use := _first_use(
                    project, [run for run in start.runs if run.owner in lineage], event.ref[-1]
                ):
                    variable = project.resolver.classes.variable(owner, event.ref[-1], False)
                    yield wording.finding(
                        self,
                        start.chain[0],
                        f"the thread starts before `{variable}` is assigned, and may read it first",
                        variable=variable,
                        label="started here",
                        region=(start.event.line, event.line),
                        related=[
                            wording.place(Site(constructor, event), "assigned here"),
                            wording.place(use, "the thread reads it here"),
                        ],
                        fix=Fix("start the thread last"),
                    )
                    return


def _starting_constructors(function: Function, summary: Summary) -> Iterator[Function]:
    if function.name in CONSTRUCTORS and any(sync.action == "start" for sync in summary.syncs):
        yield function


def _first_use(project: Project, functions: list[Function], name: str) -> Site | None:
    for function in functions:
        for event in function.events:
            if event.op in (Op.LOAD, Op.BASE, Op.CALL) and event.ref[:2] == (function.receiver, name):
                return Site(function, event)
        for call in project.bodies[function].calls if len(functions) < 20 else ():
            receiver = call.arguments.get(call.callee.receiver)
            if receiver and receiver.ref == (function.receiver,) and call.callee not in functions:
                functions.append(call.callee)
    return None
