"""Which operations of a built-in container a type inherits, learned without running any of its code."""

from __future__ import annotations

import gc
from collections import defaultdict
from typing import Any

from atomicity_model.effects import BUILT_IN
from atomicity_model.variables import ContainerKind

VIEWS = tuple(type(view) for view in ({}.keys(), {}.values(), {}.items()))  # type: ignore[var-annotated]


class Kind(ContainerKind):
    """A container type: the operations that it inherits unchanged from the built-in one."""

    __slots__ = (
        "all_operations", "iterates", "measures", "needs_refining", "operations",
        "subscripts",
    )  # fmt: skip

    def __init__(self, cls: type, base: type) -> None:
        super().__init__(base)
        # What a subscript does depends on the key.
        self.needs_refining = self.is_sequence or base is defaultdict
        # An override is probed where it calls the base class, not from outside.
        self.operations = {name: op for name, op in BUILT_IN[base].items() if _inherits(cls, base, name)}
        self.all_operations = BUILT_IN[base]
        self.iterates = _inherits(cls, base, "__iter__")
        self.measures = "__len__" in self.operations and type_attribute(cls, "__bool__") is None
        self.subscripts = {"__getitem__", "__setitem__", "__delitem__"} <= self.operations.keys()


def type_attribute(cls: type, name: str, default: Any = None) -> Any:
    """Look `name` up along the MRO without running a descriptor or a metaclass's hook."""
    for base in type_mro(cls):
        namespace = type_namespace(base)
        if name in namespace:
            return namespace[name]
    return default


def type_mro(cls: type) -> tuple[type, ...]:
    return _mro(cls) or ()  # None while a metaclass computes it


_mro = type.__dict__["__mro__"].__get__
type_namespace = type.__dict__["__dict__"].__get__
type_name = type.__dict__["__name__"].__get__


def _inherits(cls: type, base: type, name: str) -> bool:
    inherited = type_attribute(base, name)
    return inherited is not None and type_attribute(cls, name) is inherited


def kind_of_type(cls: type) -> Kind | None:
    for base in BUILT_IN:
        if issubclass(cls, base):
            return Kind(cls, base)
    return None


def viewed(view: object) -> object:
    """The dictionary behind one of its views."""
    return gc.get_referents(view)[0]
