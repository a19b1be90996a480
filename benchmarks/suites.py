"""Runs other projects' test suites plainly and under each mode, and compares outcomes, time and findings.

    python benchmarks/suites.py [--modes detect,mama] [--rounds N] [SUITE...]

The modes alternate for four rounds, of which the first warms our cache. Time is the least CPU time, and the
least wall time, of the whole pytest process. Each run's output and report stay in the suite's folder.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tarfile
import time
import xml.etree.ElementTree as ElementTree
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "atomicity-suites"
MODES = "detect,mama,colorama,janus"
ROUNDS = 4


@dataclass(frozen=True)
class Suite:
    release: str
    tests: tuple[str, ...] = ("tests",)
    needs: tuple[str, ...] = ()

    # For a commit that is no release: its repository, and a file that the build would have written.
    repository: str = ""
    generated: tuple[str, str] | None = None

    def fetch(self) -> Path:
        folder = CACHE / self.release.replace("==", "-")
        if not folder.exists():
            partial, pip = folder.with_name(f"{folder.name}.partial"), [sys.executable, "-m", "pip", "-q"]
            name, _, version = self.release.partition("==")
            if self.repository:
                source = partial / "source" / name
                subprocess.run(["git", "clone", "-q", "--no-checkout", self.repository, source], check=True)
                subprocess.run(["git", "checkout", "-q", version], cwd=source, check=True)
                if self.generated:
                    (source / self.generated[0]).write_text(self.generated[1])
            else:
                download = [*pip, "download", "--no-deps", "--no-binary", name, "-d", partial, self.release]
                subprocess.run(download, check=True)
                with tarfile.open(next(partial.glob("*.tar.gz"))) as archive:
                    archive.extractall(partial / "source", filter="data")
            if self.needs:
                subprocess.run([*pip, "install", "--target", partial / "needs", *self.needs], check=True)
            partial.rename(folder)
        return next((folder / "source").iterdir())


SUITES = {
    "cachetools": Suite("cachetools==8.0.5"),
    "boltons": Suite("boltons==26.2.0"),
    "tenacity": Suite("tenacity==9.2.1", needs=("tornado", "typeguard")),
    "more-itertools": Suite("more-itertools==11.2.1"),
    "pebble": Suite("pebble==5.2.3", ("test", "-k", "thread")),
    "fasteners": Suite("fasteners==0.20", ("tests/test_lock.py", "tests/test_decorators.py")),
    "watchdog": Suite("watchdog==7.1.1", ("tests", "--ignore=tests/test_0_watchmedo.py"), ("flaky",)),
    # Suites on which the modes were tuned, and so regression tests.
    "filelock": Suite(
        "filelock==61511eb",
        (
            *("tests/test_filelock.py", "tests/test_async_read_write.py", "-k"),
            "not (SoftFileLock and (threaded or thrashing)) and not different_lock_obj and not recreated",
        ),
        ("pytest-mock", "pytest-asyncio", "pytest-timeout", "pytest-cov"),
        "https://github.com/tox-dev/filelock",
        ("src/filelock/version.py", 'version = __version__ = "0.0.0"\n'),
    ),
    "diskcache": Suite(
        "diskcache==5.6.3",
        ("tests/test_recipes.py", "tests/test_fanout.py", "-k", "recipes or concurrent or timeout"),
    ),
    "janus": Suite(
        "janus==2.1.1",
        ("tests/test_sync.py", "tests/test_mixed.py"),
        ("janus==2.1.1", "pytest-asyncio", "pytest-cov"),
    ),
    "anyio": Suite(
        "anyio==4.16.0",
        ("tests/test_to_thread.py", "tests/test_from_thread.py", "-m", "not network"),
        ("anyio==4.16.0", "trio", "trustme", "psutil", "blockbuster", "pytest-mock", "pytest-timeout"),
    ),
    "tqdm": Suite(
        "tqdm==4.70.2",
        tuple(f"tests/tests_{name}.py" for name in ("synchronisation", "concurrent", "rlock", "tqdm")),
        ("pytest-asyncio", "pytest-timeout"),
    ),
    "joblib": Suite(
        "joblib==1.6.0",
        (
            *("joblib/test/test_parallel.py", "--color=no", "-k"),
            "threading and not loky and not multiprocessing and not dask",
        ),
        ("numpy", "cloudpickle", "pytest-asyncio"),
    ),
    # Those of the first contact that docs/benchmarks.md reports.
    "pykka": Suite("pykka==4.5.0", needs=("pykka==4.5.0", "pytest-mock")),
    "dogpile.cache": Suite(
        "dogpile.cache==1.5.0",
        (
            "tests/test_lock.py",
            "tests/test_backgrounding.py",
            "tests/util/test_nameregistry.py",
            "-k",
            "not ConcurrencyTest or test_quick",
            "-W",
            "ignore::pytest.PytestUnknownMarkWarning",
        ),
        ("decorator", "stevedore", "mako"),
    ),
    "apscheduler": Suite(
        "apscheduler==3.11.3",
        (
            "tests/test_schedulers.py",
            "tests/test_executors.py",
            "-k",
            "Background or Blocking or threadpool or AsyncIO",
        ),
        ("apscheduler==3.11.3", "pytest-mock", "pytz", "anyio", "pytest-timeout", "tornado"),
    ),
    "persist-queue": Suite(
        "persist-queue==1.1.0",
        (
            "persistqueue/tests/test_queue.py",
            "persistqueue/tests/test_sqlqueue.py",
            "-k",
            "thread or multiple",
        ),
        ("msgpack", "cbor2"),
    ),
    "asgiref": Suite(
        "asgiref==3.14.0",
        ("tests/test_sync.py", "tests/test_local.py", "tests/test_sync_contextvars.py"),
        ("pytest-asyncio",),
    ),
    "huey": Suite("huey==3.5.4", ("huey/tests/test_consumer.py", "huey/tests/test_asyncio.py")),
}


class Result(NamedTuple):
    outcomes: dict[str, str]
    cpu: float
    wall: float
    status: int
    report: dict


def run(suite: Suite, mode: str, extra: list[str]) -> Result:
    source = suite.fetch()
    # By process, so that two checkouts can be measured side by side.
    results, report = source / f"outcomes-{os.getpid()}.xml", source / f"report-{os.getpid()}.json"
    options = [] if mode == "plain" else [f"--atomicity={mode}", f"--atomicity-report=json:{report}"]
    command = [sys.executable, "-m", "pytest", "-q", "-o", "addopts=", f"--junitxml={results}"]
    paths = source / "src", source.parent.parent / "needs", *filter(None, [os.environ.get("PYTHONPATH")])
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.monotonic()
    done = subprocess.run(
        [*command, *options, *suite.tests, *extra],
        cwd=source,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, paths))},
        capture_output=True,
        text=True,
        timeout=1200,
        start_new_session=True,  # some suites signal their whole process group
    )
    after, wall = resource.getrusage(resource.RUSAGE_CHILDREN), time.monotonic() - began
    (source / f"output-{mode}.txt").write_text(done.stdout + done.stderr)
    outcomes, data = {}, {}
    if results.exists():  # or else pytest died, and every outcome counts as changed
        for case in ElementTree.parse(results).iter("testcase"):
            bad = [child.tag for child in case if child.tag in ("failure", "error", "skipped")]
            outcomes[f"{case.get('classname')}::{case.get('name')}"] = bad[0] if bad else "passed"
        results.unlink()
    if report.exists():
        data = json.loads(report.replace(source / f"report-{mode}.json").read_text())
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return Result(outcomes, cpu, wall, done.returncode, data)


def compare(name: str, modes: list[str], rounds: int, extra: list[str]) -> int:
    """Prints how each mode differs from the plain run, and returns the number of changed outcomes."""
    runs = [{mode: run(SUITES[name], mode, extra) for mode in ("plain", *modes)} for _ in range(rounds)]
    cpu = {mode: min(each[mode].cpu for each in runs) for mode in runs[0]}
    wall = {mode: min(each[mode].wall for each in runs) for mode in runs[0]}
    expected, changed = runs[-1]["plain"].outcomes, 0
    passed = sum(outcome == "passed" for outcome in expected.values())
    print(f"{name:15}plain    {passed} of {len(expected)} tests pass, in {wall['plain']:.1f} s")
    for mode in modes:
        outcomes, _, _, status, report = runs[-1][mode]
        different = [test for test in expected | outcomes if outcomes.get(test) != expected.get(test)]
        changed += len(different)
        over_detect = f" ({wall[mode] / wall['detect']:.2f} times detect's)" if "detect" in wall else ""
        print(
            f"{name:15}{mode:9}{report.get('stats', {}).get('threaded_tests', 0)} threaded, "
            f"{len(different)} changed, exit {status}, {cpu[mode] / cpu['plain']:.2f} times the CPU, "
            f"{wall[mode] / wall['plain']:.2f} times the wall time{over_detect if mode != 'detect' else ''}",
            flush=True,
        )
        for test in sorted(different)[:20]:
            print(f"    CHANGED {test}: {expected.get(test)} -> {outcomes.get(test)}")
        for finding in report.get("findings", ()):
            if finding["severity"] != "note":
                print("    {severity}[{rule}] {path}:{line}: {message}".format(**finding))
        for problem in report.get("problems", ()):
            print(f"    PROBLEM {problem}")
    return changed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="SUITE", default=list(SUITES))
    parser.add_argument("--modes", default=MODES)
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    parser.add_argument("--once", dest="rounds", action="store_const", const=1, help="enough for outcomes")
    parser.add_argument("--pytest", action="append", default=[], metavar="ARGUMENT", help="pass one on")
    args = parser.parse_args()
    for name in set(args.names) - SUITES.keys():
        parser.error(f"no suite is named {name!r}; choose from {', '.join(SUITES)}")
    changed = [compare(name, args.modes.split(","), args.rounds, args.pytest) for name in args.names]
    return int(any(changed))


if __name__ == "__main__":
    sys.exit(main())
