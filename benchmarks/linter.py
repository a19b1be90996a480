"""The speed of `atomicity check` beside pylint, and how its time and memory grow.

    python benchmarks/linter.py [--jobs N...] [--copies N...]

The tree is that of editor.py: 50,000 lines of this interpreter's standard library, led by the packages
that use threads most. Both tools get the same files and the same number of jobs. The larger trees are
copies of it under other names, each with a comment added so that no two files are equal.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from editor import build_project
from peers import PYLINT, install


class Cost(NamedTuple):
    wall: float
    cpu: float
    # Of the largest process.
    megabytes: float

    def __str__(self) -> str:
        return f"{self.wall:.2f} s | {self.cpu:.2f} s | {self.megabytes:.0f} MB"


def measure(root: Path, module: str, *arguments: str) -> Cost:
    peer = {"PYTHONPATH": str(install(PYLINT))} if module == "pylint" else {}
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", module, *arguments], cwd=root, env=os.environ | peer, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{module} exited with {process.returncode}")
    megabytes = usage.ru_maxrss / (1 << 20 if sys.platform == "darwin" else 1 << 10)
    return Cost(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, megabytes)


def check(root: Path, jobs: int, *, cold: bool) -> Cost:
    if cold:
        shutil.rmtree(root / ".atomicity_cache", ignore_errors=True)
    options = [f"--jobs={jobs}", "--fail-on=never", "--format=json", "--output=report.json"]
    return measure(root, "atomicity_cli", "check", *options, ".")


def median(costs: list[Cost]) -> Cost:
    return Cost(*map(statistics.median, zip(*costs, strict=True)))


def compare(root: Path, jobs: int, repeats: int) -> None:
    pylint = measure(root, "pylint", "--exit-zero", "--persistent=n", f"--jobs={jobs}", "app")
    print(f"| {PYLINT} | {jobs} | {pylint} | | |", flush=True)
    runs = {"cold": [check(root, jobs, cold=True) for _ in range(repeats)]}
    findings = (root / "report.json").read_text()
    runs["warm"] = [check(root, jobs, cold=False) for _ in range(repeats)]
    if (root / "report.json").read_text() != findings:
        sys.exit("the warm run gave other findings than the cold one")
    runs["one edit"] = []
    for number in range(repeats):
        with open(root / "app" / "multiprocessing" / "pool.py", "a") as file:
            file.write(f"EDITED = {number}\n")
        runs["one edit"].append(check(root, jobs, cold=False))
    for name, costs in runs.items():
        cost = median(costs)
        ratios = f"{pylint.wall / cost.wall:.1f}x | {pylint.cpu / cost.cpu:.1f}x"
        print(f"| atomicity, {name} | {jobs} | {cost} | {ratios} |", flush=True)


def grow(root: Path, sizes: list[int]) -> None:
    print("\n| Lines | Wall | CPU | Memory | CPU for 1,000 lines |\n|---|---|---|---|---|")
    for copies in sizes:
        for number in range(1, copies):
            if not (copy := root / f"app{number}").exists():
                for file in shutil.copytree(root / "app", copy).rglob("*.py"):
                    file.write_bytes(file.read_bytes() + b"\n# copy %d\n" % number)
        cost = check(root, 1, cold=True)
        lines = json.loads((root / "report.json").read_text())["stats"]["lines"]
        print(f"| {lines:,} | {cost} | {1000 * cost.cpu / lines:.3f} s |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--jobs", type=int, nargs="*", default=[1, 2])
    parser.add_argument("--copies", type=int, nargs="*", default=[1, 3, 10])
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        print(f"{build_project(root, 50_000):,} lines\n")
        print("| Run | Jobs | Wall | CPU | Memory | Faster, wall | Faster, CPU |\n" + "|---" * 7 + "|")
        # pylint looks only inside packages.
        for package in {file.parent for file in root.glob("app/**/*.py")}:
            (package / "__init__.py").touch()
        for jobs in args.jobs:
            compare(root, jobs, args.repeats)
        grow(root, args.copies)


if __name__ == "__main__":
    main()
