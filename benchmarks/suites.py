"""Runs other projects' test suites plainly and under each mode, and compares outcomes, time and findings.

    python benchmarks/suites.py [--modes detect,mama] [SUITE...]

The modes take turns for four rounds, of which the first warms our cache. Time is the least CPU time of the
whole pytest process.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tarfile
import xml.etree.ElementTree as ElementTree
from dataclasses import dataclass
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "atomicity-suites"
MODES = "detect,mama,colorama,janus"
ROUNDS = 4


@dataclass(frozen=True)
class Suite:
    release: str
    tests: tuple[str, ...] = ("tests",)
    needs: tuple[str, ...] = ()

    def fetch(self) -> Path:
        folder = CACHE / self.release.replace("==", "-")
        if not folder.exists():
            partial, pip = folder.with_name(f"{folder.name}.partial"), [sys.executable, "-m", "pip", "-q"]
            name = self.release.partition("==")[0]
            subprocess.run(
                [*pip, "download", "--no-deps", "--no-binary", name, "-d", partial, self.release], check=True
            )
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
}


def run(suite: Suite, mode: str) -> tuple[dict[str, str], float, dict]:
    """Each test's outcome, the CPU seconds, and our report."""
    source = suite.fetch()
    results, report = source / "outcomes.xml", source / f"report-{mode}.json"
    results.unlink(missing_ok=True)
    options = [] if mode == "plain" else [f"--atomicity={mode}", f"--atomicity-report=json:{report}"]
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-o",
        "addopts=",
        f"--junitxml={results}",
        *options,
        *suite.tests,
    ]
    paths = os.pathsep.join(map(str, (source / "src", source.parent.parent / "needs")))
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(
        command,
        cwd=source,
        env={**os.environ, "PYTHONPATH": paths},
        capture_output=True,
        text=True,
        timeout=1200,
        start_new_session=True,  # some suites signal their whole process group
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    (source / f"output-{mode}.txt").write_text(done.stdout + done.stderr)
    outcomes = {}
    for case in ElementTree.parse(results).iter("testcase"):
        bad = [child.tag for child in case if child.tag in ("failure", "error", "skipped")]
        outcomes[f"{case.get('classname')}::{case.get('name')}"] = bad[0] if bad else "passed"
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return outcomes, seconds, json.loads(report.read_text()) if options else {}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="SUITE", default=list(SUITES))
    parser.add_argument("--modes", default=MODES)
    parser.add_argument("--once", action="store_true", help="one round, enough to compare outcomes")
    args = parser.parse_args()
    changed = 0
    for name in args.names:
        suite = SUITES[name]
        modes = ("plain", *args.modes.split(","))
        rounds = [{mode: run(suite, mode) for mode in modes} for _ in range(1 if args.once else ROUNDS)]
        for mode in modes:
            outcomes, _, report = rounds[-1][mode]
            seconds = min(results[mode][1] for results in rounds)
            if mode == "plain":
                expected, plain_seconds = outcomes, seconds
                continue
            different = [
                test for test in expected.keys() | outcomes.keys() if outcomes.get(test) != expected.get(test)
            ]
            changed += len(different)
            print(
                f"{name:15}{mode:9}{len(expected):5} tests, {report['stats']['threaded_tests']:3} threaded, "
                f"{len(different)} changed, {seconds / plain_seconds:.2f} times the CPU",
                flush=True,
            )
            for test in sorted(different)[:20]:
                print(f"    CHANGED {test}: {expected.get(test)} -> {outcomes.get(test)}")
            for finding in report["findings"]:
                if finding["severity"] != "note":
                    print("    {severity}[{rule}] {path}:{line}: {message}".format(**finding))
            for problem in report["problems"]:
                print(f"    PROBLEM {problem}")
    return int(changed > 0)


if __name__ == "__main__":
    sys.exit(main())
