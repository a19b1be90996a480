import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from atomicity.schedule.plans import Switch
from atomicity_harness.tokens import Token, read_token
from atomicity_report.model import UserError
from explore.support import run_pytest
from programs import write

TOKEN = Token(
    "test_é.py::test[a b]", (Switch("0.t1", "a.py:1:2w", 3, ""),), ("test", "KeyError"), {"a.py": "1f"}
)


def replay(folder, finding, *arguments):
    return run_pytest(folder, f"--atomicity-replay={finding['replay']}", *arguments)


@pytest.mark.parametrize("test", ["test_first_use", "test_deadlock", "test_timed_wait_expires_early"])
def test_a_token_alone_repeats_its_failure_in_another_folder(bugs, copy_of_the_cases, test):
    finding = bugs[2][test]
    finished = replay(copy_of_the_cases(), finding)
    [again] = finished.findings
    assert (finished.status, "1 failed, 9 deselected" in finished.output) == (1, True)
    assert "failed as recorded\n" in finished.output
    assert [step["place"] for step in again["witness"]] == [step["place"] for step in finding["witness"]]


def test_changed_code_diverges(bugs, copy_of_the_cases):
    folder = copy_of_the_cases()
    source = (folder / "shop.py").read_text()
    mended = source.replace("self.balance += amount", "with self._lock:\n            self.balance += amount")
    write(folder, {"shop.py": mended})
    finished = replay(folder, bugs[2]["test_within_one_line"])
    assert finished.status == 2
    assert "diverged: it could not switch tasks at shop.py:12; shop.py changed since" in finished.output


def test_a_test_that_is_gone_diverges(bugs, tmp_path):
    finished = replay(tmp_path, bugs[2]["test_deadlock"])
    assert (finished.status, "diverged: its test" in finished.output) == (4, True)


def test_the_debugger_opens_in_the_worker_that_failed(bugs, copy_of_the_cases):
    token = bugs[2]["test_exception_in_a_worker"]["replay"]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-p", "no:hypothesispytest", f"--atomicity-replay={token}", "--pdb"],
        cwd=copy_of_the_cases(),
        input="p ('seen', number, self.orders)\ncontinue\n",
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert (done.returncode, "('seen', 1, {})" in done.stdout) == (1, True)


def test_earlier_tests_are_run_when_the_failure_needs_them(tmp_path):
    tests = """
        import threading

        stock = {}

        def sell():
            if "tea" in stock:
                del stock["tea"]

        def test_delivery():
            stock["tea"] = 1

        def test_sales():
            threads = [threading.Thread(target=sell) for _ in range(2)]
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join()
    """
    [finding] = run_pytest(write(tmp_path, {"test_it.py": tests}), "--atomicity-explore=5").findings
    finished = replay(tmp_path, finding)
    assert "1 failed, 1 passed" in finished.output and "the tests before it were run first" in finished.output


def test_a_token_survives_the_round_trip():
    assert read_token(f" {TOKEN}\n") == TOKEN


def test_a_token_of_another_version_says_so():
    with pytest.raises(UserError, match="of version 2"):
        read_token(str(TOKEN).replace("v1.", "v2."))


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.text() | st.integers(0, len(str(TOKEN)) - 2).map(lambda length: str(TOKEN)[:length]))
def test_any_other_text_is_refused(text):
    with pytest.raises(UserError):
        read_token(text)
