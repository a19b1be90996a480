"""A whole project, linked and summarized, and kept so as its files are edited."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from atomicity_analyzer.calls import Callers
from atomicity_analyzer.facts import Function, Module
from atomicity_analyzer.feasibility import Feasibility
from atomicity_analyzer.graphs import components
from atomicity_analyzer.linking.bodies import body_of
from atomicity_analyzer.linking.hierarchy import is_accessor, is_setter
from atomicity_analyzer.linking.library import CALLED_UNDER_LOCK
from atomicity_analyzer.linking.objects import Access, Body, Lock, Variable
from atomicity_analyzer.linking.resolver import Resolver
from atomicity_analyzer.patching import patch
from atomicity_analyzer.sharing.declarations import Declarations
from atomicity_analyzer.sharing.model import Sharing
from atomicity_analyzer.sharing.ownership import Ownership
from atomicity_analyzer.summaries import Summary, summarize
from atomicity_analyzer.syntax.parse import room_to_recurse

_Result = TypeVar("_Result")


class Project:
    """What rules read. Bodies and summaries survive an edit elsewhere, and sharing does not."""

    def __init__(
        self,
        modules: Iterable[Module],
        texts: Mapping[str, str],
        shared: Sequence[str] = (),
        single_threaded: Sequence[str] = (),
        write_intent: bool = True,
        options: Mapping[str, object] | None = None,
    ) -> None:
        self.modules = {module.path: module for module in sorted(modules, key=lambda module: module.path)}
        self.texts = texts
        self.write_intent = write_intent
        # Settings that only rules read, by the names that users know.
        self.options = options or {}
        self._settings = shared, single_threaded
        # While repairs are tried, races are judged only in the repaired functions and on their variables.
        self.focus: set[str] | None = None
        # Functions that could not be linked, through a fault of ours.
        self.failures: dict[Function, str] = {}
        self._link()

    def _link(self) -> None:
        self.bodies: dict[Function, Body] = {}
        self.summaries: dict[Function, Summary] = {}
        self._matches: dict[Hashable, dict[Function, tuple[Any, ...]]] = {}
        self.failures.clear()
        with room_to_recurse():
            self.resolver = Resolver(list(self.modules.values()))
            self._refresh([f for module in self.modules.values() for f in module.functions.values()])

    def replace(self, modules: Sequence[Module]) -> None:
        """Take new facts for some files. If only the insides of functions changed, most work is kept."""
        stale: list[Function] = []
        removed: set[Function] = set()
        for position, module in enumerate(modules):
            old = self.modules.get(module.path)
            change = patch(old, module, self.resolver) if old else None
            if change is None:
                self.modules = dict(
                    sorted({**self.modules, **{m.path: m for m in modules[position:]}}.items())
                )
                self._link()
                return
            stale += change.stale
            removed |= change.removed
        for function in removed:
            tables: tuple[dict[Function, Any], ...] = (
                self.bodies,
                self.summaries,
                self.failures,
            )
            for table in (*tables, *self._matches.values()):
                table.pop(function, None)
        with room_to_recurse():
            self._refresh([function for function in dict.fromkeys(stale) if function not in removed])

    def remove(self, path: str) -> None:
        if self.modules.pop(path, None):
            self._link()

    def _refresh(self, functions: list[Function]) -> None:
        self.focus = None
        changed = []
        for function in functions:
            try:
                body = body_of(self.resolver, function)
                self.failures.pop(function, None)
            except Exception as error:
                body, self.failures[function] = Body(), repr(error)
            if self.bodies.get(function) != body or not body.calls:
                changed.append(function)
            self.bodies[function] = body
        if len(self.bodies) != len(functions):
            self.bodies = {f: self.bodies[f] for m in self.modules.values() for f in m.functions.values()}
        self.declarations = Declarations(self.resolver, self.modules.values(), *self._settings)
        ownership = Ownership(self.resolver, self.bodies)
        self.callers = Callers(
            self.bodies,
            self._promised,
            self._overridden,
            self.resolver.decorator_names,
            ownership.is_part,
            ownership.is_support,
        )
        self._summarize(changed)
        self.sharing = Sharing(
            self.resolver, self.bodies, self.summaries, self.callers, self.declarations, ownership
        )
        self.feasibility = Feasibility(self.bodies, self.resolver.index.is_changed)
        self._derived: dict[Hashable, Any] = {}

    def _promised(self, function: Function) -> Lock | None:
        """The lock that callers hold, by a comment or by the design of a base class."""
        if function.owner is not None and (packages := CALLED_UNDER_LOCK.get(function.name)):
            if any(base.startswith(packages) for base in self.resolver.classes.foreign_bases(function.owner)):
                return Lock(Variable(function.owner, "lock", "instance"), "opaque")
        return self.declarations.promised.get(function)

    def _overridden(self, function: Function) -> Function | None:
        if function.owner is None or not function.binding:
            return None
        inherited = self.resolver.classes.definitions(function.owner, function.name, skip=1)
        alike = (each for each in inherited if is_setter(each) == is_setter(function))
        return next(alike, None) if is_accessor(function) else inherited[-1] if inherited else None

    def _summarize(self, changed: list[Function]) -> None:
        """Summarize callees before callers, and go on upwards only while a summary comes out different."""
        stale = set(changed)
        for group in self._callees_first(changed):
            if stale.isdisjoint(group):
                continue
            before = {function: self.summaries.pop(function, None) for function in group}
            for function in group * (1 if len(group) == 1 else 2):
                self.summaries[function] = summarize(
                    function, self.bodies[function], self.summaries, self.resolver.classes
                )
            for function, old in before.items():
                summary = self.summaries[function]
                for known in self._matches.values():
                    known.pop(function, None)
                if old is None or not summary.looks_like(old):
                    stale.update(caller for caller, _ in self.callers.of.get(function, ()))

    def _callees_first(self, changed: list[Function]) -> Iterator[list[Function]]:
        """The strongly connected components among the changed functions and all that call them."""
        affected, seen = list(changed), set(changed)
        for function in affected:
            for caller, _ in self.callers.of.get(function, ()):
                if caller not in seen:
                    seen.add(caller)
                    affected.append(caller)
        callees = {f: [call.callee for call in self.bodies[f].calls if call.callee in seen] for f in affected}
        for group in components(callees):
            yield sorted(group, key=lambda function: (function.module.path, function.line, function.key))

    def is_wanted(self, access: Access) -> bool:
        return (
            self.focus is None or access.function.qualname in self.focus or str(access.variable) in self.focus
        )

    def matches(self, pattern: Callable[[Function, Summary], Iterable[_Result]]) -> Iterator[_Result]:
        """What a pattern finds in every function. It may look at nothing else, since its results are kept."""
        known = self._matches.setdefault(pattern, {})
        for function in self.bodies:
            found = known.get(function)
            if found is None:
                found = known[function] = tuple(pattern(function, self.summaries[function]))
            if found:
                yield from found

    def derived(self, compute: "Callable[[Project], _Result]") -> _Result:
        """A result that several rules want, worked out once until the next edit."""
        if compute not in self._derived:
            self._derived[compute] = compute(self)
        result: _Result = self._derived[compute]
        return result
