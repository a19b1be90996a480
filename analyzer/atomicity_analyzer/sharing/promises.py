"""What says that a variable is open to any caller, with no thread in view: a lock, a docstring, a global."""

import re
from collections.abc import Callable, Mapping

from atomicity_analyzer.facts import Class, Function, Op
from atomicity_analyzer.linking.objects import Access, Body, Lock, Variable
from atomicity_analyzer.linking.resolver import Resolver
from atomicity_analyzer.linking.variables import variable_at
from atomicity_analyzer.sharing import evidence
from atomicity_analyzer.sharing.entries import PUBLIC, Entries
from atomicity_analyzer.sharing.ownership import Ownership
from atomicity_analyzer.sharing.roles import Reason

_GENERAL_LOCK = re.compile(r"_*(?:r?lock|mutex|mu|guard)", re.IGNORECASE)
_CONDITION = re.compile(r"_*(?:cond|condition|cv)", re.IGNORECASE)


class Promises:
    def __init__(
        self,
        resolver: Resolver,
        bodies: Mapping[Function, Body],
        ownership: Ownership,
        entries: Entries,
        accesses: Mapping[Variable, list[Access]],
        locks: Callable[[Access], frozenset[Lock]],
    ) -> None:
        self._resolver = resolver
        self._bodies = bodies
        self._ownership = ownership
        self._entries = entries
        self._accesses = accesses
        self._locks = locks
        self._guards: dict[Variable, Reason | None] = {}

    def reason_for(self, access: Access) -> Reason | None:
        function, variable, holder = access.function, access.variable, access.holder
        if variable.scope in ("module", "class"):
            line = self._line_of(variable)
            return Reason("global", f"`{variable}` is one for the whole process", variable.module, line)
        if variable.scope == "cell":
            return (
                self._owner(self._ownership.owned.get(variable.owner, []), variable, function)
                if function.parent
                else None
            )
        if variable.scope != "instance":
            return None
        if holder == (function.receiver,) and function.owner and isinstance(variable.owner, Class):
            classes, heir = self._resolver.classes, variable.owner
            if heir not in classes.lineage(function.owner):
                # A base class works on what only a subclass has, so it is that subclass that counts.
                if classes.method(heir, function.name) is not function:
                    return None
                if owner := self._owner(self._ownership.locks_of(heir), variable, function):
                    return owner
            if function.promises_safety:
                text = f"the docstring of {function.name}() says that it is safe"
                return Reason("promised", text, function.module, function.line)
        for depth in range(len(holder), 0, -1):
            for found in self._resolver.objects(function, holder[:depth]):
                if found.kind == "instance":
                    if self._resolver.classes.kind(found.of) == "local":
                        return None
                    # A closure is often handed to one thread, which is how a promise is kept.
                    is_method = depth == len(holder) and function.parent is None
                    if is_method and (reason := evidence.by_class(self._resolver, found.of)):
                        return reason
                    owner = self._owner(self._ownership.locks_of(found.of), variable, function)
                    if owner and (depth == len(holder) or self.guarded(variable)):
                        return owner
                    if depth == len(holder) and (only := self._ownership.only_instance(found.of)):
                        return only
                    home = found.home if depth == len(holder) else None
                    if home and evidence.is_lasting(self._resolver, home):
                        text = f"the object can be `{home}`, which is one for the whole process"
                        return Reason("global", text, home.module, self._line_of(home))
        home = variable_at(self._resolver, function, holder) if holder[0][0] in "gi" else None
        if home and evidence.is_lasting(self._resolver, home):
            return Reason(
                "global", f"`{home}` is one for the whole process", home.module, self._line_of(home)
            )
        return None

    def _owner(self, owned: list[evidence.OwnedLock], variable: Variable, user: Function) -> Reason | None:
        """A lock with a name of its own, such as `_socket_lock`, vouches only for what it guards.

        It also vouches for the methods that take it, since those expect several callers.
        """
        for lock, function, event in owned:
            name = lock.variable.name
            # Beside another lock, a condition is only for waiting.
            is_general = _GENERAL_LOCK.fullmatch(name) or (len(owned) == 1 and _CONDITION.fullmatch(name))
            if not is_general and self._is_dedicated(lock, variable) and not self._is_taken_above(user, lock):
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

    def _is_taken_above(self, function: Function, lock: Lock) -> bool:
        entries = (entry.path[0] for entry in self._entries.of(function) if entry.kind == PUBLIC)
        return any(sync.lock == lock for entry in entries for sync in self._bodies[entry].syncs)

    def _is_dedicated(self, lock: Lock, variable: Variable) -> bool:
        if variable.name.strip("_") in lock.variable.name:
            return False
        return not any(lock in self._locks(access) for access in self._accesses.get(variable, ()))

    def _line_of(self, variable: Variable) -> int:
        owner = variable.owner
        if isinstance(owner, Class) and variable.name in owner.lines:
            return owner.lines[variable.name]
        stores = self._resolver.index.get("stores", owner, variable.name)
        return next((event.line for _, event in stores), 0)

    def guarded(self, variable: Variable) -> Reason | None:
        """Its owner's lock is held to update it, so threads do share it. A mere reset shows less."""
        if variable not in self._guards:
            self._guards[variable] = None
            for access in self._accesses.get(variable, ()):
                event = access.event
                is_reset = access.op is Op.CLEAR or (
                    access.op is Op.STORE
                    and (event.value == ("=0",) or event.value[0][0] == "t" and not event.deps)
                )
                held = self._locks(access) if access.writes and not is_reset else ()
                locks = [
                    lock
                    for lock in held
                    if "fork" not in lock.variable.name and lock.variable.name[-1] != "]"
                ]
                if names := [str(lock) for lock in locks if self._ownership.belongs_with(lock, variable)]:
                    text = f"{access.function.name}() holds `{min(names)}` to change it"
                    self._guards[variable] = Reason(
                        "guarded", text, access.function.module, event.line, event.column
                    )
                    break
        return self._guards[variable]
