"""How often `atomicity check` warns on large released packages, and how often it is right.

    python benchmarks/precision.py [--draw] [GROUP...]

Each group has a file of labels in precision/: a random sample of its warnings, each read in its code and
model-labelled. The sample is drawn again here from the same seed, so a warning that is new since the
labelling shows as unlabelled. `--draw` prints the sample in the form of that file.
"""

import argparse
import json
import random
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import tomllib
from collections import Counter
from pathlib import Path

from peers import CACHE, install

LABELS = Path(__file__).with_name("precision")
VERDICTS = ("real", "statistic", "false", "unlabelled")
UNLABELLED = ["unlabelled", ""]


def standard_library() -> Path:
    folder = CACHE / sys.implementation.cache_tag / "standard-library"
    if not folder.exists():
        others = shutil.ignore_patterns("site-packages", "test", "tests", "idle_test", "*.pyc", "*.so", "*.a")
        shutil.copytree(
            sysconfig.get_path("stdlib"), folder.with_suffix(".partial") / "stdlib", ignore=others
        )
        folder.with_suffix(".partial").rename(folder)
    return folder


def check(package: str, release: str) -> dict:
    folder = standard_library() if package == "stdlib" else install(release, "--no-deps", "--no-compile")
    (folder / "pyproject.toml").touch()
    with tempfile.TemporaryDirectory() as scratch:
        report = Path(scratch) / "report.json"
        options = ["--fail-on=never", "--format=json", f"--output={report}"]
        subprocess.run(
            [sys.executable, "-m", "atomicity_cli", "check", *options, package], cwd=folder, check=True
        )
        return json.loads(report.read_text())


def measure(group: str, draw: bool) -> None:
    labels = tomllib.loads((LABELS / f"{group}.toml").read_text())
    warnings = []
    print(f"\n| {group} | Lines | Warnings | In 1,000 lines |\n|---|---|---|---|")
    for package, release in labels["releases"].items():
        report = check(package, release)
        found = [
            f"{f['path']}:{f['line']} {f['rule']}" for f in report["findings"] if f["severity"] != "note"
        ]
        lines = report["stats"]["lines"]
        print(f"| {release} | {lines:,} | {len(found)} | {1000 * len(found) / lines:.2f} |", flush=True)
        warnings += found
    sample = sorted(random.Random(labels["seed"]).sample(warnings, min(labels["size"], len(warnings))))
    known = labels["sample"] | labels.get("others", {})
    print(f"\n| Warnings | {' | '.join(VERDICTS)} |\n" + "|---" * (len(VERDICTS) + 1) + "|")
    for name, chosen in ((f"{len(sample)} drawn", sample), (f"all {len(warnings)}", warnings)):
        counts = Counter(known.get(warning, UNLABELLED)[0] for warning in chosen)
        print(f"| {name} | {' | '.join(str(counts[verdict]) for verdict in VERDICTS)} |")
    for warning in sample if draw else ():
        print(f"{json.dumps(warning)} = {json.dumps(known.get(warning, UNLABELLED))}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("groups", nargs="*", default=sorted(file.stem for file in LABELS.glob("*.toml")))
    parser.add_argument("--draw", action="store_true")
    args = parser.parse_args()
    for group in args.groups:
        measure(group, args.draw)


if __name__ == "__main__":
    main()
