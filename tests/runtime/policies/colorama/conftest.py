"""Helpers are fixtures here, since `colorama.support` would be looked for in the package of that name."""

import gc

import pytest

from atomicity.policies.colorama import palette
from atomicity_rules.settings import Settings
from atomicity_rules.source.engine import SourceChecker
from programs import FIXTURES, observe, write


@pytest.fixture
def figures(runtime, monkeypatch):
    monkeypatch.syspath_prepend(FIXTURES / "colorama")
    yield FIXTURES / "colorama"
    # Colors that outlived their test would keep the probes on in the next.
    palette.colorings.clear()
    gc.collect(0)


@pytest.fixture
def program(figures, tmp_path):
    """Runs `main` of the given source, under Colorama unless a mode is given."""
    header = (
        "import threading, time\nfrom atomicity import colorama\n"
        "from interruption import interrupted, pause\n"
        "from schedules import Gate, apart, together, until\nfrom watching import held\n"
        "class Cell:\n    value = 0\n"
    )

    def run(source, mode="colorama", **settings):
        path = write(tmp_path, {"program.py": source}) / "program.py"
        path.write_text(header + path.read_text())
        return observe(path, "main", mode, **settings)

    return run


@pytest.fixture
def lint():
    """The findings of the Colorama family, and of rule 4, in one file."""

    def check(path, **settings):
        chosen = Settings(root=path.parent, mode="colorama", **settings)
        report = SourceChecker(chosen, use_cache=False).check([path])
        assert report.problems == []
        return [
            f for f in report.findings if "color" in f.rule or f.rule.endswith(("-section", "-violation"))
        ]

    return check
