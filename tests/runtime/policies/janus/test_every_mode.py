"""In every mode a race with one outcome is at most a note, and updates that only commute stay errors."""

import re

import pytest

from programs import FIXTURES, observe

RACES = FIXTURES / "janus/races.py"


@pytest.mark.parametrize("mode", ["detect", "mama", "colorama", "janus"])
def test_a_race_is_judged_by_whether_its_outcome_can_differ(runtime, mode):
    wrong = {}
    for name in re.findall(r"^def (\w+_(?:note|error))\(", RACES.read_text(), re.MULTILINE):
        rules = observe(RACES, name, mode).rules
        if set(rules) != ({"lost-update"} if name.endswith("_error") else set()):
            wrong[name] = rules
    assert not wrong, str(wrong)
