"""What a function's callers establish for it: locks that are held, and that no other thread is about."""

from collections import Counter, defaultdict
from collections.abc import Callable, Container

from atomicity_analyzer.facts import CONSTRUCTORS, MODULE_BODY, Class, Event, Function, Op
from atomicity_analyzer.linking.objects import Body, Invocation, Lock, Spawn
from atomicity_analyzer.local import is_script
from atomicity_analyzer.sharing.conventions import follows_a_fork

_AT_IMPORT = frozenset({MODULE_BODY, "__init_subclass__", "__set_name__"})
# A base's method and one override, or two classes, are still few enough to believe each.
_MAX_CHOICES = 2


class Callers:
    def __init__(
        self,
        bodies: dict[Function, Body],
        promised: Callable[[Function], Lock | None],
        overridden: Callable[[Function], Function | None],
        decorators: Container[str],
        is_part: Callable[[Class], bool],
        is_support: Callable[[Function], bool],
    ) -> None:
        self._bodies = bodies
        self.of: dict[Function, list[tuple[Function, Invocation]]] = defaultdict(list)
        self.spawns: list[Spawn] = []
        for function, body in bodies.items():
            self.spawns += body.spawns
            for call in body.calls:
                if call.callee is not function:
                    self.of[call.callee].append((function, call))
        self.spawned = {spawn.target for spawn in self.spawns if spawn.kind != "task"}
        self._promised = promised
        self._overridden = overridden
        self._locks: dict[Function, frozenset[Lock] | None] = {}
        self._fan_outs: dict[Function, Counter[Event]] = {}
        self._importing: dict[Function, bool] = {}
        self._building: dict[Function, bool] = {}
        self._decorators = decorators
        self.is_part = is_part
        self.is_support = is_support

    def locks(self, function: Function) -> frozenset[Lock]:
        """The locks that every call of an internal function holds."""
        return self._entry_locks(function, 0) or frozenset()

    def _entry_locks(self, function: Function, depth: int) -> frozenset[Lock] | None:
        """None stands for every lock: the function is in a cycle of calls that is being worked out."""
        if function in self._locks or depth > 50:
            return self._locks.get(function)
        self._locks[function] = None
        common: frozenset[Lock] | None = None
        for caller, call in self._all_calls(function):
            here = frozenset(hold.lock for hold in self._bodies[caller].holds.get(call.event.index, ()))
            # A deprecated way in says nothing about how the function is meant to be called.
            if not here and (caller.is_deprecated or self._is_alone(caller, call)):
                continue
            if (outer := self._entry_locks(caller, depth + 1)) is not None or here:
                held = here | (outer or frozenset())
                common = held if common is None else common & held
                if not common:
                    break
        if promised := self._promised(function):
            common = (common or frozenset()) | {promised}
        self._locks[function] = common or frozenset()
        return self._locks[function]

    def including_bases(self, function: Function) -> list[tuple[Function, Invocation]]:
        """Its calls, and those of the methods that it overrides. A test's say nothing of how it is used."""
        calls = list(self.of.get(function, ()))
        base = self._overridden(function) if function.name not in CONSTRUCTORS else None
        for _ in range(8):
            if base is not None:
                calls += [
                    (caller, call) for caller, call in self.of.get(base, ()) if caller.name != base.name
                ]
                base = self._overridden(base)
        return (
            calls if self.is_support(function) else [pair for pair in calls if not self.is_support(pair[0])]
        )

    def is_guess(self, caller: Function, call: Invocation) -> bool:
        """Whether a call on another object may run the methods of several classes, this being just one."""
        receiver = call.arguments.get(call.callee.receiver)
        if receiver is None or receiver.ref == (caller.receiver,):
            return False
        if caller not in self._fan_outs:
            self._fan_outs[caller] = Counter(each.event for each in self._bodies[caller].calls)
        return self._fan_outs[caller][call.event] > _MAX_CHOICES

    def is_step(self, function: Function) -> bool:
        """Whether a public method is taken to have no callers but those in view.

        That is so if only its own class is seen to call it, as a step of the class's work that is public so
        that it can be overridden; if it is only called as a callback; and if its class is a part of another.
        """
        if function.owner is None or function.name.endswith("__"):
            return False
        calls = [
            (f, call)
            for f, call in self.including_bases(function)
            if f.name not in CONSTRUCTORS and f.key != MODULE_BODY
        ]
        receivers = ((caller, call.arguments.get(call.callee.receiver)) for caller, call in calls)
        is_callback = all(
            call.event.op is Op.CALL and call.event.ref[-1] != function.name for _, call in calls
        )
        return bool(calls) and (
            is_callback
            or self.is_part(function.owner)
            or all(r and r.ref == (c.receiver,) for c, r in receivers)
        )

    def _all_calls(self, function: Function) -> list[tuple[Function, Invocation]]:
        """Its calls, if they can be taken to be all that there are."""
        is_open = function.is_public and not function.expects_lock and not self.is_step(function)
        return [] if is_open or function in self.spawned else self.including_bases(function)

    def _is_alone(self, caller: Function, call: Invocation) -> bool:
        return self.is_importing(caller) or self._on_new_object(caller, call) or follows_a_fork(caller)

    def is_importing(self, function: Function) -> bool:
        """Whether it only runs as modules are imported, which Python does one thread at a time."""
        if function not in self._importing:
            self._importing[function] = False
            callers = self.of.get(function, [])
            if function.owner is not None and function.is_public:
                # A demonstration under `__main__` says nothing of who else calls it.
                callers = [(caller, call) for caller, call in callers if not is_script(caller, call.event)]
            is_decorator = function.name in self._decorators or (
                function.parent is not None
                and function.parent.name in self._decorators
                and [parameter.kind for parameter in function.parameters] == [""]
                and function.parent.parameters[:1] != function.parameters
                and _returns_its_argument(function)
            )
            self._importing[function] = function.name in _AT_IMPORT or (
                function not in self.spawned
                and bool(callers or is_decorator)
                and all(self.is_importing(caller) for caller, _ in callers)
            )
        return self._importing[function]

    def is_building(self, function: Function) -> bool:
        """Whether its `self` is always an object that has yet to be published."""
        if function not in self._building:
            self._building[function] = False
            callers = self.of.get(function, ())
            self._building[function] = function.name in CONSTRUCTORS or (
                bool(function.receiver and callers)
                and not function.is_public
                and function not in self.spawned
                and all(self._on_new_object(caller, call) for caller, call in callers)
            )
        return self._building[function]

    def _on_new_object(self, caller: Function, call: Invocation) -> bool:
        receiver = call.arguments.get(call.callee.receiver)
        if receiver is None or call.callee.binding != "instance":
            return False
        if receiver.ref == (caller.receiver,):
            return self.is_building(caller)
        made = self._bodies[caller].calls
        return any(c.callee.name == "__init__" and receiver.ref[-1] == f"({c.event.index}" for c in made)


def _returns_its_argument(function: Function) -> bool:
    """As the inner function of a registering decorator does."""
    return any(event.value == ("p:" + function.parameters[0].name,) for event in function.events[-1:])
