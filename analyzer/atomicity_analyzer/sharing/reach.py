"""Following objects from where they are handed to a thread, or are open to all, down the call graph."""

from collections import Counter, defaultdict, deque
from typing import NamedTuple

from atomicity_analyzer.calls import Callers
from atomicity_analyzer.facts import FOREVER, Class, Function, Op
from atomicity_analyzer.linking.objects import Body, Invocation, Spawn
from atomicity_analyzer.linking.resolver import Resolver, enclosing_method
from atomicity_analyzer.refs import Ref, is_attribute, is_stable
from atomicity_analyzer.sharing import callbacks, conventions
from atomicity_analyzer.sharing.roles import FOREGROUND, Reason, Role, Window

_MAX_PER_FUNCTION = 8
_MAX_FIELD_HOPS = 1
# A thread's first few calls say what it is for. Far down, every thread seems to reach everything.
_MAX_CALLS = 6
_MAX_CALLS_FOR_GLOBALS = 3


class Reach(NamedTuple):
    # The shared object as the function names it; () stands for globals and enclosing scopes.
    path: Ref
    role: Role
    hops: int = 0
    calls: int = 0
    # The most specific class that the object is known to have, if the function has it as `self`.
    cls: Class | None = None

    def covers_event(self, function: Function, index: int) -> bool:
        window = self.role.window
        if self.role.actor != FOREGROUND or window is None or window.function is not function:
            return True
        return window.start < index < window.end


def is_outer(function: Function, ref: Ref) -> bool:
    """Whether a path starts outside the function's own frame, so that every call of it sees the same."""
    root = ref[0]
    return root[0] in "gic" or (root[0] == "p" and function.binder(root) is not function)


def outlives(function: Function, cell: Ref, role: Role) -> bool:
    """Whether a cell belongs to a call that began before the thread did, rather than within it."""
    binder, scope = function.binder(cell[0]), role.window and role.window.function
    while scope is not None and scope is not binder:
        scope = scope.parent
    return scope is not None


class Reaches:
    def __init__(self, resolver: Resolver, bodies: dict[Function, Body], callers: Callers) -> None:
        self._resolver = resolver
        self._bodies = bodies
        self._callers = callers
        self.of: dict[Function, list[Reach]] = defaultdict(list)
        self._pending: deque[tuple[Function, Reach]] = deque()
        self._active: dict[Class, Role] = {}
        # The function with which each thread, job or callback begins.
        self.threads: list[tuple[Function, Role]] = []
        self.interrupters = callbacks.interrupters(resolver, list(bodies))
        repeats: Counter[tuple[Function, Function]] = Counter()
        for spawn in callers.spawns:
            repeats[pair := (spawn.site.function, spawn.target)] += 1
            if spawn.kind != "task" and repeats[pair] <= _MAX_PER_FUNCTION:
                self._seed(spawn)
        for callback in callbacks.framework_callbacks(resolver, list(bodies)):
            self._seed_callback(callback, "thread", "loop")
        for function, cause in self.interrupters.items():
            self._seed_callback(
                callbacks.Callback(function, cause, function.name != "__del__"), "interrupt", ""
            )
        self._propagate()
        for cls, role in self._active.items():
            self._seed_foreground(cls, role)

    def open_up(self, function: Function, path: Ref, role: Role) -> None:
        self._add(function, Reach(path, role))

    def finish(self) -> None:
        self._propagate()

    def _seed_callback(self, callback: callbacks.Callback, kind: str, many: str) -> None:
        function, who, shares_receiver = callback
        reason = Reason(kind, f"{function.name}() is run by {who}", function.module, function.line)
        role = Role(reason, who, None, many, who=who, path=(function,))
        self.threads.append((function, role))
        self._add(function, Reach((), role))
        if shares_receiver and function.binding == "instance":
            self._add(function, Reach((function.receiver,), role))

    def _seed(self, spawn: Spawn) -> None:
        (function, event), target = spawn.site, spawn.target
        window = self._window(spawn)
        many = self._multiplicity(spawn, window)
        siblings = (s.site.event for s in self._bodies[function].spawns if s.target is target)
        ordinal = sum(other.reaches(event) for other in siblings)
        is_own_run = target.name == "run" and any(
            a.ref[-1] == f"({event.index}" for a in spawn.arguments.values()
        )
        what = "jobs of an executor" if spawn.kind == "executor" else "threads" if many else "a thread"
        reason = Reason(
            "thread",
            f"{target.name}() runs in {what}",
            function.module,
            event.line,
            event.column,
        )
        role = Role(reason, spawn.executor if many == "serial" else (target, ordinal), None, "", window)
        many = "" if many == "serial" else many
        how = "submitted" if spawn.kind == "executor" else "started"
        role = role._replace(who=f"{what} {how} at {function.module.label}:{event.line}", path=(target,))
        self.threads.append((target, role._replace(many=many)))
        self._add(target, Reach((), role._replace(many=many)))
        self._add(function, Reach((), _starter(role, function)))
        for root, argument in spawn.arguments.items():
            if is_own_run and root == target.receiver and target.owner:
                own = role._replace(
                    actor="its own thread", subject=self._subject(target, (root,)), window=None
                )
                self._add(target, Reach((root,), own))
                self._active.setdefault(target.owner, own)
            elif root != "*":
                self._hand_over(spawn, (root,), argument.ref, role, many)
            for attribute, given in self._stored_by_constructor(function, argument.ref):
                self._hand_over(spawn, (root, attribute), given, role, many)
        method = enclosing_method(function)
        gives_self = (
            any(a.ref == (method.receiver,) for a in spawn.arguments.values()) or target.parent is not None
        )
        if self._callers.is_support(function):
            return
        if gives_self and method.owner and method.binding == "instance" and _leaves_running(window):
            self._active.setdefault(
                method.owner, role._replace(subject=self._subject(method, (method.receiver,)))
            )

    def _hand_over(self, spawn: Spawn, path: Ref, given: Ref, role: Role, many: str) -> None:
        function = spawn.site.function
        if given[0][0] != "=" and given != ("?",):
            role = role._replace(subject=self._subject(function, given))
            self._add(
                spawn.target, Reach(path, role._replace(many=many if _is_reused(spawn, given, many) else ""))
            )
            self._add(function, Reach(given, _starter(role, function)))

    def _subject(self, function: Function, ref: Ref) -> object:
        method = enclosing_method(function)
        if ref[0] == method.receiver and method.owner:
            return frozenset((method.owner, *self._resolver.classes.descendants(method.owner)))
        return None if ref[0][0] in "gi" else (function.binder(ref[0]) or function, ref)

    def _stored_by_constructor(self, function: Function, ref: Ref) -> list[tuple[str, Ref]]:
        """For a new object, the attributes in which its constructor keeps its arguments."""
        return [
            (event.ref[1], call.arguments[event.value[0]].ref)
            for call in self._bodies[function].calls
            if call.callee.name == "__init__" and ref[-1] == f"({call.event.index}"
            for event in call.callee.events
            if event.op is Op.STORE and event.ref[:-1] == (call.callee.receiver,)
            if len(event.value) == 1 and event.value[0] in call.arguments
        ]

    def _window(self, spawn: Spawn) -> Window:
        function, event = spawn.site
        syncs = [s for s in self._bodies[function].syncs if s.event.index > event.index]
        syncs = [s for s in syncs if s.kind in ("thread", "executor", "future") and not s.lock]
        own = [sync for sync in syncs if sync.ref[-1:] == (f"({event.index}",)]
        start = next((s.event.index for s in own or syncs if s.action == "start"), event.index)
        start = start if spawn.kind == "thread" else event.index
        waits = [s for s in own if s.action == "wait"] or [s for s in syncs if s.action == "wait"]
        end = next((s.event.index for s in waits if s.event.index > start), FOREVER)
        if spawn.fans_out:
            uses = (e for e in function.events[start:] if e.op in (Op.ITERATE, Op.SNAPSHOT))
            end = min(end, next((e.index for e in uses if e.ref[-1] == f"({event.index}"), FOREVER))
        return Window(function, start, end)

    def _multiplicity(self, spawn: Spawn, window: Window) -> str:
        function, event = spawn.site
        if spawn.kind == "executor" and self._has_one_worker(spawn):
            return "serial"
        loops = event.context.loops
        if window.end != FOREVER and loops and loops[-1] in function.events[window.end].context.loops:
            loops = ()
        if loops or spawn.fans_out:
            return "loop"
        if window.end != FOREVER:
            return ""
        callers = self._callers.of.get(function, ())
        repeated = any(call.event.context.loops for _, call in callers) or len({c for c, _ in callers}) < len(
            callers
        )
        return "again" if repeated or (spawn.kind == "executor" and function.name != "__init__") else ""

    def _has_one_worker(self, spawn: Spawn) -> bool:
        function, event = spawn.site
        made = [(function, event.ref)]
        if variable := spawn.executor:
            made = [
                (f, e.value) for f, e in self._resolver.index.get("stores", variable.owner, variable.name)
            ]
        for maker, ref in made:
            step = next((step for step in ref if step[0] == "("), "(0")
            for argument in (
                maker.events[int(step[1:])].arguments[:1] if int(step[1:]) < len(maker.events) else ()
            ):
                if argument.ref == ("=1",):
                    return True
        return False

    def _seed_foreground(self, cls: Class, role: Role) -> None:
        """An object that runs its own thread is also used by whoever made it, through its public methods."""
        classes = self._resolver.classes
        relatives = (*classes.lineage(cls), *classes.descendants(cls))
        methods = [
            m
            for relative in relatives
            for name in relative.attributes
            for m in classes.definitions(relative, name)
        ]
        # An override of what the thread calls is the thread's too, even if no call to it was resolved.
        on_thread = {method.name for method in methods if self.is_on_thread(method)}
        for method in methods:
            if method.is_public and method.binding == "instance" and method.name not in ("__init__", "run"):
                callers = [caller for caller, _ in self._callers.of.get(method, ())]
                from_outside = any(c.owner not in relatives and not self.is_on_thread(c) for c in callers)
                if method not in self._callers.spawned and (from_outside or method.name not in on_thread):
                    user = role._replace(actor=FOREGROUND, many="", window=None, path=(method,))
                    known = cls if method.owner in classes.lineage(cls) else None
                    self._add(method, Reach((method.receiver,), user, cls=known))

    def is_on_thread(self, function: Function) -> bool:
        return any(reach.role.actor != FOREGROUND for reach in self.of.get(function, ()))

    def _add(self, function: Function, reach: Reach) -> None:
        known, role = self.of[function], reach.role
        for position, other in enumerate(known):
            if (other.path, other.cls) == (reach.path, reach.cls) and other.role[1:5] == role[1:5]:
                if other.role.locks <= role.locks and other.role.is_guessed <= role.is_guessed:
                    return
                known[position] = reach = reach._replace(
                    role=role._replace(
                        locks=role.locks & other.role.locks,
                        is_guessed=role.is_guessed and other.role.is_guessed,
                    )
                )
                break
        else:
            if sum(other.path == reach.path for other in known) >= _MAX_PER_FUNCTION:
                return
            known.append(reach)
        self._pending.append((function, reach))

    def _propagate(self) -> None:
        while self._pending:
            function, reach = self._pending.popleft()
            body = self._bodies[function]
            for call in body.calls:
                if call.callee in self._bodies and reach.covers_event(function, call.event.index):
                    role = reach.role
                    if holds := body.holds.get(call.event.index):
                        role = role._replace(locks=role.locks | {hold.lock for hold in holds})
                    self._pass_on(function, call, reach, role)

    def _pass_on(self, function: Function, call: Invocation, reach: Reach, role: Role) -> None:
        path, callee, calls = reach.path, call.callee, reach.calls + 1
        is_near = path or callee.module is role.reason.module
        if calls > (_MAX_CALLS if is_near else _MAX_CALLS_FOR_GLOBALS) or conventions.follows_a_fork(callee):
            return
        is_guessed = role.is_guessed or self._callers.is_guess(function, call)
        role = role._replace(path=(*role.path, callee), is_guessed=is_guessed)
        if not path or (callee.parent is not None and path[0][0] in "pc" and is_outer(callee, path)):
            self._add(callee, reach._replace(role=role, calls=calls))
        for root, argument in call.arguments.items():
            ref = argument.ref
            if not path:
                is_own_cell = ref[0][0] == "c" and not outlives(function, ref, role)
                if (
                    is_stable(ref)
                    and is_outer(function, ref)
                    and all(map(is_attribute, ref[1:]))
                    and not is_own_cell
                ):
                    again = role.many == "again" and ref[0][0] == "c"
                    passed = role._replace(many="") if again else role
                    self._add(callee, Reach((root,), passed, 0, calls, call.through))
            elif ref == path == (function.receiver,) and root == callee.receiver and function.owner:
                # A base class's call of a method does not reach the override in a sibling class.
                cls, classes = reach.cls or function.owner, self._resolver.classes
                if callee.owner is None or classes.can_have(cls, callee.owner):
                    cls = callee.owner if callee.owner and cls in classes.lineage(callee.owner) else cls
                    self._add(callee, Reach((root,), role, reach.hops, calls, cls))
            elif ref == path[: len(ref)]:
                self._add(callee, Reach((root, *path[len(ref) :]), role, reach.hops, calls))
            elif (
                path == ref[: len(path)]
                and all(map(is_attribute, ref[len(path) :]))
                and role.actor is not None
            ):
                if (hops := reach.hops + len(ref) - len(path)) <= _MAX_FIELD_HOPS:
                    self._add(callee, Reach((root,), role, hops, calls))


def _starter(thread: Role, function: Function) -> Role:
    return thread._replace(actor=FOREGROUND, who="the thread that starts it", path=(function,))


def _leaves_running(window: Window) -> bool:
    """Whether the starter returns to its caller while the thread runs: it neither waits nor loops forever."""
    return window.end == FOREVER and all(
        event.key != "forever" for event in window.function.events[window.start :]
    )


def _is_reused(spawn: Spawn, given: Ref, many: str) -> bool:
    """Whether each of a spawn's many threads gets the same object."""
    function, event = spawn.site
    if any(step[0] == "[" for step in given) or given[0][0] == "?":
        return False
    if many == "again":
        is_once = function.name == "__init__" or conventions.starts(function)
        if spawn.kind == "thread" and given == (function.receiver,) and is_once:
            # Each object is made once, and started once.
            return False
        return is_stable(given) and (given[0] == enclosing_method(function).receiver or given[0][0] in "gi")
    made = [int(step[1:]) for step in given if step[0] == "("]
    made += [e.index for e in function.events if e.op is Op.STORE and e.ref == given and given[0][0] in "cg"]
    loops = event.context.loops
    return not any(loops and loops[-1] in function.events[min(n, event.index)].context.loops for n in made)
