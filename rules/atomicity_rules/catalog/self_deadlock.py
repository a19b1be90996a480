from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Function, Module, Op
from atomicity_analyzer.linking.objects import Hold, Site, Sync, Trail
from atomicity_analyzer.refs import Ref, is_stable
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
    while the lock is held.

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
    that the arguments rule out, as with `flush(lock=False)`, is not reported.
    """

    name = "self-deadlock"
    family = "locks"

    def check(self, project: Project) -> Iterator[Finding]:
        for summary in project.summaries.values():
            for sync in summary.syncs:
                for hold in sync.holds:
                    if hold.lock.kind in ("lock", "async-lock") and hold.site.event is not sync.event:
                        trail = (
                            _import_that_asks(project, sync, hold)
                            if sync.action == "import"
                            else _asks(sync, hold)
                        )
                        taken = (hold.site,)
                        if trail and project.feasibility.in_one_call(taken, sync.trail):
                            yield self._report(hold, trail)

    def _report(self, hold: Hold, trail: Trail) -> Finding:
        lock = hold.lock
        return wording.finding(
            self,
            trail[0],
            f"`{lock}` is asked for again by the thread that holds it, which then waits forever",
            variable=lock,
            label="asks for it again" if len(trail) == 1 else "this asks for it again",
            related=[wording.place(hold.site, "taken here"), *wording.along(trail, "asked for again here")],
            cycle=[Wait(f"{hold.site.function.qualname}()", str(lock), str(lock), wording.place(trail[-1]))],
            fix=Fix(
                "do this after releasing the lock, use a helper that expects it held, or make it an RLock"
            ),
        )


def _asks(sync: Sync, hold: Hold) -> Trail:
    if sync.action != "acquire" or sync.bounded or sync.lock != hold.lock:
        return ()
    if hold.lock.variable.scope not in ("module", "class") and not _same_object(sync.ref, hold.ref):
        return ()
    # Acquiring twice by hand is how a lock is used as a signal: another thread releases it.
    is_signal = hold.site.event.op is Op.CALL and sync.trail[-1].event.op is Op.CALL and len(sync.trail) == 1
    return () if is_signal else sync.trail


def _same_object(one: Ref, other: Ref) -> bool:
    """The last step may differ, as between a lock and the condition that wraps it."""
    if not one or not other or not is_stable(one):
        return False
    return one == other or (len(one) > 1 and one[:-1] == other[:-1] and one[-1][0] != "[")


def _import_that_asks(project: Project, sync: Sync, hold: Hold) -> Trail:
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
                return (*sync.trail, *prefix, *other.trail)
    return ()


def _lazy_getter(project: Project, importer: Module, dotted: str) -> Function | None:
    package, _, name = dotted.rpartition(".")
    if dotted.startswith(".") and not package.strip("."):
        package += "."
    module = project.resolver.modules.find(package, importer) if package else None
    if module is None or name in module.names or project.resolver.index.get("stores", module, name):
        return None
    return None if project.resolver.modules.child(module, name) else module.functions.get("__getattr__")
