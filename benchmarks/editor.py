"""How soon diagnostics follow an edit, beside the time that pylint takes on the same file.

    python benchmarks/editor.py

The project is 50,000 lines of this interpreter's standard library. The file is its multiprocessing/pool.py,
brought to 1,000 lines by a class in its middle. Each edit adds or removes a race in one method of that
class and moves every line below it. The clock runs from sending the edit to reading the diagnostics, which
must be the right ones.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

from peers import PYLINT, install

PACKAGES = "multiprocessing concurrent asyncio logging http urllib unittest wsgiref xmlrpc json email".split()
FILE_LINES = 1000
LEDGER = """\
class Ledger:
    def __init__(self):
        self._lock = threading.Lock()
        self.total = 0

    def reset(self):
        with self._lock:
            self.total = 0

    def add(self):
{body}

"""


def build_project(root: Path, wanted_lines: int) -> int:
    library = Path(sysconfig.get_path("stdlib"))
    sources = (file for package in PACKAGES for file in sorted((library / package).rglob("*.py")))
    lines = 0
    for source in sources:
        if lines < wanted_lines and "test" not in source.relative_to(library).parts:
            target = root / "app" / source.relative_to(library)
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(source.read_bytes())
            lines += source.read_bytes().count(b"\n")
    (root / "app" / "__init__.py").touch()
    (root / "pyproject.toml").touch()
    return lines


def revision(original: str, number: int) -> str:
    """No two revisions are equal, so none can come from a cache. The odd ones have a race."""
    body = f"        self.total += {number}"
    if number % 2 == 0:
        body = f"        with self._lock:\n    {body}"
    text = original.replace("class ApplyResult", LEDGER.format(body=body) + "class ApplyResult", 1)
    padding = range(FILE_LINES - original.count("\n") - LEDGER.count("\n"))
    return text + "".join(f"LIMIT_{index} = {index}\n" for index in padding)


class Client:
    def __init__(self, root: Path) -> None:
        command = [sys.executable, "-m", "atomicity_cli", "server"]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.send("initialize", {"processId": None, "rootUri": root.as_uri(), "capabilities": {}}, id=1)
        self.receive()
        self.send("initialized", {})

    def send(self, method: str, params: object, **extra: object) -> None:
        body = json.dumps({"jsonrpc": "2.0", "method": method, "params": params, **extra}).encode()
        self.process.stdin.write(b"Content-Length: %d\r\n\r\n%b" % (len(body), body))
        self.process.stdin.flush()

    def receive(self) -> dict:
        headers = dict(
            line.split(b":", 1) for line in iter(lambda: self.process.stdout.readline().strip(), b"")
        )
        return json.loads(self.process.stdout.read(int(headers[b"Content-Length"])))

    def sees_race(self, uri: str, version: int) -> bool:
        while True:
            params = self.receive().get("params") or {}
            if (params.get("uri"), params.get("version")) == (uri, version):
                return any("Ledger.total" in diagnostic["message"] for diagnostic in params["diagnostics"])

    def cpu_seconds(self) -> float:
        """Only Linux tells this of a running process."""
        stat = Path(f"/proc/{self.process.pid}/stat")
        fields = stat.read_text().rpartition(")")[2].split() if stat.exists() else None
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK") if fields else float("nan")


def time_pylint(file: Path, root: Path) -> tuple[float, float]:
    def cpu_seconds() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    environment = os.environ | {"PYTHONPATH": str(install(PYLINT))}
    started, cpu = time.perf_counter(), cpu_seconds()
    command = [sys.executable, "-m", "pylint", "--exit-zero", "--persistent=n", str(file)]
    subprocess.run(command, cwd=root, env=environment, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - started, cpu_seconds() - cpu


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--lines", type=int, default=50_000)
    parser.add_argument("--rounds", type=int, default=5, help="each is one run of pylint and six edits")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder).resolve()
        lines = build_project(root, args.lines)
        file = root / "app" / "multiprocessing" / "pool.py"
        original, uri = file.read_text(), file.as_uri()
        file.write_text(revision(original, 0))

        started = time.perf_counter()
        client = Client(root)
        document = {"uri": uri, "languageId": "python", "version": 0, "text": file.read_text()}
        client.send("textDocument/didOpen", {"textDocument": document})
        if client.sees_race(uri, 0):
            sys.exit("a race was reported before any edit")
        first = time.perf_counter() - started

        pylint, edits, cpu = [], [], 0.0
        for _ in range(args.rounds):
            pylint.append(time_pylint(file, root))
            cpu -= client.cpu_seconds()
            for version in range(len(edits) + 1, len(edits) + 7):
                change = {"text": revision(original, version)}
                started = time.perf_counter()
                params = {"textDocument": {"uri": uri, "version": version}, "contentChanges": [change]}
                client.send("textDocument/didChange", params)
                if client.sees_race(uri, version) != bool(version % 2):
                    sys.exit(f"wrong diagnostics after edit {version}")
                edits.append(time.perf_counter() - started)
            cpu += client.cpu_seconds()
        client.process.terminate()
        client.process.wait()
        file_lines = file.read_text().count("\n")

    pylint_wall, pylint_cpu = (statistics.median(times) for times in zip(*pylint, strict=True))
    wall, cpu = statistics.median(edits), cpu / len(edits)
    print(f"{lines:,} lines, {file_lines:,} in the edited file; first diagnostics after {first:.1f} s.\n")
    print("| | Wall, median | CPU |\n|---|---|---|")
    print(f"| pylint on the file | {pylint_wall * 1000:.0f} ms | {pylint_cpu * 1000:.0f} ms |")
    print(f"| Edit to diagnostics | {wall * 1000:.0f} ms | {cpu * 1000:.0f} ms |")
    print(f"| Ratio (target 0.1) | {wall / pylint_wall:.3f} | {cpu / pylint_cpu:.3f} |")
    print(f"\nThe slowest of {len(edits)} edits took {max(edits) * 1000:.0f} ms.")


if __name__ == "__main__":
    main()
