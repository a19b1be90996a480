"""Places in users' code: the site of an access, and the stack that led to it."""

from __future__ import annotations

import itertools
from types import CodeType
from typing import NamedTuple

# What the syntax around an access says, as the letters of a site's key.
UPDATE = "u"  # the value read only feeds a store, as in `x += 1`
INTENT = "w"  # the same statement writes the variable next
LOOP_TEST = "l"  # the value decides whether a `while` loop goes on
ITEM = "k"  # the site is a subscript, and not the expression that gives a container
RESULT = "r"  # a cache around the function stores the value that is returned here


def site_key(module: int, span: tuple[int, int, int, int], flags: str, name: str, owner: str) -> str:
    """The constant that instrumented code passes to a probe. It describes itself, so it can be cached."""
    return "|".join((f"{module:x}", *map(str, span), flags, name, owner))


class Site:
    """One access in the source. Lines and columns count from 1, columns in characters."""

    __slots__ = (
        "column", "end_column", "end_line", "intends_write", "is_result", "key", "line", "name", "names_item",
        "owner", "path", "tests_loop", "updates",
    )  # fmt: skip

    def __init__(self, key: str, path: str) -> None:
        _, line, column, end_line, end_column, flags, self.name, self.owner = key.split("|")
        self.key = key
        self.path = path
        self.line, self.column = int(line), int(column)
        self.end_line, self.end_column = int(end_line), int(end_column)
        self.updates = UPDATE in flags
        self.intends_write = INTENT in flags
        self.tests_loop = LOOP_TEST in flags
        self.is_result = RESULT in flags
        self.names_item = ITEM in flags

    def __repr__(self) -> str:
        return f"<site {self.path}:{self.line}:{self.column} {self.name}>"


class Frame(NamedTuple):
    code: CodeType
    offset: int

    @property
    def path(self) -> str:
        return self.code.co_filename

    @property
    def function(self) -> str:
        return self.code.co_qualname.replace(".<locals>", "")

    @property
    def span(self) -> tuple[int, int, int, int]:
        """Line, byte column, end line and end byte column of the running instruction, as `ast` counts."""
        positions = itertools.islice(self.code.co_positions(), max(self.offset, 0) // 2, None)
        line, end_line, column, end_column = next(positions, (None, None, None, None))
        line = line or self.code.co_firstlineno
        return line, column or 0, end_line or line, end_column or 0

    @property
    def line(self) -> int:
        return self.span[0]


class Stack:
    """Frames, innermost first, without ours. Interned: equal stacks are one object. Holds no locals."""

    __slots__ = ("frames",)

    def __init__(self, frames: tuple[Frame, ...]) -> None:
        self.frames = frames
