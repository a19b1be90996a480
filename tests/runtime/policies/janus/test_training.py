"""Training, the Kleene abstraction, and the cache's file."""

import json
import os
from functools import partial

import pytest

from atomicity import janus
from atomicity.policies.janus import cache, solver
from programs import run_pytest, write

WORK = """
    class Monitor:
        pending = 0
    monitor = Monitor()
    monitor.pending, monitor.stack, monitor.best = 0, [], 9

    def process(depth):
        monitor.stack.append(depth)
        for weight in range(1, depth + 1):
            monitor.pending += weight
            monitor.pending -= weight
        if depth > 1:
            process(depth - 1)
        monitor.stack.pop()

    def compare(score):
        if score > monitor.best:
            monitor.best = score
"""


def trained(bench, tasks, **settings):
    """Train, and forget all but the file, as a new process would."""
    ran = bench.enforced(lambda: janus.train(tasks), **settings)
    cache._caches.clear()
    return ran


def no_solver(monkeypatch):
    monkeypatch.setattr(cache, "conditions_for", lambda question: pytest.fail(f"{question} was solved"))


def test_small_inputs_train_for_large_ones_and_a_hit_needs_no_solver(bench, monkeypatch):
    program = bench.program(WORK)
    trained(bench, [partial(program.process, depth) for depth in (1, 2)])
    no_solver(monkeypatch)
    outcome = bench.run([partial(program.process, depth) for depth in (3, 5, 8)]).outcome
    assert (outcome.aborts, outcome.misses) == (0, 0) and outcome.queries >= 2


def test_without_abstraction_they_miss_and_write_sets_decide(bench):
    program, settings = bench.program(WORK), {"janus_abstraction": False, "janus_on_miss": "write-set"}
    trained(bench, [partial(program.process, depth) for depth in (1, 2)], **settings)
    assert bench.run([partial(program.process, 1)] * 2, **settings).outcome.aborts == 0
    outcome = bench.run([partial(program.process, depth) for depth in (3, 5, 8)], **settings).outcome
    assert outcome.misses == outcome.queries > 0 and outcome.aborts >= 2


def test_a_miss_is_solved_once_and_remembered(bench):
    program = bench.program(WORK)
    first, second = (bench.run([partial(program.process, 2)] * 2).outcome for _ in range(2))
    assert (first.aborts, first.misses > 0, second.misses) == (0, True, 0)


def test_a_condition_is_evaluated_in_the_entry_state(bench, monkeypatch):
    program = bench.program(WORK)
    trained(bench, [partial(program.compare, score) for score in (10, 3)])
    no_solver(monkeypatch)
    assert bench.run([partial(program.compare, score) for score in (20, 5)]).attempts == [1, 1]
    assert bench.run([partial(program.compare, score) for score in (30, 25)]).attempts == [1, 2]
    assert program.monitor.best == 30


def test_a_solver_time_out_is_a_conflict_and_is_not_saved(bench, monkeypatch):
    def give_up(condition, milliseconds):
        raise solver.Undecided

    monkeypatch.setattr(solver, "decide", give_up)
    program, path = bench.program(WORK), bench.folder / "cache.json"
    tasks = [partial(program.compare, score) for score in (20, 5)]
    assert bench.run(tasks, janus_train=True, janus_cache=str(path)).attempts == [1, 2]
    assert ["lt", "put"] not in [entry["theirs"] for entry in json.loads(path.read_text())["entries"]]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[: len(text) // 2], "not JSON"),
        (lambda text: "__import__('os').abort()", "not JSON"),
        (lambda text: "[]", "some other kind of file"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "version 99"),
        (lambda text: text.replace("true", "false"), "checksum"),
    ],
)
def test_a_damaged_cache_is_reported_and_ignored(bench, damage, cause):
    program, path = bench.program(WORK), bench.folder / "cache.json"
    tasks = [partial(program.process, 2)] * 2
    trained(bench, tasks, janus_cache=str(path))
    path.write_text(damage(path.read_text()))
    ran = bench.run(tasks, janus_cache=str(path))
    assert ran.outcome.misses == ran.outcome.queries > 0
    assert cause in ran.stats["cache_damage"][0] and str(path) in ran.stats["cache_damage"][0]


def test_a_failed_write_leaves_the_file_as_it_was(bench, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    program, path = bench.program(WORK), bench.folder / "kept/cache.json"
    trained(bench, [partial(program.process, 1)], janus_cache=str(path))
    before = path.read_bytes()
    monkeypatch.setattr(os, "replace", full)
    with pytest.raises(OSError, match="No space"):
        trained(bench, [partial(program.compare, 99)], janus_cache=str(path))
    assert (path.read_bytes(), os.listdir(path.parent)) == (before, ["cache.json"])


def test_a_pytest_run_trains_and_reports(tmp_path):
    test = """
        import threading
        from concurrent.futures import ThreadPoolExecutor
        from atomicity import janus

        total = 0
        together = threading.Barrier(2)
        meet = janus.pure(lambda: together.wait(20))

        def add(amount):
            global total
            total += amount
            meet()

        def test_jobs():
            with ThreadPoolExecutor(2) as pool:
                list(pool.map(add, [1, 2]))
            assert total == 3
    """
    write(tmp_path, {"test_total.py": test, "pyproject.toml": ""})
    options = "--atomicity=janus", "--atomicity-config=janus.cache=trained.json"
    training = run_pytest(tmp_path, *options, "--atomicity-config=janus.train=true")
    assert "JANUS trained on" in training.output and (tmp_path / "trained.json").exists()
    done = run_pytest(tmp_path, *options, "--atomicity-config=managed=['test_total']")
    assert "2 commits, 0 irrevocable tasks, 0 retries; 1 queries of the cache, 0 misses" in done.output
    assert (training.status, training.rules, done.status) == (1, ["lost-update"], 0)
    [note] = done.report["findings"]
    assert (note["rule"], "(reduction)" in note["message"]) == ("commuting-conflict", True)
