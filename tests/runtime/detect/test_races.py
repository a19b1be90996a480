"""Every scenario in fixtures/runs, with the findings that its `# expect:` comments name."""

import re

import pytest

from programs import FIXTURES, observe, write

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
        f"hold `self.lock` over line {finding.line}, as deposit_locked() does at"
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


LONG = """
    from schedules import twice

    class Node:
        value = 0

    def main():
        early, nodes, late = Node(), [Node() for _ in range(300)], Node()

        def work():
            for node in nodes:
                node.value = 1

        def bump():
            early.value += 1

        def bump_later():
            late.value += 1

        twice(bump), twice(work), twice(bump_later)
"""


@pytest.mark.parametrize(
    ("mode", "settings", "races", "notice"),
    [
        ("detect", {"max_accesses": 0}, 2, None),
        ("detect", {"max_accesses": 100}, 1, "was not observed past its first 100 "),
        ("mama", {"max_accesses": 100}, 1, "was not observed or enforced past"),
        ("mama", {"max_accesses": 100, "managed": ["other"]}, 1, "was not observed past"),
    ],
)
def test_a_run_that_grows_too_long_keeps_its_findings_and_says_so(
    runtime, tmp_path, mode, settings, races, notice
):
    outcome = observe(write(tmp_path, {"long.py": LONG}) / "long.py", mode=mode, **settings)
    assert outcome.rules == ["lost-update"] * races
    assert [notice in text for text in outcome.stats.get("notices", [])] == ([True] if notice else [])


def test_names_do_not_grow_along_a_linked_list(runtime, tmp_path):
    program = """
        from schedules import twice

        def main():
            links = [[None] for _ in range(6)]

            def chain():
                for link, following in zip(links, links[1:]):
                    link[0] = following
                for link in links:
                    link.append(0)

            twice(chain)
    """
    run = observe(write(tmp_path, {"chain.py": program}) / "chain.py").run
    labels = {found.access.variable.shadow.label for same in run.races.conflicts.values() for found in same}
    assert max(label.count("[...]") for label in labels) == 1
