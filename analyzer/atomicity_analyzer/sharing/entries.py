"""Where control enters a package, and which functions each kind of entry reaches.

What no entry reaches runs only in a phase that overlaps with nothing: import, set-up, or a test.
"""

import functools
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from atomicity_analyzer.calls import Callers
from atomicity_analyzer.facts import CONSTRUCTORS, MODULE_BODY, Class, Function, Op
from atomicity_analyzer.linking.objects import Body
from atomicity_analyzer.linking.resolver import Resolver, enclosing_method
from atomicity_analyzer.sharing import conventions
from atomicity_analyzer.sharing.roles import Role

# The kinds of entry.
PUBLIC = "public"
# A method of a class that says it is for one thread.
UNSHARED = "unshared"
# `start()`, `connect()` and the like, and `stop()` and the like, where they take no lock.
STARTING, STOPPING = "starting", "stopping"
# A constructor.
BUILDING = "building"
# A program's main thread, a user interface, or an event loop.
MAIN = "main"
# A private function whose callers are out of sight.
UNSEEN = "unseen"
THREAD = "thread"
# A function that is named for configuring, or whatever calls one that registers an extension.
SET_UP = "set-up"

_MAX_THREADS = 3
_MAX_MENTIONS = 12
_MAX_SEARCHED = 500
_LOOP_BASES = ("asyncio.", "twisted.", "tornado.")


class Entry(NamedTuple):
    kind: str
    # From the entry to the function in hand.
    path: tuple[Function, ...]
    thread: Role | None = None


class Entries:
    def __init__(
        self,
        resolver: Resolver,
        bodies: dict[Function, Body],
        callers: Callers,
        threads: Iterable[tuple[Function, Role]],
    ) -> None:
        self._resolver = resolver
        self._bodies = bodies
        self._callers = callers
        self.targets: dict[Function, list[Role]] = defaultdict(list)
        self.is_support = callers.is_support
        self._is_main_thread_module = functools.cache(conventions.is_main_thread_module)
        for target, role in threads:
            if role.window is None or not self.is_support(role.window.function):
                self.targets[target].append(role)
        self._known: dict[Function, list[Entry]] = {}
        # Python runs signal handlers, and lets them be installed, on the main thread only.
        self._main_classes = {
            enclosing_method(function).owner
            for function, call in resolver.index.get("calls", None, "signal")
            if any(each.of == "signal.signal" for each in resolver.objects(function, call.ref))
        } - {None}
        self._mentions: dict[str, dict[tuple[Function, bool], None]] | None = None

    def of(self, function: Function) -> list[Entry]:
        """The nearest entry of each kind that reaches a function, and the nearest few threads."""
        if function not in self._known:
            self._known[function] = list(self._search(function))
        return self._known[function]

    def _search(self, function: Function) -> Iterator[Entry]:
        found: set[object] = set()
        threads = 0
        pending, seen = deque[tuple[tuple[Function, ...], str]]([((function,), "")]), {function}
        while pending and len(seen) < _MAX_SEARCHED:
            path, confined = pending.popleft()
            here = path[0]
            if self.is_support(here) or conventions.follows_a_fork(here):
                continue
            for role in self.targets.get(here, ()):
                if role.actor not in found and threads < _MAX_THREADS:
                    found.add(role.actor)
                    threads += 1
                    yield Entry(THREAD, path, role)
            callers = self.callers_of(here)
            confined = (confined not in ("", BUILDING) and confined) or self._confinement(here) or confined
            kind = self._kind(here, callers)
            kind = kind if kind in ("", SET_UP) else confined or kind
            if kind and kind not in found:
                found.add(kind)
                yield Entry(kind, path)
            # A farther entry adds nothing to any number of callers.
            for caller in callers if kind != PUBLIC else ():
                if caller not in seen:
                    seen.add(caller)
                    pending.append(((caller, *path), confined))

    def callers_of(self, function: Function) -> list[Function]:
        """Its callers; or, where no call was resolved, the functions that call or pass on its name."""
        if function in self.targets and function not in self._callers.of:
            return []
        if calls := self._callers.including_bases(function):
            return list(
                dict.fromkeys(caller for caller, call in calls if not self._callers.is_guess(caller, call))
            )
        if function.parent is not None and function.owner is None:
            return [function.parent]
        if function.key == MODULE_BODY or (function.is_public and not _may_be_listener(function)):
            return []
        mentions = [other for other in self._mentioning(function) if not self.is_support(other)]
        # Set-up that installs it, as in `cls.parse = cls._parse_cached`, does not thereby run it.
        if any(conventions.configures(other) and _installs(other, function) for other in mentions):
            return []
        return mentions if len(mentions) <= _MAX_MENTIONS else []

    def _mentioning(self, function: Function) -> Iterator[Function]:
        """Who loads its name, or calls it with no known target, on an object that may be of its class."""
        if self._mentions is None:
            self._mentions = defaultdict(dict)
            for other, body in self._bodies.items():
                resolved = {call.event for call in body.calls}
                for event in other.events:
                    if (event.op is Op.LOAD or event.op is Op.CALL) and event not in resolved:
                        is_on_self = event.ref[:-1] == (other.receiver,) or event.ref[0] == "g:super"
                        self._mentions[event.ref[-1].removeprefix("g:")][other, is_on_self] = None
        owner, classes = function.owner, self._resolver.classes
        for other, is_on_self in self._mentions.get(function.name, ()):
            if not is_on_self or (owner and other.owner and classes.can_have(other.owner, owner)):
                yield other

    def _kind(self, function: Function, callers: list[Function]) -> str:
        """What kind of entry a function is, or "" if it only runs when the package calls it."""
        if (
            function.is_public
            and function.owner
            and self.is_locking(function)
            and function not in self.targets
        ):
            # It expects several callers, whichever are in view.
            if function.name not in CONSTRUCTORS and not self._callers.is_part(function.owner):
                return PUBLIC
        if function.key == MODULE_BODY or self._callers.is_importing(function):
            return ""
        if function.parent is not None and function.owner is None:
            # What is handed out, as a decorator's wrapper is, runs when its new holder says so.
            is_returned = any(
                event.op is Op.RETURN and event.value[0][2:] in (function.key, function.name)
                for event in function.parent.events
            )
            return PUBLIC if is_returned and not function.is_async else ""
        if function in self.targets:
            return ""
        is_step = self._callers.is_step(function) or (
            bool(callers) and _may_be_listener(function) and not self._callers.including_bases(function)
        )
        if not function.is_public or is_step:
            return "" if callers or function in self._callers.of else UNSEEN
        if conventions.configures(function):
            return SET_UP
        if function.owner is None:
            return PUBLIC
        if function.name in CONSTRUCTORS:
            return BUILDING
        if not self.is_locking(function):
            if conventions.starts(function):
                return STARTING
            if conventions.stops(function):
                return STOPPING
        return PUBLIC

    def is_locking(self, function: Function) -> bool:
        """Whether it waits for a lock. One that only tries, as a sweeper does, expects no other caller."""
        return any(sync.action == "acquire" and not sync.bounded for sync in self._bodies[function].syncs)

    def _confinement(self, function: Function) -> str:
        """The kind that every entry but a thread's counts as, once its path leads through this function."""
        if conventions.registers(function):
            return SET_UP
        if self._is_on_main_thread(function):
            return MAIN
        if function.name in CONSTRUCTORS:
            return BUILDING
        return UNSHARED if function.owner and self._disclaims(function.owner) else ""

    def _disclaims(self, cls: Class) -> bool:
        """Whether the nearest word on the matter, in the class or a base, is that it is not thread-safe."""
        for ancestor in self._resolver.classes.lineage(cls):
            if ancestor.promises_safety or ancestor.denies_safety:
                return not ancestor.promises_safety
        return False

    def _is_on_main_thread(self, function: Function) -> bool:
        if function.is_async or conventions.is_main(function) or self._is_main_thread_module(function.module):
            return True
        if (owner := function.owner) is None:
            return False
        classes = self._resolver.classes
        return not self._main_classes.isdisjoint(classes.lineage(owner)) or any(
            base.startswith(_LOOP_BASES) for base in classes.foreign_bases(owner)
        )


def _installs(function: Function, installed: Function) -> bool:
    stores = (event for event in function.events if event.op is Op.STORE and len(event.ref) > 1)
    return any(event.value[-1:] == (installed.name,) for event in stores)


def _may_be_listener(function: Function) -> bool:
    """Whether a method's name is so particular that a call of it on an unknown object means this one."""
    return function.binding == "instance" and "_" in function.name.strip("_")
