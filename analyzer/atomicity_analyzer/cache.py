"""Checksummed files named by a digest. A damaged or unwritable one costs only time."""

import contextlib
import functools
import hashlib
import os
import tempfile
from pathlib import Path

import atomicity_model

_CHECKSUM = 16


def digest(*parts: bytes) -> str:
    summary = hashlib.blake2b(digest_size=_CHECKSUM)
    for part in parts:
        summary.update(len(part).to_bytes(8, "big") + part)
    return summary.hexdigest()


@functools.cache
def code_version(package: Path = Path(__file__).parent) -> bytes:
    """A digest of a package's source and the model's, so that no entry outlives the code that made it."""
    folders = package, Path(atomicity_model.__file__).parent
    return digest(*(path.read_bytes() for each in folders for path in sorted(each.rglob("*.py")))).encode()


class Cache:
    """A slot holds one entry, so the cache grows with the files and not with their edits."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self.enabled = folder is not None

    def get(self, slot: str, key: str) -> bytes | None:
        if self._folder is None:
            return None
        try:
            data = (self._folder / digest(os.fsencode(slot))).read_bytes()
        except OSError:
            return None
        payload = data[2 * _CHECKSUM :]
        return payload if data.startswith(_seal(key, payload)) else None

    def put(self, slot: str, key: str, payload: bytes) -> None:
        if self._folder is None:
            return
        with contextlib.suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            descriptor, temporary = tempfile.mkstemp(dir=self._folder)
            try:
                with os.fdopen(descriptor, "wb") as file:
                    file.write(_seal(key, payload) + payload)
                os.replace(temporary, self._folder / digest(os.fsencode(slot)))
            except OSError:
                os.unlink(temporary)


def _seal(key: str, payload: bytes) -> bytes:
    return digest(code_version(), key.encode(), payload).encode()
