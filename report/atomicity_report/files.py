"""Reading users' source as Python does, and writing files whole or not at all."""

import codecs
import contextlib
import os
import re
import stat
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path

from atomicity_report.model import UserError
from atomicity_report.outline import Outline

# Unlike str.splitlines, Python does not end a line at a form feed or U+2028.
LINE_BREAK = re.compile(r"\r\n|\r|\n")
_CODING = re.compile(rb"[ \t\f]*#.*?coding[:=][ \t]*([-\w.]+)")
_EMACS_SUFFIX = re.compile(r"-(unix|dos|mac)$")


def encoding_of(data: bytes) -> str:
    if data.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    for line in re.split(rb"\r\n|\r|\n", data, maxsplit=2)[:2]:
        if declared := _CODING.match(line):
            name = _EMACS_SUFFIX.sub("", declared[1].decode("ascii"))
            with contextlib.suppress(LookupError, UnicodeError):
                "".encode(name)
                return name
        if line.strip() and not line.lstrip().startswith(b"#"):
            break
    return "utf-8"


def project_path(path: str | Path, root: Path) -> str:
    """The path as findings spell it: relative to `root` when inside it, else absolute."""
    absolute = Path(os.path.abspath(root / path))
    if absolute.is_relative_to(root):
        return absolute.relative_to(root).as_posix()
    real, real_root = absolute.resolve(), root.resolve()
    return (real.relative_to(real_root) if real.is_relative_to(real_root) else absolute).as_posix()


def relative_path(path: str | Path, start: str | Path = os.curdir) -> str:
    """`path` as seen from `start`. On Windows, one on another drive stays absolute."""
    try:
        return os.path.relpath(path, start)
    except ValueError:
        return os.path.abspath(path)


def common_folder(paths: Iterable[str | Path]) -> Path | None:
    """The longest path that holds them all. None for no paths, and for those on two drives."""
    try:
        return Path(os.path.commonpath(list(paths)))
    except ValueError:
        return None


def portable_name(path: str) -> str:
    """One spelling of a name for every machine: locales decode it, and macOS stores it, differently."""
    if path.isascii():
        return path
    with contextlib.suppress(UnicodeError):
        path = path.encode("utf-8", "surrogateescape").decode("utf-8", "surrogateescape")
    return unicodedata.normalize("NFC", path)


def repository_root(start: Path) -> Path | None:
    return next((folder for folder in (start, *start.parents) if os.path.exists(folder / ".git")), None)


class Sources:
    """The text of the files that findings name, read once. A file that cannot be read is empty."""

    def __init__(self, root: Path, texts: Mapping[str, str] | None = None) -> None:
        self.root = root
        self._texts = dict(texts or {})
        self._lines: dict[str, list[str]] = {}
        self._outlines: dict[str, Outline] = {}

    def text(self, path: str) -> str:
        if path not in self._texts:
            try:
                data = (self.root / path).read_bytes() if (self.root / path).is_file() else b""
                self._texts[path] = data.decode(encoding_of(data), "replace")
            except (OSError, ValueError):
                self._texts[path] = ""
        return self._texts[path]

    def lines(self, path: str) -> list[str]:
        if path not in self._lines:
            lines = LINE_BREAK.split(self.text(path))
            self._lines[path] = lines if lines[-1] else lines[:-1]
        return self._lines[path]

    def line(self, path: str, number: int) -> str:
        lines = self.lines(path)
        return lines[number - 1] if 1 <= number <= len(lines) else ""

    def outline(self, path: str) -> Outline:
        if path not in self._outlines:
            self._outlines[path] = Outline("\n".join(self.lines(path)))
        return self._outlines[path]

    def set(self, path: str, text: str | None) -> None:
        """Use `text` for the file, as for an unsaved buffer; None goes back to the disk."""
        for cache in (self._texts, self._lines, self._outlines):
            cache.pop(path, None)
        if text is not None:
            self._texts[path] = text


def write_atomically(path: Path, data: bytes) -> None:
    """Replace the file in one step, keeping its permissions and any symbolic link to it."""
    try:
        if path.exists() and not path.is_file():
            # A pipe or a device such as /dev/stdout must not be replaced; a folder fails here.
            path.write_bytes(data)
        else:
            _replace(Path(os.path.realpath(path)), data)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror or error}") from None


def _replace(target: Path, data: bytes) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".atomicity-{os.urandom(6).hex()}.tmp")
    try:
        with open(temporary, "xb") as file:
            with contextlib.suppress(FileNotFoundError):
                os.chmod(temporary, stat.S_IMODE(target.stat().st_mode))
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
