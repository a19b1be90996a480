"""Places in users' code: the site of an access, and the stack that led to it."""

from __future__ import annotations

import functools
import itertools
import os
import sys
import zlib
from types import CodeType, FrameType
from typing import NamedTuple

# The global through which instrumented code reaches the probes. It also marks a module as instrumented.
PROBES = "__atomicity__"

_RUNTIME_FOLDER = os.path.dirname(__file__) + os.sep
# Frames from these outwards belong to the test runner or to `threading`.
_OUTERMOST = frozenset({"pytest_pyfunc_call", "call_fixture_func", "_callTestMethod", "_bootstrap_inner"})
_DEEPEST = 100

# What the syntax around an access says, as the letters of a site's key.
UPDATE = "u"  # the value read only feeds a store, as in `x += 1`
INTENT = "w"  # the same statement writes the variable next
LOOP_TEST = "l"  # the value decides whether a `while` loop goes on
ITEM = "k"  # the site is a subscript, and not the expression that gives a container


def site_key(module: int, span: tuple[int, int, int, int], flags: str, name: str, owner: str) -> str:
    """The constant that instrumented code passes to a probe. It describes itself, so it can be cached."""
    return "|".join((f"{module:x}", *map(str, span), flags, name, owner))


class Site:
    """One access in the source. Lines and columns count from 1, columns in characters."""

    __slots__ = (
        "column", "end_column", "end_line", "intends_write", "key", "line", "name", "names_item", "owner",
        "path", "tests_loop", "updates",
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
        self.names_item = ITEM in flags

    def __repr__(self) -> str:
        return f"<site {self.path}:{self.line}:{self.column} {self.name}>"


# Filled by the loader: the number in a site's key, to its file.
module_paths: dict[int, str] = {}
_sites: dict[str, Site] = {}


def site_of(key: str) -> Site:
    site = _sites.get(key)
    if site is None:
        path = module_paths.get(int(key.partition("|")[0], 16), "<unknown>")
        site = _sites.setdefault(key, Site(key, path))
    return site


@functools.cache
def reading_half(key: str) -> str:
    """The key for the read in an augmented assignment, whose own key stands for the write."""
    module, rest = key.split("|", 1)
    return f"0{module}|{rest}"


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


_stacks: dict[tuple[int, ...], Stack] = {}
_MOST_STACKS = 50_000


def capture_stack(frame: FrameType | None = None) -> Stack:
    """The stack from `frame` outwards; by default the caller's."""
    start = frame or sys._getframe(1)
    # Code objects hash slowly, so the key holds their ids, and the stack keeps them alive.
    parts: list[int] = []
    frame = start
    while frame is not None and len(parts) < 2 * _DEEPEST:
        code = frame.f_code
        if code.co_name in _OUTERMOST:
            break
        parts += (id(code), frame.f_lasti)
        frame = frame.f_back
    key = tuple(parts)
    stack = _stacks.get(key)
    if stack is None:
        frames, is_replaced = [], False
        frame = start
        for offset in key[1::2]:
            if frame is None:  # another thread's frame has returned meanwhile
                break
            is_ours = frame.f_code.co_filename.startswith(_RUNTIME_FOLDER)
            if not is_ours and not is_replaced:
                frames.append(Frame(frame.f_code, offset))
            # A subroutine that runs as a transaction is on the stack twice.
            is_replaced = is_ours and frame.f_code.co_name == "stand_in_for_caller"
            frame = frame.f_back
        stack = _canonical(tuple(frames))
        _stacks[key] = stack
    return stack


def _canonical(frames: tuple[Frame, ...]) -> Stack:
    if len(_stacks) > _MOST_STACKS:
        _stacks.clear()
    key = tuple(part for frame in frames for part in (id(frame.code), frame.offset))
    return _stacks.setdefault(key, Stack(frames))


def user_frame(start: FrameType | None = None) -> FrameType:
    """The innermost frame that is not the runtime's."""
    frame = start or sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_RUNTIME_FOLDER):
        frame = frame.f_back
    return frame


def is_outermost(frame: FrameType) -> bool:
    """Whether no instrumented code has called this frame, as with the body of a test."""
    outer = frame.f_back
    while outer is not None and outer.f_code.co_name not in _OUTERMOST:
        if PROBES in outer.f_globals:
            return False
        outer = outer.f_back
    return True


def hide_frame(error: BaseException) -> None:
    """Drop the handler's own frame from the traceback. A bare `raise` does not put it back."""
    if error.__traceback__ is not None:
        # Through the base class, since the program's exception may be frozen.
        BaseException.with_traceback(error, error.__traceback__.tb_next)


def site_at(frame: FrameType) -> Site:
    """A site for the line that a frame is running, where there is no probe."""
    path, line = frame.f_code.co_filename, frame.f_lineno
    number = zlib.crc32(os.fsencode(path))
    module_paths[number] = path
    return site_of(site_key(number, (line, 1, line, 1), "", "", ""))
