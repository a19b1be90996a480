import sys

import pytest

from programs import write
from pytest_plugin.exploring.support import run_pytest


def results(finished):
    tests = finished.report["stats"]["explore"]["tests"]
    return {test.rpartition("::")[2]: entry for test, entry in tests.items()}


def test_correct_programs_pass_every_schedule(copy_of_the_cases):
    finished = run_pytest(copy_of_the_cases(), "--atomicity-explore=6", "cases_that_pass.py")
    entries = results(finished)
    assert (finished.status, finished.findings) == (0, []), finished.output
    assert {entry["result"] for entry in entries.values()} == {"clean"}
    assert len(entries) == 14 and entries["test_spin_loops"]["schedules"] == 6
    assert [test for test, entry in entries.items() if entry["unforked"]] == [
        "test_thread_of_a_wider_fixture"
    ]
    assert "others were not tried" in finished.output and "safe" not in finished.output


@pytest.fixture(scope="module")
def without_a_race(copy_of_the_cases):
    return run_pytest(copy_of_the_cases(), "--atomicity-explore=4", "-rA", "cases_without_a_race.py")


@pytest.mark.parametrize(
    ("test", "outcome", "result", "cause"),
    [
        ("test_wrong_anyway", "FAILED", "fails anyway", ""),
        ("test_times_a_sleep_by_the_date", "PASSED", "inconclusive", "it passes uncontrolled"),
        ("test_cannot_run_twice", "PASSED", "inconclusive", "FileExistsError"),
        ("test_takes_long", "PASSED", "inconclusive", "the rest of it ran uncontrolled"),
        ("test_crashes_its_process", "PASSED", "inconclusive", "exit status 7"),
        (
            "test_blocked_for_ever",
            "FAILED",
            "inconclusive",
            "outside Python's locks at cases_without_a_race.py",
        ),
        ("test_spins_for_ever", "FAILED", "inconclusive", "(spin) keeps running at cases_without_a_race.py"),
    ],
)
def test_what_is_no_race_is_not_blamed_on_one(without_a_race, test, outcome, result, cause):
    entry = results(without_a_race)[test]
    assert (entry["result"], cause in entry["cause"]) == (result, True), entry
    assert f"{outcome} cases_without_a_race.py::{test}" in without_a_race.output


def test_the_session_ends_although_threads_are_stuck(without_a_race):
    assert (without_a_race.status, without_a_race.findings) == (1, [])
    assert "3 failed, 4 passed, 1 skipped, 1 xfailed" in without_a_race.output


def test_wider_fixtures_are_set_up_once_and_outlast_the_search(tmp_path):
    tests = """
        import threading, pathlib, pytest

        def log(word):
            with open("log", "a") as file:
                file.write(word + " ")

        @pytest.fixture(scope="session")
        def wide():
            log("up")
            yield
            log("down")
            raise OSError("teardown fails")

        def test_alone(wide):
            log("alone")

        def test_threaded(wide):
            thread = threading.Thread(target=print, args=["printed"])
            thread.start()
            thread.join()
            log("threaded")
    """
    finished = run_pytest(write(tmp_path, {"test_it.py": tests}), "--atomicity-explore=3", "-s")
    assert (tmp_path / "log").read_text() == "up alone threaded threaded threaded down "
    assert finished.output.count("printed\n") == 1
    assert "2 passed, 1 error" in finished.output and "teardown fails" in finished.output


def test_a_cycle_of_imports_is_witnessed(tmp_path):
    files = {
        "places/__init__.py": "import places.north\nimport places.south\n",
        "places/north.py": "",
        "places/south.py": "",
        "test_it.py": """
            import importlib
            from concurrent.futures import ThreadPoolExecutor

            def test_it():
                names = ["places.north", "places.south"]
                with ThreadPoolExecutor(2) as pool:
                    list(pool.map(lambda name: importlib.import_module(name), names))
        """,
    }
    finished = run_pytest(write(tmp_path, files), "--atomicity-explore=20")
    # From Python 3.15, a package is imported before its part is locked, so there is no cycle.
    expected = [("lock-order", True)] if sys.version_info < (3, 15) else []
    assert [(finding["rule"], bool(finding["replay"])) for finding in finished.findings] == expected
    assert ("1 failed" if expected else "1 passed") in finished.output


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--atomicity-explore=0", "--atomicity-explore takes a whole number from 1 up, not '0'"),
        ("--atomicity-threads=many", "--atomicity-threads takes a whole number from 2 to 1000, not 'many'"),
        ("--atomicity-replay=v1.abc", "the replay token is damaged"),
    ],
)
def test_bad_options_name_their_cause(tmp_path, option, message):
    finished = run_pytest(tmp_path, option)
    assert (finished.status, message in finished.output) == (4, True)
