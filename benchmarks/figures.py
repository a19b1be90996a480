"""Reproduces every figure in the docs. It takes some hours, and needs an idle machine and pip.

make figures
make figures ONLY="overhead corpus"
"""

import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parent
# Five runs of `detect` show whether it tells the same cases apart each time.
_SCORED = ("check", *["detect"] * 5, "mama", "colorama", "janus", "explore")
# By name: the page that has the figures, and the commands that make them.
FIGURES = {
    "corpus": ("benchmarks.md", [f"corpus/score.py {mode}" for mode in _SCORED]),
    "generated": (
        "benchmarks.md",
        [f"generated/score.py --seed {seed} --count 250" for seed in range(7, 11)],
    ),
    "overhead": ("benchmarks.md", ["overhead.py"]),
    "suites": ("benchmarks.md", ["suites.py"]),
    "cpython": ("benchmarks.md", ["cpython_tests.py"]),
    "linter": ("linter.md", ["linter.py", "precision.py"]),
    "editor": ("editors.md", ["editor.py"]),
    "mama": ("mama.md", ["parallelism.py"]),
    "colorama": ("colorama.md", ["exit_policy.py"]),
    "janus": ("janus.md", ["janus.py"]),
    "witnesses": ("witnesses.md", ["schedules.py"]),
}


def interpreter_for(script: str) -> str | Path:
    """The corpus needs Python 3.11, and one of the schedulers that we compare with needs 3.12."""
    if script != "schedules.py" or sys.version_info >= (3, 12):
        return sys.executable
    root = FOLDER.resolve().parent
    found = subprocess.run([root / ".ci/python", "3.12"], capture_output=True, text=True).stdout.strip()
    if not found:
        return sys.executable  # the script says what it needs
    subprocess.run(["make", "-s", "install", f"PYTHON={found}", "VENV=.venv-3.12"], cwd=root, check=True)
    return root / ".venv-3.12/bin/python"


def main() -> int:
    names = sys.argv[1:] or list(FIGURES)
    for name in set(names) - FIGURES.keys():
        sys.exit(f"no figures are named {name!r}; choose from {', '.join(FIGURES)}")
    failed = []
    for name in names:
        page, commands = FIGURES[name]
        for command in commands:
            print(f"\n## benchmarks/{command}, for docs/{page}\n", flush=True)
            script, *arguments = command.split()
            if subprocess.run([interpreter_for(script), FOLDER / script, *arguments]).returncode:
                failed.append(command)
    if failed:
        print(f"\nThese reported a fault: {', '.join(failed)}")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
