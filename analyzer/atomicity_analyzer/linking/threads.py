"""The calls that start threads and tasks, wait for them, or signal between them."""

from atomicity_analyzer.facts import Argument, Event, Function, Op
from atomicity_analyzer.linking import library
from atomicity_analyzer.linking.arguments import bind, spawn_arguments
from atomicity_analyzer.linking.locks import is_bounded, lock_at
from atomicity_analyzer.linking.objects import Body, Object, Objects, Site, Spawn, Sync, Variable
from atomicity_analyzer.linking.resolver import Resolver
from atomicity_analyzer.linking.variables import variable_at
from atomicity_analyzer.refs import Ref, argument_of, is_stable, last_name, split_elements

_ACTIONS = {
    "thread": {"start": "start", "join": "wait"},
    "future": {"result": "wait", "exception": "wait", "set_result": "signal"},
    "executor": {"shutdown": "wait", "join": "wait"},
    "event": {"wait": "wait", "set": "signal", "clear": "clear"},
    "condition": {
        "wait": "wait",
        "wait_for": "wait",
        "notify": "signal",
        "notify_all": "signal",
        "notifyAll": "signal",
    },
    "queue": {"get": "wait", "join": "wait", "put": "signal", "put_nowait": "signal", "task_done": "signal"},
    "barrier": {"wait": "wait"},
}
_METHODS = frozenset(name for actions in _ACTIONS.values() for name in actions)
_TASK_STARTERS = frozenset({"create_task", "ensure_future", "gather", "run_coroutine_threadsafe"})


class ThreadLinker:
    def __init__(self, resolver: Resolver, function: Function, body: Body) -> None:
        self._resolver = resolver
        self._function = function
        self._body = body

    def call(self, event: Event, callees: list[tuple[Function, Ref]]) -> None:
        resolver, ref = self._resolver, event.ref
        name = last_name(ref)
        if len(ref) > 1 and name in _METHODS and not callees:
            self._synchronize(event, ref[:-1], name)
        elif name in _TASK_STARTERS:
            self._start_tasks(event)
        elif len(ref) > 1 and (name in library.SUBMITTERS or name == "run_in_executor"):
            kinds = set(map(resolver.inferred_kind, resolver.objects(self._function, ref[:-1])))
            if "executor" in kinds or (not kinds and name in ("submit", "run_in_executor")):
                self._spawn(
                    event, *spawn_arguments(event), "executor", "map" in name, self._variable(ref[:-1])
                )
        elif name == "__init__" and any(argument.keyword == "target" for argument in event.arguments):
            owner = self._function.owner
            if owner and resolver.classes.kind(owner) == "thread":
                self._spawn(event, *spawn_arguments(event), "thread")
        elif not self._through_helper(event, callees):
            for found in resolver.objects(self._function, ref):
                self._construct(event, found)

    def _through_helper(self, event: Event, callees: list[tuple[Function, Ref]]) -> bool:
        """Record the thread that a helper starts for this call, unless the helper waits for it."""
        before = len(self._body.spawns)
        for helper, receiver in callees if event.arguments else ():
            found = self._resolver.spawner(helper)
            if found and helper.name != "__init__" and last_name(found.call.ref) != "submit":
                if not any(later.ref[-1:] == ("join",) for later in helper.events[found.call.index :]):
                    self._spawn(
                        event,
                        *found.handed(helper, receiver, event),
                        "thread",
                        bool(found.call.context.loops),
                    )
        return len(self._body.spawns) > before

    def _construct(self, event: Event, found: Object) -> None:
        classes = self._resolver.classes
        if found.kind == "class" and classes.kind(found.of) == "thread":
            if run := classes.method(found.of, "run"):
                arguments = bind(run, (*event.ref, f"({event.index}"), ())
                self._body.spawns.append(Spawn(Site(self._function, event), run, arguments, "thread"))
            self._spawn(event, *spawn_arguments(event, len(event.arguments)), "thread")
        elif found.kind == "external":
            has_target = any(argument.keyword == "target" for argument in event.arguments)
            if library.KINDS.get(found.of) == "thread" or (
                has_target and self._resolver.externals.kind(found.of) == "thread"
            ):
                self._spawn(event, *spawn_arguments(event, 1), "thread")
            elif found.of in library.SPAWNERS:
                self._spawn(event, *spawn_arguments(event, library.SPAWNERS[found.of]), "thread")
            elif found.of in library.IMPORTERS and event.arguments:
                self.imports(event)
            elif (
                found.of in ("concurrent.futures.wait", "concurrent.futures.as_completed") and event.arguments
            ):
                self._synchronize(event, (*event.arguments[0].ref, "[#]"), "result")

    def _spawn(
        self,
        event: Event,
        target: Ref,
        arguments: list[Argument],
        kind: str,
        fans_out: bool = False,
        executor: Variable | None = None,
    ) -> None:
        if last_name(target) == "partial" and argument_of(target[-1]):
            maker = self._function.events[int(target[-1][1:])]
            target, arguments = argument_of(target[-1]), [*maker.arguments[1:], *arguments]
        call = Event(Op.CALL, event.index, 0, 0, 0, 0, target, event.context)
        for function, receiver in self._resolver.callees(self._function, call):
            bound = bind(function, receiver, arguments)
            self._body.spawns.append(
                Spawn(Site(self._function, event), function, bound, kind, fans_out, executor)
            )

    def _start_tasks(self, event: Event) -> None:
        for index in sorted({index for argument in event.arguments for index in argument.deps if index >= 0}):
            call = self._function.events[index]
            for function, receiver in (
                self._resolver.callees(self._function, call) if call.op is Op.CALL else ()
            ):
                if function.is_async:
                    arguments = bind(function, receiver, call.arguments)
                    self._body.spawns.append(Spawn(Site(self._function, call), function, arguments, "task"))

    def _synchronize(self, event: Event, ref: Ref, method: str) -> None:
        resolver, function = self._resolver, self._function
        found = resolver.objects(function, ref)
        kind = next((kind for kind in map(resolver.kind, found) if method in _ACTIONS.get(kind, ())), "")
        if not found and method == "shutdown" and self._is_submitted_to(ref):
            kind = "executor"
        if not kind:
            return
        if kind == "executor":
            bounded = any(argument.ref == ("=False",) for argument in event.arguments[:1])
        elif method == "wait_for" or last_name(event.ref) != method:
            bounded = len(event.arguments) > 1
        else:
            bounded = is_bounded(event, first_is_timeout=kind != "queue")
        variable = next((each.home for each in found if each.home), None) or self._variable(ref)
        lock = lock_at(resolver, function, ref) if kind == "condition" else None
        chain = (Site(function, event),)
        action = _ACTIONS[kind][method]
        self._body.syncs.append(
            Sync(action, kind, variable, ref, (), chain, lock, bounded, self._runs(found))
        )

    def _is_submitted_to(self, ref: Ref) -> bool:
        """An object of unknown type that gets both `submit` and `shutdown` is an executor."""
        owner = self._function.owner
        sites = self._resolver.index.get("calls", None, "submit")
        return any(site.function.owner is owner and site.event.ref[:-1] == ref for site in sites)

    def _runs(self, found: Objects) -> tuple[Function, ...]:
        runs = [inner.of for each in found for inner in each.inner if inner.kind in ("function", "method")]
        runs += [self._resolver.classes.method(each.of, "run") for each in found if each.kind == "instance"]
        return tuple(dict.fromkeys(filter(None, runs)))

    def _variable(self, ref: Ref) -> Variable | None:
        place = split_elements(ref)[0]
        return variable_at(self._resolver, self._function, place) if is_stable(place) else None

    def exit(self, event: Event) -> None:
        """Leaving `with executor:` waits for its jobs."""
        if any(
            self._resolver.kind(each) == "executor"
            for each in self._resolver.objects(self._function, event.ref)
        ):
            opened = min(event.deps)
            runs = tuple(s.target for s in self._body.spawns if opened in s.site.event.context.withs)
            chain = (Site(self._function, event),)
            self._body.syncs.append(Sync("wait", "executor", None, event.ref, (), chain, runs=runs))

    def imports(self, event: Event) -> None:
        """An import runs a module's body, unless some earlier import has."""
        modules, importer = self._resolver.modules, self._function.module
        if event.op is Op.IMPORT:
            if self._function is importer.body:
                return
            name = event.ref[0][2:]
            found = [modules.find(name, importer) or modules.find(name.rpartition(".")[0], importer)]
        else:
            given = event.arguments[0].ref
            literal = argument_of(given[-1]) if given[0] == "t:str" else given
            name = literal[0][2:-1] if literal and literal[0][0] == "=" else ""
            found = [modules.find(name, importer)] if name else []
            if given[0] == "t:str":
                package = modules.find(name[:-1] or name, importer) if name.endswith(".") else None
                if not name and importer.path.endswith("__init__.py"):
                    package = importer
                found = [*modules.children(package)] if package else []
        if runs := tuple(module.body for module in found if module and module is not importer):
            self._body.syncs.append(
                Sync("import", "module", None, (), (), (Site(self._function, event),), runs=runs)
            )
