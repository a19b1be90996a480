"""The files of our caches, through system calls that were saved at start-up.

They are used in the middle of a test, which may have mocked `open`, faked the file system or forbidden I/O.
"""

import _thread
import contextlib
import os
import types
from collections.abc import Iterator
from functools import partial

_Path = str | os.PathLike[str]

# Wrapped, since pyfakefs replaces these functions in every module where it finds them.
_saved = "open read write close mkdir replace unlink scandir getpid fspath".split()
_os = types.SimpleNamespace(**{name: partial(getattr(os, name)) for name in _saved})
_parent_of = partial(os.path.dirname)
_BINARY = getattr(os, "O_BINARY", 0)
_READING, _WRITING = os.O_RDONLY | _BINARY, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | _BINARY
_CHUNK = 1 << 17


def read(path: _Path) -> bytes:
    """Raises OSError."""
    descriptor = _os.open(path, _READING)
    try:
        return b"".join(iter(partial(_os.read, descriptor, _CHUNK), b""))
    finally:
        _os.close(descriptor)


def store(path: _Path, data: bytes) -> None:
    """Replace the file in one step. A failure costs only time, so it is passed over."""
    temporary = f"{_os.fspath(path)}.{_os.getpid()}.{_thread.get_ident()}"
    try:
        _make_folder(_parent_of(temporary))
        descriptor = _os.open(temporary, _WRITING, 0o666)
        try:
            while data:
                data = data[_os.write(descriptor, data) :]
        finally:
            _os.close(descriptor)
        _os.replace(temporary, path)
    except OSError:
        with contextlib.suppress(OSError):
            _os.unlink(temporary)


def _make_folder(folder: str) -> None:
    with contextlib.suppress(FileExistsError):
        try:
            _os.mkdir(folder)
        except FileNotFoundError:
            if _parent_of(folder) != folder:
                _make_folder(_parent_of(folder))
            _os.mkdir(folder)


def python_files(folder: _Path) -> Iterator[os.DirEntry[str]]:
    """In a fixed order."""
    with _os.scandir(folder) as scan:
        entries = sorted(scan, key=lambda entry: entry.name)
    for entry in entries:
        if entry.name.endswith(".py"):
            yield entry
        elif entry.name != "__pycache__" and entry.is_dir():
            yield from python_files(entry.path)
