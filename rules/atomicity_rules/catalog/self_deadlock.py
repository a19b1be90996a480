from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Event, Function, Module, Op
from atomicity_analyzer.linking.locks import needs_free
from atomicity_analyzer.linking.objects import CallChain, Hold, Site, Sync
from atomicity_analyzer.linking.variables import variable_at
from atomicity_analyzer.local import control_deps
from atomicity_analyzer.operations import INSERTIONS
from atomicity_analyzer.refs import Ref, split_elements
from atomicity_analyzer.sharing import conventions
from atomicity_report.model import Finding, Fix, Wait
from atomicity_rules.rule import Rule
from atomicity_rules.source import wording

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


class SelfDeadlock(Rule):
    """A thread asks for a lock that it already holds, and the lock is not reentrant.

    ## Why it matters
    It waits for itself forever, under every schedule, and each thread that wants the lock later queues
    up behind it. The second request usually hides in a helper, a property, or a module that is imported
    while the lock is held. It can also come from a callback that is given the locked object, or from a
    finalizer or signal handler, which may run between any two steps.

    ## Reported
        def put(self, key, value):
            with self._lock:
                if self.size() < self.limit:  # size() takes self._lock too
                    self._items[key] = value

    ## Instead
        def put(self, key, value):
            with self._lock:
                if len(self._items) < self.limit:
                    self._items[key] = value

    Or make it a `threading.RLock`.

    ## Limits
    From source, both requests must name the lock of the same object, at most seven calls apart. A path
    that the arguments rule out, as with `flush(lock=False)`, or that an attempt on the held lock guards, is
    not reported. A finalizer that takes the lock only for an object that was left open gets a note.
    """

    name = "self-deadlock"
    family = "locks"

    def check(self, project: Project) -> Iterator[Finding]:
        reported: set[tuple[Site, Site]] = set()
        for summary in project.summaries.values():
            for sync in summary.syncs:
                for hold in sync.holds:
                    if hold.lock.kind in ("lock", "async-lock") and hold.site.event is not sync.event:
                        chain = (
                            _import_that_asks(project, sync, hold)
                            if sync.action == "import"
                            else _asks(sync, hold)
                        )
                        if (
                            not chain
                            or (hold.site, chain[-1]) in reported
                            or _is_probed(project, chain, hold)
                        ):
                            continue
                        if project.feasibility.in_one_call((hold.site,), sync.chain):
                            reported.add((hold.site, chain[-1]))
                            yield self._report(hold, chain)
        for function, cause in project.sharing.reaches.interrupters.items():
            yield from self._interrupting(project, function, cause)
        for function, body in project.bodies.items():
            if body.holds and function.owner is not None:
                yield from self._calling_back(project, function)

    def _interrupting(self, project: Project, function: Function, cause: str) -> Iterator[Finding]:
        for sync in project.summaries[function].syncs:
            # No one else has a dying object, so no one holds that object's own lock.
            is_own = function.name == "__del__" and sync.ref[:-1] == (function.receiver,)
            if sync.action != "acquire" or sync.kind != "lock" or sync.bounded or is_own:
                continue
            if project.declarations.is_single_threaded(function) or not project.feasibility.in_one_call(
                sync.chain
            ):
                continue
            yield wording.finding(
                self,
                sync.chain[0],
                f"{cause} can run {function.name}() on a thread that already holds `{sync.lock}`",
                variable=sync.lock,
                label="asks for the lock",
                severity="note" if _is_last_resort(project, sync) else "warning",
                related=wording.along(sync.chain, "asked for here"),
                fix=Fix("hand the work over through a `queue.SimpleQueue`, or make the lock an RLock"),
            )
            return

    def _calling_back(self, project: Project, function: Function) -> Iterator[Finding]:
        """A user's callback is given the object while that object's lock is held, and is bound to use it."""
        body, itself = project.bodies[function], (function.receiver,)
        for index, holds in body.holds.items():
            call = function.events[index]
            if call.op is not Op.CALL or all(argument.ref != itself for argument in call.arguments):
                continue
            hold = next((h for h in holds if h.lock.kind == "lock" and h.ref[:-1] == itself), None)
            if (
                hold
                and _is_users(project, function, call)
                and (taker := _public_taker(project, function, hold))
            ):
                yield wording.finding(
                    self,
                    Site(function, call),
                    f"a callback that calls {taker.function.name}() waits forever for `{hold.lock}`",
                    variable=hold.lock,
                    label=f"called here, holding `{hold.spelling}`",
                    related=[
                        wording.place(hold.site, "taken here"),
                        wording.place(taker, "asked for again here"),
                    ],
                    fix=Fix("call it after releasing the lock"),
                )

    def _report(self, hold: Hold, chain: CallChain) -> Finding:
        lock = hold.lock
        return wording.finding(
            self,
            chain[0],
            f"`{lock}` is asked for again by the thread that holds it, which then waits forever",
            variable=lock,
            label="asks for it again" if len(chain) == 1 else "this asks for it again",
            related=[wording.place(hold.site, "taken here"), *wording.along(chain, "asked for again here")],
            cycle=[Wait(f"{hold.site.function.qualname}()", str(lock), str(lock), wording.place(chain[-1]))],
            fix=Fix(
                "do this after releasing the lock, use a helper that expects it held, or make it an RLock"
            ),
        )


def _asks(sync: Sync, hold: Hold) -> CallChain:
    if sync.action != "acquire" or sync.bounded or sync.lock != hold.lock:
        return ()
    if hold.lock.variable.scope not in ("module", "class") and not _same_object(sync.ref, hold.ref):
        return ()
    # Acquiring twice by hand is how a lock is used as a signal: another thread releases it.
    is_signal = hold.site.event.op is Op.CALL and sync.chain[-1].event.op is Op.CALL and len(sync.chain) == 1
    return () if is_signal else sync.chain


def _is_probed(project: Project, chain: CallChain, hold: Hold) -> bool:
    """Whether some call on the way is made only if the lock was found free, which it cannot be."""
    return any(needs_free(site, project.bodies[site.function].syncs, hold.lock) for site in chain)


def _is_last_resort(project: Project, sync: Sync) -> bool:
    """Whether a finalizer asks for the lock only if its object was not closed, which is itself a mistake."""
    for function, event in sync.chain:
        deciding = control_deps(function, event)
        for read in project.summaries[function].accesses:
            if read.event.index in deciding and read.variable.scope == "instance":
                if any(other.writes for other in project.sharing.accesses.get(read.variable, ())):
                    return True
    # `close()` in a finalizer is as a rule the second call, and returns early.
    closes = any(conventions.stops(site.function) for site in sync.chain)
    return closes and any(site.event.context.guards for site in sync.chain)


def _same_object(one: Ref, other: Ref) -> bool:
    """The last step may differ, as between a lock and the condition that wraps it."""
    if not one or not other or one[0] in ("?", "?+"):
        return False
    return one == other or (len(one) > 1 and one[:-1] == other[:-1] and one[-1][0] != "[")


def _import_that_asks(project: Project, sync: Sync, hold: Hold) -> CallChain:
    """The way from an import to a module body that needs the lock, itself or through a lazy `__getattr__`."""
    if hold.lock.variable.scope not in ("module", "class"):
        return ()
    for body in sync.runs:
        needs = [(other, ()) for other in project.summaries[body].syncs]
        for event in body.events:
            if event.op is Op.IMPORT and (lazy := _lazy_getter(project, body.module, event.ref[0][2:])):
                needs += [(other, (Site(body, event),)) for other in project.summaries[lazy].syncs]  # type: ignore[misc]
        for other, prefix in needs:
            if other.action == "acquire" and other.lock == hold.lock and not other.bounded:
                return (*sync.chain, *prefix, *other.chain)
    return ()


def _lazy_getter(project: Project, importer: Module, dotted: str) -> Function | None:
    package, _, name = dotted.rpartition(".")
    if dotted.startswith(".") and not package.strip("."):
        package += "."
    module = project.resolver.modules.find(package, importer) if package else None
    if module is None or name in module.names or project.resolver.index.get("stores", module, name):
        return None
    return None if project.resolver.modules.child(module, name) else module.functions.get("__getattr__")


def _is_users(project: Project, function: Function, call: Event) -> bool:
    """Whether what is called was passed to a public method: to this one, or to one that keeps it."""
    ref = call.ref
    if len(ref) == 1:
        return ref[0][0] == "p" and function.is_public
    if ref[0] != function.receiver or ref[-1][0] != "[":
        return False
    variable = variable_at(project.resolver, function, split_elements(ref)[0])
    additions = (
        (a for a in project.sharing.accesses.get(variable, ()) if a.op in INSERTIONS) if variable else ()
    )
    return any(a.function.is_public and any(index < 0 for index in a.deps) for a in additions)


def _public_taker(project: Project, function: Function, hold: Hold) -> Site | None:
    """Where a public method that only asks a question takes the lock."""
    for other in function.module.functions.values():
        if other.owner is function.owner and other.is_public and other is not function:
            if not any(access.writes for access in project.summaries[other].accesses):
                for sync in project.bodies[other].syncs:
                    if sync.action == "acquire" and sync.lock == hold.lock and not sync.bounded:
                        return sync.chain[0]
    return None
