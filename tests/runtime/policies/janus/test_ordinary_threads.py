"""The mode on programs that were not written for it: same results, and the race detector's same findings."""

import asyncio
import re
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from atomicity.instrument.loader import finder
from atomicity.policies.janus.speculation.clones import clones
from atomicity.sync import executors
from atomicity_rules.runs.janus import summary
from programs import FIXTURES, ROOT, load, observe
from schedules import apart, until

SCENARIOS = sorted((FIXTURES / "runs").glob("*.py"))


def shown(outcome):
    return {(finding.line, finding.rule) for finding in outcome.findings if finding.severity != "note"}


@pytest.mark.parametrize("path", SCENARIOS, ids=lambda path: path.stem)
def test_the_race_detector_finds_what_it_finds_alone(runtime, monkeypatch, tmp_path, path):
    monkeypatch.setattr(finder, "cache_folder", tmp_path)
    # Or every thread would be irrevocable from its first line.
    monkeypatch.setitem(sys.modules, "schedules", load(ROOT / "tests/schedules.py"))
    lines = enumerate(path.read_text().splitlines(), 1)
    expected = {
        (number, match[1]) for number, line in lines if (match := re.search(r"# expect: (\S+)", line))
    }
    found = set()
    for name in re.findall(r"^def (\w+_(?:bad|ok))\(", path.read_text(), re.MULTILINE):
        findings = shown(observe(path, name, "janus"))
        assert bool(findings) == name.endswith("_bad"), name
        found |= findings
    assert found == expected


PROGRESS = FIXTURES / "janus/progress.py"
RACY = """
    import time
    class Account:
        balance = 0
    account = Account()
    def deposit():
        seen = account.balance
        time.sleep(0.001)
        account.balance = seen + 1
"""


@pytest.mark.parametrize("name", re.findall(r"^def (\w+)\(\):", PROGRESS.read_text(), re.MULTILINE))
@pytest.mark.parametrize("backend", [False, True], ids=["janus", "colorama"])
def test_threads_that_depend_on_each_other_get_on(runtime, name, backend):
    settings = {"mode": "colorama", "colorama_backend": "transactions"} if backend else {"mode": "janus"}
    outcome = observe(PROGRESS, name, **settings)
    assert (outcome.result, outcome.rules) == (True, [])


def test_64_threads_lose_no_update_and_the_race_is_still_reported(bench):
    program = bench.program(RACY)
    ran = bench.threads([program.deposit] * 64)
    assert program.account.balance == 64
    assert ran.stats["commits"] == 64 and ran.stats["aborts"] >= 63
    [finding] = ran.notes("lost-update").values()
    assert (finding.severity, finding.notes[-1][:16]) == ("error", "JANUS kept lines")
    assert list(ran.notes("transaction-conflict")) == ["Account.balance"]


def test_a_run_that_grows_too_costly_lets_its_threads_go(bench):
    source = """
    cells = [[0] for _ in range(100)]
    def visit():
        print(end="")
        return sum(cell[0] + 1 for cell in cells)
    """
    program = bench.program(source)
    ran = bench.enforced(lambda: [apart(program.visit) for _ in range(3)], max_accesses=50)
    assert (ran.outcome, ran.stats["commits"]) == ([[100]] * 3, 1)


def test_elided_locks_keep_a_task_speculative(bench):
    source = "import threading\nlock, total = threading.Lock(), 0\n"
    source += "def add():\n    global total\n    with lock:\n        total += 1\n"
    for elides, irrevocable in ((False, 3), (True, 0)):
        program = bench.program(source)
        ran = bench.threads([program.add] * 3, elide_locks=elides)
        assert (program.total, ran.stats["irrevocable"], ran.notes("lost-update")) == (3, irrevocable, {})


def test_each_job_of_a_pool_is_a_transaction(bench):
    program = bench.program(RACY)
    jobs, attempts = bench.overlapped([program.deposit] * 4)

    def main():
        with ThreadPoolExecutor(4) as pool:
            return [future.result() for future in [pool.submit(job) for job in jobs]]

    ran = bench.enforced(main)
    assert (program.account.balance, ran.stats["commits"], ran.stats["not_transactions"]) == (4, 4, [])
    assert sum(attempts) >= 7


def test_a_job_whose_function_cannot_be_reached_is_named(bench, monkeypatch):
    monkeypatch.setattr(executors, "body_of", lambda task, function: function)
    program = bench.program(RACY)

    def main():
        with ThreadPoolExecutor(1) as pool:
            pool.submit(program.deposit).result()

    assert list(summary(bench.enforced(main).stats))[-1] == (
        "JANUS could not run 1 task(s) as transactions: "
        "the program: job 1, since its function could not be reached"
    )


def test_a_thread_that_is_older_than_the_run_is_named(bench):
    program, go = bench.program(RACY), threading.Event()
    older = threading.Thread(target=lambda: go.wait(20) and program.deposit(), name="older")
    bench.enforced(lambda: (older.start(), until(lambda: go._cond._waiters)))
    ran = bench.enforced(lambda: (go.set(), older.join(20)))
    assert ran.stats["not_transactions"] == ["the program: older, since it was already running"]


def test_a_thread_that_an_event_loop_starts_is_a_transaction_that_compiles_nothing(bench, monkeypatch):
    source = """
    import threading
    async def main():
        threads = [threading.Thread(target=deposit) for _ in range(3)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join(20)
    """
    program, compiled = bench.program(RACY + source), []
    monkeypatch.setattr(clones, "_compile", lambda module, rewriter: compiled.append(module.path))
    ran = bench.enforced(lambda: asyncio.run(program.main()))
    assert program.__file__ not in compiled
    assert (ran.stats["commits"], ran.stats["irrevocable"]) == (3, 3)
    assert program.account.balance == 3 or ran.stats["atomicity_broken_in"]
