from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import CONSTRUCTORS, Event, Function, Op
from atomicity_analyzer.linking.library import THREAD_SAFE
from atomicity_analyzer.linking.objects import Access, Variable
from atomicity_analyzer.operations import REMOVALS
from atomicity_analyzer.refs import is_constant
from atomicity_analyzer.sharing.roles import Reason
from atomicity_analyzer.summaries import Summary
from atomicity_report.model import Finding, Fix
from atomicity_rules.harm.answers import Consequence, Words
from atomicity_rules.rule import Rule
from atomicity_rules.source import hazards, races, wording

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project

# Scratch is set early in a call, and a generated function can set one variable thousands of times.
_MAX_STORES = 40
_SETS = (Op.STORE, Op.ADD, Op.PUT)
_SWAPPED = "`{}` is changed for one call and then restored, and other threads see it meanwhile"
_MARKED = "`{}` tracks what this call is in the middle of, and other threads take that for their own"
_PARKED = "`{}` holds one call's state, and a concurrent call overwrites it"
_KEEP_IT = "keep it in a local and pass it along, or in a `threading.local` or `ContextVar`"


class SharedScratch(Rule):
    """State that belongs to one call is parked on an object that other calls share.

    ## Why it matters
    A second call overwrites it while the first still needs it. Nothing fails: the first call just goes
    on with the second's start time, options or input. Setting a shared option and restoring it afterwards
    has the same flaw. So have a shared stack, a shared set of work in progress that is meant to detect
    recursion, and a descriptor that keeps the instance that it was last reached through.

    ## Reported
        class timed:  # used as a decorator, so one object serves every call
            def __call__(self, function):
                def wrapper(*args):
                    self.start = time.monotonic()
                    result = function(*args)
                    record(time.monotonic() - self.start)
                    return result
                return wrapper

    ## Instead
        def wrapper(*args):
            start = time.monotonic()
            result = function(*args)
            record(time.monotonic() - start)
            return result

    Pass it as an argument, make a new object for each call, or keep it in a `threading.local` or a
    `ContextVar`.

    ## Limits
    From source, a variable counts as scratch only if nothing reads it but the calls that have just set it.
    A context manager that swaps a global does so on purpose, and gets a note.
    """

    name = "shared-scratch"
    family = "atomicity"
    explains = {
        Consequence.OVERWRITTEN: Words(
            "`{name}` holds one call's state, and a concurrent call overwrites it",
            "set",
            "read back",
            _KEEP_IT,
            locks=False,
        ),
        Consequence.NOT_RESTORED: Words(
            "`{name}` is changed for one call and then restored, and other threads see it meanwhile",
            "set",
            "restored",
            _KEEP_IT,
            locks=False,
        ),
        Consequence.FOREIGN_MARK: Words(
            "`{name}` tracks what this call is in the middle of, and other threads take that for their own",
            "marked",
            "unmarked",
            _KEEP_IT,
            locks=False,
        ),
    }

    def check(self, project: Project) -> Iterator[Finding]:
        for same in project.matches(_revisited):
            for access in same[:_MAX_STORES]:
                if access.op in _SETS and project.sharing.roles(access):
                    judges = (self._swap, self._mark, self._pushed, self._parked)
                    if finding := next(
                        filter(None, (judge(project, access, same) for judge in judges)), None
                    ):
                        yield finding
                        break
        for store in project.matches(_bound_by_descriptors):
            function = store.function
            assert function.owner is not None
            if not store.holds and not project.declarations.says("single-threaded", store.variable, function):
                text = f"as a descriptor, one {function.owner.name} serves every instance of its class"
                yield wording.finding(
                    self,
                    store.origin,
                    _PARKED.format(store.variable),
                    variable=store.variable,
                    label="set here",
                    reason=Reason("decorator", text, function.module, function.line),
                    fix=Fix("return a new object that is bound to the instance"),
                )

    def _swap(self, project: Project, store: Access, same: list[Access]) -> Finding | None:
        if store.op is Op.ADD or len(store.chain) > 1:
            return None
        saved = {a.event.index: a for a in same if a.op in (Op.LOAD, Op.ITEM, Op.GET) and a.key == store.key}
        saved = {index: access for index, access in saved.items() if index < store.event.index}
        for restore in same:
            if (
                restore.op is store.op
                and restore.event.copies & saved.keys()
                and store.event.reaches(restore.event)
            ):
                between = store.function.events[store.event.index : restore.event.index]
                if weight := _weight_of_pause(between):
                    message = _SWAPPED.format(store.variable)
                    return self._report(project, store, restore, message, "restored", weight)
        return None

    def _mark(self, project: Project, mark: Access, same: list[Access]) -> Finding | None:
        if mark.op is Op.STORE or not any(
            r.act is mark and r.read.op is Op.CONTAINS for r in project.regions[mark.function]
        ):
            return None
        for unmark in same:
            in_finally = any(attempt.part == "finally" for attempt in unmark.event.context.attempts)
            if (
                unmark.op in REMOVALS
                and unmark.key in (mark.key, "")
                and in_finally
                and mark.event.reaches(unmark.event)
            ):
                if not mark.holds:
                    message = _MARKED.format(mark.variable)
                    return self._report(project, mark, unmark, message, "unmarked", hazards.CERTAIN)
        return None

    def _pushed(self, project: Project, push: Access, same: list[Access]) -> Finding | None:
        """A stack of what this call is inside: its `pop()` takes whatever another thread pushed last."""
        for pop in same if push.op is Op.ADD and push.event.ref[-1] == "append" else ():
            if _is_plain_pop(pop) and push.event.reaches(pop.event):
                between = push.function.events[push.event.index + 1 : pop.event.index]
                if weight := _weight_of_pause(between):
                    return self._report(project, push, pop, _MARKED.format(push.variable), "popped", weight)
        return None

    def _parked(self, project: Project, store: Access, same: list[Access]) -> Finding | None:
        value = store.origin.event.value
        if (
            store.op is not Op.STORE
            or same[0] is not store
            or is_constant(value)
            or store.kind in THREAD_SAFE
        ):
            return None
        if store.function.name == "__enter__" and len(store.chain) == 1:
            return self._parked_by_decorator(project, store)
        uses = [a for a in same if not a.writes and store.event.reaches(a.event)]
        if not uses or not (roles := project.sharing.roles(store)):
            return None
        calls = (e.index for e in store.function.events[store.event.index + 1 :] if e.op is Op.CALL)
        first_call = next(calls, None)
        if (
            not uses
            or first_call is None
            or first_call > uses[-1].event.index
            or not _is_scratch(project, store.variable)
        ):
            return None
        is_buffer = value[0][0] == "t" and any(access.op in (Op.ADD, Op.PUT) for access in same)
        is_argument = any(index < 0 for index in store.deps)
        if not (is_buffer or is_argument or any(role.reason.kind == "decorator" for role in roles)):
            return None
        message = _PARKED.format(store.variable)
        is_global = any(role.reason.kind == "global" for role in roles)
        return self._report(
            project, store, uses[-1], message, "read back", hazards.CERTAIN if is_global else hazards.LIKELY
        )

    def _parked_by_decorator(self, project: Project, store: Access) -> Finding | None:
        """`ContextDecorator` calls `__enter__` and `__exit__` out of sight, on one object for all calls."""
        uses = (
            a
            for a in project.sharing.accesses.get(store.variable, ())
            if not a.writes and a.function.name == "__exit__"
        )
        use, roles = next(uses, None), project.sharing.roles(store)
        if (
            use is None
            or project.callers.of.get(store.function)
            or all(s.reason.kind != "decorator" for s in roles)
        ):
            return None
        return self._report(project, store, use, _PARKED.format(store.variable), "read back", hazards.CERTAIN)

    def _report(
        self, project: Project, first: Access, last: Access, message: str, verb: str, weight: int
    ) -> Finding | None:
        if races.is_keyed_by_thread(first.function, first):
            return None
        if races.is_protected(project, first, tuple(hold for hold in first.holds if hold in last.holds)):
            return None
        conflict = project.sharing.conflict(first, frozenset(), [first._replace(holds=())])
        if conflict is None:
            return None
        related = [wording.place(last.chain[0], wording.did(last, verb))]
        related += [
            wording.place(a.origin, text)
            for a, text in ((first, "set here"), (last, f"{verb} here"))
            if a.chain[1:]
        ]
        return wording.finding(
            self,
            first.chain[0],
            message,
            variable=first.variable,
            label=wording.did(first, "set"),
            severity=races.severity(weight, conflict.reason),
            region=wording.span(first, last if last.function is first.function else first),
            related=related,
            reason=conflict.reason,
            fix=Fix("keep it in a local and pass it along, or in a `threading.local` or `ContextVar`"),
        )


def _revisited(function: Function, summary: Summary) -> Iterator[list[Access]]:
    """A function's accesses to each variable that it sets, and then comes back to."""
    groups: dict[object, list[Access]] = defaultdict(list)
    for access in summary.accesses:
        groups[access.variable, access.holder].append(access)
    for same in groups.values():
        first, last = same[0], same[-1]
        is_parked = first.op is Op.STORE and not is_constant(first.origin.event.value)
        if is_parked and function.name not in CONSTRUCTORS:
            if function.name == "__enter__" or any(not a.writes and a.event is not first.event for a in same):
                yield same
        elif any(map(_is_plain_pop, same)):
            yield same
        elif not first.writes and last.event is not first.event:
            own = [access for access in same if access.writes and len(access.chain) == 1]
            if len(own) > 1 and any(access.op in _SETS for access in own):
                yield same


def _weight_of_pause(between: list[Event]) -> int:
    """How sure it is that a change matters, from what runs while it lasts. A context manager means it."""
    ops = {event.op for event in between}
    return hazards.LIKELY if Op.YIELD in ops else hazards.CERTAIN if Op.CALL in ops else hazards.POSSIBLE


def _is_plain_pop(access: Access) -> bool:
    """A `pop()` whose result is dropped, so that it only undoes a push."""
    function, event = access.chain[0]
    if access.op is not Op.REMOVE or event.ref[-1:] != ("pop",) or event.arguments or access.chain[1:]:
        return False
    return not any(event.index in later.deps for later in function.events[event.index :])


def _bound_by_descriptors(function: Function, summary: Summary) -> Iterator[Access]:
    """A `__get__` that keeps the instance on the descriptor, and returns the descriptor or a method of it."""
    if function.name == "__get__" and function.binding and len(function.parameters) > 1:
        instance = ("p:" + function.parameters[1].name,)
        for store in summary.accesses:
            if (
                store.op is Op.STORE
                and store.holder == (function.receiver,)
                and store.event.value == instance
            ):
                results = (e for e in function.events if e.op is Op.RETURN and store.event.reaches(e))
                if any(result.value[0] == function.receiver and len(result.value) < 3 for result in results):
                    yield store


def _is_scratch(project: Project, variable: Variable) -> bool:
    """Whether every read comes after a store in the same call, so that no value is meant to last."""

    def is_prepared(function: Function, event: Event, depth: int) -> bool:
        accesses = project.summaries[function].accesses
        if any(a.variable == variable and a.op is Op.STORE and a.event.index < event.index for a in accesses):
            return True
        callers = project.callers.of.get(function, ())
        return (
            depth < 4 and bool(callers) and all(is_prepared(c, call.event, depth + 1) for c, call in callers)
        )

    reads = (access for access in project.sharing.accesses[variable] if not access.writes)
    return all(is_prepared(read.function, read.event, 0) for read in reads)
