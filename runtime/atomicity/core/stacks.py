"""Interns the sites of accesses, and captures stacks without our own frames."""

from __future__ import annotations

import functools
import os
import sys
import zlib
from types import FrameType

from atomicity_model.sites import Frame, Site, Stack, site_key

# The global through which instrumented code reaches the probes. It also marks a module as instrumented.
PROBES = "__atomicity__"

_RUNTIME_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
# Frames from these outwards belong to the test runner or to `threading`.
_OUTERMOST = frozenset({"pytest_pyfunc_call", "call_fixture_func", "_callTestMethod", "_bootstrap_inner"})
_DEEPEST = 100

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


_stacks: dict[tuple[int, ...], Stack] = {}
# Shared between stacks, or the collector would have a million of them to go through.
_frames: dict[tuple[int, int], Frame] = {}
_by_frames: dict[tuple[int, ...], Stack] = {}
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
                place = id(frame.f_code), offset
                frames.append(_frames.get(place) or _frames.setdefault(place, Frame(frame.f_code, offset)))
            # A subroutine that runs as a transaction is on the stack twice.
            is_replaced = is_ours and frame.f_code.co_name == "call_as_transaction"
            frame = frame.f_back
        stack = _canonical(tuple(frames))
        _stacks[key] = stack
    return stack


def _canonical(frames: tuple[Frame, ...]) -> Stack:
    if len(_stacks) > _MOST_STACKS:
        for table in (_stacks, _frames, _by_frames):
            table.clear()
    return _by_frames.setdefault(tuple(map(id, frames)), Stack(frames))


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
