"""Who owns which lock, and which classes have one instance for the process or are parts of others."""

import functools
from collections import defaultdict
from collections.abc import Iterator, Mapping

from atomicity_analyzer.facts import CONSTRUCTORS, Class, Event, Function, Op
from atomicity_analyzer.linking.objects import Body, Lock, Variable
from atomicity_analyzer.linking.resolver import Resolver
from atomicity_analyzer.refs import NONE, last_name
from atomicity_analyzer.sharing import conventions, evidence
from atomicity_analyzer.sharing.roles import Reason


class Ownership:
    def __init__(self, resolver: Resolver, bodies: Mapping[Function, Body]) -> None:
        self._resolver = resolver
        self.owned: dict[object, list[evidence.OwnedLock]] = defaultdict(list)
        self.task_locks: dict[object, list[evidence.OwnedLock]] = defaultdict(list)
        self.taken: set[Lock | None] = {sync.lock for body in bodies.values() for sync in body.syncs}
        self.surveys = {f: survey for f in bodies if (survey := evidence.survey(resolver, f))}
        self._globals: dict[Class, Reason] = {}
        self._made_per_call: set[Class] = set()
        self._is_only_a_field: dict[Class, bool] = {}
        self._locks: dict[Class, list[evidence.OwnedLock]] = {}
        self._is_support_module = functools.cache(conventions.is_support_module)
        self._exported = {
            last_name(ref)
            for module in {function.module for function in bodies}
            if module.path.endswith("__init__.py")
            for refs in module.names.values()
            for ref in refs
        }
        for function, survey in self.surveys.items():
            for owner, owned in survey.locks:
                if owned[0].kind != "semaphore":
                    (self.task_locks if owned[0].kind == "async-lock" else self.owned)[owner].append(owned)
            for cls, event, home in survey.instantiations:
                self._note_instance(function, cls, event, home)

    def _note_instance(self, function: Function, cls: Class, event: Event, home: Variable | None) -> None:
        is_kept = home is not None and evidence.keeps(function, event)
        for ancestor in self._resolver.classes.lineage(cls):
            if not is_kept:
                self._made_per_call.add(ancestor)
            elif ancestor not in self._globals:
                text = f"`{home}` keeps one {cls.name} for the whole process"
                self._globals[ancestor] = Reason("global", text, function.module, event.line)
        if self._is_only_a_field.get(cls, True):
            stores = (e for e in function.events[event.index :] if e.op is Op.STORE)
            store = next((e for e in stores if e.value[-1] == f"({event.index}"), None)
            if store is not None and store.ref[:-1] == (function.receiver,):
                self._is_only_a_field[cls] = True
            elif not self.is_support(function):
                self._is_only_a_field[cls] = False

    def is_support(self, function: Function) -> bool:
        """Whether it is a test, a test's helper, or an example."""
        return self._is_support_module(function.module) or conventions.is_test(function)

    def is_part(self, cls: Class) -> bool:
        """Whether the package makes its instances only as fields of other objects, and does not export it."""
        return self._is_only_a_field.get(cls, False) and cls.name not in self._exported

    def only_instance(self, cls: Class) -> Reason | None:
        """What shows that the class has one instance, for the whole process."""
        return self._globals.get(cls) if cls not in self._made_per_call else None

    def locks_of(self, cls: Class) -> list[evidence.OwnedLock]:
        """The locks that a class owns or inherits, but for those that it puts out of use."""
        if cls not in self._locks:
            lineage = self._resolver.classes.lineage(cls)
            self._locks[cls] = [
                owned
                for position, ancestor in enumerate(lineage)
                for owned in self.owned.get(ancestor, ())
                if not any(self._drops(heir, owned[0].variable.name) for heir in lineage[:position])
                and not self.never_runs(cls, owned[1])
            ]
        return self._locks[cls]

    def never_runs(self, cls: Class, maker: Function) -> bool:
        """Whether `maker` is the constructor of a base, and the class's own does not call up to it."""
        own = self._resolver.classes.method(cls, "__init__")
        if maker.name != "__init__" or own is None or own is maker:
            return False
        return not any(event.op is Op.CALL and event.ref[-1] == "__init__" for event in own.events)

    def _drops(self, cls: Class, lock: str) -> bool:
        stores = self._resolver.index.get("stores", cls, lock)
        return bool(stores) and all(event.value == NONE for _, event in stores)

    def belongs_with(self, lock: Lock, variable: Variable) -> bool:
        """Whether a mutex is near enough to a variable to be meant for it, rather than held by chance."""
        if lock.kind in ("opaque", "async-lock"):
            return False
        if isinstance(variable.owner, Class):
            if any(lock == owned for owned, _, _ in self.locks_of(variable.owner)):
                return True
        return lock.variable.module is variable.module or lock.variable.scope == "local"

    def public_methods(self, cls: Class) -> Iterator[Function]:
        """Its own and its inherited ones, but for the constructors."""
        classes = self._resolver.classes
        for name in dict.fromkeys(name for ancestor in classes.lineage(cls) for name in ancestor.attributes):
            if name not in CONSTRUCTORS:
                yield from (m for m in classes.definitions(cls, name) if m.is_public and m.binding)
