"""Carries `color` comments into the palette.

They are read from the source, not only run, so that they hold for a module that was imported, and for
objects that were made, under another mode.
"""

from __future__ import annotations

import ast
import functools
import importlib.util
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, cast

from atomicity.core.containers import type_mro, type_namespace
from atomicity.core.run import state
from atomicity.core.stacks import PROBES, site_of
from atomicity.core.type_info import MISSING, info_of, peek
from atomicity.instrument.comments import statements
from atomicity.instrument.loader import finder
from atomicity.policies.colorama import comments, palette
from atomicity.policies.colorama.comments import Group
from atomicity.policies.colorama.palette import Color, Coloring
from atomicity.probes import color_hooks
from atomicity_model.directives import find_directives, may_have_directives

_qualified_name = type.__dict__["__qualname__"].__get__


class Declared(NamedTuple):
    groups: tuple[Group, ...] = ()
    # The globals whose value the commented statement makes.
    made: tuple[tuple[str, str], ...] = ()
    complaints: tuple[str, ...] = ()


_NOTHING = Declared()


def declared_in(path: str) -> Declared:
    loaded = finder.loaded.get(path)
    return _parse(path, loaded.source) if loaded else _NOTHING


def module_name(path: str) -> str:
    file = Path(path)
    return file.parent.name if file.stem == "__init__" else file.stem


@functools.cache
def _parse(path: str, source: bytes) -> Declared:
    text = importlib.util.decode_source(source) if may_have_directives(source) else ""
    directives = find_directives(text, "color")
    if not directives:
        return _NOTHING
    tree = ast.parse(source)
    every = [statement for _, statement in statements(tree) if hasattr(statement, "body")]
    groups: list[Group] = []
    made, complaints = [], []
    for comment, subject in comments.subjects(tree, directives):
        if subject is None:
            complaints.append(
                f"{path}:{comment.line}: a `color` comment takes one name, and goes on an assignment to a "
                "name or an attribute, or on a class"
            )
            continue
        around = [s for s in every if s is not subject and s.lineno <= subject.lineno <= (s.end_lineno or 0)]
        found = list(comments.groups_of(subject, comment.argument, around, module_name(path)))
        groups += found
        if comments.makes_value(subject):
            made += [(group.fields[0], group.name) for group in found if group.scope == "module"]
    return Declared(tuple(groups), tuple(made), tuple(complaints))


class Survey:
    """Whether any loaded module has a `color` comment. Each module is looked at once."""

    def __init__(self) -> None:
        self._seen: dict[str, object] = {}
        self._newest: object = None
        self._colored: set[str] = set()

    def update(self) -> list[str]:
        """Returns the complaints about modules that are new since the last time."""
        newest = len(finder.loaded), next(reversed(finder.loaded.values()), None)
        if newest == self._newest:
            return []
        self._newest = newest
        complaints: list[str] = []
        for path, loaded in list(finder.loaded.items()):
            if self._seen.get(path) is not loaded:
                self._seen[path] = loaded
                declared = declared_in(path)
                complaints += declared.complaints
                if declared.groups:
                    self._colored.add(path)
                    _paint_globals(loaded.name, declared)
        return complaints

    @property
    def found_any(self) -> bool:
        return any(path in finder.loaded for path in self._colored)


survey = Survey()


def _paint_globals(module: str, declared: Declared) -> None:
    namespace = getattr(sys.modules.get(module), "__dict__", {})
    for variable, name in declared.made:
        value = namespace.get(variable)
        if _is_data(value) and id(value) not in palette.colorings:
            palette.paint(value, palette.named(name))


def _is_data(value: object) -> bool:
    info = info_of(value)
    return value is not MISSING and not info.immutable and not info.synchronizes


def homes(value: object) -> Iterator[tuple[str, str, str]]:
    """The (path, scope, owner) under which groups for this object may be declared, nearest first."""
    if type(value) is dict:
        path = value.get("__file__") if PROBES in value else None
        if type(path) is str:
            yield path, "module", ""
        return
    is_class = issubclass(type(value), type)
    for base in type_mro(cast(type, value) if is_class else type(value)):
        path = _path_of(base)
        if path in finder.loaded:
            yield path, "class" if is_class else "instance", _qualified_name(base).replace(".<locals>", "")


def _path_of(cls: type) -> str:
    namespace = type_namespace(cls)
    prefix = _qualified_name(cls) + "."
    for value in list(namespace.values()):
        if type(value) is types.FunctionType and value.__code__.co_qualname.startswith(prefix):
            return value.__code__.co_filename
    module = namespace.get("__module__")
    if type(module) is not str or module == "builtins":
        return ""
    path = peek(sys.modules.get(module), "__file__")
    if type(path) is str:
        return path
    return next((each.path for each in list(finder.loaded.values()) if each.name == module), "")


def commented_groups(value: object) -> list[Group]:
    return [
        group
        for path, scope, owner in homes(value)
        for group in declared_in(path).groups
        if (group.scope, group.owner) == (scope, owner)
    ]


def explicit_coloring(value: object, groups: list[Group] | None = None) -> Coloring | None:
    """The object's entry in the palette, once its comments are applied. A call goes before a comment."""
    coloring = palette.colorings.get(id(value))
    if coloring is not None and coloring.declared:
        return coloring
    groups = commented_groups(value) if groups is None else groups
    if not groups:
        return coloring
    with palette.mutex:
        coloring = palette.entry_for(value)
        own: dict[str, Color] = {}
        for group in () if coloring.declared else groups:
            if not comments.is_per_object(group.name):
                color = palette.named(group.name)
            else:
                name = group.owner.rpartition(".")[2] + group.name[4:]
                color = own.get(group.name) or own.setdefault(group.name, palette.fresh(name))
            if not (group.fields[0] in coloring.fields if group.fields else coloring.whole):
                palette.paint(value, color, group.fields or None)
        coloring.declared = True
    return coloring


def paint_assigned(site: str, owner: Any, field: str, name: str, is_new: bool) -> None:
    """`owner.field` was assigned or, with no field, `owner` is what a name was assigned."""
    value = peek(owner, field) if field else owner
    color = None
    if field and palette.is_colorable(owner):
        owner = palette.wearer(owner)
        coloring = explicit_coloring(owner)
        color = coloring.fields.get(field) if coloring else None
        if color is None:
            color = _own_color(owner, name or f"self.{field}")
            palette.paint(owner, color, [field])
        announce(owner)
    if (is_new or not field) and _is_data(value) and (is_new or id(value) not in palette.colorings):
        place = site_of(site)
        is_own = not name or comments.is_per_object(name)
        color = color or (palette.fresh(place.name) if is_own else palette.named(name))
        palette.paint(value, color)
        announce(value, color)


def _own_color(owner: object, name: str) -> Color:
    if not comments.is_per_object(name):
        return palette.named(name)
    name = info_of(owner).name + name[4:]
    others = palette.entry_for(owner).fields.values()
    return next((color for color in others if color.name == name), None) or palette.fresh(name)


def announce(value: object, founded: Color | None = None) -> None:
    """Tell the run, if Colorama has one, that the object's colors have changed."""
    run = state.run
    if run is not None and run.mode == "colorama":
        run.policy.recolored(value, founded)  # type: ignore[attr-defined]


color_hooks.paint = paint_assigned
