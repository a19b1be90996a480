"""Linking one function: its calls, its lock operations, what it holds at each event, and its accesses."""

from collections import defaultdict
from collections.abc import Iterator

from atomicity_analyzer.facts import NO_DEPS, Argument, Class, Context, Event, Function, Op
from atomicity_analyzer.linking import library
from atomicity_analyzer.linking.arguments import bind, translate
from atomicity_analyzer.linking.locks import is_bounded, is_under, lock_at, presumed_lock, tenure
from atomicity_analyzer.linking.objects import Access, Body, Hold, Invocation, Lock, Site, Sync, Variable
from atomicity_analyzer.linking.resolver import Resolver, nested_functions
from atomicity_analyzer.linking.threads import ThreadLinker
from atomicity_analyzer.linking.variables import variable_at
from atomicity_analyzer.operations import ACCESSES, BINDINGS, container_call, key_of
from atomicity_analyzer.refs import CONTENTS, UNKNOWN, Ref, argument_of, last_name, split_elements

_SPECIAL_METHODS = {
    Op.ITEM: "__getitem__",
    Op.PUT: "__setitem__",
    Op.REMOVE: "__delitem__",
    Op.CONTAINS: "__contains__",
    Op.SIZE: "__len__",
    Op.ITERATE: "__iter__",
    Op.SNAPSHOT: "__iter__",
    Op.ENTER: "__enter__",
    Op.EXIT: "__exit__",
}
_BUILTIN_CALLS = {("g:repr",): ("__repr__",), ("g:str",): ("__str__", "__repr__")}
_NOTHING = Body()


def body_of(resolver: Resolver, function: Function) -> Body:
    return resolver.memo.get(("body", function), lambda f: _Linker(resolver, f).link(), _NOTHING)


def is_context_manager(function: Function) -> bool:
    return any(last_name(decorator).endswith("contextmanager") for decorator in function.decorators)


class _Linker:
    def __init__(self, resolver: Resolver, function: Function) -> None:
        self._resolver = resolver
        self._function = function
        self._body = Body()
        self._threads = ThreadLinker(resolver, function, self._body)
        # What each `with` item holds, by its ENTER event, and what explicit calls acquire.
        self._entered: dict[int, list[Hold]] = {}
        self._acquired: list[Hold] = []
        self._releases: list[Sync] = []
        # The last call of a helper that may, depending on its arguments, return with a lock held.
        self._lent: dict[Lock | None, int] = {}

    def link(self) -> Body:
        body, function = self._body, self._function
        for event in function.events:
            op = event.op
            if op is Op.CALL:
                self._call(event)
            elif op in ACCESSES:
                if not self._implicit_call(event):
                    self._access(event, op, event.ref)
            elif op is Op.ENTER:
                self._enter(event)
            elif op is Op.EXIT:
                if not self._entered.get(min(event.deps)):
                    self._implicit_call(event)
                    self._threads.exit(event)
            elif op is Op.DECIDE:
                if function.receiver and ("ref", (function.receiver,)) in (event.test, *event.test[1:2]):
                    if event.test[0] in ("ref", "not"):
                        self._call_on_self(event, ("__bool__", "__len__"))
            elif op is Op.IMPORT:
                self._threads.imports(event)
        always = list(self._decorator_holds()) if function.decorators and function.events else []
        body.drops = tuple(
            release
            for release in self._releases
            if not any(
                h.lock == release.lock and h.site.event.index < release.event.index for h in self._acquired
            )
        )
        if always or self._acquired or self._entered or body.drops:
            self._spread(always)
        return body

    def _call(self, event: Event) -> None:
        resolver, function, ref = self._resolver, self._function, event.ref
        callees = list(resolver.callees(function, event))
        if function.promises_safety and function.owner and ref[:-1] == (function.receiver,):
            # The promise is made for every subclass, however many there are.
            overrides = resolver.classes.dispatch(function.owner, ref[-1], every=True)
            callees = [(method, ref[:-1]) for method in overrides if method.binding] or callees
        for callee, receiver in callees:
            arguments = bind(callee, receiver, event.arguments)
            if not callee.is_async or self._is_awaited(event):
                self._body.calls.append(
                    Invocation(event, callee, arguments, self._subclass(callee, receiver))
                )
                if not is_context_manager(callee) and _moves_locks(resolver, callee):
                    self._take_over(event, callee, arguments)
        if len(ref) > 1 and ref[-1] in ("acquire", "release", "acquire_lock", "release_lock"):
            if not any(sync.event is event for sync in self._body.syncs[-1:]):
                lock = lock_at(resolver, function, ref[:-1]) or presumed_lock(resolver, function, ref[:-1])
                if lock is None and ref[-1].endswith("_lock"):
                    lock = Lock(Variable(function.module, last_name(ref[:-1]), "local"), "opaque")
                if lock and ref[-1][0] == "a":
                    self._acquired.append(self._acquire(event, lock, ref[:-1], is_bounded(event, False)))
                elif lock:
                    self._release(event, lock, ref[:-1])
        elif ref[-1] == "enter_context" and event.arguments:
            # An exit stack keeps the lock for the rest of its own `with`.
            held = event.arguments[0].ref
            if lock := lock_at(resolver, function, held) or presumed_lock(resolver, function, held):
                self._entered[~event.index] = [self._acquire(event, lock, held)]
        elif ref in _BUILTIN_CALLS and [a.ref for a in event.arguments] == [(function.receiver,)]:
            self._call_on_self(event, _BUILTIN_CALLS[ref])
        elif not callees and (op := container_call(event)):
            self._access(event, op, ref[:-1])
        self._threads.call(event, callees)

    def _call_on_self(self, event: Event, names: tuple[str, ...]) -> None:
        """Record the first of some special methods that the function's class has."""
        function = self._function
        if function.owner is not None and function.binding == "instance":
            methods = (self._resolver.classes.method(function.owner, name) for name in names)
            if callee := next(filter(None, methods), None):
                self._body.calls.append(Invocation(event, callee, bind(callee, (function.receiver,), ())))

    def _subclass(self, callee: Function, receiver: Ref) -> Class | None:
        found = self._resolver.objects(self._function, receiver)
        classes = {each.of for each in found if each.kind == "instance"}
        return classes.pop() if len(classes) == 1 and callee.owner not in classes else None

    def _is_awaited(self, call: Event) -> bool:
        following = self._function.events[call.index + 1 : call.index + 2]
        return any(event.op in (Op.AWAIT, Op.ITERATE, Op.RETURN) for event in following)

    def _take_over(self, event: Event, callee: Function, arguments: dict[str, Argument]) -> None:
        """A call to a helper that returns with a lock held, or with one released, is that operation."""
        helper = body_of(self._resolver, callee)
        self._lent.update((sync.lock, event.index) for sync in helper.syncs if sync.action == "acquire")
        for hold in helper.keeps:
            ref = translate(hold.ref, callee, arguments, self._function)
            bounded = bool(event.arguments) and is_bounded(hold.site.event, False)
            self._acquired.append(self._acquire(event, hold.lock, ref, bounded))
        for release in helper.drops if not helper.keeps else ():
            assert release.lock is not None
            self._release(event, release.lock, translate(release.ref, callee, arguments, self._function))

    def _acquire(self, event: Event, lock: Lock, ref: Ref, bounded: bool = False) -> Hold:
        site = Site(self._function, event)
        self._body.syncs.append(Sync("acquire", lock.kind, lock.variable, ref, (), (site,), lock, bounded))
        return Hold(lock, ref, site)

    def _release(self, event: Event, lock: Lock, ref: Ref) -> None:
        release = Sync("release", lock.kind, lock.variable, ref, (), (Site(self._function, event),), lock)
        self._body.syncs.append(release)
        self._releases.append(release)

    def _enter(self, event: Event) -> None:
        resolver, function, ref = self._resolver, self._function, event.ref
        if lock := lock_at(resolver, function, ref):
            self._entered[event.index] = [self._acquire(event, lock, ref)]
            return
        before = len(self._body.calls)
        self._implicit_call(event)
        helpers = self._body.calls[before:] + [
            call
            for call in self._body.calls[-3:]
            if ref[-1] == f"({call.event.index}" and is_context_manager(call.callee)
        ]
        holds = [
            Hold(hold.lock, translate(hold.ref, call.callee, call.arguments, function), Site(function, event))
            for call in helpers
            for hold in body_of(resolver, call.callee).keeps
        ]
        if not holds and (lock := presumed_lock(resolver, function, ref)):
            holds = [self._acquire(event, lock, ref)]
        if holds:
            self._entered[event.index] = holds

    def _implicit_call(self, event: Event) -> bool:
        """Record the property or special method that an event runs, if it runs one."""
        resolver, op, ref = self._resolver, event.op, event.ref
        on_attribute = op in BINDINGS
        if (on_attribute and (len(ref) == 1 or op is Op.UNBIND)) or not (
            on_attribute or op in _SPECIAL_METHODS
        ):
            return False
        receiver = ref[:-1] if on_attribute else ref
        given = [Argument("", UNKNOWN, NO_DEPS, event.key, 0, 0)] if event.key and op is not Op.ENTER else []
        if event.value:
            given.append(Argument("", event.value, event.deps, "", 0, 0))
        found = False
        for holder in resolver.objects(self._function, receiver):
            if holder.kind != "instance":
                continue
            if on_attribute:
                callee = resolver.classes.accessor(holder.of, ref[-1], op is Op.STORE)
            else:
                name = "__aenter__" if op is Op.ENTER and event.key else _SPECIAL_METHODS[op]
                callee = resolver.classes.method(holder.of, name)
            if callee is not None:
                self._body.calls.append(Invocation(event, callee, bind(callee, receiver, given)))
                found = True
        return found

    def _access(self, event: Event, op: Op, ref: Ref) -> None:
        resolver, function = self._resolver, self._function
        place, inner = (ref, ()) if op in BINDINGS else split_elements(ref)
        if place[0][0] in "t=?" or (op not in BINDINGS and self._own_contents(event, op, place, inner)):
            return
        is_indirect = op not in BINDINGS and (place[-1][0] == "(" or (len(place) == 1 and place[0][0] == "p"))
        if not (is_indirect or function.module.declarations or resolver.index.is_changed(last_name(place))):
            return
        variable = None if is_indirect else variable_at(resolver, function, place)
        if variable is None or (op not in BINDINGS and variable.scope == "instance"):
            variable = self._home(place, variable) if op not in BINDINGS else None
        if variable is None:
            return
        if op is Op.STORE and variable.scope == "class" and len(place) > 1:
            if any(each.kind == "instance" for each in resolver.objects(function, place[:-1])):
                variable = variable._replace(scope="instance")
        kind_of = resolver.inferred_kind if op is Op.ITERATE else resolver.kind
        kinds = [kind_of(each) for each in resolver.objects(function, ref)]
        if op not in BINDINGS and any(kind in library.THREAD_SAFE for kind in kinds):
            return
        kind = next((k for k in kinds if k in library.CONTAINERS or k in library.SYNCHRONIZERS), "")
        chain = (Site(function, event),)
        self._body.accesses.append(
            Access(variable, op, place, inner, key_of(event), kind, (), chain, event.deps)
        )

    def _own_contents(self, event: Event, op: Op, place: Ref, inner: Ref) -> bool:
        """Record an operation that a subclass of a built-in container makes on itself."""
        function, classes = self._function, self._resolver.classes
        is_self = place == (function.receiver,) or (place[0] == "g:super" and len(place) == 2)
        if not is_self or function.owner is None or function.binding != "instance":
            return False
        if (kind := classes.kind(function.owner)) not in library.CONTAINERS:
            return False
        base = [cls for cls in classes.lineage(function.owner) if classes.kind(cls) == kind][-1]
        variable, chain = Variable(base, CONTENTS, "instance"), (Site(function, event),)
        place, kind = (function.receiver, CONTENTS), "" if inner else kind
        self._body.accesses.append(
            Access(variable, op, place, inner, key_of(event), kind, (), chain, event.deps)
        )
        return True

    def _home(self, place: Ref, named: Variable | None) -> Variable | None:
        """The variable that a container belongs to, when it is reached under another name."""
        homes = {
            each.home
            for each in self._resolver.objects(self._function, place)
            if each.kind in library.CONTAINERS
        }
        home = homes.pop() if len(homes) == 1 else None
        if named is not None:
            return home if home is not None and home.scope in ("module", "class") else named
        # Which instance a getter's result belongs to is not known, and a local may be a new one each time.
        if home is not None and place[-1][0] == "(" and home.scope not in ("module", "class"):
            return None
        return home and (home if home.scope != "instance" else home._replace(scope="local"))

    def _decorator_holds(self) -> Iterator[Hold]:
        """The locks under which a decorator's wrapper calls this function."""
        resolver, function = self._resolver, self._function
        scope = function.parent or function.module.body
        first = function.events[0]
        site = Site(function, Event(Op.ENTER, -1, function.line, function.column, 0, 0, first.ref, Context()))
        for decorator in function.decorators:
            is_factory = decorator[-1][0] == "("
            definitions = [o.of for o in resolver.objects(scope, decorator[:-1] if is_factory else decorator)]
            held = [h for d in definitions if isinstance(d, Function) for h in self._around_wrapped(d)]
            for wrapper, hold in held:
                lock, ref = hold.lock, hold.ref
                if wrapper.binder(ref[0]) is wrapper and function.receiver:
                    ref = (function.receiver, *(step for step in ref[1:] if step != "[0]"))
                    lock = lock_at(resolver, function, ref) or lock
                elif is_factory and ref[0][0] == "p" and (given := argument_of(decorator[-1])):
                    lock, ref = lock_at(resolver, scope, given + ref[1:]) or lock, given + ref[1:]
                else:
                    ref = translate(ref, wrapper, {}, function)
                yield self._acquire(site.event, lock, ref)
            if not held and library.sounds_like_a_lock(last_name(decorator)):
                name = Variable(function.owner or function.module, "@" + last_name(decorator), "local")
                yield Hold(Lock(name, "opaque"), (), site)

    def _around_wrapped(self, decorator: Function) -> Iterator[tuple[Function, Hold]]:
        self._resolver.memo.note(("body", decorator))
        for wrapper in nested_functions(decorator):
            for event in wrapper.events:
                if event.op is Op.CALL and len(event.ref) == 1 and event.ref[0][0] == "p":
                    holds = body_of(self._resolver, wrapper).holds.get(event.index, ())
                    yield from ((wrapper, hold) for hold in holds if hold.ref)

    def _spread(self, always: list[Hold]) -> None:
        """Work out what is held at each event, and tell the accesses and syncs."""
        body, function = self._body, self._function
        stacked = [hold for key, holds in self._entered.items() if key < 0 for hold in holds]
        explicit = self._explicit_holds()
        # A function that releases a lock and never takes it back must have been called with it.
        taken = {hold.lock for hold in self._acquired}
        given = [Hold(d.lock, d.ref, d.chain[0]) for d in body.drops if d.lock and d.lock not in taken]
        shared: dict[tuple[Hold, ...], tuple[Hold, ...]] = {}
        for event in function.events:
            withs = event.context.withs
            holds = always + [hold for index in withs for hold in self._entered.get(index, ())]
            if holds and self._releases:
                holds = [hold for hold in holds if not self._is_paused(hold, event)]
            holds += explicit.get(event.index, ())
            holds += [
                h
                for h in given
                if self._lent.get(h.lock, -1) < event.index < h.site.event.index and not holds
            ]
            for hold in stacked:
                entered = hold.site.event
                if entered.reaches(event) and entered.context.withs == withs[: len(entered.context.withs)]:
                    holds.append(hold)
            # A semaphore admits several threads, so it keeps nothing atomic.
            if held := tuple(hold for hold in holds if hold.lock.kind != "semaphore"):
                body.holds[event.index] = shared.setdefault(held, held)
        body.accesses = [a._replace(holds=body.holds.get(a.event.index, ())) for a in body.accesses]
        body.syncs = [sync._replace(holds=body.holds.get(sync.event.index, ())) for sync in body.syncs]
        if is_context_manager(function):
            ends = [event for event in function.events if event.op is Op.YIELD]
            body.keeps = tuple({h.lock: h for e in ends for h in body.holds.get(e.index, ())}.values())
        else:
            lent = {release.lock for release in self._releases if not _is_cleanup(release.event)}
            kept = (
                hold for hold in self._acquired if hold.lock not in lent and hold.lock.kind != "semaphore"
            )
            body.keeps = tuple({hold.lock: hold for hold in kept}.values())

    def _explicit_holds(self) -> dict[int, list[Hold]]:
        """What calls of `acquire` hold, by event."""
        function, releases = self._function, defaultdict[Lock | None, list[Event]](list)
        for release in self._releases:
            releases[release.lock].append(release.event)
        held: dict[int, list[Hold]] = defaultdict(list)
        for hold in self._acquired:
            acquire = hold.site.event
            ending, end = tenure(acquire, releases[hold.lock])
            for event in function.events[acquire.index + 1 : end + 1]:
                if is_under(function, acquire, ending, event):
                    held[event.index].append(hold)
        return held

    def _is_paused(self, hold: Hold, event: Event) -> bool:
        """Whether a `with` block has released its own lock by hand at this point."""
        return any(
            release.lock == hold.lock
            and hold.site.event.index < release.event.index
            and release.event.reaches(event)
            and not any(
                h.lock == hold.lock and h.site.event.index < release.event.index for h in self._acquired
            )
            for release in self._releases
        )


def _is_cleanup(release: Event) -> bool:
    """Whether a release runs only when something failed, so that success returns with the lock."""
    return any(attempt.part == "handler" for attempt in release.context.attempts)


def _moves_locks(resolver: Resolver, function: Function) -> bool:
    def compute(function: Function) -> bool:
        names = (event.ref[-1] for event in function.events if event.op is Op.CALL)
        return any("acquire" in name.lower() or "release" in name.lower() for name in names)

    return resolver.memo.get(("moves-locks", function), compute, False)
