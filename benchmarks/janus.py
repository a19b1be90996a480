"""JANUS against write-set detection, its cache with and without abstraction, and its speed on two cores.

    python benchmarks/janus.py [identity] [retries] [misses] [speed]

Each result is checked against the same tasks in a plain loop. Speed is wall time, and needs two idle cores.
"""

import argparse
import concurrent.futures
import importlib
import itertools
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
TRAINING_SEEDS, PRODUCTION_SEEDS = range(5), range(100, 105)
DETECTIONS = "write-set", "sequence"
# Each applies to both detectors: none, the workload's own `janus.relax` calls, or those that JANUS infers.
RELAXATIONS = "off", "declared", "inferred"

plain = runpy.run_path(str(SOURCE))
plain["WORKLOADS"]["mirror"].__globals__["PAUSE"] = 0
atomicity.install(str(SOURCE))
sys.path.insert(0, str(SOURCE.parent))
workloads = importlib.import_module(SOURCE.stem)


def produce(name, seed, detection, declares=False, size=LARGE, threads=THREADS, ordered=False, **settings):
    tasks, state, overwritten = getattr(workloads, name)(size, seed)
    for variable in overwritten if declares else ():
        janus.relax(*variable, raw=False, waw=True)
    with atomicity.enforce("janus", **settings):
        outcome = janus.run(tasks, ordered, threads, detection)
    tasks, expected, _ = plain[name](size, seed)
    if (outcome.results, state()) != ([task() for task in tasks], expected()):
        sys.exit(f"{name} gave another result than in sequence")
    return outcome


def trained(name, folder, abstraction=True, infers=True):
    """Settings under which only what was learned from small inputs is known."""
    cache = str(Path(folder, f"{name}-{abstraction}-{infers}.json"))
    settings = {
        "cache": cache,
        "abstraction": abstraction,
        "on_miss": "write-set",
        "infer_relaxations": infers,
    }
    with atomicity.enforce("janus", **settings):
        for seed in TRAINING_SEEDS:
            janus.train(workloads.WORKLOADS[name](SMALL, seed).tasks)
    return settings


def spread(values, digits):
    low, high = min(values), max(values)
    return f"{statistics.mean(values):.{digits}f} ({low:.{digits}f} to {high:.{digits}f})" if high else "0"


def ratio(by_sets, by_sequences):
    return f"{by_sets / by_sequences:.1f}" if by_sequences else "all gone" if by_sets else "no retries"


def identity(folder):
    """60 tasks on 4 threads, with no training."""
    print("| Order | Relaxations | Retries, write sets | Retries, sequences |\n|---|---|---|---|")
    for ordered, infers in itertools.product((True, False), (False, True)):
        chosen = {"size": 60, "threads": 4, "ordered": ordered, "infer_relaxations": infers}
        cells = [
            spread([produce("identity", seed, how, **chosen).aborts for seed in PRODUCTION_SEEDS], 0)
            for how in DETECTIONS
        ]
        row = "given" if ordered else "any", "inferred" if infers else "off", *cells
        print(f"| {' | '.join(row)} |", flush=True)


def retries(folder):
    """Retries a task: the mean of the seeds, and their range. The last row is the paper's statistic."""
    print("| Relaxations | Workload | Write sets | Sequences | Ratio |\n|---|---|---|---|---|")
    for relaxations in RELAXATIONS:
        means = []
        for name in workloads.WORKLOADS:
            settings = trained(name, folder, infers=relaxations == "inferred")
            rates = [[], []]
            for seed, (how, side) in itertools.product(PRODUCTION_SEEDS, zip(DETECTIONS, rates, strict=True)):
                outcome = produce(name, seed, how, relaxations == "declared", **settings)
                side.append(outcome.aborts / outcome.commits)
            means.append([statistics.mean(side) for side in rates])
            cells = spread(rates[0], 2), spread(rates[1], 3), ratio(*means[-1])
            print(f"| {relaxations} | {name} | {' | '.join(cells)} |", flush=True)
        sets, sequences = map(statistics.mean, zip(*means, strict=True))
        print(f"| {relaxations} | **mean** | {sets:.2f} | {sequences:.3f} | **{ratio(sets, sequences)}** |")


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
    tables = {each.__name__: each for each in (identity, retries, misses, speed)}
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
