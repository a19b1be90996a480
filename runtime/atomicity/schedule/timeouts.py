"""Tells the test's time-outs from the program's. The test's own expire only when nothing else can run."""

from __future__ import annotations

import functools
import linecache
import re
import sys
from collections.abc import Container, Iterable, Iterator
from types import FrameType

from atomicity.core.stacks import PROBES
from atomicity.core.tasks import Task
from atomicity_model.paths import is_standard_library

# A limit this long that a test configures is meant never to be reached.
_SAFETY_NET = 0.5
_CONFIGURED = re.compile(r"(?i)(?:time|delay|wait|ttl|sec|expir|deadline)\w*[\"']?\s*[=:]\s*(\d+\.?\d*)")

_is_standard = functools.cache(is_standard_library)


def is_tests_own(task: Task, seconds: float, tests: Container[str], test_path: str) -> bool:
    """Called on the waiting thread."""
    frames = list(_instrumented(sys._getframe(1)))
    if not frames:  # as in a `Timer`, which belongs to whoever started it
        paths = (frame.path for frame in (task.started_at.frames if task.started_at else ()))
        starter = next((path for path in paths if not _is_standard(path)), None)
        if starter is None or starter in tests:
            return True
    for depth, frame in enumerate(frames):
        if frame.f_code.co_filename in tests:
            if depth == 0 or _is_passed(seconds, frame, frames[depth - 1]):
                return True
            break
    return seconds >= _SAFETY_NET and _is_among(seconds, _configured(test_path))


def _instrumented(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        if PROBES in frame.f_globals:
            yield frame
        frame = frame.f_back


def _is_passed(seconds: float, caller: FrameType, callee: FrameType) -> bool:
    code, values = callee.f_code, callee.f_locals
    arguments = [values.get(name) for name in code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]]
    named = (caller.f_globals.get(name) for name in caller.f_code.co_names)
    known = (*caller.f_code.co_consts, *caller.f_locals.values(), *named)
    return _is_among(seconds, arguments) and _is_among(seconds, known)


def _is_among(seconds: float, values: Iterable[object]) -> bool:
    # A primitive passes on what is left of a limit, which is a few ticks less.
    numbers = (value for value in values if type(value) is int or type(value) is float)
    return any(seconds <= number <= seconds * 1.02 for number in numbers)


@functools.cache
def _configured(path: str) -> tuple[float, ...]:
    return tuple(map(float, _CONFIGURED.findall("".join(linecache.getlines(path)))))
