"""The files that git tracks, read from its index, so that neither git nor a repository's hooks are run."""

import re
import struct
from collections.abc import Iterator
from pathlib import Path

_STAT_BYTES = 40
_EXTENDED = 0x4000
_SHA256 = re.compile(rb"(?im)^\s*objectformat\s*=\s*sha256")


def git_folders(top: Path) -> tuple[Path, Path]:
    """The checkout's own folder, and the one that it shares with other worktrees."""
    own = _followed(top / ".git", top, "gitdir:") or top / ".git"
    return own, _followed(own / "commondir", own, "") or own


def _followed(file: Path, base: Path, prefix: str) -> Path | None:
    text = _content(file).decode(errors="surrogateescape").removeprefix(prefix).strip()
    return base / text if text else None


def _content(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except (OSError, ValueError):
        return b""


def tracked_files(top: Path) -> list[str]:
    """Relative to `top`. An index that cannot be read tracks nothing."""
    own, common = git_folders(top)
    hash_bytes = 32 if _SHA256.search(_content(common / "config")) else 20
    try:
        # A split index keeps most entries in a second file.
        indexes = [own / "index", *own.glob("sharedindex.*")]
        names = [name for index in indexes for name in _names(_content(index), hash_bytes)]
    except (OSError, ValueError, IndexError, struct.error):
        return []
    return [name.decode(errors="surrogateescape") for name in names]


def _names(data: bytes, hash_bytes: int) -> Iterator[bytes]:
    """See gitformat-index(5)."""
    signature, version, entries = struct.unpack_from(">4sII", data)
    if signature != b"DIRC" or version not in (2, 3, 4):
        raise ValueError
    start, name = 12, b""
    for _ in range(entries):
        at = start + _STAT_BYTES + hash_bytes
        at += 4 if struct.unpack_from(">H", data, at)[0] & _EXTENDED else 2
        kept = b""
        if version == 4:  # a name is the last one, less so many bytes, and a new ending
            dropped = data[at] & 0x7F
            while data[at] & 0x80:
                at += 1
                dropped = (dropped + 1) << 7 | data[at] & 0x7F
            kept, at = name[: len(name) - dropped], at + 1
        end = data.index(b"\0", at)
        name = kept + data[at:end]
        yield name
        start = end + 1 if version == 4 else start + (end - start + 8) // 8 * 8
