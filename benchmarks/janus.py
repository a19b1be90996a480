"""JANUS against write-set detection, its cache with and without abstraction, and its speed on two cores.

    python benchmarks/janus.py [retries] [misses] [speed]

Each result is checked against the same tasks in a plain loop. Speed is wall time, and needs two idle cores.
"""

import argparse
import concurrent.futures
import importlib
import random
import runpy
import statistics
import sys
import tempfile
import time
from pathlib import Path

import atomicity
from atomicity import janus

SOURCE = Path(__file__).with_name("janus_workloads.py")
THREADS, SMALL, LARGE = 8, 10, 120
TRAINING_SEEDS, PRODUCTION_SEEDS = range(5), range(100, 103)

plain = runpy.run_path(str(SOURCE))
plain["WORKLOADS"]["mirror"].__globals__["PAUSE"] = 0
atomicity.install(str(SOURCE))
sys.path.insert(0, str(SOURCE.parent))
workloads = importlib.import_module(SOURCE.stem)


def produce(name, seed, detection, **settings):
    tasks, state = workloads.WORKLOADS[name](LARGE, seed)
    with atomicity.enforce("janus", **settings):
        outcome = janus.run_out_of_order(tasks, THREADS, detection)
    tasks, expected = plain["WORKLOADS"][name](LARGE, seed)
    if (outcome.results, state()) != ([task() for task in tasks], expected()):
        sys.exit(f"{name} gave another result than in sequence")
    return outcome


def trained(name, folder, abstraction):
    """Settings under which only what was learned from small inputs is known."""
    cache = str(Path(folder, f"{name}-{abstraction}.json"))
    settings = {"cache": cache, "abstraction": abstraction, "on_miss": "write-set"}
    with atomicity.enforce("janus", **settings):
        for seed in TRAINING_SEEDS:
            janus.train(workloads.WORKLOADS[name](SMALL, seed)[0])
    return settings


def retries(folder):
    print("| Workload | Tasks | Retries, write sets | Retries, sequences |\n|---|---|---|---|")
    rates = []
    for name in workloads.WORKLOADS:
        settings = trained(name, folder, True)
        runs = [
            [produce(name, seed, how, **settings) for seed in PRODUCTION_SEEDS]
            for how in ("write-set", "sequence")
        ]
        tasks, counts = (
            sum(run.commits for run in runs[0]),
            [sum(run.aborts for run in side) for side in runs],
        )
        rates.append([count / tasks for count in counts])
        print(f"| {name} | {tasks} | {counts[0]} | {counts[1]} |", flush=True)
    by_sets, by_sequences = map(statistics.mean, zip(*rates, strict=True))
    ratio = f"{by_sets / by_sequences:.0f} times fewer" if by_sequences else "none"
    print(f"| Mean retries a task | | {by_sets:.2f} | {by_sequences:.3f} ({ratio}) |")


def misses(folder):
    print("| Workload | Misses with abstraction | Without |\n|---|---|---|")
    rates = []
    for name in workloads.WORKLOADS:
        counts = []
        for abstraction in (True, False):
            settings = trained(name, folder, abstraction)
            runs = [produce(name, seed, "sequence", **settings) for seed in PRODUCTION_SEEDS]
            counts.append((sum(run.misses for run in runs), sum(run.queries for run in runs)))
        rates.append([missed / asked for missed, asked in counts])
        print(f"| {name} | " + " | ".join(f"{a} of {b} ({a / b:.0%})" for a, b in counts) + " |", flush=True)
    print("| Mean | {:.0%} | {:.0%} |".format(*map(statistics.mean, zip(*rates, strict=True))))


def speed(folder):
    """The plain pool has no atomicity. It shows how much of two cores the machine has to give."""
    chance = random.Random(0)
    blocks = [bytes(chance.choices(range(48), k=1 << 16)) * 16 for _ in range(24)]

    def in_a_pool(tasks):
        with concurrent.futures.ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda task: task(), tasks))

    def enforced(tasks):
        with atomicity.enforce("janus"):
            janus.run_in_order(tasks, threads=2)

    ways = [
        (plain, lambda tasks: [task() for task in tasks]),
        (vars(workloads), enforced),
        (plain, in_a_pool),
    ]
    print("Each figure is a multiple of the plain loop's.\n")
    print("| Work | Speed, JANUS on two threads | Speed, a plain pool of two | CPU time, JANUS |")
    print("|---|---|---|---|")
    for work in ("hashing", "compression", "pure Python"):
        seconds, states = [[] for _ in ways], []
        for _ in range(5):
            for (module, run), times in zip(ways, seconds, strict=True):
                tasks, state = module["archiving"](work, blocks)
                start = time.perf_counter(), time.process_time()
                run(tasks)
                times.append((time.perf_counter() - start[0], time.process_time() - start[1]))
                states.append(state())
        if any(state != states[0] for state in states[1::3]):
            sys.exit(f"{work} gave another result than in sequence")
        loop, transactions, pool = (min(wall for wall, _ in times) for times in seconds)
        cpu = [min(cpu for _, cpu in times) for times in seconds]
        print(
            f"| {work} | {loop / transactions:.3g} | {loop / pool:.3g} | {cpu[1] / cpu[0]:.3g} |", flush=True
        )


def main():
    tables = {each.__name__: each for each in (retries, misses, speed)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="TABLE", help=", ".join(tables))
    names = parser.parse_args().names or list(tables)
    if unknown := set(names) - set(tables):
        parser.error(f"no table named {unknown.pop()!r}")
    with tempfile.TemporaryDirectory() as folder:
        for name in names:
            tables[name](folder)
            print()


if __name__ == "__main__":
    main()
