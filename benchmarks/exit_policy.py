"""How well lock-based Python fits Colorama's exit policy: sections 8.1 and 8.2 of the paper, as a table.

    python benchmarks/exit_policy.py [--static] [SUBJECT...]

Static figures count the places in source that take a mutex. Dynamic ones count the sections that run in a
package's own test suite, under `colorama.enforce = false`.
"""

import argparse
import sysconfig
from pathlib import Path

from suites import SUITES, run

from atomicity_analyzer.colors.census import census
from atomicity_rules.settings import Settings
from atomicity_rules.source.engine import SourceChecker

PACKAGES = ("cachetools", "fasteners", "pebble", "watchdog")
# With every access counted, their suites take many minutes.
STATIC_ONLY = {"cachetools", "watchdog"}
LEFT_OUT = {"test", "tests", "idle_test", "site-packages"}
LOCKING = (b"lock", b"mutex", b"cond")


def static(folder: Path) -> dict[str, int]:
    files = [
        file
        for file in folder.rglob("*.py")
        if LEFT_OUT.isdisjoint(file.relative_to(folder).parts)
        and any(word in file.read_bytes().lower() for word in LOCKING)
    ]
    checker = SourceChecker(Settings(root=folder), use_cache=False)
    checker.check(files)
    return census(checker.project())


def dynamic(name: str) -> dict[str, int]:
    suite = SUITES[name]
    options = ("--atomicity-config=colorama.enforce=false", f"--atomicity-source={name}")
    report = run(suite, "colorama", list(options)).report
    locks = report["stats"]["colorama"]["locks"]
    counts = {kind: locks[kind]["dynamic"] for kind in ("sections", "unmatched", "combined")}
    sizes = {kind: locks[kind] for kind in ("size", "extended_size")}
    return counts | sizes | {"matched": counts["sections"] - counts["unmatched"]}


def row(subject: str, kind: str, counts: dict[str, int]) -> str:
    total, growth = counts["sections"], counts["extended_size"] / counts["size"]
    shares = f"{counts['matched'] / total:.1%} | {counts['combined'] / total:.1%}"
    return f"| {subject} | {kind} | {total:,} | {shares} | {growth:.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="SUBJECT", default=["stdlib", *PACKAGES])
    parser.add_argument("--static", action="store_true", help="run no test suite")
    args = parser.parse_args()
    print("| Subject | Count | Sections | Matched | Combined | Growth |\n|---|---|---|---|---|---|")
    for name in args.names:
        if name == "stdlib":
            subject = f"standard library {sysconfig.get_python_version()}"
            print(row(subject, "static", static(Path(sysconfig.get_paths()["stdlib"]))), flush=True)
            continue
        source, subject = SUITES[name].fetch(), SUITES[name].release.replace("==", " ")
        package = next(folder for folder in (source / "src" / name, source / name) if folder.is_dir())
        print(row(subject, "static", static(package)), flush=True)
        if not args.static and name not in STATIC_ONLY:
            print(row(subject, "dynamic", dynamic(name)), flush=True)


if __name__ == "__main__":
    main()
