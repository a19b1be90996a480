import subprocess
import sys

import pytest

from programs import write
from pytest_plugin.exploring.support import run_pytest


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
