"""A snapshot of the process, from which each schedule starts as a fork of its own.

The snapshot is a fork server: a fork that only makes further forks, times them and reaps them. A process is
signalled by its own parent alone, and only while that has not reaped it, so its number cannot have passed
to another. The server ends when its parent does, and a schedule's process when the server does.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import select
import signal
import struct
import sys
import tempfile
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

from atomicity.core import real
from atomicity.schedule.plans import Outcome, Plan

# Every message is this one record, which a pipe never splits. Plans and outcomes go through a file, so
# that a child that dies halfway leaves nothing behind that the next could misread.
_RECORD = struct.Struct("cqd")
_PLAN, _QUIT, _OUTCOME, _DIED, _LATE, _CLOSED = b"P", b"Q", b"O", b"D", b"L", b"C"
_ANSWERS = (_OUTCOME, _DIED)
# Seconds between checks of whether a process is still there. The end of a pipe does not always tell,
# since the program's own forks inherit it.
_LOOK = 0.2
_GRACE = 10.0

# Bound now, since a test may have mocked them by the time that they are needed.
_read, _write, _seek, _exit, _getpid = os.read, os.write, os.lseek, os._exit, os.getpid


class Child:
    """A process that this one has forked."""

    def __init__(self, pid: int, requests: int, replies: int) -> None:
        if pid <= 0:
            raise ValueError(f"{pid} is not the number of a child")
        self.requests, self.replies = requests, replies
        self.status: int | None = None
        self._pid, self._parent = pid, _getpid()

    def has_ended(self, waits: bool = False) -> bool:
        if self.status is None:
            try:
                pid, status = os.waitpid(self._pid, 0 if waits else os.WNOHANG)
                self.status = os.waitstatus_to_exitcode(status) if pid else None
            except ChildProcessError:  # the program has reaped it, or this process is not its parent
                self.status = 0
        return self.status is not None

    def end(self) -> None:
        if _getpid() == self._parent and not self.has_ended():
            os.kill(self._pid, signal.SIGKILL)
            self.has_ended(waits=True)
        _close(self.requests, self.replies)
        self.requests = self.replies = -1


class Snapshot:
    """`take` returns twice, like `setjmp`: None in this process, and a plan in the child for each `run`."""

    def __init__(self) -> None:
        self.is_child = False
        self._server: Child | None = None
        # In the server and its children: the pipes from and to the parent.
        self._requests = self._replies = self._answerer = -1

    @staticmethod
    def is_possible() -> bool:
        return hasattr(os, "fork")

    def take(self, prepare: Callable[[], None] = lambda: None) -> Plan | None:
        """`prepare` is called in the snapshot before its first schedule. Raises OSError if forking fails."""
        for stream in (sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__):
            with contextlib.suppress(AttributeError, OSError, ValueError):
                stream.flush()  # type: ignore[union-attr]
        self._file = tempfile.TemporaryFile(buffering=0)
        parent = _getpid()
        try:
            self._server = self._fork()
        except OSError:
            self._file.close()
            raise
        if self._server is not None:
            return None
        try:
            return self._serve(parent, prepare)
        except BaseException:  # whatever happens, this copy must not go on as the test run
            _exit(1)

    def run(self, plan: Plan, seconds: float) -> Outcome:
        server, kind, number = self._server, _CLOSED, 0
        if server is not None:
            with contextlib.suppress(OSError):
                _send(server.requests, _PLAN, self._store(plan), seconds)
                kind, number, _ = _receive([server.replies], server.has_ended, seconds + _GRACE)
                if kind == _LATE and not number:  # it is the server that does not answer
                    kind = _CLOSED
        if kind == _OUTCOME:
            outcome: Outcome = self._load(number)
            return outcome
        if kind == _LATE:
            return Outcome(doubt=f"a schedule did not end in {seconds:.0f} s")
        if kind == _DIED:
            cause = f"exit status {number}" if number >= 0 else signal.strsignal(-number)
            return Outcome(doubt=f"the process of a schedule ended early: {cause}")
        self.discard()
        return Outcome(doubt="the snapshot of the process has died")

    def answer(self, outcome: Outcome) -> NoReturn:
        """In a child: report, and end without any of the clean-up that belongs to the parent."""
        try:
            if _getpid() == self._answerer:  # and not a fork that the test made of it
                _send(self._replies, _OUTCOME, self._store(outcome))
        finally:
            _exit(0)

    def discard(self) -> None:
        """Once this returns, no process of the snapshot is left."""
        server, self._server = self._server, None
        if server is not None:
            with contextlib.suppress(OSError):
                _send(server.requests, _QUIT)
                give_up = real.monotonic() + _GRACE
                while _receive([server.replies], server.has_ended, give_up - real.monotonic())[0] in _ANSWERS:
                    pass
            server.end()
            self._file.close()

    def _fork(self) -> Child | None:
        descriptors: list[int] = []
        try:
            descriptors += os.pipe()
            descriptors += os.pipe()
            # The warning is about threads that the child lacks. A first schedule shows if it misses them.
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)
                pid = os.fork()
        except OSError:
            _close(*descriptors)
            raise
        requests_out, requests_in, replies_out, replies_in = descriptors
        if pid:
            _close(requests_out, replies_in)
            return Child(pid, requests_in, replies_out)
        _close(requests_in, replies_out, self._requests, self._replies)
        self._requests, self._replies = requests_out, replies_in
        return None

    def _serve(self, parent: int, prepare: Callable[[], None]) -> Plan:
        """Returns only in a child."""

        def is_orphan() -> bool:
            return os.getppid() != parent

        # An interrupt is the parent's to handle, and it then ends us.
        handlers = {signal.SIGINT: signal.SIG_IGN, signal.SIGCHLD: signal.SIG_DFL}
        with contextlib.suppress(ValueError):
            handlers = {number: signal.signal(number, new) for number, new in handlers.items()}  # type: ignore[misc]
        spare: Child | None = None
        while (request := _receive([self._requests], is_orphan))[0] == _PLAN:
            if spare is None:
                prepare()
            child = spare or self._fork()
            if child is None:
                return self._await_plan(handlers)
            try:
                _send(child.requests, _PLAN, request[1])
                # The next one is forked while this one runs, which takes that cost off the search's path.
                spare = self._fork()
                goes_on = spare is not None and self._watch(child, request[2], is_orphan)
            finally:
                child.end()  # in the spare, this only closes the pipes
            if spare is None:
                return self._await_plan(handlers)
            if not goes_on:
                break
        if spare is not None:
            spare.end()
        _exit(0)

    def _watch(self, child: Child, seconds: float, is_orphan: Callable[[], bool]) -> bool:
        """Tell the parent how the child ends. False if the parent has gone or wants no more."""
        kind, number, _ = _receive(
            [child.replies, self._requests], lambda: is_orphan() or child.has_ended(), seconds
        )
        if kind == _QUIT or is_orphan():
            return False
        if kind == _CLOSED:
            child.end()
            kind, number = _DIED, child.status or 0
        try:
            _send(self._replies, kind, 1 if kind == _LATE else number)
        except OSError:
            return False
        return True

    def _await_plan(self, handlers: dict[signal.Signals, Any]) -> Plan:
        self.is_child, self._answerer = True, _getpid()
        record = _read(self._requests, _RECORD.size)
        if not record or not die_with_writer(self._requests):
            _exit(0)
        for number, handler in handlers.items():
            with contextlib.suppress(ValueError, TypeError):
                signal.signal(number, handler)
        plan: Plan = self._load(_RECORD.unpack(record)[1])
        return plan

    def _store(self, value: object) -> int:
        _seek(self._file.fileno(), 0, os.SEEK_SET)
        return _write(self._file.fileno(), pickle.dumps(value))

    def _load(self, size: int) -> Any:
        _seek(self._file.fileno(), 0, os.SEEK_SET)
        return pickle.loads(_read(self._file.fileno(), size))


def die_with_writer(pipe: int) -> bool:
    """Have the kernel kill this process when the pipe's other end closes. False if it has already."""
    import fcntl

    if hasattr(fcntl, "F_SETSIG"):
        with contextlib.suppress(OSError):
            fcntl.fcntl(pipe, fcntl.F_SETOWN, _getpid())
            fcntl.fcntl(pipe, fcntl.F_SETSIG, signal.SIGKILL)
            fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)
    return _receive([pipe], lambda: False, 0)[0] == _LATE


def _send(pipe: int, kind: bytes, number: int = 0, seconds: float = 0) -> None:
    _write(pipe, _RECORD.pack(kind, number, seconds))


def _receive(pipes: list[int], is_over: Callable[[], bool], seconds: float = 1e9) -> tuple[bytes, int, float]:
    poll, deadline = select.poll(), real.monotonic() + seconds
    for pipe in pipes:
        poll.register(pipe, select.POLLIN)
    while not (ready := poll.poll(1000 * min(max(deadline - real.monotonic(), 0), _LOOK))):
        if is_over() and not poll.poll(0):
            return _CLOSED, 0, 0
        if real.monotonic() >= deadline:
            return _LATE, 0, 0
    record = _read(ready[0][0], _RECORD.size)
    return _RECORD.unpack(record) if record else (_CLOSED, 0, 0)


def _close(*descriptors: int) -> None:
    for descriptor in descriptors:
        with contextlib.suppress(OSError):
            os.close(descriptor)
