"""The calls of the paper's Table 1. Misuse raises here, in every mode, so that it shows at the call."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from types import FrameType
from typing import TYPE_CHECKING, Any

from atomicity.core.type_info import MISSING, Storage, info_of, peek
from atomicity.policies.colorama import palette
from atomicity.policies.colorama.palette import Color, Coloring

if TYPE_CHECKING:
    from atomicity.policies.colorama.policy import Colorama


def _declarations() -> Any:
    """None unless some code is instrumented, without which comments are not read."""
    if "atomicity.instrument.loader" not in sys.modules:
        return None
    from atomicity.policies.colorama import declarations

    return declarations


def _coloring(value: object) -> Coloring | None:
    if not palette.is_colorable(value):
        return None
    value, declarations = palette.wearer(value), _declarations()
    return declarations.explicit_coloring(value) if declarations else palette.colorings.get(id(value))


def _announce(value: object, founded: Color | None = None) -> None:
    if declarations := _declarations():
        declarations.announce(value, founded)


def _checked(verb: str, value: object, fields: Iterable[str] | None) -> tuple[str, ...] | None:
    info = info_of(value)
    if not palette.is_colorable(value):
        raise TypeError(
            f"colorama.{verb}() cannot color an immutable {info.name}: color what holds it, or that field"
        )
    if fields is None:
        return None
    names = (fields,) if isinstance(fields, str) or not isinstance(fields, Iterable) else tuple(fields)
    if not all(type(name) is str for name in names):
        raise TypeError(f"colorama.{verb}() needs the names of fields as strings")
    if not names:
        raise ValueError(
            f"colorama.{verb}() was given no fields; leave `fields` out to color the whole object"
        )
    for name in () if isinstance(value, dict) or info.is_class else names:
        storage = info.storage_of(name)
        if info.dictionary is None and storage is not Storage.SLOT:
            raise ValueError(f"colorama.{verb}(): a {info.name} cannot have a field {name!r}")
        if storage is Storage.NOWHERE and peek(value, name) is MISSING:
            raise ValueError(
                f"colorama.{verb}(): {info.name}.{name} is a property or a method; color the field behind it"
            )
    return names


def color(value: object, name: str | int | None, fields: Iterable[str] | None) -> None:
    names = _checked("color", value, fields)
    if name is not None and type(name) not in (str, int):
        hint = "; pass fields as `fields=[...]`" if isinstance(name, list | tuple | set) else ""
        raise TypeError(
            f"colorama.color() needs a string as the color's name, not a {type(name).__name__}{hint}"
        )
    if name == "":
        raise ValueError("colorama.color() was given an empty name; leave it out for a fresh color")
    label = ".".join([info_of(value).name, *(names or ())[:1]])
    chosen = palette.fresh(label) if name is None else palette.named(name)
    palette.paint(palette.wearer(value), chosen, names)
    _announce(palette.wearer(value), chosen)


def propagate(value: object, colored: object, fields: Iterable[str] | None) -> None:
    names = _checked("colorprop", value, fields)
    coloring = _coloring(colored)
    kind = info_of(colored).name
    if coloring is None or not coloring.checked:
        raise ValueError(f"colorama.colorprop(): the {kind} to propagate from has no color")
    if len(coloring.checked) > 1:
        raise ValueError(
            f"colorama.colorprop(): the fields of the {kind} to propagate from have several colors; "
            "use color(new, getcolorid(colored, field))"
        )
    palette.paint(palette.wearer(value), coloring.checked[0], names)
    _announce(palette.wearer(value))


def decolor(value: object) -> None:
    if not palette.is_colorable(value):
        raise TypeError(f"colorama.decolor(): an immutable {info_of(value).name} never has a color")
    palette.strip(palette.wearer(value))
    _announce(palette.wearer(value))


def color_id(value: object, field: str | None) -> str | int | None:
    coloring = _coloring(value)
    if coloring is None:
        return None
    if field is not None:
        found = coloring.of(field)
        return found.key if found else None
    return coloring.checked[0].key if len(coloring.checked) == 1 else None


def steer(policy: Colorama, verb: str, value: object, field: str | None, frame: FrameType) -> None:
    from atomicity.core.tasks import current
    from atomicity.policies.colorama.probes import Ignoring
    from atomicity.policies.colorama.sections import place_of

    task = current()
    if task.ignoring:
        return
    with Ignoring(policy, task):
        colors = policy.colors_at(value, MISSING if field is None else field, False)
        if verb == "colorcheck":
            policy.check(task, colors, place_of(frame), frame)
        elif verb == "color_reacquire":
            policy.reacquire(task, place_of(frame), frame)
        elif verb == "color_release":
            policy.release(task, None if value is None else colors)
        else:
            policy.release(task, colors, for_now=True)
