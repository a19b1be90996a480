"""The lines that the linter suspects, to aim schedules at. The linter runs in a process of its own."""

from __future__ import annotations

import json
import subprocess
import sys
from pathlib import Path

from atomicity.schedule.plans import Line
from atomicity_rules.settings import Settings, load_settings

_TIME_LIMIT = 8


class Linter:
    """It is asked about each file once."""

    def __init__(self, settings: Settings) -> None:
        self._root = settings.root
        self._asked: set[str] = set()
        self._lines: set[Line] = set()

    def suspects(self, paths: set[str]) -> set[Line]:
        if paths - self._asked:
            self._asked |= paths
            command = [sys.executable, "-P", "-m", __name__, str(self._root), *sorted(paths)]
            try:
                done = subprocess.run(
                    command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_TIME_LIMIT, check=True
                )
                self._lines.update((path, line) for path, line in json.loads(done.stdout))
            except (OSError, ValueError, subprocess.SubprocessError):
                pass  # it only orders the search
        return self._lines


def _main(root: Path, files: list[Path]) -> None:
    from atomicity_rules.runs.witnesses.inquiry import lines_of
    from atomicity_rules.source.engine import SourceChecker

    findings = SourceChecker(load_settings(root, root=root)).check(files).findings
    json.dump(sorted(lines_of(findings, root)), sys.stdout)


if __name__ == "__main__":
    _main(Path(sys.argv[1]), [Path(path) for path in sys.argv[2:]])
