"""What the runtime costs under pytest, as ratios to the plain run.

    python benchmarks/overhead.py [--modes detect,mama] [--repeats N]

A test's time runs from its set-up to the end of its judging. Plain and observed runs alternate, caches are
warm, and the least of the repeats counts. Memory is the peak resident size of the pytest process.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

CONFTEST = """
import json, time, pytest

@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtestloop():
    wall, cpu = time.perf_counter(), time.process_time()
    try:
        return (yield)
    finally:
        with open("times.json", "w") as file:
            json.dump([time.perf_counter() - wall, time.process_time() - cpu], file)
"""
TESTS = """
import os, threading, pytest, workload

def test_operations():
    workload.run(int(os.environ["SIZE"]))

def test_shards():
    workload.run(cache=workload.Shards())

def test_own_locks():
    workload.run(point=workload.LockedPoint)

@pytest.mark.parametrize("number", range(int(os.environ.get("TESTS", 1))))
def test_small(number):
    workload.run(50)

def test_threads():
    cache = workload.LRU()
    threads = [threading.Thread(target=workload.worker, args=(cache, seed, 1000)) for seed in range(64)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert cache.hits + cache.misses == 64 * 500

def test_nothing():
    pass
"""


class Cost(NamedTuple):
    wall: float
    cpu: float
    process_cpu: float
    memory: float


def run_pytest(folder: Path, test: str, *options: str, **environment: object) -> Cost:
    command = [sys.executable, "-m", "pytest", "-q", "-p", "pytest_atomicity.plugin", *options, "-k", test]
    given = {name: str(value) for name, value in environment.items()}
    with open(folder / "output.txt", "w") as output:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env={**os.environ, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", **given},
            stdout=output,
        )
        _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit((folder / "output.txt").read_text())
    wall, cpu = json.loads((folder / "times.json").read_text())
    return Cost(wall, cpu, usage.ru_utime + usage.ru_stime, usage.ru_maxrss)


def least(folder: Path, test: str, modes: list[str], repeats: int, **environment: object) -> dict[str, Cost]:
    costs: dict[str, list[Cost]] = {mode: [] for mode in ("plain", *modes)}
    for _ in range(repeats):
        for mode, found in costs.items():
            options = [] if mode == "plain" else [f"--atomicity={mode}"]
            found.append(run_pytest(folder, test, *options, **environment))
    return {mode: Cost(*map(min, zip(*found, strict=True))) for mode, found in costs.items()}


def start_up(folder: Path, repeats: int) -> float:
    """With the plugin and no flag, over without the plugin. No other plugin dilutes it."""
    blocked = ("-p", "no:pytest_atomicity.plugin")
    pairs = [
        [run_pytest(folder, "test_nothing", *options).process_cpu for options in ((), blocked)]
        for _ in range(repeats)
    ]
    ours, without = map(min, zip(*pairs, strict=True))
    return ours / without


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--modes", default="detect,mama,colorama")
    parser.add_argument("--repeats", type=int, default=7)
    args = parser.parse_args()
    modes = args.modes.split(",")

    def row(title: str, costs: dict[str, Cost], bases: dict[str, Cost] | None, field: str) -> None:
        ratios = (
            getattr(costs[mode], field) / getattr(bases[mode] if bases else costs["plain"], field)
            for mode in modes
        )
        print(f"| {title} | {' | '.join(f'{ratio:.1f}' for ratio in ratios)} |", flush=True)

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copy(Path(__file__).with_name("workload.py"), folder)
        for file, text in (("conftest.py", CONFTEST), ("test_it.py", TESTS), ("pyproject.toml", "")):
            (folder / file).write_text(text)
        print(f"| Ratio | {' | '.join(modes)} |\n|---|{'---|' * len(modes)}")
        usual = least(folder, "test_operations", modes, args.repeats, SIZE=20_000)
        row("The workload over plain, wall time", usual, None, "wall")
        row("The same, CPU time", usual, None, "cpu")
        row("The same, peak memory", usual, None, "memory")
        for title, test in (
            ("each of 64 shared objects", "test_shards"),
            ("each local object", "test_own_locks"),
        ):
            row(f"With a lock for {title}, CPU time", least(folder, test, modes, args.repeats), None, "cpu")
        longer = least(folder, "test_operations", modes, 2, SIZE=200_000)
        row("Ten times the operations over once, CPU time", longer, usual, "cpu")
        row("The same, peak memory", longer, usual, "memory")
        few, many = (least(folder, "test_small", modes, 1, TESTS=count) for count in (100, 1000))
        row("1,000 threaded tests over 100, CPU time", many, few, "cpu")
        row("The same, peak memory", many, few, "memory")
        crowd = least(folder, "test_threads", modes, 2)
        row("64 threads over plain, wall time", crowd, None, "wall")
        row("The same, peak memory", crowd, None, "memory")
        print(f"\nStart-up without the flag, over pytest alone: {start_up(folder, 4 * args.repeats):.3f}")


if __name__ == "__main__":
    main()
