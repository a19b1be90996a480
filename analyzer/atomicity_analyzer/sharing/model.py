"""The question that rules ask: can this access overlap with one of those, and how do we know?"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from atomicity_analyzer.calls import Callers
from atomicity_analyzer.facts import MODULE_BODY, Class, Event, Function, Op
from atomicity_analyzer.linking.objects import Access, Body, Lock, Sync, Variable
from atomicity_analyzer.linking.resolver import Resolver
from atomicity_analyzer.local import certain_after, certain_before
from atomicity_analyzer.refs import Ref, is_stable
from atomicity_analyzer.sharing import conventions, evidence
from atomicity_analyzer.sharing.declarations import Declarations
from atomicity_analyzer.sharing.entries import BUILDING, MAIN, SET_UP, STARTING, Entries
from atomicity_analyzer.sharing.ownership import Ownership
from atomicity_analyzer.sharing.phases import Phases
from atomicity_analyzer.sharing.promises import Promises
from atomicity_analyzer.sharing.purposes import Purposes
from atomicity_analyzer.sharing.reach import Reaches, is_outer, outlives
from atomicity_analyzer.sharing.roles import FOREGROUND, Reason, Role, can_overlap
from atomicity_analyzer.summaries import Summary

_RANKS = {
    "thread": 0,
    "declared": 1,
    "decorator": 2,
    "guarded": 3,
    "promised": 4,
    "owner": 5,
    "global": 6,
    "interrupt": 7,
}
# How many remote accesses are tried for better evidence, once there is some.
_MAX_REMOTES = 40


class Conflict(NamedTuple):
    remote: Access
    reason: Reason


class Sharing:
    def __init__(
        self,
        resolver: Resolver,
        bodies: dict[Function, Body],
        summaries: dict[Function, Summary],
        callers: Callers,
        declarations: Declarations,
        ownership: Ownership,
    ) -> None:
        self._resolver = resolver
        self._bodies = bodies
        self._callers = callers
        self._declarations = declarations
        self._ownership = ownership
        self.owned, self.task_locks = ownership.owned, ownership.task_locks
        self.locks_of, self.never_runs = ownership.locks_of, ownership.never_runs
        self.belongs_with = ownership.belongs_with
        self._roles: dict[tuple[object, ...], list[Role]] = {}
        self._signals: dict[Variable | None, list[Sync]] = defaultdict(list)
        self._plain: dict[object, bool] = {}
        # Each function's own accesses, but for those to an object that is still being built.
        self.accesses: dict[Variable, list[Access]] = defaultdict(list)
        self.reaches = Reaches(resolver, bodies, callers)
        self.entries = Entries(resolver, bodies, callers, self.reaches.threads)
        self._promises = Promises(resolver, bodies, ownership, self.entries, self.accesses, self.locks)
        self._purposes = Purposes(bodies, summaries, callers, self.entries, self.accesses)
        self._phases = Phases(summaries, self.entries, self._purposes, ownership, self.accesses)
        for function, survey in ownership.surveys.items():
            self._open_up(function, survey)
        self.reaches.finish()
        for function, body in bodies.items():
            for sync in body.syncs:
                if sync.kind == "event":
                    self._signals[sync.variable].append(sync)
            is_building = bool(body.accesses) and callers.is_building(function)
            for access in body.accesses:
                if not (is_building and self.is_private(access)):
                    self.accesses[access.variable].append(access)

    def _open_up(self, function: Function, survey: evidence.Survey) -> None:
        for path, reason in evidence.decorator_entries(self._resolver, function) if survey.decorates else ():
            self.reaches.open_up(function, path, Role(reason, path=(function,)))
        for call, home in survey.global_calls if survey.global_calls and self._is_anyones(function) else ():
            if any(entry.kind != SET_UP for entry in self.entries.of(function)):
                held = {hold.lock for hold in self._bodies[function].holds.get(call.event.index, ())}
                text = f"any thread can call it through `{home}`"
                reason = Reason("global", text, function.module, call.event.line)
                role = Role(reason, locks=self._callers.locks(function) | held)
                self.reaches.open_up(call.callee, (call.callee.receiver,), role)

    def is_private(self, access: Access) -> bool:
        function = access.function
        if access.holder[:1] != (function.receiver,) or not self._callers.is_building(function):
            return False
        return not any(
            s.action == "start" and s.event.index < access.event.index for s in self._bodies[function].syncs
        )

    def _is_anyones(self, function: Function) -> bool:
        """Whether code that we cannot see may call it, from any thread."""
        callers = self._callers
        if function.is_async or function in callers.spawned or callers.is_importing(function):
            return False
        reaches = self.reaches.of.get(function, ())
        if any(reach.role.window and reach.role.window.function is function for reach in reaches):
            return bool(function.owner) and function.is_public
        return (
            function.is_public
            or not any(not reach.path for reach in reaches)
            or self._has_open_caller(function)
        )

    def _has_open_caller(self, function: Function, depth: int = 0) -> bool:
        return depth < 4 and any(
            caller not in self._callers.spawned
            and (caller.is_public or self._has_open_caller(caller, depth + 1))
            for caller, _ in self._callers.of.get(function, ())
        )

    def locks(self, access: Access) -> frozenset[Lock]:
        """What is held at an access, by its function or by all callers of that."""
        return self._callers.locks(access.function) | {hold.lock for hold in access.holds}

    def is_singular(self, cls: Class) -> bool:
        return self._ownership.only_instance(cls) is not None

    def conflict(self, access: Access, held: frozenset[Lock], remotes: Iterable[Access]) -> Conflict | None:
        """The best-founded remote access that can run during `access`, when `held` is held throughout.

        Its reason names the two roles. If it has a doubt instead, the finding deserves only a note.
        """
        mine = self.roles(access)
        best: Conflict | None = None
        for tried, remote in enumerate(remotes if mine else ()):
            their_locks = self.locks(remote)
            if (
                held & their_locks
                or self._is_of_other_class(remote, access)
                or _are_alternatives(remote, access)
            ):
                continue
            if self._is_signalled_before(access, remote) or self._is_signalled_before(remote, access):
                continue
            for role in mine:
                for other in self.roles(remote):
                    if self._is_clear_of(access, role, other) or self._is_clear_of(remote, other, role):
                        continue
                    if can_overlap(role, other) and not (held | role.locks) & (their_locks | other.locks):
                        reason = _reason_for(role, other, remote.function is access.function)
                        if best is None or _rank(reason) < _rank(best.reason):
                            reason = self._named(reason, access, role, remote, other)
                            if best is None or _rank(reason) < _rank(best.reason):
                                best = Conflict(remote, reason)
            if best is not None and (
                tried > _MAX_REMOTES or (best.reason.is_strong and not best.reason.doubt)
            ):
                break
        return best

    def _named(self, reason: Reason, access: Access, role: Role, remote: Access, other: Role) -> Reason:
        """The reason with two roles that are seen to overlap, or else with what speaks against any."""
        if reason.kind != "declared" and self._purposes.is_statistic(access.variable):
            return reason._replace(doubt="the count is read only to be logged or displayed")
        ends = access.function, remote.function
        if reason.kind not in ("declared", "promised") and not self.locks(access) | self.locks(remote):
            if any(map(conventions.starts, ends)) and any(map(conventions.stops, ends)):
                return reason._replace(doubt="nothing promises that it may be started and stopped at once")
        in_support = self.entries.is_support(access.function) and self.entries.is_support(remote.function)
        (mine, doubt), (theirs, their_doubt) = (
            self._phases.narrow(self._as_whole(access), role, in_support),
            self._phases.narrow(remote, other, in_support),
        )
        for one in mine:
            for two in theirs:
                if can_overlap(one, two):
                    return reason._replace(roles=(str(one), str(two)))
        doubt = (doubt if not mine else their_doubt) or doubt
        return reason._replace(doubt=doubt or "no two roles are seen to overlap here")

    def _as_whole(self, access: Access) -> Access:
        """What a function is for shows in how it changes the variable, if it does."""
        own = (a for a in self._bodies[access.function].accesses if a.variable == access.variable)
        return access if access.writes else next((a for a in own if a.writes), access)

    def meeting(self, one: Function, other: Function) -> Reason:
        """Two roles that can be in these functions at once, or the doubt that there are any."""
        reason = Reason("thread", "", one.module, 0)
        if self.entries.is_support(one) and self.entries.is_support(other):
            return reason
        for first in self._phases.running(one, reason):
            for second in self._phases.running(other, reason):
                if can_overlap(first, second):
                    return reason._replace(roles=(str(first), str(second)))
        return reason._replace(
            doubt=f"no two threads are seen to run {one.name}() and {other.name}() at once"
        )

    def _is_signalled_before(self, first: Access, then: Access) -> bool:
        """Whether `first` comes before an event is set, for good, and `then` after a wait for that event."""
        if first.function is then.function or first.event.context.loops:
            return False
        for wait in self._bodies[then.function].syncs:
            if wait.kind == "event" and wait.action == "wait" and not wait.bounded and wait.variable:
                if certain_before(wait.event, then.event):
                    others = [s for s in self._signals.get(wait.variable, ()) if s.action != "wait"]
                    if others and all(s.action == "signal" and s.function is first.function for s in others):
                        return all(first.event.reaches(s.event) for s in others)
        return False

    def _is_clear_of(self, access: Access, role: Role, thread: Role) -> bool:
        """Whether an access outside the threads comes before one is started, or after one is joined."""
        if thread.actor in (None, FOREGROUND) or role.actor not in (None, FOREGROUND):
            return False
        if role.window is not None and role.window.function is access.function:
            # Its place between the start and the join has been worked out exactly.
            return False
        # A check that comes before a start is often about the thread that the last call started.
        is_first_value = (
            access.op is Op.STORE and conventions.starts(access.function) and not access.event.context.guards
        )
        actions = ("start", "wait") if access.op is Op.ITERATE or is_first_value else ("wait",)
        return self._is_beside_threads(*access.chain[0], actions, 0)

    def _is_beside_threads(
        self, function: Function, event: Event, actions: tuple[str, ...], depth: int
    ) -> bool:
        for sync in self._bodies[function].syncs:
            if sync.kind == "thread" and sync.action in actions:
                first, then = (event, sync.event) if sync.action == "start" else (sync.event, event)
                if first.reaches(then) and not sync.event.context.loops:
                    if sync.action == "wait" or certain_after(first, then):
                        return True
        callers = self._callers.of.get(function, ()) if not function.is_public and depth < 2 else ()
        return bool(callers) and all(
            self._is_beside_threads(f, call.event, actions, depth + 1) for f, call in callers
        )

    def _is_of_other_class(self, remote: Access, access: Access) -> bool:
        """Whether the two are on objects that cannot be one, being of sibling classes."""
        theirs, mine = remote.function.owner, access.function.owner
        if theirs is None or mine is None or theirs is mine:
            return False
        if all(each.holder == (each.function.receiver,) for each in (remote, access)):
            classes = self._resolver.classes
            if not classes.can_have(mine, theirs) and not classes.can_have(theirs, mine):
                return True
        return self._is_of_subclass(remote, access)

    def _is_of_subclass(self, remote: Access, access: Access) -> bool:
        """Whether only a subclass has the remote access, and nothing shows threads using that subclass."""
        theirs, mine = remote.function.owner, access.function.owner
        if (
            theirs is None
            or mine is None
            or remote.variable.scope != "instance"
            or theirs.module is mine.module
        ):
            return False
        is_below = mine in self._resolver.classes.lineage(theirs)
        return (
            is_below and not remote.holds and all(role.reason.kind != "thread" for role in self.roles(remote))
        )

    def roles(self, access: Access) -> list[Role]:
        function = access.function
        if self._is_plainly_unshared(function, access):
            return []
        timed = access.event.index if self._bodies[function].spawns else 0
        key = (function, access.variable, access.place, timed)
        if key not in self._roles:
            self._roles[key] = self._find_roles(access)
        return self._roles[key]

    def _is_plainly_unshared(self, function: Function, access: Access) -> bool:
        """The common case, decided quickly: an attribute of `self`, in a class of which nothing is known."""
        owner = function.owner
        if owner is None or access.variable.scope != "instance" or function in self.reaches.of:
            return False
        if function.promises_safety or access.place[:-1] != (function.receiver,):
            return False
        return self._is_plain(owner) and (
            access.variable.owner is owner or self._is_plain(access.variable.owner)
        )

    def _is_plain(self, cls: object) -> bool:
        if isinstance(cls, Class) and cls not in self._plain:
            self._plain[cls] = not (
                self._declarations.says_anything
                or self.locks_of(cls)
                or self.is_singular(cls)
                or evidence.by_class(self._resolver, cls)
            )
        return self._plain.get(cls, True)

    def _find_roles(self, access: Access) -> list[Role]:
        function, variable, place = access.function, access.variable, access.place
        if variable.scope == "class" and not self._names_one_class(function, place):
            return []
        if (
            self.is_private(access)
            or conventions.follows_a_fork(function)
            or self._declarations.says("single-threaded", variable, function)
        ):
            return []
        is_common = variable.scope in ("module", "class") or (is_outer(function, place) and is_stable(place))
        roles = []
        for reach in self.reaches.of.get(function, ()):
            path, role = reach.path, reach.role
            if not reach.covers_event(function, access.event.index):
                continue
            if not path and is_common:
                if place[0][0] == "c" and role.is_thread and function.binder(place[0]) in role.path:
                    # The thread itself made the call whose cell this is.
                    continue
                per_call = place[0][0] == "c" and (
                    role.many == "again" or not outlives(function, place, role)
                )
                if not role.many and role.reason.module is not function.module:
                    # One thread that strays into another module says little about that module.
                    role = role._replace(reason=role.reason._replace(kind="global"))
                roles.append(role._replace(many="") if per_call else role)
            elif path and place[: len(path)] == path and not any(s[0] in "(!" for s in place[len(path) :]):
                # What an object that anyone may use merely refers to need not be anyone's.
                if role.actor is not None or len(place) <= len(path) + 1:
                    roles.append(role)
        if function.key != MODULE_BODY and (reason := self._open_to_all(access)):
            if reason.kind not in ("owner", "promised") or not self._is_threads_own(function, roles):
                roles.append(Role(reason))
        if any(not role.reason.is_strong for role in roles) and (guarded := self._promises.guarded(variable)):
            roles = [role if role.reason.is_strong else role._replace(reason=guarded) for role in roles]
        return roles

    def _is_threads_own(self, function: Function, roles: list[Role]) -> bool:
        """Whether only threads that we know of are seen to call it, which outweighs a lock on its owner."""
        callers = self._callers.of.get(function, ())
        is_on_thread = bool(roles) and all(role.actor not in (None, FOREGROUND) for role in roles)
        return is_on_thread and bool(callers) and all(self.reaches.is_on_thread(f) for f, _ in callers)

    def _names_one_class(self, function: Function, place: Ref) -> bool:
        """False for a class that is passed in or just made, as by a decorator that is still building it."""
        binder = function.binder(place[0])
        is_given = len(place) == 2 and binder is not None and binder.receiver != place[0]
        holders = self._resolver.objects(function, place[:-1])
        return not (is_given or not is_stable(place)) or not any(each.kind == "class" for each in holders)

    def is_single_threaded(self, function: Function) -> bool:
        """Whether a comment, a setting or its phase keeps other threads away from all that it does."""
        is_declared = self._declarations.is_single_threaded(function)
        return is_declared or all(
            entry.kind in (MAIN, SET_UP, STARTING, BUILDING) for entry in self.entries.of(function)
        )

    def _open_to_all(self, access: Access) -> Reason | None:
        function, variable, holder = access.function, access.variable, access.holder
        if holder and not is_stable(holder):
            return None
        if declared := self._declarations.says("shared", variable, function):
            return declared
        reason = self._promises.reason_for(access)
        return reason if reason and self._is_anyones(function) else None


def _are_alternatives(one: Access, other: Access) -> bool:
    """Whether they are in two definitions of one nested function, of which a call keeps only one."""
    first, second = one.function, other.function
    is_nested = first.parent is not None and first.parent is second.parent
    return is_nested and first is not second and first.name == second.name != "lambda"


def _rank(reason: Reason) -> tuple[bool, int]:
    return bool(reason.doubt), _RANKS[reason.kind]


def _reason_for(one: Role, other: Role, is_one_function: bool) -> Reason:
    """The better reason of two. But that a single thread runs a function does not show that a second does."""
    if is_one_function and (one.actor is None) != (other.actor is None) and not (one.many or other.many):
        return (one if one.actor is None else other).reason
    return min(one.reason, other.reason, key=lambda reason: _RANKS[reason.kind])
