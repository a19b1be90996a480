"""Tells whether the files of a witness have changed since it was found."""

import zlib
from pathlib import Path


def digest_of(path: Path) -> str:
    """Empty for a file that cannot be read. Line endings do not count."""
    try:
        return format(zlib.crc32(path.read_bytes().replace(b"\r\n", b"\n")), "x")
    except (OSError, ValueError):
        return ""
