"""A report in each output format. Every format is a module with `render(report, view) -> str`."""

import importlib
from pathlib import Path
from typing import TextIO

from atomicity_report.files import write_atomically
from atomicity_report.formats.view import Manual, View
from atomicity_report.model import Report, UserError
from atomicity_report.storage import dump_report

__all__ = ["FORMATS", "Manual", "View", "render", "write"]

FORMATS = ("text", "json", "sarif", "github", "junit", "html")


def render(report: Report, format: str, view: View) -> str:
    if format not in FORMATS:
        raise UserError(f"unknown report format {format!r}; choose from {', '.join(FORMATS)}")
    if format == "json":
        return dump_report(report)
    return str(importlib.import_module(f"{__name__}.{format}").render(report, view))


def write(report: Report, format: str, target: Path | TextIO, view: View) -> None:
    """Write the report to a file, atomically, or to a stream in whatever that can encode."""
    text = render(report, format, view)
    if isinstance(target, Path):
        write_atomically(target, text.encode("utf-8", "backslashreplace"))
        return
    if format == "github" and hasattr(target, "buffer"):
        # The runner reads UTF-8, though Windows gives a pipe its legacy code page.
        target.flush()
        target.buffer.write(text.encode("utf-8", "backslashreplace"))
        target.buffer.flush()
        return
    if format in ("html", "junit"):
        # They declare UTF-8, which the stream may not be.
        text = text.encode("ascii", "xmlcharrefreplace").decode()
    encoding = target.encoding or "utf-8"
    target.write(text.encode(encoding, "backslashreplace").decode(encoding))
    target.flush()
