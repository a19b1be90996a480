"""Runs small programs under the runtime, in this process or under a real pytest in another."""

import json
import os
import subprocess
import sys
import textwrap
import types
from dataclasses import dataclass
from pathlib import Path

from atomicity.core.run import Run
from atomicity.core.shadow_memory import ANY_NAME, watched
from atomicity.core.tasks import current
from atomicity.instrument.loader import Loaded, finder
from atomicity.modes import ModeRun
from atomicity.sync import patches
from atomicity_analyzer.hints import hints_for
from atomicity_report.merge import merge_findings
from atomicity_rules.runs.judge import judge
from atomicity_rules.settings import load_settings

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "fixtures"


def write(folder, files):
    for name, text in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
    return folder


def load(path):
    """The module at `path`, instrumented. Needs the `runtime` fixture."""
    module = types.ModuleType(path.stem)
    module.__file__ = str(path)
    exec(finder.code_for(Loaded(path.stem, str(path), path.read_bytes(), None)), vars(module))
    return module


@dataclass
class Outcome:
    result: object
    findings: list
    stats: dict
    run: Run

    @property
    def rules(self):
        """The rules of the findings that a user is shown."""
        return sorted(finding.rule for finding in self.findings if finding.severity != "note")


def observe(path, function="main", mode="detect", **settings):
    """Call one function of the program at `path` as a run, and judge it. Needs the `runtime` fixture."""
    chosen = load_settings(path.parent, root=path.parent).derive({"mode": mode, **settings})
    entry = getattr(load(path), function)
    with ModeRun(mode, chosen.flat(), lambda source: hints_for(Path(source), None)) as run:
        result = entry()
    report = judge(run.trace(), chosen)
    assert report.problems == [], report.problems
    return Outcome(result, merge_findings(report.findings), report.stats, run)


def isolated_runtime():
    rewriter = finder.rewriter
    patches.install()
    yield
    patches.uninstall()
    finder.uninstall()
    finder.selectors.clear()
    finder.loaded.clear()
    finder.left_out.clear()
    finder.complaints.clear()
    watched.discard(ANY_NAME)
    finder.rewriter = rewriter
    current().holds = ()  # some programs leak a lock on purpose


@dataclass
class Finished:
    status: int
    output: str
    report: dict | None

    @property
    def findings(self):
        return [finding for finding in self.report["findings"] if finding["severity"] != "note"]

    @property
    def rules(self):
        return sorted(finding["rule"] for finding in self.findings)


def python(folder, *arguments, timeout=100, **environment):
    """Run the interpreter in `folder`. A `report.json` that it leaves there is read."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    report = folder / "report.json"
    report.unlink(missing_ok=True)
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env={**inherited, "COLUMNS": "200", "NO_COLOR": "1", **environment},
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    data = json.loads(report.read_text()) if report.exists() else None
    return Finished(done.returncode, done.stdout + done.stderr, data)


def run_pytest(folder, *arguments, plugins=(), **options):
    """Only our plugin and those named are loaded, which is quicker."""
    loaded = [part for name in ("pytest_atomicity.plugin", *plugins) for part in ("-p", name)]
    command = ["-m", "pytest", *loaded, "--atomicity-report=json:report.json", *arguments]
    return python(folder, *command, PYTEST_DISABLE_PLUGIN_AUTOLOAD="1", **options)
