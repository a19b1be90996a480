"""Recall and precision of both passes on generated programs, each labelled by exhaustive exploration.

    python benchmarks/generated/score.py --seed 7 --count 1000
    python benchmarks/generated/score.py --rewrite FOLDER

The second form checks a folder of real code before and after each rewrite that needs no whole program.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from generator import draw
from oracle import is_buggy
from rewrites import rewritten

_COMMANDS = {
    "check": ["-m", "atomicity_cli", "check", "--no-cache", "--format=json", "--output=report.json", "app"],
    "detect": ["-m", "pytest", "-q", "--atomicity=detect", "--atomicity-report=json:report.json"],
}
_SEVERITIES = ("note", "warning", "error")


def _findings(mode, folder):
    (folder / "pyproject.toml").touch()
    done = subprocess.run([sys.executable, *_COMMANDS[mode]], cwd=folder, capture_output=True, text=True)
    if done.returncode not in (0, 1):
        raise RuntimeError(
            f"{mode} ended with status {done.returncode}:\n{done.stdout[-2000:]}{done.stderr[-2000:]}"
        )
    return json.loads((folder / "report.json").read_text())["findings"]


def verdicts(mode, sources):
    """For each program, the gravest severity that one pass gives it."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "app").mkdir()
        tests = ""
        for number, source in enumerate(sources):
            (folder / f"app/p{number}.py").write_text(source)
            tests += f"def test_{number}():\n    from app import p{number}\n    p{number}.run()\n"
        (folder / "test_all.py").write_text(tests)
        found = ["note"] * len(sources)
        for finding in _findings(mode, folder):
            if mode == "check" or finding["evidence"] != ["static"]:
                number = int(Path(finding["path"]).stem[1:])
                found[number] = max(found[number], finding["severity"], key=_SEVERITIES.index)
        return found


def score(seed, count, modes):
    programs = draw(seed, count)
    sources = [program.source for program in programs]
    labels = [is_buggy(source) for source in sources]
    print(f"seed {seed}: {sum(labels)} buggy and {count - sum(labels)} correct programs", flush=True)
    for mode in modes:
        found = verdicts(mode, sources)
        for program, is_wrong, severity in sorted(zip(programs, labels, found, strict=True)):
            if is_wrong == (severity == "note"):
                fault = "misses" if is_wrong else f"gives a wrong {severity} on"
                print(f"  {mode} {fault}", *program, sep=" | ")
        if mode == "detect":
            ran = [
                s
                for s, source, label in zip(found, sources, labels, strict=True)
                if label and is_buggy(source, True)
            ]
            print(f"detect: found {len(ran) - ran.count('note')} of the {len(ran)} whose racing paths ran")
        counts = Counter(zip(labels, found, strict=True))
        right, wrong = (counts[label, "warning"] + counts[label, "error"] for label in (True, False))
        print(
            f"{mode}: recall {right}/{sum(labels)}, precision {right}/{right + wrong}, "
            f"{counts[True, 'error']} right and {counts[False, 'error']} wrong errors",
            flush=True,
        )


def compare_rewrites(package):
    def warnings(*names):
        with tempfile.TemporaryDirectory() as name:
            for path in Path(shutil.copytree(package, Path(name, "app", package.name))).rglob("*.py"):
                path.write_text(rewritten(path.read_text(), *names))
            found = _findings("check", Path(name))
        return {(each["path"], each["variable"]) for each in found if each["severity"] != "note"}

    before = warnings()
    for name in ("invert a branch", "add an alias", "extract a helper"):
        after = warnings(name)
        print(
            f"{name}: {len(before & after)} of {len(before)} kept; changed: {sorted(before ^ after)}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--mode", action="append", choices=list(_COMMANDS))
    parser.add_argument("--rewrite", type=Path, metavar="FOLDER")
    given = parser.parse_args()
    if given.rewrite:
        compare_rewrites(given.rewrite)
    else:
        score(given.seed, given.count, given.mode or list(_COMMANDS))
