"""Each fixture gives exactly the warnings that its `expect` comments name."""

import re

import pytest

from atomicity_rules.catalog import all_rules
from linting import FIXTURES, checker_for

OWN_RULES = [
    name
    for name, rule in all_rules().items()
    if rule.family in ("atomicity", "locks") or name == "upgrade-deadlock"
]


def marked(path, word):
    lines = enumerate(path.read_text().splitlines(), 1)
    return {(number, rule) for number, line in lines for rule in re.findall(rf"# {word}: ([\w-]+)", line)}


@pytest.mark.parametrize(
    "path",
    [*sorted(FIXTURES.glob("*.py")), FIXTURES.parent / "runs/spellings.py"],
    ids=lambda path: path.stem,
)
def test_fixture(path, tmp_path):
    is_mama = path.stem == "upgrade_deadlock"
    report = checker_for(tmp_path, mode="mama" if is_mama else "detect").check([path])
    findings = [f for f in report.findings if not is_mama or f.rule == "upgrade-deadlock"]

    assert report.problems == []
    assert sorted((f.line, f.rule) for f in findings if f.severity != "note") == sorted(
        marked(path, "expect")
    )
    assert {(f.line, f.rule) for f in findings if f.severity == "note"} >= marked(path, "note")


@pytest.mark.parametrize("name", OWN_RULES)
def test_rule_has_twins_and_a_manual(name):
    fixture = FIXTURES / f"{name.replace('-', '_')}.py"
    manual = type(all_rules()[name]).__doc__

    assert "_ok" in fixture.read_text()
    assert name == "data-race" or name in {rule for _, rule in marked(fixture, "expect")}
    assert re.findall(r"## (.*)", manual) == ["Why it matters", "Reported", "Instead", "Limits"]
