"""Reports as JSON, and the versioned documents that hold them."""

import dataclasses
import functools
import json
import re
import types
import typing
from pathlib import Path
from typing import Any, Literal, TypeVar

from atomicity_report.files import write_atomically
from atomicity_report.model import Report, UserError

VERSION = 1

_CONFLICT_MARK = re.compile(rb"^<{7} ", re.MULTILINE)

_SCALARS = frozenset({str, int, float, bool, type(None)})

T = TypeVar("T")


class Damaged(ValueError):
    """Data does not have the shape of the record that it should hold."""


def to_data(value: Any) -> Any:
    """A record of the model as plain lists and dictionaries."""
    if type(value) in _SCALARS:
        return value
    if isinstance(value, (list, tuple)):
        return [to_data(item) for item in value]
    if isinstance(value, dict):
        return {str(key): to_data(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value):
        return {name: to_data(getattr(value, name)) for name in _names(typing.cast(Any, type(value)))}
    return value


@functools.cache
def _names(record: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(record)]


def from_data(kind: type[T], data: object, where: str = "") -> T:
    """The inverse of `to_data`, with every type checked. Unknown keys are left for newer readers."""
    return typing.cast(T, _decode(kind, data, where))


@functools.cache
def _fields(record: Any) -> list[tuple[str, Any, bool]]:
    hints = typing.get_type_hints(record)
    return [
        (field.name, hints[field.name], field.default is field.default_factory is dataclasses.MISSING)
        for field in dataclasses.fields(record)
    ]


@functools.cache
def _parts(kind: Any) -> tuple[Any, tuple[Any, ...]]:
    return typing.get_origin(kind), typing.get_args(kind)


def _decode(kind: Any, data: object, where: str) -> Any:
    if kind is Any or type(data) is kind:
        return data
    origin, arguments = _parts(kind)
    if origin is Literal and data in arguments:
        return data
    if origin in (types.UnionType, typing.Union):
        return None if data is None else _decode(arguments[arguments[0] is type(None)], data, where)
    if origin is dict and isinstance(data, dict):
        return {key: _decode(arguments[1], item, f"{where}.{key}") for key, item in data.items()}
    if origin in (list, tuple) and isinstance(data, (list, tuple)):
        if origin is list or arguments[-1] is ... or len(data) == len(arguments):
            return origin(_decode(arguments[0], item, f"{where}[{i}]") for i, item in enumerate(data))
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and isinstance(data, dict):
        values = {}
        for name, hint, required in _fields(kind):
            if name in data:
                values[name] = _decode(hint, data[name], f"{where}.{name}")
            elif required:
                raise Damaged(f"{where}.{name} is missing".lstrip("."))
        return kind(**values)
    choices = f"; it is one of {', '.join(arguments)}" if origin is Literal else ""
    raise Damaged(f"{where.lstrip('.')} cannot be {json.dumps(data, default=str)[:40]}{choices}")


def dump_document(content: dict[str, Any]) -> str:
    return json.dumps({"version": VERSION, **to_data(content)}, indent=2, default=str) + "\n"


def read_document(path: Path, what: str, key: str) -> dict[str, Any]:
    """Read a file that `dump_document` wrote. `what` names it in errors, and it must have `key`."""
    try:
        content = path.read_bytes()
        if _CONFLICT_MARK.search(content):
            raise UserError(
                f"the {what} {path} has a merge conflict; keep either side, then write the {what} again"
            )
        data = json.loads(content)
    except OSError as error:
        raise UserError(f"cannot read the {what} {path}: {error.strerror or error}") from None
    except (ValueError, RecursionError) as error:
        raise UserError(f"the {what} {path} is damaged: not valid JSON ({error})") from None
    version = data.get("version") if isinstance(data, dict) else None
    if type(version) is int and version > VERSION:
        raise UserError(
            f"the {what} {path} has version {version}, newer than the version {VERSION} "
            "that this release reads; upgrade atomicity"
        )
    if type(version) is not int or version < 1 or key not in data:
        raise UserError(f'{path} is not an atomicity {what}: it needs "version": {VERSION} and "{key}"')
    return dict(data)


def dump_report(report: Report) -> str:
    return dump_document(to_data(report))


def write_report(report: Report, path: Path) -> None:
    write_atomically(path, dump_report(report).encode())


def read_report(path: Path) -> Report:
    try:
        return from_data(Report, read_document(path, "report", "findings"))
    except Damaged as error:
        raise UserError(f"the report {path} is damaged: {error}") from None
