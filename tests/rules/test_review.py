"""Merging, the choice of rules, comments, fingerprints and baselines, on made-up findings."""

import itertools
from dataclasses import replace

import pytest

from atomicity_report.baseline import read_baseline
from atomicity_report.merge import merge, merge_findings
from atomicity_report.model import Place, Report, Scope
from atomicity_report.outline import Outline
from atomicity_rules.fixes import apply_fixes
from atomicity_rules.review import exit_code, review, sift, update_baseline
from projects import BANK, finding, lock_fix, static, witnessed, write

READ = "        balance = self.balance\n"
CHECKED = Scope(files=["bank.py"])


def test_one_cause_is_one_finding_in_any_order():
    parts = [
        static(rule="unguarded-access", line=12, fix=lock_fix()),
        finding(tests=("b",), variable="Savings.balance"),
        finding(tests=("a",), severity="note"),
        replace(witnessed(), fix=None, evidence=("witnessed",), tests=("c",)),
    ]
    (merged,), *others = (merge_findings(order) for order in itertools.permutations(parts))
    assert all(other == [merged] for other in others)
    assert (merged.rule, merged.severity, merged.tests) == ("lost-update", "error", ("a", "b", "c"))
    assert merged.evidence == ("static", "predicted", "witnessed")
    assert (merged.fix, merged.replay) == (lock_fix(), "token-1")


@pytest.mark.parametrize(
    "other",
    [{"variable": "Account.limit"}, {"line": 16, "region": None}, {"path": "b.py"}, {"rule": "lock-leak"}],
)
def test_other_causes_stay_apart(other):
    assert len(merge_findings([finding(), static(**other)])) == 2


def test_a_cycle_is_one_finding_at_whichever_edge():
    one = static(rule="lock-order", path="a.py", line=3, related=(Place("b.py", 8),))
    other = finding(rule="lock-order", path="b.py", line=8, related=(Place("a.py", 3),), variable="x")
    assert [found.evidence for found in merge_findings([one, other])] == [("static", "predicted")]


def test_shards_add_their_counts_and_keep_their_problems():
    first = Report(stats={"tests": 2, "max_tasks": 4, "mama": {"locks": 1}}, problems=["a worker crashed"])
    second = Report(stats={"tests": 3, "max_tasks": 2, "mama": {"locks": 2}})
    merged = merge([first, second])
    assert merged.stats == {"tests": 5, "max_tasks": 4, "mama": {"locks": 3}}
    assert exit_code(merged, "never") == 2


@pytest.mark.parametrize(("level", "status"), [("note", 1), ("warning", 1), ("error", 0), ("never", 0)])
def test_the_gate(level, status):
    assert exit_code(Report([static()]), level) == status


@pytest.mark.parametrize(
    ("changes", "severities"),
    [
        ({"select": ["locks"]}, []),
        ({"ignore": ["atomicity"]}, []),
        ({"ignore": ["atomicity"], "select": ["lost-update"]}, ["error"]),
        ({"exclude": ["./bank.py"]}, []),
        ({"per-file-ignores": {"b*.py": ["lost-update"]}}, []),
        ({"per-file-ignores": {"tests/": ["lost-update"], "bank.py": ["locks"]}}, ["error"]),
        ({"severities": {"atomicity": "note", "lost-update": "warning"}}, ["warning"]),
    ],
)
def test_settings_choose_findings(settings, changes, severities):
    assert [f.severity for f in review(Report([finding()]), settings.derive(changes)).findings] == severities


@pytest.mark.parametrize(
    ("old", "new", "left"),
    [
        ("= self.balance\n", "= self.balance  # atomicity: ignore[lost-update]\n", []),
        ("= self.balance\n", "= self.balance  # noqa #atomicity:ignore[ atomicity ] why\n", []),
        ("= self.balance\n", "= self.balance  # atomicity: ignore\n", []),
        ("+ amount\n", "+ amount  # atomicity: ignore[lost-update]\n", []),
        ("deposit(self, amount):", "deposit(self, amount):  # atomicity: ignore[lost-update]", []),
        ("\n\n    def deposit", "\n    # atomicity: ignore[lost-update]\n    def deposit", []),
        ("class Account:", "class Account:  # atomicity: ignore[lost-update]", []),
        ("= self.balance\n", "= self.balance, '# atomicity: ignore'\n", ["lost-update"]),
        ("= self.balance\n", "= self.balance  # atomicity: ignore[]\n", ["lost-update", "unused-ignore"]),
        ("= self.balance\n", "= self.balance  # atomicity: ignore[lost]\n", ["lost-update", "unused-ignore"]),
        ("= self.balance\n", "= self.balance  # atomicity: ingore\n", ["lost-update", "unused-ignore"]),
        ("= self.balance\n", "= self.balance  # atomicity: the GIL gives it\n", ["lost-update"]),
        ("    pass", "    pass  # atomicity: ignore[lost-update]", ["lost-update", "unused-ignore"]),
        ("    pass", "    pass  # atomicity: ignore[lost-update, unused-ignore]", ["lost-update"]),
        ("    pass", "    pass  # atomicity: ignore[janus]", ["lost-update"]),
    ],
)
def test_comments(project, settings, old, new, left):
    write(project, {"bank.py": BANK.replace(old, new)})
    assert [f.rule for f in review(Report([static()], scope=CHECKED), settings).findings] == left


def test_a_comment_is_not_unused_where_its_rule_was_not_checked(project, settings):
    write(project, {"bank.py": "x = 1  # atomicity: ignore[lost-update]\n"})
    assert review(Report(), settings).findings == []
    assert review(Report(scope=CHECKED), settings.derive({"ignore": ["lost-update"]})).findings == []


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("x = 1  # atomicity: ignore[lost-update] only one writer\n", "x = 1\n"),
        ("x = 1  # atomicity: ignore[lost-update]  # noqa\n", "x = 1  # noqa\n"),
        ("# atomicity: ignore\nx = 1\n", "x = 1\n"),
        ("x = 1  # atomicity: ignore[lost-update, janus]\n", "x = 1  # atomicity: ignore[janus]\n"),
    ],
)
def test_an_unused_comment_is_removed(project, settings, before, after):
    write(project, {"bank.py": before})
    findings = review(Report(scope=CHECKED), settings).findings
    assert apply_fixes(findings, project, unsafe=False).fixed == []
    apply_fixes(findings, project, unsafe=True)
    assert (project / "bank.py").read_text() == after


def test_the_outline_reads_any_text():
    text = (
        'class A[T]:\n  async def f(s): a = """\n# no\n"""; b = (1,\n  def g():\n\tx = {1: 2}  # yes\n"open\n'
    )
    outline = Outline(text)
    assert [(s.line, s.scope) for s in outline.statements] == [
        (1, "A"), (2, "A.f"), (2, "A.f"), (4, "A.f"), (5, "A.g"), (6, "A.g"), (7, ""),
    ]  # fmt: skip
    assert [comment.text for comment in outline.comments] == ["# yes"]


def fingerprint(settings, source, **changes):
    write(settings.root, {"bank.py": source})
    return sift(Report([finding(region=None, **changes)]), settings).findings[0].fingerprint


def test_a_fingerprint_survives_moves_and_reformatting(settings):
    original = fingerprint(settings, BANK.replace(READ, "        balance = self.get('a', .5)\n"))
    wrapped = '        balance = (  # why\n            self.get(\n "a",\n 0.5,\n ))\n'
    assert fingerprint(settings, BANK.replace(READ, wrapped), line=11, column=13) == original
    moved = "# one\n# two\n" + BANK.replace(READ, "        balance=self.get(u'a',.5); pass\n")
    assert (
        fingerprint(settings, moved.replace("    ", "\t").replace("\n", "\r\n"), line=12, column=11)
        == original
    )
    assert fingerprint(settings, BANK.replace(READ, "        balance = self.get('b', .5)\n")) != original


def test_fingerprints_never_change_between_releases_or_interpreters(settings):
    assert fingerprint(settings, BANK) == "d8ea9e6cb649827564055618"


def accept(settings, findings, scope=CHECKED):
    path = settings.root / "baseline.json"
    update_baseline(sift(Report(findings, scope=scope), settings), settings, path)
    return settings.derive({"baseline": path})


def test_a_copy_of_an_accepted_bug_is_new(project, settings):
    settings = accept(settings, [static()])
    write(
        project, {"bank.py": BANK.replace("audit(amount)\n", "balance = self.balance\n", 1), "copy.py": BANK}
    )
    report = review(Report([static(), static(line=11), static(path="copy.py")]), settings)
    assert [(f.path, f.line) for f in report.findings] == [("bank.py", 11), ("copy.py", 10)]


def test_the_baseline_follows_a_renamed_file_and_an_edited_statement(project, settings):
    settings = accept(settings, [static()])
    write(project, {"bank.py": BANK.replace(READ, "        before = self.balance\n")})
    assert review(Report([static()], scope=CHECKED), settings).findings == []
    (project / "bank.py").unlink()
    write(project, {"money/bank.py": BANK})
    report = review(Report([static(path="money/bank.py")]), settings)
    assert (report.findings, report.stale) == ([], [])


def test_the_baseline_follows_a_race_that_another_rule_now_explains(settings):
    settings = accept(settings, [static()])
    assert review(Report([static(rule="check-then-act")]), settings).findings == []


def test_both_passes_share_one_baseline(settings):
    only_in_runs = finding(line=16, region=None, tests=("t::a",))
    accept(settings, [only_in_runs], Scope(tests=["t::a"]))
    settings = accept(settings, [static()])
    assert [entry.evidence for entry in read_baseline(settings.baseline)] == [("static",), ("predicted",)]
    run = Report([finding(rule="check-then-act", line=12), only_in_runs], scope=Scope(tests=["t::a"]))
    assert review(run, settings).findings == []

    def stale(scope):
        return [entry.function for entry in review(Report(scope=scope), settings).stale]

    assert stale(CHECKED) == ["Account.deposit"]
    assert stale(Scope(tests=["t::a"])) == ["Account.withdraw"]
    assert stale(Scope(files=["other.py"], tests=["t::b"])) == []


def test_writing_the_baseline_again_drops_stale_entries(settings):
    accept(settings, [static()])
    assert read_baseline(accept(settings, []).baseline) == []


def test_an_accepted_note_excuses_no_error(settings):
    settings = accept(settings, [finding(severity="note")])
    assert exit_code(review(Report([finding()]), settings), "error") == 1
