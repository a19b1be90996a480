"""The mode on programs that were not written for it: same results, and the race detector's same findings."""

import asyncio
import math
import queue
import re
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from atomicity.instrument.loader import finder
from atomicity.policies.janus import implicit
from atomicity.policies.janus.speculation.clones import clones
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


def test_each_job_of_a_library_s_own_pool_is_an_irrevocable_transaction(bench):
    program, inlet = bench.program(RACY), queue.Queue()

    def serve():
        for job in iter(inlet.get, None):
            job()

    def main():
        workers = [threading.Thread(target=serve) for _ in range(2)]
        for worker in workers:
            worker.start()
        until(lambda: len(inlet.not_empty._waiters) == 2)
        for job in [lambda: program.deposit() for _ in range(6)] + [None, None]:
            inlet.put(job)
        for worker in workers:
            worker.join(20)

    ran = bench.enforced(main)
    assert (ran.stats["commits"], ran.stats["not_transactions"]) == (2 + 6, [])
    assert program.account.balance == 6 or ran.stats["atomicity_broken_in"]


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


def test_a_holder_that_spins_on_what_we_cannot_see_is_preempted(bench, monkeypatch):
    monkeypatch.setattr(implicit, "_WORKING", implicit._WORKING._replace(blocked=math.inf, at_most=math.inf))
    source = (
        "count = 0\ndef task(before, after):\n    global count\n    before()\n    count += 1\n    after()\n"
    )
    program, spinning, done = bench.program(source), threading.Event(), []

    def spin():
        spinning.set()
        end = time.monotonic() + 20
        while not done and time.monotonic() < end:
            pass
        done.append("spun")

    def main():
        holder = threading.Thread(target=program.task, args=(int, spin))
        other = threading.Thread(target=program.task, args=(spinning.wait, lambda: done.append("went on")))
        other.start(), holder.start(), other.join(30), holder.join(30)

    ran = bench.enforced(main)
    assert (done, program.count, ran.stats["atomicity_broken_in"]) == (
        ["went on", "spun"],
        2,
        ["the program"],
    )
