"""A file's bytes as text, within the limits that keep the parsers safe."""

import codecs
import io
import tokenize

MAX_BYTES = 2_000_000


class SourceError(Exception):
    """A file cannot be analysed. The message gives the cause, and leaves naming the file to the caller."""


def decode(data: bytes) -> str:
    """Decode as the interpreter would, with every line ending turned into a newline."""
    if len(data) > MAX_BYTES:
        raise SourceError(f"it has {len(data):,} bytes, over the limit of {MAX_BYTES:,}")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)):
        raise SourceError("it is saved as UTF-16 or UTF-32, which Python cannot run; save it as UTF-8")
    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    encoding = "utf-8"
    try:
        # The coding line itself may hold a character of the encoding that it declares.
        head = data[:1000].removeprefix(codecs.BOM_UTF8).decode("ascii", "replace").encode()
        encoding, _ = tokenize.detect_encoding(io.BytesIO(head).readline)
        text = data.decode("utf-8-sig" if data.startswith(codecs.BOM_UTF8) else encoding)
    except (SyntaxError, LookupError) as error:
        raise SourceError(f"its coding line is wrong: {error}") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise SourceError(f"line {line} is not valid {encoding}; fix it or add a coding line") from None
    return normalize(text)


def normalize(text: str) -> str:
    if len(text) > MAX_BYTES:
        raise SourceError(f"it has {len(text):,} characters, over the limit of {MAX_BYTES:,}")
    text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise SourceError(f"line {line} holds a null byte")
    return text
