"""The speed of `atomicity check` beside pylint, and how its time and memory grow.

    python benchmarks/linter.py [--jobs N...] [--copies N...]

The tree is this interpreter's logging, concurrent, multiprocessing, email, http, xmlrpc and wsgiref. Both
tools get the same files and the same number of jobs. The edit adds a statement to a function. The larger
trees are copies under other names, each with a comment added so that no two files are equal.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from peers import PYLINT, install

PACKAGES = ("logging", "concurrent", "multiprocessing", "email", "http", "xmlrpc", "wsgiref")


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
        file, line = root / "app" / "multiprocessing" / "pool.py", "        util.debug('closing pool')\n"
        if line not in file.read_text():
            sys.exit(f"{file} no longer has the line after which the edit goes")
        file.write_text(file.read_text().replace(line, f"{line}        self._edited = {number}\n"))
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
    parser.add_argument("--copies", type=int, nargs="*", default=[1, 4, 14])
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        for name in PACKAGES:
            source = Path(sysconfig.get_path("stdlib"), name)
            shutil.copytree(source, root / "app" / name, ignore=shutil.ignore_patterns("__pycache__"))
        (root / "pyproject.toml").touch()
        print(f"{sum(file.read_bytes().count(10) for file in root.rglob('*.py')):,} lines\n")
        print("| Run | Jobs | Wall | CPU | Memory | Faster, wall | Faster, CPU |\n" + "|---" * 7 + "|")
        # pylint looks only inside packages.
        (root / "app" / "__init__.py").touch()
        for jobs in args.jobs:
            compare(root, jobs, args.repeats)
        grow(root, args.copies)


if __name__ == "__main__":
    main()
