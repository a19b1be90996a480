"""One audit of fixtures/audit, and what can be done with its findings."""

import shutil

import pytest

from programs import FIXTURES, write
from pytest_plugin.exploring.support import run_pytest

# By function: the severity, the rule and the reason for that severity.
EXPECTED = {
    "settings": ("error", "unsafe-publication", "the state is process-wide"),
    "Till.ring_up": ("error", "lost-update", "Till owns a lock"),
    "Shelves.__getitem__": ("error", "check-then-act", "Shelves says that it is thread-safe"),
    "Dock.load": ("error", "lock-order", "Dock owns a lock"),
    "Draft.add": ("note", "lost-update", "nothing promises that threads may share Draft"),
    "joined": ("error", "shared-scratch", "the state is process-wide"),
    "Label.render": ("note", "shared-scratch", "nothing promises that threads may share Label"),
    "two_readings": ("note", "data-race", "the test's own callbacks were interleaved too"),
}
QUICK = ["without_repairs"]
OPTIONS = ("--atomicity-audit", "--atomicity-config=audit.seconds=600")


@pytest.fixture(scope="module")
def audited(tmp_path_factory):
    folder = tmp_path_factory.mktemp("audit")
    shutil.copytree(FIXTURES / "audit", folder, dirs_exist_ok=True)
    outputs = ("--atomicity-config=audit.write-tests=races", "--atomicity-report=html:report.html")
    finished = run_pytest(folder, *OPTIONS, *outputs, "test_depot.py")
    by_function = {finding["function"]: finding for finding in finished.report["findings"]}
    return folder, finished, by_function


def test_each_bug_is_one_witnessed_finding_and_nothing_else_is(audited):
    _, finished, by_function = audited
    assert len(finished.report["findings"]) == len(EXPECTED), finished.output
    for function, (severity, rule, reason) in EXPECTED.items():
        finding = by_function[function]
        assert (finding["severity"], finding["rule"]) == (severity, rule)
        assert "witnessed" in finding["evidence"] and finding["witness"]
        assert any(note.startswith(reason) for note in finding["notes"])


def test_each_test_keeps_its_outcome(audited):
    assert "1 failed, 13 passed" in audited[1].output and "1 test left out" in audited[1].output


def test_a_finding_sets_the_serial_outcomes_beside_its_own(audited):
    notes = audited[2]["Till.ring_up"]["notes"]
    assert "A is `till.ring_up(amount)`, where the test makes it (test_depot.py:18)" in notes
    assert "A, then B: A returns None; B returns None; then `till.total` returns 10" in notes
    assert "interleaved: A returns None; B returns None; then `till.total` returns 5" in notes


def test_a_witness_is_shown_before_the_repairs_are_checked(audited):
    output = audited[1].output
    assert output.index("atomicity: witnessed lost-update at depot.py") < output.index("= FAILURES =")


def test_a_repair_is_checked(audited):
    fix = audited[2]["Till.ring_up"]["fix"]
    assert (fix["verified"], fix["message"]) == (True, "hold `self._lock` over line 26")


def test_the_table_gives_the_highest_level_that_is_left(audited):
    folder, finished, _ = audited
    table = {row["name"]: row for row in finished.report["stats"]["audit"]["table"]}
    levels = {name.removeprefix("depot."): row["at_most"] for name, row in table.items() if not row["owner"]}
    assert levels == {
        "settings": "compatible",
        "Dock": "safe on distinct objects",
        "Draft": "safe on distinct objects",
        "Shelves": "safe on distinct objects",
        "Till": "safe on distinct objects",
        "Stock": "safe on shared objects",
        "joined": "compatible",
        "Label": "safe on distinct objects",
        "first_lines": "atomic",
        "two_readings": "atomic",
        "Tariff": "atomic",
        "Tickets": "atomic",
    }
    assert all(row["schedules"] >= row["pairs"] > 0 for row in table.values())
    for text in (finished.output, (folder / "report.html").read_text()):
        assert "atomic (nothing ruled out)" in text and "Others were not tried, and may fail" in text


def test_written_tests_fail_under_exploring(audited):
    folder, finished, _ = audited
    assert len(finished.report["stats"]["audit"]["written"]) == len(EXPECTED)
    options = ("--atomicity-explore=12", "--atomicity-config=explore.seconds=60", "-o", "pythonpath=.")
    explored = run_pytest(folder, *options, "races", "-k", "till or dock or settings", plugins=QUICK)
    assert "3 tests failed under a schedule" in explored.output, explored.output
    assert (folder / "races/test_race_in_till_ring_up.py").read_text().partition("\ndef test_")[2] == (
        "till(till):\n"
        "    amount = 5\n"
        "    with ThreadPoolExecutor(2) as pool:\n"
        "        a = pool.submit(lambda: till.ring_up(amount))\n"
        "        b = pool.submit(lambda: till.ring_up(amount))\n"
        "    a.result()\n"
        "    b.result()\n"
        "    observe(lambda: till.total).result()\n"
    )


@pytest.mark.parametrize("function", ["settings", "Dock.load"])
def test_a_token_replays(audited, function):
    folder, _, by_function = audited
    finished = run_pytest(folder, f"--atomicity-replay={by_function[function]['replay']}")
    assert (finished.status, "failed as recorded" in finished.output) == (1, True), finished.output
    assert [finding["function"] for finding in finished.findings] == [function]
    assert "1 failed" in finished.output


def test_after_a_fix_only_its_pairs_are_tried_again_and_its_token_and_test_pass(audited, tmp_path):
    folder, first, by_function = audited
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    second = run_pytest(tmp_path, *OPTIONS, "test_depot.py")
    stats = second.report["stats"]["audit"]
    assert (stats["schedules"], stats["cached"]) == (0, first.report["stats"]["audit"]["tried"])
    assert second.report["findings"] == first.report["findings"]

    source = (tmp_path / "depot.py").read_text()
    mended = source.replace("        self._total += amount", "        with self._lock: self._total += amount")
    write(tmp_path, {"depot.py": mended})
    third = run_pytest(tmp_path, *OPTIONS, "test_depot.py", "-k", "till or tariff or tickets")
    assert (third.status, third.findings, third.report["stats"]["audit"]["cached"]) == (0, [], 2)
    replayed = run_pytest(tmp_path, f"--atomicity-replay={by_function['Till.ring_up']['replay']}")
    assert (replayed.status, "depot.py changed since" in replayed.output) == (2, True), replayed.output
    written = ("-o", "pythonpath=.", "races/test_race_in_till_ring_up.py")
    assert run_pytest(tmp_path, "--atomicity-explore=10", *written).status == 0


def test_workers_of_xdist_try_a_pair_once_between_them(tmp_path):
    shutil.copy(FIXTURES / "audit/depot.py", tmp_path)
    tests = "import depot\ndef test_one(): depot.Draft().add()\ndef test_two(): depot.Draft().add()\n"
    write(tmp_path, {"test_it.py": tests})
    finished = run_pytest(
        tmp_path, *OPTIONS, "-n2", "--atomicity-config=shared=depot.Draft", plugins=["xdist.plugin", *QUICK]
    )
    assert (finished.status, finished.rules) == (1, ["lost-update"]), finished.output
    assert "it is marked shared" in finished.findings[0]["notes"]
    assert (finished.report["stats"]["audit"]["recorded"], finished.report["stats"]["audit"]["tried"]) == (
        2,
        1,
    )


def test_an_inherited_test_in_a_file_without_probes_is_audited_and_written(tmp_path):
    shutil.copy(FIXTURES / "audit/depot.py", tmp_path)
    mixin = """
        import depot

        class Checks:
            def test_it(self):
                till = self.make()
                for amount in (1, 2):
                    till.ring_up(amount)
                self.assertEqual(till.total, 3)
    """
    tests = """
        import unittest, depot
        from . import Checks

        class TillTest(unittest.TestCase, Checks):
            make = depot.Till
    """
    write(tmp_path, {"tests/__init__.py": mixin, "tests/test_it.py": tests})
    options = ("--atomicity-source=depot", "--atomicity-config=audit.write-tests=races")
    assert run_pytest(tmp_path, *OPTIONS, *options, plugins=QUICK).rules == ["lost-update"]
    explored = run_pytest(tmp_path, "--atomicity-explore=10", "races", plugins=QUICK)
    assert "1 test failed under a schedule" in explored.output, explored.output


def test_another_mode_is_refused(tmp_path):
    finished = run_pytest(tmp_path, "--atomicity-audit", "--atomicity=mama")
    assert (finished.status, "the audit runs under detect" in finished.output) == (4, True)
