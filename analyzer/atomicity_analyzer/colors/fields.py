"""Which variable each access of one file is to, so far as that file alone can tell."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from atomicity_analyzer.facts import CONSTRUCTORS, MODULE_BODY, Class, Event, Function, Module, Op
from atomicity_analyzer.linking.library import KINDS, THREAD_SAFE, sounds_like_a_lock
from atomicity_analyzer.local import LocalAccess, local_accesses
from atomicity_analyzer.refs import Ref, is_attribute, is_stable, last_name, split_elements

_SYNCHRONIZERS = frozenset(name.rpartition(".")[2] for name, kind in KINDS.items() if kind in THREAD_SAFE)
_LOCALS = frozenset(name.rpartition(".")[2] for name, kind in KINDS.items() if kind == "local")


class Field(NamedTuple):
    # "instance", "class", "module", "cell", or "foreign" for an attribute of an object of unknown class
    scope: str
    # The key of the class, or of the function whose variable it is; "" for a module.
    owner: str
    name: str


class Touch(NamedTuple):
    field: Field
    # The object whose field it is; () where there is only one.
    holder: Ref
    # The access itself or, for a callee's, the call.
    event: Event
    writes: bool
    on_container: bool
    is_direct: bool = True


class Fields:
    def __init__(self, module: Module) -> None:
        self._module = module
        # Where each is first assigned, preferring a constructor: its function and line.
        self.declared: dict[Field, tuple[Function, int]] = {}
        self._values: dict[Field, list[Ref]] = defaultdict(list)
        self._classes_with: dict[str, set[str]] = defaultdict(set)
        self._class_variables: set[tuple[str, str]] = set()
        self._survey()

    def _survey(self) -> None:
        functions = sorted(self._module.functions.values(), key=lambda f: f.name not in CONSTRUCTORS)
        stores = [(f, event) for f in functions for event in f.events if event.op is Op.STORE]
        per_instance: set[tuple[str, str]] = set()
        for function, event in stores:
            cls, through_class = self._receiver_class(function, event.ref[:-1])
            if cls is not None:
                (self._class_variables if through_class else per_instance).add((cls.key, event.ref[-1]))
        for cls in self._module.classes.values():
            for name, values in cls.attributes.items():
                if values[-1][0][0] != "d" or len(values[-1]) > 1:
                    is_default = name in cls.annotated or bool(cls.decorators) or values[-1][0][0] == "="
                    if not is_default and (cls.key, name) not in per_instance:
                        self._class_variables.add((cls.key, name))
                    self._classes_with[name].add(cls.key)
                    field = self._of_class(cls.key, name)
                    self.declared[field] = cls.scope, cls.lines[name]
                    self._values[field] += values
        for key, name in per_instance:
            self._classes_with[name].add(key)
        for function, event in sorted(stores, key=lambda store: store[0].key != MODULE_BODY):
            is_own = len(event.ref) == 1 or self._receiver_class(function, event.ref[:-1])[0]
            if is_own and (found := self.at(function, event.ref)):
                if found[0].scope != "cell" or found[0].owner == function.key:
                    self.declared.setdefault(found[0], (function, event.line))
                self._values[found[0]].append(event.value)

    def _of_class(self, key: str, name: str) -> Field:
        return Field("class" if (key, name) in self._class_variables else "instance", key, name)

    def _receiver_class(self, function: Function, holder: Ref) -> tuple[Class | None, bool]:
        """The class of which `holder` is an instance by definition, or True if it is that class itself."""
        if len(holder) == 1 and holder[0][0] == "g":
            return self._module.classes.get(holder[0][2:]), True
        if not holder or holder[0][0] not in "pc" or holder[1:] not in ((), ("__class__",)):
            return None, False
        method = function.binder(holder[0])
        if method is None or method.receiver[2:] != holder[0][2:]:
            return None, False
        return method.owner, method.binding == "class" or len(holder) > 1

    def at(self, function: Function, place: Ref) -> tuple[Field, Ref] | None:
        """The field that a path names, and the object that has it."""
        root, name, holder = place[0], place[-1], place[:-1]
        if not holder:
            binder = function.binder(root) if root[0] in "pc" else None
            if binder is not None and (root[0] == "c" or binder is not function):
                return Field("cell", binder.key, root[2:]), ()
            return (Field("module", "", root[2:]), ()) if root[0] == "g" else None
        if not is_attribute(name) or name in ("__class__", "__dict__", "__doc__", "__name__"):
            return None
        cls, through_class = self._receiver_class(function, holder)
        if cls is not None:
            if any(last_name(base) in _LOCALS for base in cls.bases) or self._is_method(cls, name):
                return None
            field = Field("class", cls.key, name) if through_class else self._of_class(cls.key, name)
        elif self._is_thread_local(function, holder) or root[0] in "t=":
            return None
        elif len(self._classes_with.get(name, ())) == 1:
            field = self._of_class(min(self._classes_with[name]), name)
        else:
            field = Field("foreign", "", name)
        return field, () if field.scope == "class" else holder

    def _is_method(self, cls: Class, name: str) -> bool:
        return any(len(ref) == 1 and ref[0][0] == "d" for ref in cls.attributes.get(name, ()))

    def _is_thread_local(self, function: Function, holder: Ref) -> bool:
        found = self.at(function, holder)
        return found is not None and self._holds(found[0], _LOCALS)

    def _holds(self, field: Field, names: frozenset[str]) -> bool:
        return any(ref[-1][0] == "(" and last_name(ref) in names for ref in self._values.get(field, ()))

    def is_constant_valued(self, field: Field) -> bool:
        return all(ref[0][0] == "=" for ref in self._values.get(field, ()))

    def touches(self, function: Function) -> Iterator[Touch]:
        """Its own accesses, but for those to an object that it is still making or to its own locals."""
        for access in local_accesses(function) if function.key != MODULE_BODY else ():
            touch = self._touch(function, access)
            if touch is None or touch.field[:2] == ("cell", function.key):
                continue
            if function.name not in CONSTRUCTORS or touch.holder != (function.receiver,):
                yield touch

    def _touch(self, function: Function, access: LocalAccess) -> Touch | None:
        place = split_elements(access.place)[0] if access.on_container else access.place
        found = self.at(function, place)
        if found is None or (access.on_container and self._holds(found[0], _SYNCHRONIZERS)):
            return None
        field, holder = found
        if holder and not is_stable(holder) and holder[-1][0] == "(" and last_name(holder)[:1].isupper():
            return None
        if field.scope == "module" and field not in self.declared:
            return None
        return Touch(field, holder, access.event, access.writes, access.on_container)

    def lock_at(self, function: Function, event: Event) -> str:
        """The name of the innermost lock that a `with` holds around an event."""
        for index in reversed(event.context.withs):
            entered = function.events[index]
            found = self.at(function, entered.ref) if entered.ref else None
            if not entered.key and entered.ref:
                name = last_name(entered.ref)
                if sounds_like_a_lock(name) or (found and self._holds(found[0], _SYNCHRONIZERS)):
                    return name
        return _acquired_at(function, event)


def _acquired_at(function: Function, event: Event) -> str:
    """As for `with`, in the `try` of the usual acquire, try, finally, release."""
    for attempt in reversed(event.context.attempts):
        for call in reversed(function.events[max(attempt.number - 3, 0) : attempt.number]):
            if call.op is Op.CALL and len(call.ref) > 1 and call.ref[-1] == "acquire":
                return last_name(call.ref[:-1])
    return ""
