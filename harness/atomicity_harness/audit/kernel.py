"""Linux's means for a process to give up rights, against effects of C code that no audit event announces.

Each does nothing where the system lacks it.
"""

from __future__ import annotations

import contextlib
import ctypes
import errno
import mmap
import os
import struct
import sys
from collections.abc import Iterable

_libc = ctypes.CDLL(None, use_errno=True) if sys.platform == "linux" else None
_long = ctypes.c_long

_NO_NEW_PRIVILEGES, _SET_SECCOMP, _FILTER = 38, 22, 2
# By machine: its number in a filter; then connect, execve and execveat; then sendto.
_MACHINES = {"x86_64": (0xC000003E, (42, 59, 322), 44), "aarch64": (0xC00000B7, (203, 221, 281), 206)}
_LOAD, _IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_ALLOW, _REFUSE = 0x7FFF0000, 0x00050000 | errno.EPERM

_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
# Landlock's rights: to write a file, to remove and make entries of a folder, to move them, and to truncate.
_WRITE_FILE, _CHANGE_FOLDER, _REFER, _TRUNCATE = 0x2, 0x1FF0, 0x2000, 0x4000
_LARGEST_MAPPING, _MAP_FIXED = 64 << 20, 0x10


def refuse_connections_and_programs() -> None:
    """By seccomp. The calls fail with EPERM."""
    machine = _MACHINES.get(os.uname().machine)
    if _libc is None or machine is None:
        return
    architecture, refused, sendto = machine
    rules = [(_LOAD, 0, 0, 4), (_IF_EQUAL, 1, 0, architecture), (_RETURN, 0, 0, _ALLOW), (_LOAD, 0, 0, 0)]
    for number in refused:
        rules += [(_IF_EQUAL, 0, 1, number), (_RETURN, 0, 0, _REFUSE)]
    # `send` is `sendto` with an address of no length, and is left to the sockets of a pair.
    rules += [(_IF_EQUAL, 0, 3, sendto), (_LOAD, 0, 0, 56), (_IF_EQUAL, 1, 0, 0), (_RETURN, 0, 0, _REFUSE)]
    rules.append((_RETURN, 0, 0, _ALLOW))
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *rule) for rule in rules))
    program = struct.pack("HP", len(rules), ctypes.addressof(code))
    if _give_up_privileges():
        _libc.prctl(_SET_SECCOMP, _long(_FILTER), program, _long(0), _long(0))


def refuse_writes_outside(paths: Iterable[str]) -> None:
    """By Landlock. Other writes fail with EACCES."""
    if _libc is None or os.uname().machine not in _MACHINES:
        return
    version = _libc.syscall(_long(_CREATE_RULESET), None, _long(0), _long(1))
    # The first version would also refuse to move a file between folders that are both allowed.
    if version < 2 or not _give_up_privileges():
        return
    on_files = _WRITE_FILE | (_TRUNCATE if version >= 3 else 0)
    rights = on_files | _CHANGE_FOLDER | _REFER
    ruleset = _libc.syscall(_long(_CREATE_RULESET), struct.pack("Q", rights), _long(8), _long(0))
    if ruleset < 0:
        return
    for path in paths:
        with contextlib.suppress(OSError):
            descriptor = os.open(path, os.O_PATH)
            rule = struct.pack("=Qi", rights if os.path.isdir(path) else on_files, descriptor)
            _libc.syscall(_long(_ADD_RULE), _long(ruleset), _long(1), rule, _long(0))
            os.close(descriptor)
    _libc.syscall(_long(_RESTRICT_SELF), _long(ruleset), _long(0))
    os.close(ruleset)


def _give_up_privileges() -> bool:
    return _libc is not None and not _libc.prctl(_NO_NEW_PRIVILEGES, _long(1), _long(0), _long(0), _long(0))


def unshare_memory() -> None:
    """Replace each writable shared mapping by a private copy. A database's index may be one."""
    if _libc is None:
        return
    with contextlib.suppress(OSError), open("/proc/self/maps", "rb") as maps:
        for line in maps.read().splitlines():
            span, rights = line.split()[:2]
            if rights != b"rw-s":
                continue
            start, end = (int(part, 16) for part in span.split(b"-"))
            address, size = ctypes.c_void_p(start), ctypes.c_size_t(end - start)
            if end - start > _LARGEST_MAPPING:
                _libc.mprotect(address, size, mmap.PROT_READ)
                continue
            content = ctypes.string_at(start, end - start)
            flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_FIXED
            _libc.mmap(address, size, mmap.PROT_READ | mmap.PROT_WRITE, flags, -1, _long(0))
            ctypes.memmove(start, content, len(content))
