"""The one command that applies the annotations which MAMA suggests."""

import os
import shlex
from collections.abc import Iterator
from pathlib import Path

from atomicity_report import formats
from atomicity_report.formats.releases import is_release
from atomicity_report.formats.view import count
from atomicity_report.model import Report, UserError
from atomicity_rules.review import view_for
from atomicity_rules.settings import Settings


def how_to_apply(report: Report, settings: Settings, saved: Path | None, cwd: Path) -> Iterator[str]:
    """`saved` is the report as JSON. Without one, it is saved in the cache for the command to read."""
    fixes = [each.fix for each in report.findings if is_release(each) and each.fix and each.fix.edits]
    if not fixes:
        return
    if saved is None and (cache := settings.ensure_cache_dir()) is not None:
        try:
            formats.write(report, "json", cache / "mama.json", view_for(settings, "error"))
            saved = cache / "mama.json"
        except UserError:  # a cache that cannot be written is no reason to fail a run
            pass
    file = (
        "FILE" if saved is None else os.path.relpath(saved, cwd) if saved.is_relative_to(cwd) else str(saved)
    )
    flags = ["--fix", "--unsafe-fixes"] if any(fix.unsafe for fix in fixes) else ["--fix"]
    first = "save the report as JSON, then " if saved is None else ""
    command = shlex.join(["atomicity", "report", file, "--select", "mama", *flags])
    yield f"to apply {count(len({fix.edits for fix in fixes}), 'annotation')}: {first}{command}"
