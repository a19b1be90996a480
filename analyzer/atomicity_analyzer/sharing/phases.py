"""From who might run an access to who is seen to, at a time when other threads are about.

The evidence of sharing proposes roles generously, which is enough for a note. A warning needs two roles
that are left after this narrowing.
"""

from collections.abc import Mapping

from atomicity_analyzer.facts import CONSTRUCTORS, Class, Function, Op
from atomicity_analyzer.linking.objects import Access, Lock, Variable
from atomicity_analyzer.linking.resolver import enclosing_method
from atomicity_analyzer.operations import INSERTIONS
from atomicity_analyzer.sharing import conventions
from atomicity_analyzer.sharing.entries import (
    BUILDING,
    MAIN,
    PUBLIC,
    SET_UP,
    STARTING,
    THREAD,
    UNSEEN,
    UNSHARED,
    Entries,
    Entry,
)
from atomicity_analyzer.sharing.ownership import Ownership
from atomicity_analyzer.sharing.purposes import Purposes
from atomicity_analyzer.sharing.roles import FOREGROUND, SOLE_USER, Reason, Role
from atomicity_analyzer.summaries import Summary

# The roles that are left, and why there are no more.
Narrowed = tuple[list[Role], str]
# As in `self.connection`. All instances of a class count as one, which is less true with each step.
_MAX_HOLDER = 2


class Phases:
    def __init__(
        self,
        summaries: Mapping[Function, Summary],
        entries: Entries,
        purposes: Purposes,
        ownership: Ownership,
        accesses: Mapping[Variable, list[Access]],
    ) -> None:
        self._summaries = summaries
        self._entries = entries
        self._purposes = purposes
        self._ownership = ownership
        self._accesses = accesses
        self._monitors: dict[Class, bool] = {}

    def narrow(self, access: Access, role: Role, in_support: bool) -> Narrowed:
        """`in_support` says that the whole conflict lies within tests or examples."""
        function, kind = access.function, role.reason.kind
        if role.is_guessed:
            return [], "a thread gets here only through a call that may run any of several classes' methods"
        if len(access.holder) > _MAX_HOLDER and kind != "declared":
            return [], "the object is reached through too many others to tell that it is the same one"
        if role.is_thread or role.window is not None:
            starter = role.window.function if role.window else None
            if starter and self._entries.is_support(starter) and not in_support:
                return ([role] if role.many == "loop" else []), "only a test starts that thread"
            return [role], ""
        if self._entries.is_support(function) and not in_support:
            return [], f"{function.name}() is part of a test or an example"
        if kind in ("declared", "decorator") or in_support:
            who = "any caller of the decorated function" if kind == "decorator" else "any caller"
            return [role._replace(who=role.who or who, path=role.path or (function,))], ""
        if doubt := self._configures(access, role):
            return [], doubt
        roles, doubt = [], f"only import, set-up or tests are seen to run {function.name}()"
        for entry in self._entries.of(function):
            found, doubt = self._through(entry, access, role)
            roles += found
        return roles, doubt

    def running(self, function: Function, reason: Reason) -> list[Role]:
        """Who runs a function that takes locks, which shows that it expects other threads."""
        roles = []
        for kind, path, thread in self._entries.of(function):
            if thread is not None:
                # Each object may start a thread of its own, and they may meet at a lock of any of them.
                roles.append(
                    thread._replace(
                        path=path, many=thread.many or ("again" if path[0].binding else ""), subject=None
                    )
                )
            elif kind == MAIN:
                roles.append(Role(reason, FOREGROUND, who="the main thread", path=path))
            elif kind == UNSHARED:
                roles.append(Role(reason, SOLE_USER, who=f"the caller of {path[0].name}()", path=path))
            else:
                roles.append(Role(reason, who=f"any caller of {path[0].name}()", path=path))
        return roles

    def _configures(self, access: Access, role: Role) -> str:
        """Why an access belongs to configuration, which is done before threads get to work; or ""."""
        function, kind, purposes = access.function, role.reason.kind, self._purposes
        if not access.writes or kind == "promised":
            return ""
        if kind in ("global", "owner"):
            is_configuration = purposes.stores_what_is_given(access)
        elif access.op is Op.STORE:
            # One attribute that is elsewhere changed under a lock is state, whatever sets it.
            is_configuration = purposes.settings_made_by(function) > (kind == "guarded")
        else:
            is_configuration = kind != "guarded" and conventions.registers(function)
        if is_configuration and not (access.holds and access.variable.scope == "instance"):
            return f"{function.name}() stores what it is given, which is taken to be configuration"
        return ""

    def _through(self, entry: Entry, access: Access, role: Role) -> Narrowed:
        first = entry.path[0]
        role = role._replace(path=entry.path)
        is_global = role.reason.kind == "global" or access.variable.scope in ("module", "class")
        single = role._replace(actor=SOLE_USER, who=f"the caller of {first.name}()")
        if not is_global and role.reason.kind != "promised" and access.holder == (access.function.receiver,):
            if any(
                f.name == "start" and f.owner is access.function.owner and not self._entries.is_locking(f)
                for f in entry.path
            ):
                return [], "start() runs before its object is put to work"
        if entry.kind == THREAD:
            assert entry.thread is not None
            if role.actor is not None:
                return [], "only its own thread is seen to run it"
            thread = entry.thread
            if not is_global and any(function.name in CONSTRUCTORS for function in entry.path):
                return [], "no one else has an object that is being built or finalized"
            many = thread.many if is_global or thread.many == "loop" else ""
            found = role._replace(actor=thread.actor, many=many, who=thread.who, window=thread.window)
            return [found], "only one thread is seen to run it"
        if entry.kind == MAIN:
            actor = FOREGROUND if is_global or len(access.holder) == 1 else SOLE_USER
            return [
                role._replace(actor=actor, who="the main thread")
            ], "only the main thread is seen to run it"
        if entry.kind == SET_UP:
            if not is_global and (access.holds or role.reason.kind in ("guarded", "promised")):
                return [role._replace(who=f"any caller of {first.name}()")], ""
            if is_global or any(map(conventions.registers, entry.path)):
                return [], f"{first.name}() is taken to run as the program is set up"
        if entry.kind == STARTING and role.reason.kind != "promised":
            return [], f"{first.name}() runs before its object is put to work"
        if entry.kind == BUILDING and not is_global:
            return [], "only a constructor is seen to run it"
        if entry.kind == UNSEEN and not is_global:
            return [single], f"no caller of {first.name}() is in view"
        if entry.kind == UNSHARED and not is_global:
            return [single], "a class on the way to it says that it is not thread-safe"
        if role.actor is not None:
            return [single], "nothing promises that several threads may use one such object"
        if not is_global and (doubt := self._unpromised(access, role, entry)):
            return [single], doubt
        if entry.kind not in (PUBLIC, UNSEEN, UNSHARED, BUILDING) and role.reason.kind != "promised":
            return [
                single._replace(actor=FOREGROUND)
            ], f"nothing promises that several threads may call {first.name}()"
        return [role._replace(who=f"any caller of {first.name}()")], ""

    def _unpromised(self, access: Access, role: Role, entry: Entry) -> str:
        """Why the object need not expect several callers here at once; or ""."""
        method = enclosing_method(access.function)
        owner = method.owner
        if owner is None or access.place[0] != method.receiver or role.reason.kind == "promised":
            return ""
        if len(access.holder) > 1 and not self._ownership.locks_of(owner) and not owner.promises_safety:
            return f"nothing promises that several threads may use one {owner.name}"
        if role.reason.kind == "guarded" and self._is_for_its_thread(access.variable, owner):
            return f"the lock of {owner.name} is for its own thread, and seldom guards this"
        if role.reason.kind == "owner":
            locks = {lock for lock, _, _ in self._ownership.locks_of(owner)}
            holds = (hold for other in self._accesses.get(access.variable, ()) for hold in other.holds)
            is_locked = any(hold.lock in locks for hold in holds) or any(
                self._takes(f, locks) for f in entry.path
            )
            is_hidden = access.op in INSERTIONS and all(map(self._purposes.answers_a_query, entry.path))
            if not is_locked and not is_hidden and not self._is_monitor(owner):
                return f"no lock of {owner.name} ever guards it"
        return ""

    def _is_for_its_thread(self, variable: Variable, cls: Class) -> bool:
        """Whether the object's own thread explains the lock, under which few of the changes are made."""
        writes = [access for access in self._accesses.get(variable, ()) if access.writes]
        locks = {hold.lock for write in writes for hold in write.holds}
        if 2 * sum(bool(write.holds) for write in writes) >= len(writes):
            return False
        return any(target.owner is cls and self._takes(target, locks) for target in self._entries.targets)

    def _takes(self, function: Function, locks: set[Lock]) -> bool:
        syncs = self._summaries[function].syncs
        return any(sync.action == "acquire" and sync.lock in locks and len(sync.chain) <= 2 for sync in syncs)

    def _is_monitor(self, cls: Class) -> bool:
        """Whether its locks are for all of its state: most public methods that change any take one.

        A lock that is never taken shows the same intent.
        """
        if cls not in self._monitors:
            locks = {lock for lock, _, _ in self._ownership.locks_of(cls)}
            changing = [
                self._takes(method, locks)
                for method in self._ownership.public_methods(cls)
                if any(a.writes and a.holder == (method.receiver,) for a in self._summaries[method].accesses)
            ]
            self._monitors[cls] = locks.isdisjoint(self._ownership.taken) or 2 * sum(changing) > len(changing)
        return self._monitors[cls]
