"""Which refs are locks, and which events of a function run under which of them."""

import bisect

from atomicity_analyzer.facts import FOREVER, Class, Event, Formula, Function, Op
from atomicity_analyzer.linking.library import LOCKS, sounds_like_a_lock
from atomicity_analyzer.linking.objects import Lock, Object, Site, Sync, Variable
from atomicity_analyzer.linking.resolver import Resolver
from atomicity_analyzer.linking.variables import variable_at
from atomicity_analyzer.refs import Ref, is_stable, last_name, split_elements
from atomicity_model.flow import assumptions


def lock_at(resolver: Resolver, function: Function, ref: Ref) -> Lock | None:
    """The lock that a ref is known to be. A condition is the lock that it wraps."""
    found = resolver.objects(function, ref)
    # An annotation says that it is a condition, and the assignment says on which lock.
    wrapping = {each.home for each in found if each.kind == "condition" and each.inner}
    found = tuple(each for each in found if each.inner or each.home not in wrapping)
    locks = [lock for each in found if (lock := _as_lock(resolver, function, ref, each))]
    if not locks:
        return _inherited(resolver, function, ref) if not found else None
    kinds = {lock.kind for lock in locks}
    if len({lock.variable for lock in locks}) > 1:
        # Different locks are passed in, so the place that holds them is the only common name.
        locks[0] = Lock(_named(resolver, function, ref), locks[0].kind)
    return locks[0] if len(kinds) == 1 else locks[0]._replace(kind="rlock" if "rlock" in kinds else "opaque")


def _as_lock(resolver: Resolver, function: Function, ref: Ref, found: Object) -> Lock | None:
    kind = resolver.kind(found)
    if kind == "foreign" and found.home is not None:
        kind = resolver.externals.kind(found.of)
    elif kind == "external" and sounds_like_a_lock(last_name(ref)):
        # A global of a module that is not being checked.
        kind = resolver.inferred_kind(found)
        found = found._replace(home=Variable(function.module, last_name(ref), "module"))
    if kind not in LOCKS:
        return None
    if kind == "condition":
        for inner in found.inner:
            if lock := _as_lock(resolver, function, ref, inner._replace(home=inner.home or found.home)):
                return lock
        kind = "rlock"
    return Lock(found.home or _named(resolver, function, ref), kind)


def _inherited(resolver: Resolver, function: Function, ref: Ref) -> Lock | None:
    """A lock that a base class outside the checked files sets up."""
    for holder in resolver.objects(function, ref[:-1]) if len(ref) > 1 else ():
        if holder.kind == "instance":
            for base in resolver.classes.foreign_bases(holder.of):
                if (kind := resolver.externals.kind(base, ref[-1])) in LOCKS:
                    return Lock(_named(resolver, function, ref), "rlock" if kind == "condition" else kind)
    return None


def presumed_lock(resolver: Resolver, function: Function, ref: Ref) -> Lock | None:
    """Something unresolved that is used and named like a lock, such as `self.rwlock.write_locked()`."""
    if not any(sounds_like_a_lock(name) for name in (last_name(ref), last_name(ref[:-2]))):
        found = resolver.objects(function, ref)
        classes = [each.of for each in found if each.kind == "instance"]
        if not any(sounds_like_a_lock(c.name) or resolver.classes.method(c, "acquire") for c in classes):
            return None
    while len(ref) > 1 and ref[-1][0] == "(":
        ref = ref[:-2] if len(ref) > 3 else ref[:-1]
    return Lock(_named(resolver, function, ref), "opaque")


def _named(resolver: Resolver, function: Function, ref: Ref) -> Variable:
    place = split_elements(ref)[0]
    found = variable_at(resolver, function, place) if is_stable(place) else None
    return found or Variable(function.owner or function.module, last_name(ref), "local")


def is_bounded(call: Event, first_is_timeout: bool) -> bool:
    """Whether a call that may wait is given a timeout, or told not to block."""
    for position, argument in enumerate(call.arguments):
        is_timeout = argument.keyword == "timeout" or (
            not argument.keyword and (position or first_is_timeout)
        )
        if argument.ref not in ((("=None",), ("=-1",)) if is_timeout else (("=True",), ("=1",))):
            return True
    return False


def tenure(acquire: Event, releases: list[Event]) -> tuple[list[Event], int]:
    """The releases, given in order, that can end an explicit acquire; and the event where one surely has."""
    start = bisect.bisect_right(releases, acquire.index, key=lambda release: release.index)
    for position in range(start, len(releases)):
        if releases[position].context == acquire.context:
            return releases[start : position + 1], releases[position].index
    return releases[start:], FOREVER


def is_under(function: Function, acquire: Event, releases: list[Event], event: Event) -> bool:
    """Whether an explicit acquire may still be in force at an event."""
    if not acquire.reaches(event):
        return False
    for guard in event.context.guards:
        decision = function.events[guard.decision]
        if acquire.index in decision.deps and guard.kind != "maybe":
            for ref, truth in assumptions(decision.test, guard.arm):
                if not truth and (ref[-1] == f"({acquire.index}" or ref[0][0] in "pc"):
                    return False
            if not guard.arm and decision.test[:1] == ("and",) and _is_result(decision.test[-1], acquire):
                # Either the attempt failed, or an earlier operand kept it from being made.
                return False
            if decision.test in (("not", ("unknown",)), ("unknown",)):
                if guard.arm == (decision.test[0] == "not"):
                    return False
    return not any(
        acquire.index < release.index
        and release.reaches(event)
        and not _leaves_between(function, release, event)
        for release in releases
    )


def _is_result(test: Formula, call: Event) -> bool:
    return test[:1] == ("ref",) and test[1][-1] == f"({call.index}"


def needs_free(site: Site, syncs: list[Sync], lock: Lock) -> bool:
    """Whether control gets to an event only if an attempt on a lock succeeded, or found it not `locked()`."""
    function, event = site
    attempts = {f"({s.event.index}" for s in syncs if s.action == "acquire" and s.lock == lock and s.bounded}
    return any(
        ref[-1] in attempts if truth else ref[-3:-1] == (lock.variable.name, "locked")
        for guard in event.context.guards
        if guard.kind != "maybe"
        for ref, truth in assumptions(function.events[guard.decision].test, guard.arm)
    )


def _leaves_between(function: Function, release: Event, event: Event) -> bool:
    """Whether the branch of a release ends in `break`, `continue` or `raise` before the event."""
    guards = release.context.guards
    if guards == event.context.guards[: len(guards)]:
        return False
    return any(
        later.op in (Op.JUMP, Op.RAISE) and later.context.guards == guards and later.key != "break"
        for later in function.events[release.index : event.index]
    )


def is_inside_a_lock(lock: Lock) -> bool:
    """Whether it is the mutex within a home-made lock, whose instances source cannot tell apart."""
    owner = lock.variable.owner
    if not isinstance(owner, Class) or not owner.name.endswith(("Lock", "Mutex")):
        return False
    return any("acquire" in name or "lock" in name or name == "__enter__" for name in owner.attributes)
