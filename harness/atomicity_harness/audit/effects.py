"""Keeps a fork from doing anything outside itself: no request, subprocess, signal or write to users' files.

The interpreter's audit events announce most effects before they happen, and the fork is stopped there.
Descriptors that it has inherited are cut off. On Linux the kernel also refuses what C code does unannounced.
"""

from __future__ import annotations

import _socket
import contextlib
import fcntl
import functools
import operator
import os
import signal
import stat
import sys
import tempfile
from collections.abc import Callable, Container, Iterator
from typing import Any

from atomicity.core import real
from atomicity_harness.audit import kernel

_WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_LARGEST_COPY = 4 << 20
_HARMLESS_FILES = (os.devnull, "/dev/stdout", "/dev/stderr")
_LOCAL_NAMES = (None, "", "localhost", "127.0.0.1", "::1", "0.0.0.0")
# By event: the positions of each path that it changes, and of the folder's descriptor that goes with it.
_CHANGES_FILES: dict[str, tuple[tuple[int, int | None], ...]] = {
    "os.remove": ((0, 1),), "os.rmdir": ((0, 1),), "os.mkdir": ((0, 2),), "os.rename": ((0, 2), (1, 3)),
    "os.link": ((0, 2), (1, 3)), "os.symlink": ((1, 2),), "os.chmod": ((0, 2),), "os.chown": ((0, 3),),
    "os.utime": ((0, 3),), "os.truncate": ((0, None),), "os.setxattr": ((0, None),),
    "os.removexattr": ((0, None),), "os.chflags": ((0, None),), "sqlite3.connect": ((0, None),),
}  # fmt: skip
_REASONS = {
    **dict.fromkeys(
        "subprocess.Popen os.system os.exec os.spawn os.posix_spawn os.fork os.forkpty pty.spawn "
        "_posixsubprocess.fork_exec webbrowser.open".split(),
        "starts a process",
    ),
    **dict.fromkeys(("socket.connect", "socket.sendto", "socket.sendmsg", "socket.bind"), "uses the network"),
    **dict.fromkeys(
        ("socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"), "looks up a host"
    ),
    **dict.fromkeys(("os.kill", "os.killpg"), "signals a process"),
    "syslog.syslog": "writes to the system's log",
}
_EVENTS = frozenset({"open", *_CHANGES_FILES, *_REASONS})
_INTROSPECTION = (
    "sys._getframe object.__getattr__ object.__setattr__ gc.get_referents gc.get_referrers".split()
)

# Bound now, since a test may mock them.
_realpath, _join, _lexists, _getpid = os.path.realpath, os.path.join, os.path.lexists, os.getpid


class Confinement:
    """`stop` is called, with the reason, in place of the effect. It must not return."""

    def __init__(self, cache: str | None) -> None:
        self.stop: Callable[[str], None] | None = None
        self._cache = [_realpath(cache)] if cache else []
        self._writable: list[str] = []
        self._is_hooked = False

    def watch(self, scratch: str, stop: Callable[[str], None]) -> None:
        self._writable, self.stop = [_realpath(scratch), *self._cache], stop
        if not self._is_hooked:
            self._is_hooked = True
            real.add_audit_hook(_dispatcher(self._on_event))

    def enter(self, scratch: str, keep: Container[int], stop: Callable[[str], None]) -> None:
        """In a new fork, for good. It may write only under `scratch`, which it makes."""
        is_first = not self._is_hooked
        self.stop = None
        os.makedirs(scratch, exist_ok=True)
        tempfile.tempdir = os.environ["TMPDIR"] = scratch
        _cut_off_descriptors(keep)
        if is_first:
            sys.dont_write_bytecode = True
            # A write to a descriptor that was cut off ends the fork, and its parent says why.
            signal.signal(signal.SIGPIPE, signal.SIG_DFL)
            kernel.unshare_memory()
            kernel.refuse_connections_and_programs()
        kernel.refuse_writes_outside([scratch, *self._cache, os.devnull])
        self.watch(scratch, stop)

    @contextlib.contextmanager
    def lifted(self) -> Iterator[None]:
        """For our own forks."""
        stop, self.stop = self.stop, None
        try:
            yield
        finally:
            self.stop = stop

    def _on_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        if self.stop is not None and (reason := self._reason(event, arguments)):
            stop, self.stop = self.stop, None
            try:
                stop(reason)
            finally:
                self.stop = stop

    def _reason(self, event: str, arguments: tuple[Any, ...]) -> str:
        if event == "open":
            return self._writing(arguments[0], None) if arguments[2] & _WRITING else ""
        if event == "sqlite3.connect" and (
            str(arguments[0]) in ("", ":memory:") or "memory" in str(arguments[0])
        ):
            return ""
        if event == "os.mkdir" and _lexists(arguments[0]):  # as in `makedirs(exist_ok=True)`
            return ""
        if event in _CHANGES_FILES:
            paths = ((arguments[at], folder and arguments[folder]) for at, folder in _CHANGES_FILES[event])
            return next(filter(None, (self._writing(*path) for path in paths)), "")
        if event.startswith("socket.get") and arguments[0] in _LOCAL_NAMES:
            return ""
        if event == "os.kill" and (arguments[0] == _getpid() or not arguments[1]):
            return ""
        return _REASONS[event]

    def _writing(self, path: Any, folder: int | None) -> str:
        if isinstance(path, int):
            return ""
        name = os.fsdecode(path)
        full = _realpath(_join(f"/proc/self/fd/{folder}", name) if folder and folder > 0 else name)
        if name in _HARMLESS_FILES or any(f"{full}/".startswith(f"{top}/") for top in self._writable):
            return ""
        return f"writes to {os.path.basename(name)}"


def _dispatcher(handle: Callable[[str, tuple[Any, ...]], None]) -> Callable[[str, tuple[Any, ...]], None]:
    """A hook that runs no Python for other events: each is an attribute that it sets, and ours have setters.

    Every `id()` is an event, and probes call that several times an access.
    """

    def setter(event: str) -> property:
        return property(None, lambda _, arguments: handle(event, arguments))

    # These would keep the program's frames and objects alive.
    dropped = dict.fromkeys(_INTROSPECTION, property(None, operator.is_))  # type: ignore[arg-type]
    return functools.partial(
        setattr, type("Events", (), {**dropped, **{each: setter(each) for each in _EVENTS}})()
    )


def _cut_off_descriptors(keep: Container[int]) -> None:
    """A fork shares even a file's position with its parent. It gets copies of files, and no sockets."""
    one, other_end = _socket.socketpair()
    other_end.close()
    broken = one.detach()
    copies: dict[tuple[int, int], int] = {}
    for descriptor in [int(name) for name in os.listdir("/dev/fd")]:
        if descriptor in keep or descriptor == broken or descriptor in copies.values():
            continue
        with contextlib.suppress(OSError):  # the listing's own has been closed
            status = os.fstat(descriptor)
            if stat.S_ISDIR(status.st_mode) or (
                stat.S_ISCHR(status.st_mode) and _is_a_source(descriptor, status)
            ):
                continue
            if stat.S_ISREG(status.st_mode):
                key = status.st_dev, status.st_ino
                other = copies[key] = copies.get(key) or _copy(descriptor, status.st_size) or broken
            elif descriptor <= 2 or os.isatty(descriptor):
                other = copies[0, 0] = copies.get((0, 0)) or os.open(os.devnull, os.O_RDWR)
            else:
                other = broken
            os.dup2(other, descriptor, inheritable=os.get_inheritable(descriptor))
    for descriptor in {broken, *copies.values()}:
        os.close(descriptor)


def _is_a_source(descriptor: int, status: os.stat_result) -> bool:
    return any(status.st_rdev == os.stat(name).st_rdev for name in (os.devnull, "/dev/urandom"))


def _copy(descriptor: int, size: int) -> int | None:
    position, flags = os.lseek(descriptor, 0, os.SEEK_CUR), fcntl.fcntl(descriptor, fcntl.F_GETFL)
    access = flags & os.O_ACCMODE
    try:
        if access == os.O_RDONLY and sys.platform == "linux":
            copy = os.open(f"/proc/self/fd/{descriptor}", os.O_RDONLY)
        elif size > _LARGEST_COPY and access != os.O_WRONLY:
            return None
        else:
            copy, name = tempfile.mkstemp()
            os.unlink(name)
            if size and access != os.O_WRONLY:
                os.write(copy, os.pread(descriptor, size, 0))
    except OSError:
        return None
    os.lseek(copy, position, os.SEEK_SET)
    return copy
