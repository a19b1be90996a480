from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import CONSTRUCTORS, MODULE_BODY, Event, Function, Op
from atomicity_analyzer.linking.library import CONTAINERS
from atomicity_analyzer.linking.objects import Access, Lock, Site, Sync, Variable
from atomicity_analyzer.local import certain_after
from atomicity_analyzer.operations import INSERTIONS, REMOVALS
from atomicity_analyzer.refs import NONE, is_constant
from atomicity_analyzer.sharing.roles import Reason
from atomicity_analyzer.summaries import Summary
from atomicity_model.flow import assumptions
from atomicity_report.model import Finding, Fix, Severity
from atomicity_rules.harm.answers import Consequence, Words
from atomicity_rules.rule import Rule
from atomicity_rules.source import hazards, races, wording
from atomicity_rules.source.signals import syncs_by_variable

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project

# Keeps a generated function of thousands of stores from taking quadratic time.
_MAX_WRITES = 150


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
        judges = {"object": self._object, "flag": self._flag, "claim": self._claim, "table": self._table}
        for kind, access in project.matches(_publications):
            if project.sharing.roles(access):
                yield from judges[kind](project, access)
        for constructor in project.matches(_starting_constructors):
            yield from self._early_threads(project, constructor)
        for syncs in project.derived(syncs_by_variable).values():
            for signal in syncs:
                if signal.kind == "event" and signal.action == "signal":
                    yield from self._early_signal(project, signal, syncs)

    def _object(self, project: Project, store: Access) -> Iterator[Finding]:
        function, event = store.origin
        slot = store.place + store.inner + ((f"[{store.key}]",) if store.op is Op.PUT else ())
        made = project.resolver.objects(function, event.value)
        if not any(each.kind == "instance" or each.kind in CONTAINERS for each in made):
            return
        checks = [
            r
            for r in project.regions[function]
            if r.act is store and r.guard and hazards.presence(r) is False
        ]
        guards = event.context.guards
        setup = [
            other
            for other in project.summaries[function].accesses
            if (other.op is Op.STORE or other.op in INSERTIONS) and event.reaches(other.event)
            if (other.place + other.inner)[: len(slot)] == slot
            and (other.op is not Op.STORE or other.place != slot)
            if other.event.context.guards[: len(guards)] == guards
        ]
        if checks:
            # What follows an early return is under the guard too, and may be ordinary use.
            setup = [
                other for other in setup if not any(index < 0 for index in other.deps) or other.op is Op.STORE
            ]
        else:
            setup = [other for other in setup if len(other.chain) == 1 or other.place == store.place]
        # Storing a worker and then starting it is the right order.
        starts = {sync.event for sync in project.summaries[function].syncs if sync.action == "start"}
        setup = [other for other in setup if other.event not in starts]
        if not setup or not (checks or _is_rebuilt(project, store)):
            return
        held = _held_over(project, store, setup[-1])
        readers = [check.read for check in checks]
        readers += [
            a for a in project.sharing.accesses[store.variable] if not a.writes and a.function is not function
        ]
        if conflict := project.sharing.conflict(store, held, readers):
            is_lazy = bool(checks)
            yield self._report(
                store,
                setup[-1],
                f"`{store.variable}` is published before it is complete, and can be used half built",
                conflict.remote,
                conflict.reason,
                races.severity(hazards.CERTAIN if is_lazy else hazards.LIKELY, conflict.reason),
                "build it in a local, and assign it last",
                min((check.read.event.line for check in checks), default=event.line),
            )

    def _flag(self, project: Project, flag: Access) -> Iterator[Finding]:
        accesses = project.summaries[flag.function].accesses
        if any(sync.action == "start" for sync in project.summaries[flag.function].syncs):
            # The flag is for the thread that is about to start, which will find everything in place.
            return
        before = {
            other.variable for other in accesses if other.writes and other.event.index < flag.event.index
        }
        for data in accesses:
            if data.variable == flag.variable or data.variable in before or data.holder != flag.holder:
                continue
            if not (data.op is Op.PUT or _is_plain_store(project, data)) or not flag.event.reaches(
                data.event
            ):
                continue
            guards = flag.event.context.guards
            if data.event.context.guards[: len(guards)] != guards or not _is_absent_at_first(
                project, data.variable
            ):
                continue
            loads = (access for access in project.sharing.accesses[flag.variable] if access.op is Op.LOAD)
            checks = (check for check in loads if _trusts(project, check, data))
            if conflict := project.sharing.conflict(flag, _held_over(project, flag, data), checks):
                is_lazy = conflict.remote.function is flag.function
                yield self._report(
                    flag,
                    data,
                    f"`{flag.variable}` is set before `{data.variable}` is ready, and is trusted",
                    conflict.remote,
                    conflict.reason,
                    races.severity(hazards.CERTAIN if is_lazy else hazards.LIKELY, conflict.reason),
                    f"set `{wording.spelled(flag)}` last",
                    conflict.remote.event.line if is_lazy else flag.event.line,
                )
                return

    def _claim(self, project: Project, fill: Access) -> Iterator[Finding]:
        """One table says that an entry exists, a while before another table gets it."""
        function = fill.function
        accesses = project.summaries[function].accesses
        for lookup in accesses:
            if lookup.op is not Op.ITEM or (lookup.variable, lookup.key) != (fill.variable, fill.key):
                continue
            arms = {
                guard.decision: guard.arm for guard in lookup.event.context.guards if guard.kind != "maybe"
            }
            forks = [g.decision for g in fill.event.context.guards if arms.get(g.decision, g.arm) != g.arm]
            deciding = {index for decision in forks for index in function.events[decision].deps}
            checks = [a for a in accesses if a.op in (Op.CONTAINS, Op.GET) and a.event.index in deciding]
            if lookup.catches("KeyError") or any(check.variable == fill.variable for check in checks):
                continue
            for mark in accesses:
                if (
                    mark.op in INSERTIONS
                    and mark.holder == fill.holder
                    and mark.event.index < fill.event.index
                    and mark.event.reaches(fill.event)
                ):
                    check = next((check for check in checks if check.variable == mark.variable), None)
                    conflict = check and project.sharing.conflict(
                        fill, _held_over(project, mark, fill), [lookup]
                    )
                    if conflict and not _held_over(project, mark, fill):
                        message = f"an entry is marked in `{mark.variable}` before it is stored in "
                        message += f"`{fill.variable}`, so another thread can look for it too soon"
                        help_text = "hold one lock from the check to the store"
                        yield self._report(
                            mark,
                            fill,
                            message,
                            lookup,
                            conflict.reason,
                            "warning",
                            help_text,
                            mark.event.line,
                        )
                        return

    def _table(self, project: Project, fill: Access) -> Iterator[Finding]:
        """A table is filled in place, when it is found empty or just after it has been emptied."""
        function, others = fill.function, project.sharing.accesses[fill.variable]
        for region in project.regions[function]:
            check = region.read
            if (
                region.act is fill
                and region.guard
                and check.op is Op.LOAD
                and hazards.presence(region) is False
            ):
                is_for_good = not any(other.op in REMOVALS for other in others)
                is_piecemeal = any(loop > region.guard.decision for loop in fill.event.context.loops)
                held = _held_over(project, fill, fill)
                if (
                    is_for_good
                    and is_piecemeal
                    and (conflict := project.sharing.conflict(fill, held, [check]))
                ):
                    message = f"`{fill.variable}` is taken to be complete as soon as it has its first entry"
                    help_text = "fill a local, and then assign it or add it in one `update`"
                    yield self._report(fill, fill, message, *conflict, "warning", help_text, check.event.line)
                    return
        for clear in project.bodies[function].accesses:
            if clear.op is Op.CLEAR and clear.variable == fill.variable and clear.event.reaches(fill.event):
                lookups = (
                    a for a in others if a.op is Op.ITEM and not a.inner and not a.event.context.guards
                )
                readers = (a for a in lookups if a.function is not function and not a.catches("KeyError"))
                if conflict := project.sharing.conflict(clear, _held_over(project, clear, fill), readers):
                    message = (
                        f"`{fill.variable}` is emptied and then filled again, and can be seen in between"
                    )
                    severity = races.severity(hazards.LIKELY, conflict.reason)
                    help_text = "build a new one and assign it, or hold the lock in the reader too"
                    yield self._report(clear, fill, message, *conflict, severity, help_text, clear.event.line)
                    return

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

    def _report(
        self,
        first: Access,
        last: Access,
        message: str,
        reader: Access,
        reason: Reason,
        severity: Severity,
        help_text: str,
        from_line: int,
    ) -> Finding:
        return wording.finding(
            self,
            first.chain[0],
            message,
            variable=first.variable,
            label=wording.did(first, "made visible"),
            severity=severity,
            region=(min(from_line, first.event.line), last.event.end_line),
            related=[
                wording.place(last.chain[0], wording.did(last, "completed")),
                wording.place(reader.origin, f"another thread gets it here, {wording.holding(reader.holds)}"),
            ],
            reason=reason,
            fix=Fix(help_text),
        )


def _publications(function: Function, summary: Summary) -> Iterator[tuple[str, Access]]:
    """The stores that have the shape of a publication, with some further write after them."""
    writes = [access for access in summary.accesses if access.writes][:_MAX_WRITES]
    for position, store in enumerate(writes):
        if (
            store.op in (Op.PUT, Op.ADD)
            and store.kind in CONTAINERS
            and not store.inner
            and not store.chain[1:]
        ):
            if store.event.context.loops or any(other.op is Op.CLEAR for other in writes[:position]):
                yield "table", store
        if store.op not in (Op.STORE, Op.PUT):
            continue
        value, later = store.event.value, writes[position + 1 :]
        if len(store.chain) == 1 and value[-1][0] == "(":
            if any(other.place[: len(store.place)] == store.place for other in later):
                yield "object", store
        elif len(store.chain) == 1 and value == ("=True",) and store.op is Op.STORE and later:
            yield "flag", store
        if store.op is Op.PUT and store.event.context.guards and position:
            if any(a.op is Op.ITEM and a.variable == store.variable for a in summary.accesses):
                yield "claim", store


def _starting_constructors(function: Function, summary: Summary) -> Iterator[Function]:
    if function.name in CONSTRUCTORS and any(sync.action == "start" for sync in summary.syncs):
        yield function


def _is_rebuilt(project: Project, store: Access) -> bool:
    """Whether a variable is given a blank object, made on that very line, in order to fill it in place."""
    function, event = store.origin
    if hazards.is_one_time(project, store) or int(event.value[-1][1:]) < event.index - 2:
        return False
    if event.value[0][0] == "t":
        return not event.deps
    return any(each.kind == "class" for each in project.resolver.objects(function, event.value[:-1]))


def _is_absent_at_first(project: Project, variable: Variable) -> bool:
    """Whether a variable has no usable value until something other than its definition gives it one."""
    stores = project.resolver.index.get("stores", variable.owner, variable.name)
    initial = (
        event for function, event in stores if function.name in CONSTRUCTORS or function.key == MODULE_BODY
    )
    return all(
        e.op is Op.DECLARE or e.value == NONE or (e.value[0][0] == "t" and not e.deps) for e in initial
    )


def _held_over(project: Project, first: Access, last: Access) -> frozenset[Lock]:
    return project.callers.locks(first.function) | {hold.lock for hold in first.holds if hold in last.holds}


def _is_plain_store(project: Project, data: Access) -> bool:
    """A store of a value that is worked out afresh, as opposed to a reset or a running total."""
    if data.op is not Op.STORE or is_constant(data.origin.event.value):
        return False
    return not any(
        r.act.origin == data.origin and r.guard is None for r in project.regions[data.origin.function]
    )


def _trusts(project: Project, check: Access, data: Access) -> bool:
    """Whether code uses the data, outside the writer's lock, on the strength of having found the flag set."""
    function = check.function
    decisions = {e.index: e for e in function.events if e.op is Op.DECIDE and check.event.index in e.deps}
    locks = project.sharing.locks(data)

    def found(event: Event) -> set[bool]:
        guards = [guard for guard in event.context.guards if guard.decision in decisions]
        pairs = (pair for guard in guards for pair in assumptions(decisions[guard.decision].test, guard.arm))
        return {truth for ref, truth in pairs if ref == check.place}

    is_lazy = function is data.function and False in found(data.event)
    for use in project.summaries[function].accesses if decisions else ():
        if use.variable == data.variable and not use.writes and check.event.reaches(use.event):
            if _is_tested_for_none(use):
                return False
            if not locks & project.sharing.locks(use) and (
                True in found(use.event) or (is_lazy and not found(use.event))
            ):
                return True
    # The callers of `if not loaded: load()` rely on it in the same way.
    readers = {
        a.function for a in project.sharing.accesses.get(data.variable, ()) if not a.writes and not a.holds
    }
    return is_lazy and any(caller in readers for caller, _ in project.callers.of.get(function, ()))


def _is_tested_for_none(use: Access) -> bool:
    pending = [event.test for event in use.function.events if event.op is Op.DECIDE]
    for test in pending:
        if test[1:] == (("ref", use.place), ("ref", NONE)):
            return True
        pending += test[1:] if test[:1] in (("and",), ("or",), ("not",)) else ()
    return False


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
