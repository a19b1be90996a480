"""The replay token: all that it takes to run one schedule of one test again."""

from __future__ import annotations

import base64
import json
import zlib
from dataclasses import astuple, dataclass, field
from typing import Any, NamedTuple

from atomicity_model.schedule import Switch
from atomicity_report.model import UserError

_VERSION = "v1"
_LARGEST = 1 << 20
# Words that most tokens hold, which makes them shorter. Changing this changes the version.
_COMMON = (
    b'"mama" "deadlock","exception","AssertionError at test_ "0.t2" "0.j1","0.w2" '
    b'tests/test_.py::test_",1,""]],"detect",[],'
)


class Derivation(NamedTuple):
    """The calls of a test that the audit derived. It names them, and holds no code."""

    # Each is a test, a site and a visit: the first call, the `others` that overlap it, and the later ones.
    moments: tuple[tuple[str, str, int], ...]
    others: int
    horizon: int
    is_reversed: bool
    is_warm: bool
    is_distinct: bool


@dataclass(frozen=True)
class Token:
    test: str
    switches: tuple[Switch, ...]
    # The kind and the mark of the failure.
    failure: tuple[str, ...]
    # By path, the digests of the files in which the schedule plays.
    files: dict[str, str] = field(default_factory=dict)
    tolerated: tuple[str, ...] = ()
    mode: str = "detect"
    sources: tuple[str, ...] = ()
    overrides: tuple[str, ...] = ()
    threads: int = 0
    # What pytest was given to collect, if other tests ran before this one.
    arguments: tuple[str, ...] = ()
    keeps_real_time: bool = False
    derivation: Derivation | None = None

    def __str__(self) -> str:
        fields = astuple(self)[: None if self.derivation else -1]
        packer = zlib.compressobj(9, zdict=_COMMON)
        data = packer.compress(json.dumps(fields, separators=(",", ":")).encode()) + packer.flush()
        return f"{_VERSION}.{base64.urlsafe_b64encode(data).decode().rstrip('=')}"


def read_token(text: str) -> Token:
    version, _, body = text.strip().partition(".")
    if version != _VERSION and version[:1] == "v" and version[1:].isdigit():
        raise UserError(f"the replay token is of version {version[1:]}, and this release reads version 1")
    try:
        unpacker = zlib.decompressobj(zdict=_COMMON)
        data = unpacker.decompress(base64.urlsafe_b64decode(body + "=="), _LARGEST)
        if version != _VERSION or not unpacker.eof:
            raise ValueError
        fields = json.loads(data)
        derivation = _derivation(*fields.pop()) if len(fields) == 12 else None
        test, switches, failure, files, tolerated, mode, sources, overrides, threads, arguments, real = fields
        words = [test, mode, *failure, *files, *files.values(), *tolerated, *sources, *overrides, *arguments]
        shapes = {tuple(map(type, switch)) for switch in switches} - {(str, str, int, str)}
        if shapes or len(failure) != 2 or type(threads) is not int or {*map(type, words)} != {str}:
            raise ValueError
    except (ValueError, TypeError, AttributeError, LookupError, RecursionError, zlib.error):
        raise UserError(
            "the replay token is damaged or incomplete; copy the whole of it from the finding"
        ) from None
    return Token(
        test, tuple(Switch(*switch) for switch in switches), tuple(failure), files, tuple(tolerated), mode,
        tuple(sources), tuple(overrides), threads, tuple(arguments), bool(real), derivation,
    )  # fmt: skip


def _derivation(moments: Any, others: Any, horizon: Any, *flags: Any) -> Derivation:
    shapes = {tuple(map(type, moment)) for moment in moments}
    if (
        shapes != {(str, str, int)}
        or {type(others), type(horizon)} != {int}
        or not 0 <= others < min(len(moments), 3)
    ):
        raise ValueError
    return Derivation(tuple(map(tuple, moments)), others, horizon, *map(bool, flags))
