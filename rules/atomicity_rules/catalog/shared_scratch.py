from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Function, Op
from atomicity_analyzer.linking.library import THREAD_SAFE
from atomicity_analyzer.linking.objects import Access
from atomicity_analyzer.refs import is_constant
from atomicity_analyzer.sharing.roles import Reason
from atomicity_analyzer.summaries import Summary
from atomicity_report.model import Finding, Fix
from atomicity_rules.harm.answers import Consequence, Words
from atomicity_rules.rule import Rule
from atomicity_rules.source import races, wording

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project

_PARKED = "`{name}` holds one call's state, and a concurrent call overwrites it"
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
    A context manager that swaps a global does so on purpose, and gets a note
    unless threads are seen to use it.
    """

    name = "shared-scratch"
    family = "atomicity"
    explains = {
        Consequence.OVERWRITTEN: Words(
            _PARKED,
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
        yield from races.findings(self, project)
        for store in project.matches(_set_on_entry):
            yield from self._parked_by_decorator(project, store)
        for store in project.matches(_bound_by_descriptors):
            function = store.function
            assert function.owner is not None
            if not store.holds and not project.declarations.says("single-threaded", store.variable, function):
                text = f"as a descriptor, one {function.owner.name} serves every instance of its class"
                yield wording.finding(
                    self,
                    store.origin,
                    _PARKED.format(name=store.variable),
                    variable=store.variable,
                    label="set here",
                    reason=Reason("decorator", text, function.module, function.line),
                    fix=Fix("return a new object that is bound to the instance"),
                )

    def _parked_by_decorator(self, project: Project, store: Access) -> Iterator[Finding]:
        """`ContextDecorator` calls `__enter__` and `__exit__` out of sight, on one object for all calls."""
        if project.callers.of.get(store.function) or races.is_protected(project, store, store.holds):
            return
        reasons = (role.reason for role in project.sharing.roles(store) if role.reason.kind == "decorator")
        uses = (a for a in project.sharing.accesses.get(store.variable, ()) if a.function.name == "__exit__")
        if (reason := next(reasons, None)) and (use := next((a for a in uses if not a.writes), None)):
            yield wording.finding(
                self,
                store.origin,
                _PARKED.format(name=store.variable),
                variable=store.variable,
                label="set here",
                region=wording.span(store),
                related=[wording.place(use.origin, "read back here")],
                reason=reason,
                fix=Fix(_KEEP_IT),
            )


def _set_on_entry(function: Function, summary: Summary) -> Iterator[Access]:
    for store in summary.accesses if function.name == "__enter__" else ():
        if store.op is Op.STORE and not store.chain[1:] and not is_constant(store.event.value):
            if store.kind not in THREAD_SAFE:
                yield store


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
