from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import MODULE_BODY, Function, Op
from atomicity_analyzer.linking.library import LOCKS
from atomicity_analyzer.linking.objects import Access, Lock, Site
from atomicity_analyzer.operations import INSERTIONS
from atomicity_analyzer.sharing import conventions
from atomicity_analyzer.sharing.roles import Reason
from atomicity_analyzer.summaries import Summary
from atomicity_report.model import Finding, Fix, Place
from atomicity_rules.harm.answers import Answer, Consequence, Harm
from atomicity_rules.repairs import advice
from atomicity_rules.rule import Rule
from atomicity_rules.source import races, wording

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


class UnguardedAccess(Rule):
    """A variable is used without the lock that guards it.

    A comment can name that lock, and then every access outside the constructor must hold it:

        self.total = 0  # atomicity: guarded-by self._lock

    On a `def`, the same comment says that callers must hold the lock. With no comment, a write is
    reported when it can land in the middle of something that other code does under a lock.

    ## Why it matters
    A lock only keeps out the threads that take it. One path that skips it, or takes another lock, undoes
    the care taken on all the others.

    ## Reported
        def add(self, amount):
            with self._lock:
                self.total += amount

        def reset(self):
            self.total = 0

    ## Instead
        def reset(self):
            with self._lock:
                self.total = 0

    ## Limits
    With no comment, single reads and the setting of flags are left alone, since each is one step.
    `--unsafe-fixes` wraps the statement in the lock.
    """

    name = "unguarded-access"
    family = "atomicity"

    def check(self, project: Project) -> Iterator[Finding]:
        yield from self._declared(project)
        yield from self._promised(project)
        for harm in races.shared_harms(project):
            doing = _relying(project, harm)
            locked, write = races.access_of(harm.region.first), races.access_of(harm.remote)
            held = frozenset(lock for lock in harm.region.locks if isinstance(lock, Lock))
            if (
                doing
                and held
                and write.writes
                and not write.chain[1:]
                and not held & project.sharing.locks(write)
            ):
                if not _is_excused(project, write, held) and (
                    conflict := project.sharing.conflict(locked, held, [write])
                ):
                    yield self._intrusion(project, write, locked, held, doing, conflict.reason)
        yield from self._stale_fills(project)

    def _declared(self, project: Project) -> Iterator[Finding]:
        for variable, (lock, module, comment) in project.declarations.guarded.items():
            at = Place(module.path, comment.line, comment.column, "declared here")
            if lock is None:
                message = (
                    f"`guarded-by {comment.argument}` names no lock, so `{variable}` is not being checked"
                )
                yield Finding(
                    self.name, "warning", ("static",), message, str(variable), at.path, at.line, at.column
                )
                continue
            for access in project.sharing.accesses.get(variable, ()):
                if access.function.key != MODULE_BODY and not _holds_own(project, access, lock):
                    verb = "written" if access.writes else "read"
                    region = wording.span(access)
                    yield wording.finding(
                        self,
                        access.origin,
                        f"`{variable}` is guarded by `{comment.argument.split()[0]}`, which is not held here",
                        variable=variable,
                        label=f"{verb} here, {wording.holding(access.holds)}",
                        region=region,
                        related=[at],
                        fix=advice.hold_a_lock(project, access, region),
                    )

    def _promised(self, project: Project) -> Iterator[Finding]:
        for function, lock in project.declarations.promised.items():
            for caller, call in project.callers.of.get(function, ()):
                held = {hold.lock for hold in project.bodies[caller].holds.get(call.event.index, ())}
                if lock not in held | project.callers.locks(caller) and not project.callers.is_building(
                    caller
                ):
                    yield wording.finding(
                        self,
                        Site(caller, call.event),
                        f"{function.name}() must be called with `{lock}` held",
                        variable=lock,
                        label=f"called here, {wording.holding(held)}",
                        related=[
                            Place(function.module.path, function.line, function.column, "declared here")
                        ],
                        fix=Fix(f"hold `{lock}` over this call"),
                    )

    def _intrusion(
        self,
        project: Project,
        write: Access,
        locked: Access,
        held: frozenset[Lock],
        doing: str,
        reason: Reason,
    ) -> Finding:
        region = wording.span(write)
        return wording.finding(
            self,
            write.origin,
            f"`{write.variable}` is changed without `{min(map(str, held))}`, "
            f"which {locked.function.name}() holds while it {doing}",
            variable=write.variable,
            label=f"changed here, {wording.holding(write.holds)}",
            region=region,
            related=[wording.place(locked.chain[0], f"{locked.function.name}() {doing} here")],
            reason=reason,
            fix=advice.hold_a_lock(project, write, region),
        )

    def _stale_fills(self, project: Project) -> Iterator[Finding]:
        """A memo is emptied under a lock when its source changes, and filled without that lock."""
        for fill in project.matches(_unlocked_fills):
            for clear in project.sharing.accesses.get(fill.variable, ()):
                held = project.sharing.locks(clear) if clear.op is Op.CLEAR else frozenset()
                if not held or _is_excused(project, fill, held) or not _invalidates(project, clear):
                    continue
                step = next(step for step in races.steps_of(project).of(fill.function) if step.access is fill)
                check = step.check if step.check and step.check.first.is_at(step) else None
                if check and (conflict := project.sharing.conflict(clear, held, [fill])):
                    yield wording.finding(
                        self,
                        fill.origin,
                        f"a stale entry can be stored in `{fill.variable}` just after it is invalidated",
                        variable=fill.variable,
                        label="stored here, holding no lock",
                        region=wording.span(races.access_of(check.first), fill),
                        related=[wording.place(clear.origin, f"invalidated here, {wording.holding(held)}")],
                        reason=conflict.reason,
                        fix=Fix("store it under the lock, and only if nothing was invalidated meanwhile"),
                    )


def _holds_own(project: Project, access: Access, lock: Lock) -> bool:
    """Whether the lock is held, and is not merely the same attribute of another object."""
    if lock.variable in {each.variable for each in project.callers.locks(access.function)}:
        return True
    siblings = lock.variable.scope == "instance" and lock.variable.owner is access.variable.owner
    return any(
        hold.lock.variable == lock.variable
        and not (
            siblings
            and len(hold.ref) == 2
            and len(access.holder) == 1
            and hold.ref[0][0] == "p"
            and hold.ref[:1] != access.holder
        )
        for hold in access.holds
    )


def _is_excused(project: Project, write: Access, held: frozenset[Lock]) -> bool:
    """Whether the lock is not this variable's, or may be held by a route that cannot be followed."""
    locks = project.sharing.locks(write) | held
    if not any(project.sharing.belongs_with(lock, write.variable) for lock in held):
        return True
    # A lock that other code also uses for this variable is a competing convention, not an oversight.
    others = (
        other for other in project.sharing.accesses[write.variable] if other.function is not write.function
    )
    if (own := project.sharing.locks(write)) and any(own & project.sharing.locks(other) for other in others):
        return True
    if conventions.sets_up(write.function) or any("fork" in lock.variable.name for lock in own):
        # A new object, like a child process, starts with one thread.
        return True
    return write.function.expects_lock or any(lock.kind in ("opaque", "async-lock") for lock in locks)


def _relying(project: Project, harm: Harm) -> str:
    """What a region does for which it needs its lock to keep the variable still, or ""."""
    first, last = harm.region.first, harm.region.last
    if first is last:
        return "iterates over it"
    if races.access_of(first).variable in project.declarations.guarded or races.access_of(last).kind in LOCKS:
        return ""
    if harm.consequence in (Consequence.REMOVED, Consequence.SET_TO_NONE, Consequence.EVICTED):
        return "checks and uses it"
    is_update = (
        harm.answer is Answer.HARMFUL and (harm.region.is_update or last.is_update) and not first.writes
    )
    return "updates it" if is_update or harm.consequence is Consequence.DROPPED_ITEMS else ""


def _unlocked_fills(function: Function, summary: Summary) -> Iterator[Access]:
    return (
        a
        for a in summary.accesses
        if a.op is Op.PUT and not (a.holds or a.chain[1:]) and a.event.context.guards
    )


def _invalidates(project: Project, clear: Access) -> bool:
    """Whether the clearing goes with a change to some other variable, from which entries are derived."""
    for function in (clear.function, *(caller for caller, _ in project.callers.of.get(clear.function, ()))):
        for other in project.summaries[function].accesses:
            if other.op in INSERTIONS and other.variable != clear.variable and project.sharing.locks(other):
                return True
    return False
