"""A fork that talks with its parent in pickled messages, and that ends when its parent does."""

from __future__ import annotations

import contextlib
import gc
import os
import pickle
import select
import signal
import struct
import traceback
import warnings
from typing import Any, NoReturn

from atomicity.core import real
from atomicity.schedule.forking import Child, die_with_writer

_LENGTH = struct.Struct("q")
_LOOK = 0.2

# Bound now, since a test may have mocked them by the time that they are needed.
_read, _write, _close, _exit, _fork, _pipe = os.read, os.write, os.close, os._exit, os.fork, os.pipe
_dumps, _loads, _poll = pickle.dumps, pickle.loads, select.poll


class Ended(Exception):
    """The other process will send no more. The message says why."""


def _ended(status: int | None) -> Ended:
    if status == -signal.SIGPIPE:
        return Ended("it writes to a socket or a pipe")
    cause = signal.strsignal(-status) if status and status < 0 else f"status {status}"
    return Ended(f"its process ended with {cause}")


class Branch:
    """Making one returns twice: `is_child` tells the two processes apart."""

    # This process's end of the branch that made it.
    own: Branch | None = None

    def __init__(self, is_detached: bool = False) -> None:
        """A detached one is no child of this process, whose own code may wait for all its children."""
        (down_out, down_in), (up_out, up_in) = _pipe(), _pipe()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)
                pid = _fork()
                if is_detached and not pid and _fork():
                    _exit(0)
        except OSError:
            for descriptor in (down_out, down_in, up_out, up_in):
                _close(descriptor)
            raise
        self.is_child = not pid
        self.descriptors = (down_out, up_in) if self.is_child else (up_out, down_in)
        for descriptor in (down_in, up_out) if self.is_child else (down_out, up_in):
            _close(descriptor)
        self._child = Child(pid, down_in, up_out) if pid else None
        self._is_detached = is_detached
        if self._child is not None and is_detached:
            self._child.has_ended(waits=True)
        elif self.is_child:
            for descriptor in Branch.own.descriptors if Branch.own else ():
                _close(descriptor)
            Branch.own = self
            # Collecting older objects would copy their pages, and run the parent's finalizers.
            gc.freeze()

    def die_with_parent(self) -> None:
        """In the child, once it expects no more messages."""
        if not die_with_writer(self.descriptors[0]):
            _exit(0)

    def send(self, message: object) -> None:
        data = _dumps(message)
        rest = memoryview(_LENGTH.pack(len(data)) + data)
        while rest:
            rest = rest[_write(self.descriptors[1], rest) :]

    def answer(self, message: object) -> NoReturn:
        """In the child: report, and end without any of the clean-up that belongs to the parent."""
        try:
            self.send(message)
        finally:
            _exit(0)

    def fail(self, error: BaseException) -> NoReturn:
        """In the child: a fault of our own has ended it."""
        where = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{os.path.basename(where.filename)}:{where.lineno}"
        self.answer(Ended(f"atomicity failed, which is no fault of your code: {error!r:.200} at {place}"))

    def receive(self, seconds: float = 1e9) -> Any:
        deadline = real.monotonic() + seconds
        message = _loads(self._take(_LENGTH.unpack(self._take(_LENGTH.size, deadline))[0], deadline))
        if type(message) is Ended:
            raise message
        return message

    def _take(self, size: int, deadline: float) -> bytes:
        poll, parts, child = _poll(), [], None if self._is_detached else self._child
        poll.register(self.descriptors[0], select.POLLIN)
        while size:
            if poll.poll(1000 * min(max(deadline - real.monotonic(), 0), _LOOK)):
                parts.append(_read(self.descriptors[0], size))
                size -= len(parts[-1])
                if not parts[-1]:
                    self.end()
                    raise _ended(child.status if child else 0)
            elif child is not None and child.has_ended() and not poll.poll(0):
                raise _ended(child.status)
            elif real.monotonic() >= deadline:
                raise Ended("time ran out")
        return b"".join(parts)

    def end(self) -> None:
        if self._child is not None:
            with contextlib.suppress(OSError):
                self._child.end()
