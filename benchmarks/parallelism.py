"""Section 5.3 of the MAMA paper: how much of a program's parallelism is left under MAMA.

    python benchmarks/parallelism.py [--workers N] [--repeats N]

Each kernel runs instrumented without MAMA (`detect`, the paper's RoadRunner) and with it, on all processors
(par) and pinned to one (ser). Times are the least wall time of the repeats, over that of detect-par, as in
the paper's Figure 2. Overlap is the mean number of threads inside the kernel's work at a time, in par; unlike
the times, it hardly depends on what else the machine is doing. Pinning needs Linux.
"""

import argparse
import importlib
import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

import atomicity
from atomicity.modes import ModeRun
from atomicity_analyzer.hints import hints_for

KERNELS = Path(__file__).with_name("mama_kernels.py")


class Timing(NamedTuple):
    seconds: float
    overlap: float
    result: object


def measure(module, kernel, mode: str, processors: set[int], workers: int, hints) -> Timing:
    work, inside = module.work, []

    def timed(seed):
        began = time.perf_counter()
        try:
            return work(seed)
        finally:
            inside.append(time.perf_counter() - began)

    os.sched_setaffinity(0, processors)  # threads inherit it
    module.work = timed
    try:
        # With so much patience MAMA breaks no stall, and the figures are those of the paper's protocol.
        with ModeRun(mode, {"mama.patience": 60.0}, lambda path: hints) as run:
            began = time.perf_counter()
            result = kernel(workers)
            seconds = time.perf_counter() - began
    finally:
        module.work = work
    if run.failures:
        sys.exit("\n".join(run.failures))
    return Timing(seconds, sum(inside) / seconds, result)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--workers", type=int, help="default: one for each processor")
    parser.add_argument("--repeats", type=int, default=7)
    args = parser.parse_args()
    if not hasattr(os, "sched_setaffinity") or len(os.sched_getaffinity(0)) < 2:
        parser.error("this needs Linux and at least two processors")
    every = os.sched_getaffinity(0)
    workers, hints = args.workers or len(every), hints_for(KERNELS, None)
    atomicity.install(str(KERNELS))
    module = importlib.import_module(KERNELS.stem)
    setups = [(mode, processors) for mode in ("detect", "mama") for processors in (every, {min(every)})]

    print(f"{workers} workers on {len(every)} processors\n")
    print("| Kernel | detect-ser | mama-par | mama-ser | Overlap without MAMA | With it |")
    print("|---|---|---|---|---|---|")
    for kernel in module.KERNELS:
        rounds = [
            [measure(module, kernel, *setup, workers, hints) for setup in setups] for _ in range(args.repeats)
        ]
        if any(timing.result != rounds[0][0].result for timings in rounds for timing in timings):
            sys.exit(f"{kernel.__name__} gave different results")
        best = [min(timings, key=lambda timing: timing.seconds) for timings in zip(*rounds, strict=True)]
        cells = [*(timing.seconds / best[0].seconds for timing in best[1:]), best[0].overlap, best[2].overlap]
        print(f"| {kernel.__name__} | {' | '.join(f'{cell:.2f}' for cell in cells)} |", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
