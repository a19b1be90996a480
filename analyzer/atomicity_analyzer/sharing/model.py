"""The question that rules ask: can this access overlap with one of those, and how do we know?"""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from atomicity_analyzer.calls import Callers
from atomicity_analyzer.facts import MODULE_BODY, Class, Function, Module, Op
from atomicity_analyzer.linking.objects import Access, Body, Lock, Variable
from atomicity_analyzer.linking.resolver import Resolver
from atomicity_analyzer.linking.variables import variable_at
from atomicity_analyzer.refs import Ref, is_stable
from atomicity_analyzer.sharing import conventions, evidence
from atomicity_analyzer.sharing.declarations import Declarations
from atomicity_analyzer.sharing.reach import Reaches, is_outer
from atomicity_analyzer.sharing.sides import Reason, Side, can_overlap

_GENERAL_LOCK = re.compile(r"_*(?:r?lock|mutex|mu|guard|cond|condition|cv)", re.IGNORECASE)
_RANKS = {"thread": 0, "declared": 1, "decorator": 2, "guarded": 3, "owner": 4, "global": 5}


class Conflict(NamedTuple):
    rival: Access
    reason: Reason


class Sharing:
    def __init__(
        self, resolver: Resolver, bodies: dict[Function, Body], callers: Callers, declarations: Declarations
    ) -> None:
        self._resolver = resolver
        self._bodies = bodies
        self._callers = callers
        self._declarations = declarations
        self._sides: dict[tuple[object, ...], list[Side]] = {}
        self._quiet: dict[Module, bool] = {}
        self._taken: set[Lock | None] = set()
        self._plain: dict[Class, bool] = {}
        self._guards: dict[Variable, Reason | None] = {}
        self.owned: dict[object, list[evidence.OwnedLock]] = defaultdict(list)
        self.task_locks: dict[object, list[evidence.OwnedLock]] = defaultdict(list)
        self._globals: dict[Class, Reason] = {}
        self._made_per_call: set[Class] = set()
        # Each function's own accesses, but for those to an object that is still being built.
        self.accesses: dict[Variable, list[Access]] = defaultdict(list)
        self.reaches = Reaches(resolver, bodies, callers)
        for function, body in bodies.items():
            self._survey(function, body)
        self.reaches.finish()

    def _survey(self, function: Function, body: Body) -> None:
        if survey := evidence.survey(self._resolver, function):
            self._note(function, survey)
        if body.syncs:
            self._taken.update(sync.lock for sync in body.syncs)
        is_building = bool(body.accesses) and self._callers.is_building(function)
        for access in body.accesses:
            if not (is_building and self.is_private(access)):
                self.accesses[access.variable].append(access)

    def _note(self, function: Function, survey: evidence.Survey) -> None:
        for owner, owned in survey.locks:
            if owned[0].kind != "semaphore":
                (self.task_locks if owned[0].kind == "async-lock" else self.owned)[owner].append(owned)
        for cls, event, home in survey.instantiations:
            # A global that is made anew on each call is a current value, not the only one.
            is_kept = function.key == MODULE_BODY or any(g.kind != "raised" for g in event.context.guards)
            for ancestor in self._resolver.classes.lineage(cls):
                if home is None or not is_kept:
                    self._made_per_call.add(ancestor)
                elif ancestor not in self._globals:
                    text = f"`{home}` keeps one {cls.name} for the whole process"
                    self._globals[ancestor] = Reason("global", text, function.module, event.line)
        for path, reason in evidence.decorator_entries(self._resolver, function) if survey.decorates else ():
            self.reaches.open_up(function, path, Side(reason))
        for call, home in survey.global_calls if survey.global_calls and self._is_anyones(function) else ():
            held = {hold.lock for hold in self._bodies[function].holds.get(call.event.index, ())}
            reason = Reason(
                "global", f"any thread can call it through `{home}`", function.module, call.event.line
            )
            side = Side(reason, locks=self._callers.locks(function) | held)
            self.reaches.open_up(call.callee, (call.callee.receiver,), side)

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
        if any(reach.side.window and reach.side.window.function is function for reach in reaches):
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

    def locks_of(self, cls: Class) -> list[evidence.OwnedLock]:
        return [
            owned
            for ancestor in self._resolver.classes.lineage(cls)
            for owned in self.owned.get(ancestor, ())
        ]

    def is_singular(self, cls: Class) -> bool:
        return cls in self._globals and cls not in self._made_per_call

    def conflict(self, access: Access, held: frozenset[Lock], rivals: Iterable[Access]) -> Conflict | None:
        """The best-founded rival that can run during `access`, when `held` is held throughout."""
        mine = self.sides(access)
        best: Conflict | None = None
        for rival in rivals if mine else ():
            their_locks = self.locks(rival)
            if held & their_locks or self._is_of_subclass(rival, access):
                continue
            for side in mine:
                for other in self.sides(rival):
                    if can_overlap(side, other) and not (held | side.locks) & (their_locks | other.locks):
                        reason = min(side.reason, other.reason, key=lambda reason: _RANKS[reason.kind])
                        if best is None or _RANKS[reason.kind] < _RANKS[best.reason.kind]:
                            best = Conflict(rival, reason)
            if best is not None and best.reason.is_strong:
                break
        return best

    def _is_of_subclass(self, rival: Access, access: Access) -> bool:
        """Whether only a subclass has the rival, and nothing shows threads using that subclass."""
        theirs, mine = rival.function.owner, access.function.owner
        if (
            theirs is None
            or mine is None
            or rival.variable.scope != "instance"
            or theirs.module is mine.module
        ):
            return False
        is_below = mine in self._resolver.classes.lineage(theirs)
        return (
            is_below and not rival.holds and all(side.reason.kind != "thread" for side in self.sides(rival))
        )

    def sides(self, access: Access) -> list[Side]:
        function = access.function
        if self._is_plainly_unshared(function, access):
            return []
        timed = access.event.index if self._bodies[function].spawns else 0
        key = (function, access.variable, access.place, timed)
        if key not in self._sides:
            self._sides[key] = self._find_sides(access)
        return self._sides[key]

    def _is_plainly_unshared(self, function: Function, access: Access) -> bool:
        """The common case, decided quickly: an attribute of `self`, in a class of which nothing is known."""
        owner = function.owner
        if owner is None or access.variable.scope != "instance" or function in self.reaches.of:
            return False
        if owner not in self._plain:
            self._plain[owner] = not (
                self._declarations.says_anything or self.locks_of(owner) or self.is_singular(owner)
            )
        return self._plain[owner] and access.place[:-1] == (function.receiver,)

    def _find_sides(self, access: Access) -> list[Side]:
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
        sides = []
        for reach in self.reaches.of.get(function, ()):
            path, side = reach.path, reach.side
            if not reach.covers_event(function, access.event.index):
                continue
            if not path and is_common:
                per_call = place[0][0] == "c" and (side.many == "again" or not self._outlives(access, side))
                if not side.many and side.reason.module is not function.module:
                    # One thread that strays into another module says little about that module.
                    side = side._replace(reason=side.reason._replace(kind="global"))
                sides.append(side._replace(many="") if per_call else side)
            elif path and place[: len(path)] == path and not any(s[0] in "(!" for s in place[len(path) :]):
                # What an object that anyone may use merely refers to need not be anyone's.
                if side.actor is not None or len(place) <= len(path) + 1:
                    sides.append(side)
        if function.key != MODULE_BODY and (reason := self._open_to_all(access)):
            sides.append(Side(reason))
        if any(not side.reason.is_strong for side in sides) and (guarded := self._guarded(variable)):
            sides = [side if side.reason.is_strong else side._replace(reason=guarded) for side in sides]
        if sides and self._is_quiet(function):
            sides = [side for side in sides if side.reason.kind != "global"]
        return sides

    def _names_one_class(self, function: Function, place: Ref) -> bool:
        """False for a class that is passed in or just made, as by a decorator that is still building it."""
        binder = function.binder(place[0])
        is_given = len(place) == 2 and binder is not None and binder.receiver != place[0]
        holders = self._resolver.objects(function, place[:-1])
        return not (is_given or not is_stable(place)) or not any(each.kind == "class" for each in holders)

    def _is_quiet(self, function: Function) -> bool:
        module = function.module
        if module not in self._quiet:
            self._quiet[module] = conventions.is_single_threaded_module(module)
        return self._quiet[module] or conventions.configures(function)

    def _outlives(self, access: Access, side: Side) -> bool:
        """Whether a cell belongs to a call that began before the thread did, rather than within it."""
        binder, scope = access.function.binder(access.place[0]), side.window and side.window.function
        while scope is not None and scope is not binder:
            scope = scope.parent
        return scope is not None

    def _open_to_all(self, access: Access) -> Reason | None:
        function, variable, holder = access.function, access.variable, access.holder
        if holder and not is_stable(holder):
            return None
        if declared := self._declarations.says("shared", variable, function):
            return declared
        reason = self._open_by_nature(access)
        return reason if reason and self._is_anyones(function) else None

    def _open_by_nature(self, access: Access) -> Reason | None:
        function, variable, holder = access.function, access.variable, access.holder
        if variable.scope in ("module", "class"):
            line = self._line_of(variable)
            return Reason("global", f"`{variable}` is one for the whole process", variable.module, line)
        if variable.scope == "cell":
            return self._owner(self.owned.get(variable.owner, []), variable) if function.parent else None
        if variable.scope != "instance":
            return None
        for depth in range(len(holder), 0, -1):
            for found in self._resolver.objects(function, holder[:depth]):
                if found.kind == "instance":
                    if self._resolver.classes.kind(found.of) == "local":
                        return None
                    owner = self._owner(self.locks_of(found.of), variable)
                    if owner and (depth == len(holder) or self._guarded(variable)):
                        return owner
                    if self.is_singular(found.of) and depth == len(holder):
                        return self._globals[found.of]
                    if (home := found.home) and depth == len(holder):
                        text = f"the object can be `{home}`, which is one for the whole process"
                        return Reason("global", text, home.module, self._line_of(home))
        if holder[0][0] in "gi" and (home := variable_at(self._resolver, function, holder)):
            return Reason(
                "global", f"`{home}` is one for the whole process", home.module, self._line_of(home)
            )
        return None

    def _owner(self, owned: list[evidence.OwnedLock], variable: Variable) -> Reason | None:
        """A lock with a name of its own, such as `_socket_lock`, vouches only for what it guards."""
        for lock, function, event in owned:
            if not _GENERAL_LOCK.fullmatch(lock.variable.name) and self._is_dedicated(lock, variable):
                continue
            line = event.line if event else self._line_of(lock.variable)
            return Reason(
                "owner",
                f"its owner has a lock, `{lock}`",
                function.module,
                line,
                event.column if event else 1,
            )
        return None

    def _is_dedicated(self, lock: Lock, variable: Variable) -> bool:
        if variable.name.strip("_") in lock.variable.name:
            return False
        if any(lock in self.locks(access) for access in self.accesses.get(variable, ())):
            return False
        return lock in self._taken

    def _line_of(self, variable: Variable) -> int:
        owner = variable.owner
        if isinstance(owner, Class) and variable.name in owner.lines:
            return owner.lines[variable.name]
        stores = self._resolver.index.get("stores", owner, variable.name)
        return next((event.line for _, event in stores), 0)

    def _guarded(self, variable: Variable) -> Reason | None:
        """Its owner's lock is held to update it, so threads do share it. A mere reset shows less."""
        if variable not in self._guards:
            self._guards[variable] = None
            for access in self.accesses.get(variable, ()):
                event = access.event
                is_reset = access.op is Op.CLEAR or (
                    access.op is Op.STORE and event.value[0][0] == "t" and not event.deps
                )
                locks = self.locks(access) if access.writes and not is_reset else ()
                if names := [str(lock) for lock in locks if self.belongs_with(lock, variable)]:
                    text = f"{access.function.name}() holds `{min(names)}` to change it"
                    self._guards[variable] = Reason(
                        "guarded", text, access.function.module, event.line, event.column
                    )
                    break
        return self._guards[variable]

    def belongs_with(self, lock: Lock, variable: Variable) -> bool:
        """Whether a mutex is near enough to a variable to be meant for it, rather than held by chance."""
        if lock.kind in ("opaque", "async-lock"):
            return False
        if isinstance(variable.owner, Class):
            if any(lock == owned for owned, _, _ in self.locks_of(variable.owner)):
                return True
        return lock.variable.module is variable.module or lock.variable.scope == "local"
