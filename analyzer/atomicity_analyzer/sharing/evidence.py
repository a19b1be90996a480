"""Evidence that an object is open to any thread: it owns a lock, it is global, or it is a decorator."""

from collections.abc import Iterator
from typing import NamedTuple

from atomicity_analyzer.facts import MODULE_BODY, Class, Event, Function, Module, Op
from atomicity_analyzer.linking.bodies import body_of
from atomicity_analyzer.linking.library import LOCKS
from atomicity_analyzer.linking.locks import lock_at
from atomicity_analyzer.linking.objects import Invocation, Lock, Variable
from atomicity_analyzer.linking.resolver import Resolver
from atomicity_analyzer.linking.variables import variable_at
from atomicity_analyzer.local import is_script
from atomicity_analyzer.refs import NONE, Ref, is_attribute, last_name
from atomicity_analyzer.sharing.roles import Reason

OwnedLock = tuple[Lock, Function, Event | None]

_KEEPS = (Op.STORE, Op.PUT, Op.RETURN)
_MEMOIZERS = frozenset({"lru_cache", "cache"})


class Survey(NamedTuple):
    """What one function adds to the evidence."""

    # The locks that it stores, each with the class, module or function that then owns it.
    locks: list[tuple[object, OwnedLock]]
    # The checked classes of which it makes an instance, with the global that keeps it, if one does.
    instantiations: list[tuple[Class, Event, Variable | None]]
    # Its calls of the methods of global objects.
    global_calls: list[tuple[Invocation, Variable]]
    decorates: bool


def survey(resolver: Resolver, function: Function) -> Survey | None:
    return resolver.memo.get(("survey", function, resolver), _survey, None)


def _survey(function: Function, resolver: Resolver) -> Survey | None:
    calls = list(_global_calls(resolver, function))
    decorates = any(decorator_entries(resolver, function))
    found = Survey(list(_locks(resolver, function)), list(_instances(resolver, function)), calls, decorates)
    return found if any(found) else None


def _global_calls(resolver: Resolver, function: Function) -> Iterator[tuple[Invocation, Variable]]:
    for call in body_of(resolver, function).calls:
        receiver = call.arguments.get(call.callee.receiver)
        if receiver and receiver.ref[0][0] in "gi" and call.callee.binding == "instance":
            home = all(map(is_attribute, receiver.ref[1:])) and variable_at(resolver, function, receiver.ref)
            if home and is_lasting(resolver, home):
                yield call, home


def is_lasting(resolver: Resolver, home: Variable) -> bool:
    """False for a global that each call of some function replaces: a current value, not the only one."""
    named = resolver.index.get("stores", ("others", home.module), home.name) if home.scope == "class" else []
    stores = [
        site
        for site in (*resolver.index.get("stores", home.owner, home.name), *named)
        if site.event.value != NONE
    ]
    starts_filled = isinstance(home.owner, Class) and home.owner.attributes.get(home.name, [NONE])[-1] != NONE
    return (
        home.scope not in ("module", "class")
        or starts_filled
        or not stores
        or any(keeps(*site) for site in stores)
    )


def keeps(function: Function, event: Event) -> bool:
    """Whether what an event makes or stores is made once: at import, on demand, or by a memoized function."""
    return (
        function.key == MODULE_BODY
        or any(
            guard.kind not in ("raised", "loop")
            and any(index >= 0 for index in function.events[guard.decision].deps)
            for guard in event.context.guards
        )
        or _is_memoized(function)
    )


def _is_memoized(function: Function) -> bool:
    is_plain = function.owner is None and function.parent is None
    return is_plain and any(last_name(decorator) in _MEMOIZERS for decorator in function.decorators)


def _locks(resolver: Resolver, function: Function) -> Iterator[tuple[object, OwnedLock]]:
    for event in function.events:
        if event.op is Op.STORE and _may_be_lock(resolver, function, event.value):
            variable = variable_at(resolver, function, event.ref)
            if variable and (lock := lock_at(resolver, function, event.ref)):
                binder = function.binder(event.ref[0])
                on_self = len(event.ref) == 2 and binder is not None and binder.receiver == event.ref[0]
                yield binder.owner if binder and on_self else variable.owner, (lock, function, event)
    for cls in function.module.classes.values() if function.key == MODULE_BODY else ():
        for name, refs in cls.attributes.items():
            if any(_may_be_lock(resolver, cls.scope, ref) for ref in refs):
                if lock := lock_at(resolver, cls.scope, ("d:" + cls.key, "(", name)):
                    yield cls, (lock, function, None)


def _may_be_lock(resolver: Resolver, function: Function, value: Ref) -> bool:
    if value[0][0] in "=t?d":
        return False
    found = resolver.objects(function, value)
    return any(
        resolver.kind(each) in LOCKS or (each.kind == "foreign" and each.of.endswith(("Lock", "Mutex")))
        for each in found
    )


def _instances(resolver: Resolver, function: Function) -> Iterator[tuple[Class, Event, Variable | None]]:
    stores = {e.value[-1]: e for e in reversed(function.events) if e.op in _KEEPS and e.value}
    for event in function.events:
        if event.op is not Op.CALL:
            continue
        ref = (function.receiver or "?",) if event.ref[-1] == "__new__" else event.ref
        for each in resolver.objects(function, ref):
            if each.kind == "class" and not is_script(function, event):
                store = stores.get(f"({event.index}")
                home = variable_at(resolver, function, store.ref) if store and store.ref else None
                if store and store.op is Op.RETURN and _is_memoized(function):
                    home = Variable(function.module, function.name + "()", "module")
                if function.key == MODULE_BODY and home is None:
                    home = _class_attribute(function.module, event)
                yield each.of, event, home if home and home.scope in ("module", "class") else None


def _class_attribute(module: Module, call: Event) -> Variable | None:
    for cls in module.classes.values():
        if cls.line <= call.line <= cls.end_line:
            for name, refs in cls.attributes.items():
                if refs[-1][-1] == f"({call.index}":
                    return Variable(cls, name, "class")
    return None


def by_class(resolver: Resolver, cls: Class) -> Reason | None:
    """What shows that every instance is open to all: the class's own word, or that instances are modules."""
    if cls.promises_safety:
        return Reason("promised", f"the docstring of {cls.name} says that it is safe", cls.module, cls.line)
    if "types.ModuleType" in resolver.classes.foreign_bases(cls):
        return Reason(
            "global", f"each {cls.name} is a module, which any thread can import", cls.module, cls.line
        )
    return None


def decorator_entries(resolver: Resolver, function: Function) -> Iterator[tuple[Ref, Reason]]:
    """If every call of some decorated function runs this one, the paths that all those calls share."""
    owner, parent = function.owner, function.parent
    if (
        parent is not None
        and owner is None
        and function.name != "lambda"
        and _forwards(function)
        and _is_returned(function)
    ):
        text = f"every call of a function decorated with {(parent.owner or parent).name} runs this wrapper"
        reason = Reason("decorator", text, function.module, function.line, function.column)
        if parent.name == "__call__" and parent.receiver:
            yield (parent.receiver,), reason
        scope: Function | None = parent
        while scope is not None:
            yield from ((("c:" + cell,), reason) for cell in sorted(scope.cells))
            scope = scope.parent
    elif owner is not None and function.receiver and function.name in ("__enter__", "__exit__", "__call__"):
        classes = resolver.classes
        if function.name == "__call__":
            is_decorator = _forwards(function) and resolver.is_decorator(owner)
        else:
            is_decorator = "contextlib.ContextDecorator" in classes.foreign_bases(owner)
            is_decorator &= classes.method(owner, "_recreate_cm") is None
        if is_decorator:
            text = f"as a decorator, one {owner.name} serves every call of the function"
            yield (function.receiver,), Reason("decorator", text, owner.module, owner.line)


def _forwards(wrapper: Function) -> bool:
    """Whether it passes its own arguments on to a function that it was given."""
    for event in wrapper.events:
        if event.op is Op.CALL and event.ref[0][0] in "pc" and len(event.ref) <= (2 if wrapper.owner else 1):
            own = (
                a.ref for a in event.arguments if a.ref[0][0] == "p" and wrapper.binder(a.ref[0]) is wrapper
            )
            if any(own) or (not wrapper.parameters and event.ref[0][0] == "p"):
                return True
        elif event.op is Op.CALL and wrapper.parent is not None and len(event.arguments) > 1:
            # Or hands both to a method that makes the call, as in `self.call(function, *args)`.
            given, unpacked = event.arguments[:2]
            if unpacked.keyword == "*" and wrapper.binder(unpacked.ref[0]) is wrapper:
                if len(given.ref) == 1 and wrapper.binder(given.ref[0]) is wrapper.parent:
                    return True
    return False


def _is_returned(wrapper: Function) -> bool:
    assert wrapper.parent is not None
    events, itself = wrapper.parent.events, {("d:" + wrapper.key,), ("c:" + wrapper.name,)}
    for event in events:
        if event.op is Op.RETURN:
            calls = (events[index] for index in event.copies if index >= 0)
            dressers = (call for call in calls if any(w in last_name(call.ref) for w in ("wrap", "decorat")))
            wrapped = (argument.ref for call in dressers for argument in call.arguments)
            if event.value in itself or any(ref in itself for ref in wrapped):
                return True
    return False
