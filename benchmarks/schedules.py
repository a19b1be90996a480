"""The time to the first failing schedule, beside interleave-test and frontrun, on the same small bugs.

    python3.12 benchmarks/schedules.py [--repeats N]

Each tool searches for each bug several times in one process, after one search that is not counted, so that
start-up is left out. The peers have their default strategies, with frontrun's reproductions switched off.
We are timed in three ways: the scheduler called directly, as the peers are; under pytest in one process; and
under pytest with a fork for each schedule, which is the default. Times are by the wall clock.
"""

import argparse
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PEERS = ("frontrun==0.7.0", "interleave-test==0.1.0")
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "atomicity-schedulers"
BUGS = Path(__file__).resolve().parent.parent / "fixtures" / "explore" / "small_bugs.py"
MOST_SCHEDULES = 2000
# Seconds after which frontrun's search counts as a miss, and after which no tool repeats a bug.
LONGEST = 2.0
# Under pytest each search goes on to a witness and a repair, which takes far longer than what is timed.
PYTEST_REPEATS = 3
TEST = """
import pytest, small_bugs

@pytest.mark.parametrize("bug", small_bugs.BUGS)
@pytest.mark.parametrize("repeat", range({repeats}))
def test(bug, repeat):
    small_bugs.run(bug)
"""


def interleave_test(bugs, bug, seed):
    import interleave_test as peer

    result = peer.explore(lambda: bugs.run(bug), iterations=MOST_SCHEDULES, seed=seed, raise_on_failure=False)
    return not result.ok


def frontrun(bugs, bug, seed):
    import frontrun as peer

    return not peer.explore(
        bug, list(bug.jobs), bug.holds, reproduce_on_failure=0, total_timeout=LONGEST
    ).property_holds


def scheduler(bugs, bug, seed):
    from atomicity.schedule.plans import Plan
    from atomicity.schedule.search import Search
    from atomicity.schedule.trial import try_function

    def run(plan):
        return try_function(lambda: bugs.run(bug), plan)

    first = run(Plan())
    outcomes = Search(run, first, Plan(), seed).outcomes(MOST_SCHEDULES, math.inf)
    return first.has_failed or any(outcome.has_failed for outcome in outcomes)


def measure_here(tool: str, repeats: int) -> None:
    """In a process of its own, in the folder of the bugs. Prints each bug's times; a miss is infinite."""
    sys.path.insert(0, os.getcwd())
    if tool == "scheduler":
        import atomicity

        atomicity.install("small_bugs")
    import small_bugs

    times = {bug.__name__: [] for bug in small_bugs.BUGS}
    for seed in range(repeats):
        for bug in small_bugs.BUGS:
            if seed > 1 and sum(times[bug.__name__][1:]) > LONGEST:
                continue
            began = time.perf_counter()
            is_found = globals()[tool](small_bugs, bug, seed)
            times[bug.__name__].append(time.perf_counter() - began if is_found else math.inf)
    Path("times.json").write_text(json.dumps(times))


def measure(tool: str, folder: Path, repeats: int, peers: Path) -> dict[str, list[float]]:
    command = [sys.executable, __file__, f"--tool={tool}", f"--repeats={repeats}"]
    if tool == "frontrun":  # it runs only under its own launcher
        command[:0] = [sys.executable, str(peers / "bin" / "frontrun")]
    subprocess.run(command, cwd=folder, env={**os.environ, "PYTHONPATH": str(peers)}, check=True, timeout=900)
    return json.loads((folder / "times.json").read_text())


def measure_pytest(folder: Path, repeats: int, forks: bool) -> dict[str, list[float]]:
    (folder / "test_bugs.py").write_text(TEST.format(repeats=repeats))
    options = ["--atomicity-explore=20", f"--atomicity-config=explore.fork={str(forks).lower()}"]
    options.append("--atomicity-config=explore.seconds=1")
    command = [
        "-m",
        "pytest",
        "-p",
        "pytest_atomicity.plugin",
        "--atomicity-report=json:report.json",
        *options,
    ]
    environment = {**os.environ, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    subprocess.run([sys.executable, *command], cwd=folder, env=environment, capture_output=True, timeout=900)
    times: dict[str, list[float]] = {}
    for test, entry in json.loads((folder / "report.json").read_text())["stats"]["explore"]["tests"].items():
        repeat, name = test.partition("[")[2].rstrip("]").split("-")
        times.setdefault(name, [math.inf] * repeats)[int(repeat)] = entry.get("seconds_to_failure", math.inf)
    return times


def install_peers() -> Path:
    folder = CACHE / sys.implementation.cache_tag
    if not folder.exists():
        partial = folder.with_suffix(".partial")
        subprocess.run(
            [sys.executable, "-m", "pip", "install", "-qU", "--target", partial, *PEERS], check=True
        )
        partial.rename(folder)
    return folder


def milliseconds(seconds: float) -> str:
    return "missed" if seconds == math.inf else f"{1000 * seconds:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--repeats", type=int, default=21)
    parser.add_argument("--tool", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.tool:
        return measure_here(arguments.tool, arguments.repeats)
    if sys.version_info < (3, 12):
        sys.exit("interleave-test needs Python 3.12 or later")
    peers, repeats = install_peers(), arguments.repeats + 1
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copy(BUGS, folder)
        columns = {
            "interleave-test": measure("interleave_test", folder, repeats, peers),
            "frontrun": measure("frontrun", folder, repeats, peers),
            "our scheduler": measure("scheduler", folder, repeats, peers),
            "under pytest": measure_pytest(folder, PYTEST_REPEATS + 1, forks=False),
            "under pytest, forking": measure_pytest(folder, PYTEST_REPEATS + 1, forks=True),
        }
    medians = {
        tool: {bug: statistics.median(seconds[1:]) for bug, seconds in times.items()}
        for tool, times in columns.items()
    }
    overall = {tool: statistics.median(times.values()) for tool, times in medians.items()}
    rows = [[bug, *(milliseconds(times[bug]) for times in medians.values())] for bug in medians["frontrun"]]
    rows.append(["**Median**", *map(milliseconds, overall.values())])
    for peer in ("interleave-test", "frontrun"):
        rows.append(
            [f"Times faster than {peer}", *(f"{overall[peer] / own:.2f}" for own in overall.values())]
        )
    for row in (["Milliseconds", *columns], ["---", *["---:"] * len(columns)], *rows):
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()
