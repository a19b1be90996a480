"""One run's answer to "what color is this?": the palette's, or else the analyzer's inferred one."""

from __future__ import annotations

import contextlib
import functools
import types
import weakref
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from atomicity.core.shadow_memory import Shadow, Variable, shadow_of, shadows
from atomicity.core.stacks import PROBES
from atomicity.core.tasks import live
from atomicity.core.type_info import MISSING, SCALARS, info_of, peek
from atomicity.instrument.loader import finder
from atomicity.policies.colorama import declarations, palette
from atomicity.policies.colorama.comments import Group
from atomicity.policies.colorama.palette import Color, Coloring
from atomicity.sync.stalls import is_on_event_loop
from atomicity_model.hints import NO_HINTS
from atomicity_model.sites import Site

if TYPE_CHECKING:
    from atomicity.core.run import Run

_UNCOLORED = Coloring()
# A group, with the file that declares it.
Placed = tuple[str, Group]


class _Fetched:
    """The source of hints, which remembers them from run to run, and the files that it has been asked for."""

    source: object = None
    paths: frozenset[str] = frozenset()


_fetched = _Fetched()


class _Hinted(NamedTuple):
    """What the analyzer inferred from one file."""

    groups: list[Group]
    by_site: dict[tuple[int, int], Group]
    call_spans: Sequence[Sequence[int]]


def owner_of(shadow: Shadow) -> Any:
    reference = shadow.reference
    return shadow.pinned if reference is None else reference()


class Colors:
    """Each object's answer is kept in its shadow, until `forget`."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._infers: bool = run.settings["colorama.infer"]
        # Types, by id, none of whose instances has a color. A colorcheck of one returns at once.
        self.colorless: dict[int, type | None] = dict.fromkeys(SCALARS)
        self._painted_types = set[int]()
        self._by_type: dict[int, tuple[type, list[Group], list[Placed]]] = {}
        self._hints: dict[str, _Hinted] = {}
        self._shared: dict[Placed, Color] = {}
        self._mutex = palette.mutex

    def note_painted_types(self) -> None:
        self._painted_types |= {id(type(_wearer(each))) for each in list(palette.colorings.values())}

    def fetch_hints(self) -> None:
        """Before the program runs: analysing a file in the middle of an access would distort its timing."""
        source = self._run.hint_source
        known = _fetched.paths if _fetched.source == source else frozenset()
        if self._infers and source is not None and len(known) != len(finder.loaded):
            _fetched.source, _fetched.paths = source, frozenset(finder.loaded.copy())
            for path in _fetched.paths - known:
                self._run.hints(path)

    def forget(self, value: object) -> bool:
        """True if some access may have been let through on the strength of the old answer."""
        self._painted_types.add(id(type(value)))
        self.colorless.pop(id(type(value)), None)
        shadow = shadows.get(id(value))
        if not isinstance(shadow, Shadow):
            if shadow is not None:
                shadow_of(value)  # no longer its maker's own, which probes would skip
            return False
        known, shadow.policy_state = shadow.policy_state, None
        for name in (*shadow.fields.copy(), *known.fields) if known is not None else ():
            self._unlend(value, name)
        return known is not None

    def _unlend(self, owner: object, key: object) -> None:
        held = shadows.get(id(_value_in(owner, key)))
        if isinstance(held, Shadow) and held.kind is not None:
            held.policy_state = None

    def of_variable(self, variable: Variable, path: str = "") -> Color | None:
        """`path` is that of the access, which is all that tells whose a closure cell is."""
        return self.of_shadow(variable.shadow, path).of(variable.key)

    def of_shadow(self, shadow: Shadow, path: str = "") -> Coloring:
        coloring: Coloring | None = shadow.policy_state
        if coloring is None:
            owner = owner_of(shadow)
            if owner is None:
                return _UNCOLORED
            found = (
                self._of_cell(shadow, path) if type(owner) is types.CellType else self._resolve(owner, shadow)
            )
            with self._mutex:
                if shadow.policy_state is None:
                    # Before the answer shows, or another task could meet a container that has no color yet.
                    for name, color in found.fields.items():
                        self._lend(owner, name, color)
                coloring = shadow.policy_state = shadow.policy_state or found
        return coloring

    def of_object(self, value: object) -> tuple[Color, ...]:
        """The colors that a colorcheck enters."""
        cls = type(value)
        is_namespace = issubclass(cls, type) or (cls is dict and PROBES in value)  # type: ignore[operator]
        if id(value) not in palette.colorings and not is_namespace:
            _, commented, inferred = self._groups_of_type(value)
            if not commented and not inferred:
                if id(cls) not in self._painted_types and info_of(value).container is None:
                    self.colorless[id(cls)] = cls
                    if id(cls) in self._painted_types:  # another task painted one just now
                        self.colorless.pop(id(cls), None)
                if not isinstance(shadows.get(id(value)), Shadow):
                    return ()
        return self.of_shadow(shadow_of(value)).checked

    def lend(self, variable: Variable, color: Color) -> None:
        """A built-in container has the color of the variable that holds it, under any other name too."""
        self._lend(owner_of(variable.shadow), variable.key, color)

    def _lend(self, owner: object, key: object, color: Color) -> None:
        held = _value_in(owner, key)
        if id(type(held)) not in SCALARS and info_of(held).container is not None and held is not owner:
            shadow = shadow_of(held)
            if shadow.policy_state in (None, _UNCOLORED) and self._resolve(held, shadow) is _UNCOLORED:
                shadow.policy_state = Coloring(color)

    def _resolve(self, owner: object, shadow: Shadow) -> Coloring:
        if type(owner) is dict or issubclass(type(owner), type):
            commented, inferred = declarations.commented_groups(owner), self._inferred_for(owner)
        else:
            _, commented, inferred = self._groups_of_type(owner)
        explicit = declarations.explicit_coloring(owner, commented)
        if not inferred or (explicit is not None and (explicit.whole or explicit.stripped)):
            return explicit or _UNCOLORED
        fields: dict[str, Color] = {}
        for placed in inferred:
            is_own = placed[1].scope == "instance"
            color = _own_color(placed, id(owner), shadow) if is_own else self._shared_color(placed)
            fields |= {name: color for name in placed[1].fields if not _is_painted(_value_in(owner, name))}
        return Coloring(None, fields | (explicit.fields if explicit else {}))

    def _of_cell(self, shadow: Shadow, path: str) -> Coloring:
        home = "cell", shadow.type_name
        fields = {
            field: self._shared_color((path, group))
            for group in self._hinted(path).groups
            for field in group.fields
            if (group.scope, group.owner) == home
        }
        for group in declarations.declared_in(path).groups:
            if (group.scope, group.owner) == home:
                fields[group.fields[0]] = palette.named(group.name)
        return Coloring(None, fields)

    def _shared_color(self, placed: Placed) -> Color:
        return self._shared.get(placed) or self._shared.setdefault(placed, _new_color(placed))

    def _groups_of_type(self, value: object) -> tuple[type, list[Group], list[Placed]]:
        known = self._by_type.get(id(type(value)))
        if known is None:
            known = type(value), declarations.commented_groups(value), self._inferred_for(value)
            self._by_type[id(type(value))] = known
        return known

    def _inferred_for(self, value: object) -> list[Placed]:
        """The groups of a class and its bases, joined where they have a variable in common."""
        joined: list[Placed] = []
        for path, scope, owner in declarations.homes(value):
            for group in self._hinted(path).groups:
                if (group.scope, group.owner) == (scope, owner):
                    for other in [each for each in joined if set(each[1].fields) & set(group.fields)]:
                        joined.remove(other)
                        fields = tuple(dict.fromkeys(group.fields + other[1].fields))
                        group = group._replace(fields=fields, spans=group.spans + other[1].spans)
                    joined.append((path, group))
        return joined

    def claim(self, variable: Variable, site: Site) -> Color | None:
        """Color what the analyzer could only point at: the object of one access, of no known class."""
        group = self._hinted(site.path).by_site.get((site.line, site.column))
        if group is None or not (
            variable.is_item or (group.scope == "foreign" and variable.key in group.fields)
        ):
            return None
        shadow, placed = variable.shadow, (site.path, group)
        owner = owner_of(shadow)
        with self._mutex:
            known: Coloring = shadow.policy_state or _UNCOLORED
            if known.of(variable.key) is None and not known.stripped and owner is not None:
                if group.scope == "foreign":
                    color = _own_color(placed, id(owner), shadow)
                else:
                    color = self._shared_color(placed)
                fields = (
                    known.fields if variable.is_item else known.fields | dict.fromkeys(group.fields, color)
                )
                known = shadow.policy_state = Coloring(color if variable.is_item else None, fields)
                self._painted_types.add(id(type(owner)))
                self.colorless.pop(id(type(owner)), None)
                for task in live.copy() if variable.fast_path else ():
                    task.refresh()
            return known.of(variable.key)

    def call_spans(self, path: str) -> Sequence[Sequence[int]]:
        return self._hinted(path).call_spans

    def _hinted(self, path: str) -> _Hinted:
        hinted = self._hints.get(path)
        if hinted is None:
            # A module that was imported during the run is analyzed now, but never on an event loop's thread.
            may_ask = path in finder.loaded and (path in _fetched.paths or not is_on_event_loop())
            hints = self._run.hints(path) if self._infers and may_ask else NO_HINTS
            hinted = _Hinted([], {}, hints.call_spans)
            for each in hints.colors:
                spans = tuple((path, first, last) for first, last in each.spans)
                group = Group(each.scope, each.owner, each.fields, each.name, spans)
                hinted.groups.append(group)
                hinted.by_site.update(dict.fromkeys(each.sites, group))
            hinted = self._hints.setdefault(path, hinted)
        return hinted


def _value_in(owner: object, key: object) -> object:
    if type(key) is not str or type(owner) is types.CellType:
        return MISSING
    return owner.get(key, MISSING) if type(owner) is dict else peek(owner, key)


def _is_painted(value: object) -> bool:
    coloring = palette.colorings.get(id(value))
    return coloring is not None and coloring.whole is not None


def holds_painted(variable: Variable) -> bool:
    """Whether the program has colored what is in a variable, which then needs no inferred color."""
    owner = owner_of(variable.shadow)
    if type(owner) is not types.CellType:
        return _is_painted(_value_in(owner, variable.key))
    with contextlib.suppress(ValueError):  # an empty cell
        return _is_painted(owner.cell_contents)
    return False


def _new_color(placed: Placed, owner: str = "") -> Color:
    path, group = placed
    owner = owner or group.owner.rpartition(".")[2] or declarations.module_name(path)
    color = Color(f"{owner}.{group.name}", inferred=True)
    color.home, color.spans = (path, group.scope, group.owner.rpartition(".")[2], group.name), group.spans
    return color


def _own_color(placed: Placed, address: int, shadow: Shadow) -> Color:
    color = _new_color(placed, shadow.type_name if placed[1].scope == "foreign" else "")
    color.is_worn = functools.partial(_is_current, address, weakref.ref(shadow))
    return color


def _is_current(address: int, shadow: weakref.ref[Shadow]) -> bool:
    return shadows.get(address, MISSING) is shadow()


def _wearer(coloring: Coloring) -> object:
    return coloring.reference() if callable(coloring.reference) else coloring.pinned
