import shutil

import pytest

from programs import python, write
from pytest_plugin.exploring.support import run_pytest

EXPECTED = {
    # The rule, the line, and the verified fix.
    "test_within_one_line": ("lost-update", "self.balance += amount", "hold `self._lock` over line 12"),
    "test_inherited_lock": ("lost-update", "balance = self.balance", "hold `self._lock` over lines 21-22"),
    "test_lock_that_would_deadlock": ("lost-update", "total = self.total", None),
    "test_split_section": ("split-critical-section", "stock = self.stock", "make lines 49-52 atomic"),
    "test_first_use": ("check-then-act", "if _catalog is None:", "hold a new lock, `_state_lock`"),
    "test_deadlock": ("lock-order", "with self.here, self.there:", None),
    "test_endless_wait": ("lost-wakeup", "self._changed.wait()", None),
    "test_exception_in_a_worker": ("check-then-act", "if number in self.orders:", "hold `self._lock`"),
    "test_lock_left_held": ("lock-leak", "self._lock.acquire()", None),
    "test_timed_wait_expires_early": ("data-race", "self.packed.wait(0.25)", None),
}


def test_each_bug_fails_its_test_and_is_one_finding(bugs):
    _, finished, _ = bugs
    assert (finished.status, len(finished.findings)) == (1, len(EXPECTED))
    assert f"{len(EXPECTED)} failed in" in finished.output
    assert "_schedule" not in finished.output


@pytest.mark.parametrize("test", EXPECTED)
def test_a_witness_is_tied_to_its_cause(bugs, test):
    folder, finished, by_test = bugs
    finding, (rule, line, fix) = by_test[test], EXPECTED[test]
    source = (folder / finding["path"]).read_text().splitlines()
    assert (finding["rule"], source[finding["line"] - 1].strip()) == (rule, line)
    assert "witnessed" in finding["evidence"] and 2 <= len(finding["witness"]) <= 8
    assert f"pytest --atomicity-replay={finding['replay']}" in finished.output
    assert any(note.startswith("with 1 forced switch,") for note in finding["notes"])
    assert finding["fix"]["verified"] == bool(fix)
    assert finding["fix"]["message"].startswith(fix or "")


def test_the_table_shows_a_switch_inside_one_line(bugs):
    steps = bugs[2]["test_within_one_line"]["witness"]
    tasks = list(dict.fromkeys(step["task"] for step in steps))
    assert [
        (tasks.index(step["task"]), step["place"]["line"], step["place"]["message"]) for step in steps
    ] == [
        (0, 12, "reads Account.balance"),
        (0, 12, "is pre-empted before it writes Account.balance"),
        (1, 12, "reads Account.balance"),
        (1, 12, "writes Account.balance"),
        (0, 12, "writes Account.balance"),
        (2, 21, "raises AssertionError"),
    ]


def test_the_table_names_the_task_that_raised(bugs):
    steps = bugs[2]["test_exception_in_a_worker"]["witness"]
    assert (steps[-1]["task"], steps[-1]["place"]["message"]) == (steps[0]["task"], "raises KeyError")


def test_an_edit_that_deadlocks_is_not_offered(bugs):
    finding = bugs[2]["test_lock_that_would_deadlock"]
    assert not finding["fix"]["edits"]
    assert any("ends in a deadlock" in note for note in finding["notes"])


def test_applying_the_verified_edits_mends_their_tests(bugs, copy_of_the_cases):
    folder = copy_of_the_cases()
    shutil.copy(bugs[0] / "report.json", folder / "found.json")
    python(folder, "-m", "atomicity_cli", "report", "found.json", "--fix", "--unsafe-fixes")
    mended = [test for test, (_, _, fix) in EXPECTED.items() if fix and fix.startswith("hold")]
    finished = run_pytest(folder, "--atomicity-explore=5", "cases_of_bugs.py", "-k", " or ".join(mended))
    assert (finished.status, f"{len(mended)} passed" in finished.output) == (0, True), finished.output


def test_two_bugs_in_one_test_and_a_subtest_are_mended_by_one_new_lock(tmp_path):
    files = {
        "tally.py": """
            hits = misses = 0

            def hit():
                global hits
                hits += 1

            def miss():
                global misses
                misses += 1
        """,
        "test_it.py": """
            import unittest
            from concurrent.futures import ThreadPoolExecutor
            import tally

            def twice(job):
                tally.hits = tally.misses = 0
                with ThreadPoolExecutor(2) as pool:
                    pool.submit(job), pool.submit(job)

            def test_both():
                twice(lambda: (tally.hit(), tally.miss()))
                assert tally.hits == 2
                assert tally.misses == 2

            class TestMisses(unittest.TestCase):
                def test_misses(self):
                    twice(tally.miss)
                    with self.subTest():
                        assert tally.misses == 2
        """,
    }
    found = run_pytest(write(tmp_path, files), "--atomicity-explore=12")
    assert "2 failed" in found.output
    assert [finding["fix"]["verified"] for finding in found.findings] == [True, True]
    (tmp_path / "report.json").rename(tmp_path / "found.json")
    python(tmp_path, "-m", "atomicity_cli", "report", "found.json", "--fix", "--unsafe-fixes")
    assert (tmp_path / "tally.py").read_text().count("_state_lock") == 3
    assert run_pytest(tmp_path, "--atomicity-explore=6").status == 0


def test_without_a_fork_a_bug_of_first_use_is_lost_and_that_is_said(copy_of_the_cases):
    options = ("--atomicity-explore=5", "--atomicity-config=explore.fork=false")
    finished = run_pytest(copy_of_the_cases(), *options, "cases_of_bugs.py", "-k", "first_use or one_line")
    assert "FAILED cases_of_bugs.py::test_within_one_line" in finished.output
    assert "1 failed, 1 passed" in finished.output
    assert "bugs of first use may be missed" in finished.output
    assert [finding["fix"]["verified"] for finding in finished.findings if finding["replay"]] == [True]


def test_workers_of_xdist_send_their_witnesses(copy_of_the_cases):
    arguments = ("--atomicity-explore=5", "-n1", "cases_of_bugs.py::test_deadlock")
    finished = run_pytest(copy_of_the_cases(), *arguments, plugins=["xdist.plugin"])
    assert (finished.status, [bool(finding["replay"]) for finding in finished.findings]) == (1, [True])
    assert "DeadlockError" in finished.output


def test_mama_keeps_the_region_atomic_under_every_schedule(copy_of_the_cases):
    arguments = ("--atomicity=mama", "--atomicity-explore=10", "cases_of_bugs.py::test_within_one_line")
    finished = run_pytest(copy_of_the_cases(), *arguments)
    assert "1 test passed under 10 schedules" in finished.output
    assert [finding["replay"] for finding in finished.findings] == [None]
