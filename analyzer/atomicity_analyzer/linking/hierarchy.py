"""Classes: their ancestors and descendants, their methods, and who owns each attribute."""

from __future__ import annotations

from collections import defaultdict
from typing import Protocol

from atomicity_analyzer.facts import Class, Function, Module, Op
from atomicity_analyzer.linking.external import Externals
from atomicity_analyzer.linking.index import Index
from atomicity_analyzer.linking.library import CONTAINERS, KINDS, PROPERTIES, THREAD_SAFE
from atomicity_analyzer.linking.memo import Memo
from atomicity_analyzer.linking.objects import Objects, Variable
from atomicity_analyzer.refs import Ref, last_name

# With more overrides than this, a call tells nothing about which one runs.
_MAX_OVERRIDES = 6
_MAX_DESCENDANTS = 40
_OBJECTS = CONTAINERS | THREAD_SAFE


class Resolving(Protocol):
    """What the hierarchy asks of the resolver, which in turn asks it about attributes."""

    memo: Memo
    index: Index
    externals: Externals

    def objects(self, function: Function, ref: Ref) -> Objects: ...


class Hierarchy:
    """A change to any class statement makes a new hierarchy, so most of this is never forgotten."""

    def __init__(self, resolver: Resolving) -> None:
        self._resolver = resolver
        self._lineages: dict[Class, tuple[Class, ...]] = {}
        self._foreign: dict[Class, list[str]] = {}
        self._children: dict[Class, list[Class]] = defaultdict(list)
        self._descendants: dict[Class, list[Class]] = {}
        self._kinds: dict[Class, str] = {}

    def survey(self, modules: list[Module]) -> None:
        for module in modules:
            for cls in module.classes.values():
                self.lineage(cls)

    def lineage(self, cls: Class) -> tuple[Class, ...]:
        """The class and its checked ancestors, in the order in which attributes are looked up."""
        if cls not in self._lineages:
            self._lineages[cls], self._foreign[cls] = (cls,), []
            order: list[Class] = []
            for base in cls.bases:
                for found in self._resolver.objects(cls.scope, base):
                    if found.kind == "class" and found.of is not cls:
                        order += self.lineage(found.of)
                        self._foreign[cls] += self._foreign[found.of]
                        self._children[found.of].append(cls)
                    elif found.kind == "external":
                        self._foreign[cls].append(found.of)
            # A shared ancestor comes after all of its descendants.
            self._lineages[cls] = (cls, *reversed(dict.fromkeys(c for c in reversed(order) if c is not cls)))
            self._foreign[cls] = list(dict.fromkeys(self._foreign[cls]))
        return self._lineages[cls]

    def foreign_bases(self, cls: Class) -> list[str]:
        self.lineage(cls)
        return self._foreign[cls]

    def descendants(self, cls: Class) -> list[Class]:
        """The nearest few subclasses."""
        if cls not in self._descendants:
            found = [cls]
            for parent in found:
                if len(found) <= _MAX_DESCENDANTS:
                    found += [child for child in self._children.get(parent, ()) if child not in found]
            self._descendants[cls] = found[1 : _MAX_DESCENDANTS + 1]
        return self._descendants[cls]

    def can_have(self, cls: Class, owner: Class) -> bool:
        """Whether an instance of `cls`, or of a subclass, can have what `owner` defines."""
        if cls in self.lineage(owner):
            return True
        return any(owner in self.lineage(each) for each in (cls, *self.descendants(cls)))

    def kind(self, cls: Class) -> str:
        """The library kind that the class inherits, such as "thread" or "dict"."""
        if cls not in self._kinds:
            bases = self.foreign_bases(cls)
            kinds = [KINDS[base] for base in bases if base in KINDS]
            if not kinds and "run" in cls.attributes:
                outside = (
                    self._resolver.externals.kind(b) for b in bases if not b.startswith(("abc.", "typing."))
                )
                kinds = [kind for kind in outside if kind]
            self._kinds[cls] = kinds[0] if kinds else ""
        return self._kinds[cls]

    def definitions(self, cls: Class, name: str, skip: int = 0) -> list[Function]:
        """The functions of that name in the first class that has it: a property may be several."""
        for ancestor in self.lineage(cls)[skip:]:
            if name in ancestor.attributes:
                functions = ancestor.module.functions
                keys = (ref[0][2:] for ref in ancestor.attributes[name] if len(ref) == 1 and ref[0][0] == "d")
                return [functions[key] for key in keys if key in functions]
        return []

    def method(self, cls: Class, name: str, skip: int = 0) -> Function | None:
        plain = [f for f in self.definitions(cls, name, skip) if not is_accessor(f)]
        return plain[-1] if plain else None

    def dispatch(self, cls: Class, name: str, every: bool = False) -> list[Function]:
        """The methods that a call on an instance of the class or of a subclass may run."""
        overrides = [self.method(child, name) for child in self.descendants(cls) if name in child.attributes]
        if len(overrides) > _MAX_OVERRIDES and not every:
            overrides = []
        return list(dict.fromkeys(filter(None, [self.method(cls, name), *overrides])))

    def accessor(self, cls: Class, name: str, setter: bool = False) -> Function | None:
        wanted = {"setter"} if setter else PROPERTIES
        for function in self.definitions(cls, name):
            if any(last_name(decorator) in wanted for decorator in function.decorators):
                return function
        return None

    def variable(self, cls: Class, name: str, on_class: bool) -> Variable:
        """The attribute as it is reached through the class, or else through an instance."""
        found = self._resolver.memo.get(
            ("variable", cls, name), self._variable, Variable(cls, name, "instance")
        )
        return found._replace(scope="class") if on_class else found

    def _variable(self, cls: Class, name: str) -> Variable:
        index, owner, per_instance, in_class = self._resolver.index, cls, False, False
        for ancestor in self.lineage(cls):
            stores = index.get("stores", ancestor, name)
            if stores or name in ancestor.attributes:
                owner = ancestor
            for function, event in stores:
                method = function.binder(event.ref[0])
                through_class = len(event.ref) > 2 or (method is not None and method.binding == "class")
                in_class |= through_class and event.op is Op.STORE
                per_instance |= not through_class
            for _, event in index.get("stores", ("others", ancestor.module), name):
                in_class |= event.ref[:-1] == ("g:" + ancestor.name,)
            if name in ancestor.attributes and name not in ancestor.annotated:
                in_class |= self._is_common_object(ancestor, name)
        return Variable(owner, name, "class" if in_class and not per_instance else "instance")

    def _is_common_object(self, cls: Class, name: str) -> bool:
        """Whether a class attribute is one object for all instances: no default, field or descriptor."""
        value = cls.attributes[name][-1]
        if value[0][0] in "=d" or last_name(value) in ("field", "Field", "ib", "PrivateAttr", "property"):
            return False
        found = self._resolver.objects(cls.scope, value)
        return any(
            not self.method(each.of, "__get__") if each.kind == "instance" else each.kind in _OBJECTS
            for each in found
        )


def is_accessor(function: Function) -> bool:
    names = map(last_name, function.decorators)
    return any(name in PROPERTIES or name in ("setter", "deleter") for name in names)


def is_setter(function: Function) -> bool:
    return any(last_name(decorator) == "setter" for decorator in function.decorators)
