"""Checksummed files named by a digest. A damaged or unwritable one costs only time."""

import functools
import hashlib
import os
from pathlib import Path

from atomicity_model import disk

_CHECKSUM = 16


def digest(*parts: bytes) -> str:
    summary = hashlib.blake2b(digest_size=_CHECKSUM)
    for part in parts:
        summary.update(len(part).to_bytes(8, "big") + part)
    return summary.hexdigest()


@functools.cache
def code_version(package: Path = Path(__file__).parent) -> bytes:
    """A digest of a package's source and the model's, so that no entry outlives the code that made it."""
    folders = package, Path(disk.__file__).parent
    return digest(*(disk.read(file) for each in folders for file in disk.python_files(each))).encode()


class Cache:
    """A slot holds one entry, so the cache grows with the files and not with their edits."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self.enabled = folder is not None

    def get(self, slot: str, key: str) -> bytes | None:
        if self._folder is None:
            return None
        try:
            data = disk.read(self._folder / digest(os.fsencode(slot)))
        except OSError:
            return None
        payload = data[2 * _CHECKSUM :]
        return payload if data.startswith(_seal(key, payload)) else None

    def put(self, slot: str, key: str, payload: bytes) -> None:
        if self._folder is not None:
            disk.store(self._folder / digest(os.fsencode(slot)), _seal(key, payload) + payload)


def _seal(key: str, payload: bytes) -> bytes:
    return digest(code_version(), key.encode(), payload).encode()
