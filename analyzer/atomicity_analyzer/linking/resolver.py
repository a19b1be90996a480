"""What a ref may be, worked out on demand from assignments, annotations and call sites."""

from collections.abc import Iterable, Iterator

from atomicity_analyzer.facts import Argument, Class, Event, Function, Module, Op
from atomicity_analyzer.linking import library
from atomicity_analyzer.linking.arguments import Spawner, bind, spawn_arguments, spawner
from atomicity_analyzer.linking.external import Externals
from atomicity_analyzer.linking.hierarchy import Hierarchy
from atomicity_analyzer.linking.index import Index, Modules
from atomicity_analyzer.linking.memo import Memo
from atomicity_analyzer.linking.objects import Object, Objects, Site, Variable
from atomicity_analyzer.refs import DETACHED, Ref, argument_of, is_attribute, last_name

_MAX_OBJECTS = 6
_MAX_CALL_SITES = 12
_HAS_IDENTITY = library.CONTAINERS | library.SYNCHRONIZERS | {"foreign"}


class Resolver:
    def __init__(self, modules: list[Module]) -> None:
        self.memo = Memo()
        self.modules = Modules(modules)
        self.externals = Externals(self.modules.roots)
        self.index = Index(self.memo)
        self._decorated: dict[str, list[Function]] = {}
        for module in modules:
            for function in module.functions.values():
                self.index.add(function)
                for decorator in function.decorators:
                    self._decorated.setdefault(last_name(decorator), []).append(function)
        classes = (cls for module in modules for cls in module.classes.values())
        self.decorator_names = {*self._decorated, *(last_name(ref) for c in classes for ref in c.decorators)}
        self.classes = Hierarchy(self)
        self.classes.survey(modules)

    def objects(self, function: Function, ref: Ref) -> Objects:
        """Everything that the ref is known to be, in `function`. Empty means unknown."""
        found = self._follow(function, ref)
        for end in range(len(ref), 0, -1) if function.typed and not found else ():
            if hints := function.typed.get(ref[:end]):
                self.memo.note(("body", function))
                return _few(each for hint in hints for each in self._follow(function, hint + ref[end:]))
        return found

    def _follow(self, function: Function, ref: Ref) -> Objects:
        if not ref or ref[0][0] in "?=":
            return ()
        start = 1
        found: Objects
        if ref[0][0] == "t":
            inner = self.objects(function, argument_of(ref[1])) if len(ref) > 1 else ()
            found, start = (Object(ref[0][2:], inner=inner),), 2
        else:
            found = self.memo.get(("root", function, ref[0]), self._root, ())
        for step in ref[start:]:
            if not found:
                break
            if len(found) == 1:
                found = self._step(function, found[0], step)
            else:
                found = _few(result for each in found for result in self._step(function, each, step))
        return found

    def kind(self, found: Object) -> str:
        """Its library kind, whether it is that or a subclass of that."""
        return self.classes.kind(found.of) if found.kind == "instance" else found.kind

    def inferred_kind(self, found: Object) -> str:
        """As `kind`, but astroid reads what lies outside the checked files. That is slow, so few ask."""
        is_outside = found.kind in ("foreign", "external")
        return (is_outside and self.externals.kind(found.of)) or self.kind(found)

    def _root(self, function: Function, root: str) -> Objects:
        name, module = root[2:], function.module
        if root[0] == "g":
            is_bound = name in module.names or self.index.get("stores", module, name)
            return self.member(module, name) if is_bound else self._builtin(module, name)
        if root[0] == "i":
            return self._imported(name, module)
        if root[0] == "d":
            if name in module.functions:
                return (Object("function", module.functions[name]),)
            return (Object("class", module.classes[name]),) if name in module.classes else ()
        binder = function.binder(root)
        if binder is None:
            return ()
        if root[0] == "c":
            return self._stored(Variable(binder, name, "cell"), [binder], ())
        if binder is not function:
            return self.objects(binder, (root,))
        if root == function.receiver:
            on_class = function.binding == "class" and function.owner is not None
            return (Object("class" if on_class else "instance", function.owner),)
        return self._parameter(function, name)

    def _builtin(self, module: Module, name: str) -> Objects:
        """A name that the module does not bind itself comes from a star import, or is built in."""
        return self.member(module, name) or self._external("builtins." + name)

    def _external(self, dotted: str) -> Objects:
        return (Object("external", dotted),)

    def _imported(self, dotted: str, importer: Module) -> Objects:
        if dotted in library.KINDS or dotted in library.IMPORTERS:
            return self._external(dotted)
        if module := self.modules.find(dotted, importer):
            return (Object("module", module),)
        package, _, name = dotted.rpartition(".")
        if not package.strip(".") and dotted.startswith("."):
            package += "."
        if package and (module := self.modules.find(package, importer)):
            return self.member(module, name)
        if dotted.startswith("."):
            level = len(dotted) - len(dotted.lstrip(".")) - importer.path.endswith("__init__.py")
            parts = importer.name.split(".")
            dotted = ".".join([*parts[: max(len(parts) - level, 0)], dotted.lstrip(".")])
        return self._external(dotted)

    def member(self, module: Module, name: str) -> Objects:
        return self.memo.get(("member", module, name), self._member, ())

    def _member(self, module: Module, name: str) -> Objects:
        if (dotted := f"{module.name}.{name}") in library.KINDS or dotted in library.IMPORTERS:
            return self._external(dotted)
        if dotted in library.TRANSPARENT or dotted in library.FACTORIES:
            return self._external(dotted)
        named = [found for ref in module.names.get(name, ()) for found in self.objects(module.body, ref)]
        if found := self._stored(Variable(module, name, "module"), [module], named):
            return found
        if child := self.modules.child(module, name):
            return (Object("module", child),)
        for source in module.star_imports:
            if other := self.modules.find(source, module):
                if found := self.member(other, name):
                    return found
            elif f"{source}.{name}" in library.KINDS:
                return self._external(f"{source}.{name}")
        return ()

    def _stored(self, variable: Variable, scopes: Iterable[object], known: Iterable[Object]) -> Objects:
        """What is assigned to a variable under any of the scopes, with the elements that are put in it."""
        found, elements = list(known), list[Object]()
        for scope in scopes:
            for function, event in self.index.get("stores", scope, variable.name)[:_MAX_CALL_SITES]:
                found += self.objects(function, event.value)
            for function, event in self.index.get("elements", scope, variable.name)[:_MAX_CALL_SITES]:
                given = event.arguments[-1].ref if event.arguments else event.value
                elements += self.objects(function, (*given, "[#]") if event.ref[-1] == "extend" else given)
        inner = [_settle(each, variable._replace(name=variable.name + "[]")) for each in elements]
        return _few(
            _settle(each._replace(inner=_few([*each.inner, *inner])), variable)
            if each.kind in library.CONTAINERS or each.kind == "queue"
            else _settle(each, variable)
            for each in found
        )

    def field(self, cls: Class, name: str) -> Objects:
        return self.memo.get(("field", cls, name), self._field, ())

    def _field(self, cls: Class, name: str) -> Objects:
        classes = self.classes
        if getter := classes.accessor(cls, name):
            return self.results(getter)
        if methods := classes.dispatch(cls, name):
            return tuple(Object("method" if m.binding else "function", m) for m in methods)
        found = self._attribute(cls, name)
        # A mixin uses what its subclasses provide.
        for child in () if found else classes.descendants(cls)[:_MAX_CALL_SITES]:
            found += self._attribute(child, name)
        return _few(found)

    def _attribute(self, cls: Class, name: str) -> Objects:
        lineage, known = self.classes.lineage(cls), list[Object]()
        if owner := next((ancestor for ancestor in lineage if name in ancestor.attributes), None):
            known += self._given_to_dataclass(owner, name)
            if not any(each.home for each in known):
                known += [each for ref in owner.attributes[name] for each in self.objects(owner.scope, ref)]
        for function, event in self.index.get("stores", ("others", cls.module), name)[:_MAX_CALL_SITES]:
            if any(holder.of in lineage for holder in self.objects(function, event.ref[:-1])):
                known += self.objects(function, event.value)
        return self._stored(self.classes.variable(cls, name, False), lineage, known)

    def _given_to_dataclass(self, cls: Class, name: str) -> Iterator[Object]:
        if cls.decorators and "__init__" not in cls.attributes:
            for function, call in self.index.get("calls", None, cls.name)[:_MAX_CALL_SITES]:
                for argument in call.arguments:
                    if argument.keyword == name and Object("class", cls) in self.objects(function, call.ref):
                        yield from self.objects(function, argument.ref)

    def results(self, function: Function) -> Objects:
        return self.memo.get(("returns", function), self._results, ())

    def _results(self, function: Function) -> Objects:
        found = [each for hint in function.returns for each in self.objects(function, hint)]
        is_manager = any(last_name(decorator).endswith("contextmanager") for decorator in function.decorators)
        if is_manager:
            found = [inner for each in found for inner in each.inner]
        for _, event in self.index.get("results", function)[:_MAX_CALL_SITES]:
            given = self.objects(function, event.value)
            found += [Object("tuple", inner=given)] if event.op is Op.YIELD and not is_manager else given
        return _few(found)

    def _parameter(self, function: Function, name: str) -> Objects:
        position, parameter = next((n, p) for n, p in enumerate(function.parameters) if p.name == name)
        if parameter.kind in ("*", "**"):
            return ()
        scope = function.parent or function.module.body
        found = [each for ref in parameter.hints for each in self.objects(scope, ref)]
        # A default is made once, so every call that leaves it out gets the same container.
        is_kept = function.parent is None and parameter.default and parameter.default[-1][0] == "("
        for each in self.objects(scope, parameter.default):
            is_container = is_kept and each.kind in library.CONTAINERS
            found.append(_settle(each, Variable(function, name, "module")) if is_container else each)
        if any(each.kind == "instance" for each in found):
            return _few(found)
        if position == 0 and function.parent is not None:
            found += self._wrapped_receivers(function)
        found += self._injected(function, name) if function.decorators else ()
        for caller, arguments in self.memo.get(("callers", function), self._callers, ()):
            if argument := arguments.get("p:" + name):
                home = Variable(caller, argument.text, "local") if argument.text.isidentifier() else None
                found += [_settle(each, home) for each in self.objects(caller, argument.ref)]
        return _few(found or (() if parameter.hints else self._by_use(function, "p:" + name)))

    def _by_use(self, function: Function, root: str) -> Objects:
        """The one class of this file that has every attribute that is used on a parameter.

        One public attribute proves little. A private one is evidence enough, as in `other._lock`.
        """
        self.memo.note(("body", function))
        used = {
            e.ref[1] for e in function.events if e.ref[:1] == (root,) and e.ref[1:] and is_attribute(e.ref[1])
        }
        used = {name for name in used if not name.endswith("__")}
        if len(used) < 2 and not any(name[0] == "_" for name in used):
            return ()
        fitting = [cls for cls in function.module.classes.values() if self._has_fields(cls, used)]
        if function.owner in fitting:
            return (Object("instance", function.owner),)
        bases = [cls for cls in fitting if not any(base in fitting for base in self.classes.lineage(cls)[1:])]
        return (Object("instance", bases[0]),) if len(bases) == 1 else ()

    def _has_fields(self, cls: Class, names: set[str]) -> bool:
        """Whether it has all the names, and some as data: many classes have the same methods."""
        lineage, has_data = self.classes.lineage(cls), False
        for name in sorted(names):
            if not any(name in ancestor.attributes for ancestor in lineage):
                if not any(self.index.get("stores", ancestor, name) for ancestor in lineage):
                    return False
                has_data = True
        return has_data or any(name in cls.lines and cls.attributes[name][0][0][0] != "d" for name in names)

    def _wrapped_receivers(self, wrapper: Function) -> Iterator[Object]:
        """The first parameter of a decorator's wrapper is the `self` of the methods that it decorates."""
        decorator = wrapper
        while decorator.parent is not None:
            decorator = decorator.parent
        for method in self._decorated.get(decorator.name, ())[:_MAX_CALL_SITES]:
            if method.binding:
                yield Object(method.binding, method.owner)

    def _injected(self, function: Function, name: str) -> Iterator[Object]:
        """What a decorator's wrapper puts among the keyword arguments."""
        for decorator in function.decorators:
            for found in self.objects(function.parent or function.module.body, decorator):
                for wrapper in nested_functions(found.of) if found.kind == "function" else ():
                    for parameter in wrapper.parameters[-1:]:
                        for _, event in self.index.get("elements", wrapper, parameter.name):
                            if parameter.kind == "**" and event.key[1:-1] == name:
                                yield from self.objects(wrapper, event.value)

    def is_decorator(self, cls: Class) -> bool:
        """Whether the class itself decorates some function, which then is an instance of it."""
        users = self._decorated.get(cls.name, ())[:_MAX_CALL_SITES]
        scoped = ((user.parent or user.module.body, ref) for user in users for ref in user.decorators)
        return any(each == Object("class", cls) for scope, ref in scoped for each in self.objects(scope, ref))

    def _callers(self, function: Function) -> tuple[tuple[Function, dict[str, Argument]], ...]:
        name, sites = function.name, list[Site]()
        if name == "__init__" and function.owner is not None:
            name = function.owner.name
            sites += self.index.get("calls", function.owner, "__init__")
            for child in self.classes.descendants(function.owner)[:_MAX_CALL_SITES]:
                sites += self.index.get("calls", child if name in child.attributes else None, child.name)[:2]
                sites += self.index.get("calls", child, "__init__")
        named = self.index.get("calls", None, name)
        if len(named) > _MAX_CALL_SITES:
            named = [site for site in named if site.function.module is function.module] or named
        found = []
        for caller, event in [*named[:_MAX_CALL_SITES], *sites[:_MAX_CALL_SITES]]:
            for callee, receiver in self.callees(caller, event):
                if callee is function:
                    found.append((caller, bind(function, receiver, event.arguments)))
        for caller, event in self.index.get("spawns", name)[:_MAX_CALL_SITES]:
            target, arguments = self._handed_over(caller, event)
            for each in self.objects(caller, target):
                if each.of is function:
                    found.append(
                        (caller, bind(function, target[:-1] if each.kind == "method" else (), arguments))
                    )
        return tuple(found)

    def _handed_over(self, caller: Function, call: Event) -> tuple[Ref, list[Argument]]:
        for helper, receiver in self.callees(caller, call):
            if found := self.spawner(helper):
                return found.handed(helper, receiver, call)
        return spawn_arguments(call)

    def spawner(self, function: Function) -> Spawner | None:
        return self.memo.get(("spawner", function), spawner, None)

    def callees(self, function: Function, call: Event) -> Iterator[tuple[Function, Ref]]:
        """The checked functions that a call may run, each with its receiver, or () if it binds none."""
        ref = call.ref
        for found in self.objects(function, ref):
            if found.kind == "function":
                yield found.of, ()
            elif found.kind == "method":
                yield found.of, self._receiver(function, ref, found.of)
            elif found.kind == "class" and (method := self.classes.method(found.of, "__init__")):
                yield method, (*ref, f"({call.index}")
            elif found.kind == "instance" and (method := self.classes.method(found.of, "__call__")):
                yield method, ref

    def _receiver(self, function: Function, ref: Ref, method: Function) -> Ref:
        if ref[0] == "g:super":
            return (enclosing_method(function).receiver or "?",)
        # A bound method that was kept under another name has a receiver that this path does not show.
        named = len(ref) > 1 and is_attribute(ref[-1])
        if named and any(
            holder.kind in ("instance", "class") and self.classes.dispatch(holder.of, ref[-1])
            for holder in self.objects(function, ref[:-1])
        ):
            return ref[:-1]
        return (*ref, "__self__")

    def _step(self, function: Function, found: Object, step: str) -> Objects:
        if step[0] == "(":
            return self._called(function, found, argument_of(step))
        if step == DETACHED:
            return (found._replace(home=None) if found.kind in library.CONTAINERS else found,)
        if step[0] == "[":
            if found.kind == "instance":
                getter = self.classes.method(found.of, "__getitem__") or self.classes.method(found.of, "get")
                return self.results(getter) if getter and step[1] != "#" else ()
            is_key = found.kind == "dict" and step[1] == "#" and not step.endswith("v]")
            return found.inner if found.kind in (*library.CONTAINERS, "tuple") and not is_key else ()
        return self._attribute_of(function, found, step)

    def _attribute_of(self, function: Function, found: Object, name: str) -> Objects:
        kind = found.kind
        if kind == "instance" or kind == "class":
            if name == "__class__":
                return (Object("class", found.of),)
            members = self.field(found.of, name)
            if kind == "class" and found.of is not enclosing_method(function).owner:
                # `Base.method(self)` names one function, whatever overrides it.
                if exact := self.classes.method(found.of, name):
                    members = (Object("method" if exact.binding else "function", exact),)
            if kind == "class":
                unbound = (
                    m.kind == "method" and m.of.name == name and m.of.binding == "instance" for m in members
                )
                return tuple(
                    m._replace(kind="function") if u else m for m, u in zip(members, unbound, strict=True)
                )
            if members or name != "__enter__":
                return members
        elif kind == "module":
            return self.member(found.of, name)
        elif kind == "external":
            dotted = f"{found.of}.{name}"
            if self.modules.is_namespace(found.of):
                return self._imported(dotted, function.module)
            return self._external(dotted) if dotted.count(".") < 6 else ()
        elif kind == "super":
            method = self.classes.method(found.of, name, skip=1)
            if name == "__new__" and method is None:
                return (Object("gives", inner=(Object("instance", found.of),)),)
            return (Object("method", method),) if method else ()
        if name == "__enter__":
            return (Object("gives", inner=(found,)),)
        if kind == "queue" and name in ("get", "get_nowait") and found.inner:
            return (Object("gives", inner=found.inner),)
        if self.kind(found) == "executor" and name in ("submit", "apply_async"):
            return (Object("submit"),)
        return ()

    def _called(self, function: Function, found: Object, argument: Ref) -> Objects:
        kind = found.kind
        if kind == "class":
            runs = self.objects(function, argument) if self.classes.kind(found.of) == "thread" else ()
            return (Object("instance", found.of, inner=runs),)
        if kind == "function" or kind == "method":
            return self.results(found.of)
        if kind == "gives":
            return found.inner
        if kind == "submit":
            return (Object("future", inner=self.objects(function, argument)),)
        if kind == "instance":
            method = self.classes.method(found.of, "__call__")
            return self.results(method) if method else ()
        if kind != "external":
            return ()
        name = found.of
        if name in ("typing.Self", "typing_extensions.Self"):
            owner = enclosing_method(function).owner
            return (Object("instance", owner),) if owner else ()
        if name == "builtins.super":
            owner = enclosing_method(function).owner
            return (Object("super", owner),) if owner else ()
        if name in library.TRANSPARENT:
            return self.objects(function, argument)
        if name in ("weakref.ref", "weakref.WeakMethod"):
            return (Object("gives", inner=self.objects(function, argument)),)
        if name in library.FACTORIES:
            return self.objects(function, (*argument, "(")) if argument else ()
        if name == "collections.defaultdict":
            return (Object("dict", name, inner=self.objects(function, (*argument, "(")) if argument else ()),)
        if name in library.KINDS:
            wraps = library.KINDS[name] in ("condition", "thread", "queue")
            return (
                Object(library.KINDS[name], name, inner=self.objects(function, argument) if wraps else ()),
            )
        return () if name.startswith(("builtins.", "typing.")) else (Object("foreign", name),)


def enclosing_method(function: Function) -> Function:
    while function.owner is None and function.parent is not None:
        function = function.parent
    return function


def nested_functions(outer: Function, levels: int = 2) -> Iterator[Function]:
    """The functions that are defined within one and stored, returned or passed on by it."""
    refs = (ref for event in outer.events for ref in (event.value, *(a.ref for a in event.arguments)))
    for key in dict.fromkeys(ref[0][2:] for ref in refs if ref and ref[0][0] == "d"):
        if inner := outer.module.functions.get(key):
            yield inner
            yield from nested_functions(inner, levels - 1) if levels > 1 and inner.parent is outer else ()


def _settle(found: Object, home: Variable | None) -> Object:
    if found.home is not None or home is None:
        return found
    is_global = home.scope == "module" and home.name.isidentifier()
    if found.kind not in _HAS_IDENTITY and not (found.kind == "instance" and is_global):
        return found
    inner = found.inner
    if found.kind in library.CONTAINERS:
        inner = tuple(_settle(each, home._replace(name=home.name + "[]")) for each in inner)
    return found._replace(home=home, inner=inner)


def _few(found: Iterable[Object]) -> Objects:
    return tuple(dict.fromkeys(found))[:_MAX_OBJECTS]
