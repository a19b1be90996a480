"""The mode on programs that were not written for it: same results, and the observer's same findings."""

import re
import sys

import pytest

from programs import FIXTURES, ROOT, load, observe

SCENARIOS = sorted((FIXTURES / "runs").glob("*.py"))


def shown(outcome):
    return {(finding.line, finding.rule) for finding in outcome.findings if finding.severity != "note"}


@pytest.mark.parametrize("path", SCENARIOS, ids=lambda path: path.stem)
def test_the_observer_finds_what_it_finds_alone(runtime, monkeypatch, path):
    # Or every thread would be irrevocable from its first line.
    monkeypatch.setitem(sys.modules, "schedules", load(ROOT / "tests/schedules.py"))
    different = {}
    for name in re.findall(r"^def (\w+_(?:bad|ok))\(", path.read_text(), re.MULTILINE):
        alone, enforced = (shown(observe(path, name, mode)) for mode in ("detect", "janus"))
        if alone != enforced:
            different[name] = alone, enforced
    assert not different, str(different)
