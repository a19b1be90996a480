import os
import sys
from pathlib import Path

import pytest

from bank import BANK
from programs import ROOT, python, write

NEIGHBOURS = Path(sys.prefix, "neighbours")


@pytest.fixture
def beside(tmp_path):
    """Run pytest on `files` and bank.py, with the named plugins of other tools."""
    if not NEIGHBOURS.is_dir():
        pytest.skip("needs the other tools; run make install")

    def run(files, *arguments, plugins=()):
        write(tmp_path, {"pyproject.toml": "", "bank.py": BANK, **files})
        names = ("atomicity", "without_the_static_pass", *plugins)
        return python(
            tmp_path,
            *("-m", "pytest", *(f"-p{name}" for name in names)),
            *("--atomicity-report=json:report.json", *arguments),
            PYTHONPATH=os.pathsep.join([str(NEIGHBOURS), str(ROOT / "tests/pytest_plugin/exploring")]),
            PYTHONDONTWRITEBYTECODE="",
            PYTEST_DISABLE_PLUGIN_AUTOLOAD="1",
        )

    return run
