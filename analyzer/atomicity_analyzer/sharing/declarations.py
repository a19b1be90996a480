"""What comments and settings say: `shared`, `single-threaded` and `guarded-by`."""

import fnmatch
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from atomicity_analyzer.facts import Class, Function, Module, Op
from atomicity_analyzer.linking.locks import lock_at
from atomicity_analyzer.linking.objects import Lock, Variable
from atomicity_analyzer.linking.resolver import Resolver, enclosing_method
from atomicity_analyzer.linking.variables import variable_at
from atomicity_analyzer.refs import Ref
from atomicity_analyzer.sharing.roles import Reason
from atomicity_model.directives import Directive

Subject = Module | Class | Function | Variable


class Guarded(NamedTuple):
    # None if the comment names no lock that can be found.
    lock: Lock | None
    module: Module
    comment: Directive


class Declarations:
    def __init__(
        self,
        resolver: Resolver,
        modules: Iterable[Module],
        shared: Sequence[str],
        single_threaded: Sequence[str],
    ) -> None:
        self._resolver = resolver
        self._globs = {"shared": shared, "single-threaded": single_threaded}
        self._said: dict[tuple[str, Subject], Reason] = {}
        self.guarded: dict[Variable, Guarded] = {}
        self.promised: dict[Function, Lock] = {}
        for module in modules:
            for line, comment in module.declarations:
                for subject, scope in self._subjects(module, line):
                    self._record(module, comment, subject, scope)

    @property
    def says_anything(self) -> bool:
        return bool(self._said or self._globs["shared"])

    def _subjects(self, module: Module, line: int) -> list[tuple[Subject, Function]]:
        if line == 0:
            return [(module, module.body)]
        found: list[tuple[Subject, Function]] = []
        for cls in module.classes.values():
            names = [
                name for name, at in cls.lines.items() if at == line and cls.attributes[name][0][0][0] != "d"
            ]
            found += [(self._resolver.classes.variable(cls, name, False), cls.scope) for name in names]
        for function in module.functions.values():
            if function.line <= line <= function.end_line:
                stores = (e for e in function.events if e.op in (Op.STORE, Op.DECLARE))
                for event in stores:
                    ends = (function.events[index].end_line for index in event.deps if index >= 0)
                    if event.line <= line <= max(ends, default=event.line) or event.line == line:
                        if variable := variable_at(self._resolver, function, event.ref):
                            found.append((variable, function))
        if found:
            return found
        # The comment is on a definition, or on or above its decorators.
        definitions: list[Function | Class] = [*module.functions.values(), *module.classes.values()]
        near = [
            d for d in definitions if d is not module.body and 0 <= d.line - line <= 3 * len(d.decorators)
        ]
        first = min(near, key=lambda definition: definition.line, default=None)
        return [(first, first if isinstance(first, Function) else first.scope)] if first else []

    def _record(self, module: Module, comment: Directive, subject: Subject, scope: Function) -> None:
        reason = Reason("declared", f"a comment says `{comment.verb}`", module, comment.line, comment.column)
        if comment.verb != "guarded-by":
            self._said[comment.verb, subject] = reason
        elif isinstance(subject, Variable):
            self.guarded[subject] = Guarded(self._lock(comment, scope, subject.owner), module, comment)
            self._said["shared", subject] = reason
        elif isinstance(subject, Function) and (lock := self._lock(comment, scope, subject.owner)):
            self.promised[subject] = lock

    def _lock(self, comment: Directive, scope: Function, owner: object) -> Lock | None:
        names = comment.first_word.split(".")
        if not all(name.isidentifier() for name in names):
            return None
        candidates: list[tuple[Function, Ref]] = []
        if isinstance(owner, Class):
            steps = names[1:] if names[0] in ("self", "cls") else names
            candidates.append((owner.scope, ("d:" + owner.key, "(", *steps)))
        candidates += [(scope, (kind + names[0], *names[1:])) for kind in ("c:", "p:", "g:")]
        for function, ref in candidates:
            if lock := lock_at(self._resolver, function, ref):
                return lock
        # A lock of unknown type is still the one that `with` statements name in the same way.
        if isinstance(owner, Class) and len(steps) == 1:
            variable = self._resolver.classes.variable(owner, steps[0], False)
            if self._resolver.index.get("stores", variable.owner, variable.name):
                return Lock(variable, "opaque")
        variable_or_none = variable_at(self._resolver, scope, ("g:" + names[0], *names[1:]))
        return variable_or_none and Lock(variable_or_none, "opaque")

    def is_single_threaded(self, function: Function) -> bool:
        anything = Variable(function.module, function.name, "module")
        return self.says("single-threaded", anything, function) is not None

    def says(self, directive: str, variable: Variable, function: Function) -> Reason | None:
        """The nearest declaration that covers an access to the variable in that function."""
        globs = self._globs[directive]
        if not self._said and not globs:
            return None
        method = enclosing_method(function)
        lineage = (
            self._resolver.classes.lineage(method.owner)
            if method.owner and variable.scope != "module"
            else ()
        )
        for subject in (variable, function, method, variable.owner, *lineage, variable.module):
            if reason := self._said.get((directive, subject)):
                return reason
        module = variable.module
        owner = (
            module.name if variable.owner is module else f"{module.name}.{str(variable).rpartition('.')[0]}"
        )
        names = [f"{owner}.{variable.name}", str(variable), f"{function.module.name}.{function.qualname}"]
        prefixes = {name.rsplit(".", cut)[0] for name in names for cut in range(name.count(".") + 1)}
        for glob in globs:
            if any(fnmatch.fnmatchcase(prefix, glob) for prefix in prefixes):
                return Reason("declared", f"the `{directive}` setting has `{glob}`", module, 0)
        return None
