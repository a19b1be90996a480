"""What the static pass tells the runtime about one file. The runtime also works without."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import NamedTuple

# The first and the last line.
Lines = tuple[int, int]
# The name of a read of a container's contents.
CONTENTS = "[]"


class Read(NamedTuple):
    line: int
    column: int
    # The attribute or variable as written, or CONTENTS.
    name: str


class InferredColor(NamedTuple):
    """Variables that are updated together, or that one lock guards."""

    scope: str  # "instance", "class", "module", "cell", or "foreign" for fields of an unknown class
    owner: str  # the qualified name of the class, or the name of a cell's function
    fields: tuple[str, ...]  # mangled, as the objects hold them
    name: str
    # Where code is in the middle of using it.
    spans: tuple[Lines, ...]
    # The line and column of each access that the runtime could not tie to a field by itself.
    sites: tuple[tuple[int, int], ...]


class Hints(NamedTuple):
    # Reads that a write of the same variable follows for certain, barring exceptions.
    write_intent: frozenset[Read] = frozenset()
    # Reads on which a conditional write of the same variable depends.
    may_write: frozenset[Read] = frozenset()
    colors: tuple[InferredColor, ...] = ()
    # Where one call's result decides or feeds another call on the same object.
    call_spans: tuple[Lines, ...] = ()

    def to_json(self) -> str:
        return json.dumps([sorted(self.write_intent), sorted(self.may_write), self.colors, self.call_spans])

    @classmethod
    def from_json(cls, text: str | bytes) -> Hints:
        certain, possible, colors, call_spans = json.loads(text)
        return cls(
            frozenset(map(Read._make, certain)),
            frozenset(map(Read._make, possible)),
            tuple(
                InferredColor(scope, owner, tuple(fields), name, _pairs(spans), _pairs(sites))
                for scope, owner, fields, name, spans, sites in colors
            ),
            _pairs(call_spans),
        )


def _pairs(rows: list[list[int]]) -> tuple[tuple[int, int], ...]:
    return tuple((first, second) for first, second in rows)


NO_HINTS = Hints()
# Gives the hints for a file's path.
HintSource = Callable[[str], Hints]
