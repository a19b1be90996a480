"""Every scenario in fixtures/runs, with the findings that its `# expect:` comments name."""

import re

import pytest

from programs import FIXTURES, observe

FILES = sorted((FIXTURES / "runs").glob("*.py"))


def scenarios(path):
    return re.findall(r"^def (\w+_(?:bad|ok))\(", path.read_text(), re.MULTILINE)


def expectations(path):
    lines = enumerate(path.read_text().splitlines(), 1)
    return {(number, match[1]) for number, line in lines if (match := re.search(r"# expect: (\S+)", line))}


def shown(outcome):
    return {(finding.line, finding.rule) for finding in outcome.findings if finding.severity != "note"}


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_findings_are_exactly_those_expected(runtime, path):
    expected, found, wrong = expectations(path), set(), {}
    for name in scenarios(path):
        findings = shown(observe(path, name))
        found |= findings
        if bool(findings) != name.endswith("_bad") or findings - expected:
            wrong[name] = findings
    assert wrong == {}
    assert found == expected


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_correct_programs_get_no_error_under_mama(runtime, path):
    for name in scenarios(path):
        if name.endswith("_ok"):
            outcome = observe(path, name, "mama", mama_patience=0.05)
            assert set(outcome.rules) <= {"liveness-deadlock"}, name
            assert all(finding.severity != "error" for finding in outcome.findings), name


def test_mama_does_not_hide_what_it_protects(runtime):
    [finding] = observe(FIXTURES / "runs/lost_update.py", "attribute_bad", "mama").findings
    assert (finding.rule, finding.variable, finding.evidence) == (
        "lost-update",
        "Account.balance",
        ("predicted",),
    )
    assert finding.notes == (
        f"MAMA kept lines {finding.line}-{finding.line + 1} atomic in this run; nothing in the program does",
    )


def test_a_finding_has_both_stacks_the_locks_and_where_tasks_began(runtime):
    [finding] = observe(FIXTURES / "runs/lost_update.py", "unguarded_bad").findings
    assert [stack.frames[0].message for stack in finding.stacks] == [
        "Account.reset",
        "Account.deposit_locked",
    ]
    assert [stack.locks for stack in finding.stacks] == [(), ("Account.lock",)]
    assert all(stack.started_at.path == "lost_update.py" for stack in finding.stacks)
    assert finding.fix.message.startswith(
        f"hold self.lock over line {finding.line}, as deposit_locked() does at"
    )


@pytest.mark.parametrize(
    ("file", "name"),
    [("lost_update", "forced_by_events_bad"), ("locks", "real_cycle_bad"), ("locks", "leak_bad")],
)
def test_what_happened_is_witnessed(runtime, file, name):
    findings = [f for f in observe(FIXTURES / f"runs/{file}.py", name).findings if f.severity == "error"]
    assert ["witnessed" in finding.evidence for finding in findings] == [True]


def test_a_harmless_race_is_a_note(runtime):
    findings = observe(FIXTURES / "runs/check_then_act.py", "lazy_value_ok").findings
    assert [(finding.rule, finding.severity) for finding in findings] == [("check-then-act", "note")]
