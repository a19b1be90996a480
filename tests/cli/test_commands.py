import json
import os
import re
import runpy
import subprocess
import sys

import pytest

from atomicity_cli import progress
from atomicity_report.formats import FORMATS
from atomicity_report.model import Report
from atomicity_report.storage import write_report
from atomicity_rules.manual import manuals
from projects import BANK, REPOSITORY, finding, lock_fix, static, write


def test_check_reports_and_gates(project, atomicity):
    result = atomicity("check")
    assert result.status == 1
    assert re.search(r"warning\[lost-update\]: .*\n +--> bank.py:10:", result.out)
    assert "--fix --unsafe-fixes would fix 1" in result.err
    assert atomicity("check", "--fail-on=error").status == 0
    assert atomicity("check", "--fail-on=error", "--config=severities.lost-update=error").status == 1


def test_options_override_settings(project, atomicity):
    write(project, {"pyproject.toml": '[tool.atomicity]\nignore = ["lost-update"]'})
    assert atomicity("check").status == 0
    assert atomicity("check", "--ignore=locks").status == 0
    assert atomicity("check", "--select=lock-leak,lost-update").status == 1


@pytest.mark.parametrize("name", FORMATS)
def test_check_and_report_write_the_same(project, atomicity, name):
    atomicity("check", "--format=json", "--output=out/r.json")
    checked = atomicity("check", f"--format={name}")
    assert "lost-update" in checked.out
    assert atomicity("report", "out/r.json", f"--format={name}", "--fail-on=warning").out == checked.out


def test_no_cache_leaves_nothing_behind(project, atomicity):
    assert atomicity("check", "--no-cache", "--jobs=1").status == 1
    assert sorted(os.listdir(project)) == ["bank.py", "pyproject.toml"]


def test_paths_are_shown_from_the_working_directory(project, atomicity, monkeypatch, tmp_path):
    write(project, {"sub/a.txt": ""})
    monkeypatch.chdir(project / "sub")
    assert "--> ../bank.py:10" in atomicity("check", "..").out
    monkeypatch.chdir(tmp_path)
    assert "--> project/bank.py:10" in atomicity("check", "project").out
    assert atomicity("check", "project", "--format=json").places == [("bank.py", 10)]


def test_a_file_that_does_not_parse_costs_no_other_findings(project, atomicity):
    write(project, {"broken.py": "import threading\ndef f(:\n"})
    result = atomicity("check", "--format=json", "--write-baseline=b.json")
    assert (result.status, result.places) == (2, [("bank.py", 10)])
    assert "broken.py" in result.err and not (project / "b.json").exists()


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("check nowhere.py", "nowhere.py does not exist"),
        ("check empty", "no Python files in empty"),
        ("check --select=lost-updat", "did you mean 'lost-update'?"),
        ("check --config=elide=1", "did you mean 'elide-locks'?"),
        ("check --baseline=b.json", "create it with --write-baseline"),
        ("check --baseline=bank.py", "is damaged"),
        ("check --write-baseline=bank.py", "is damaged"),
        ("check --baseline=newer.json", "upgrade atomicity"),
        ("check --output=empty", "cannot write"),
        ("check --unsafe-fixes", "without --fix"),
        ("report missing.json", "cannot read the report missing.json"),
        ("explain lock-ordr", "did you mean 'lock-order'?"),
    ],
)
def test_bad_input_gets_one_line(project, atomicity, arguments, complaint):
    write(project, {"empty/a.txt": "", "newer.json": '{"version": 9}'})
    result = atomicity(*arguments.split())
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert complaint in result.err
    assert (project / "bank.py").read_text() == BANK


def test_our_own_crash_does_not_look_like_findings(project, atomicity, monkeypatch):
    monkeypatch.setattr("atomicity_cli.check.discover", lambda *_: 1 / 0)
    result = atomicity("check")
    assert result.status == 2 and "a bug in atomicity" in result.err


def test_a_closed_pipe_is_no_crash(project):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "atomicity_cli", "explain"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, timeout=60)
    os.close(writer)
    assert (done.returncode, done.stderr) == (2, b"")


def test_a_lock_is_added_only_when_asked_for(project, atomicity):
    assert atomicity("check", "--fix").status == 1
    assert (project / "bank.py").read_text() == BANK
    result = atomicity("check", "--fix", "--unsafe-fixes")
    assert (result.status, result.err) == (0, "atomicity: fixed 1 finding in 1 file\n")
    assert (project / "bank.py").read_text().count("with self._lock:") == 2


def test_report_merges_shards(project, atomicity):
    write_report(Report([finding(tests=("a",))]), project / "1.json")
    write_report(Report([finding(tests=("b",)), static()]), project / "2.json")
    write_report(Report(problems=["worker gw1 crashed"]), project / "3.json")
    result = atomicity("report", "1.json", "2.json", "--format=json")
    (merged,) = result.report["findings"]
    assert (result.status, merged["tests"], merged["evidence"]) == (1, ["a", "b"], ["static", "predicted"])
    crashed = atomicity("report", "3.json", "--fail-on=never")
    assert crashed.status == 2 and crashed.out.startswith("problem: worker gw1 crashed\nIncomplete")


def test_a_shard_that_used_the_baseline_can_write_it_again(project, atomicity):
    write_report(Report([finding()]), project / "raw.json")
    assert atomicity("report", "raw.json", "--write-baseline=b.json").status == 0
    before = (project / "b.json").read_text()
    assert (
        atomicity("report", "raw.json", "--baseline=b.json", "--format=json", "--output=1.json").status == 0
    )
    atomicity("report", "1.json", "--write-baseline=again.json")
    assert (project / "again.json").read_text() == before and len(json.loads(before)["entries"]) == 1


def test_report_applies_a_verified_fix_once(project, atomicity):
    below = finding(line=16, column=13, region=None, related=(), severity="warning")
    write_report(Report([finding(fix=lock_fix(verified=True)), below]), project / "r.json")
    result = atomicity("report", "r.json", "--fix", "--unsafe-fixes", "--format=json")
    assert (result.status, result.places) == (0, [("bank.py", 17)])
    fixed = (project / "bank.py").read_text()
    assert "has changed since" in atomicity("report", "r.json", "--fix", "--unsafe-fixes").err
    assert (project / "bank.py").read_text() == fixed != BANK


def test_explain(atomicity):
    listing = atomicity("explain").out
    assert all(f"  {name} " in listing for name in manuals())
    page = atomicity("explain", "unused-ignore").out
    assert "## Reported\n\n```python\nwith self._lock:\n    self.total" in page


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(project, atomicity, monkeypatch, terminal):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    assert ("Checking" in atomicity("check").err) == terminal


def test_generated_pages_are_current():
    pages = runpy.run_path(str(REPOSITORY / "docs" / "generate.py"))["pages"]()
    on_disk = {
        path: path.read_text("utf-8") for path in [*pages, *REPOSITORY.glob("docs/rules/*")] if path.exists()
    }
    outdated = sorted(path.name for path in {*pages, *on_disk} if pages.get(path) != on_disk.get(path))
    assert outdated == [], "run `python docs/generate.py`"


def test_a_report_never_replaces_source(project, atomicity):
    result = atomicity("check", "--output", "bank.py")
    assert (result.status, (project / "bank.py").read_text()) == (2, BANK)
    assert "would replace the Python file" in result.err


@pytest.mark.parametrize(
    ("options", "told"),
    [
        (["--select=upgrade-deadlock"], "upgrade-deadlock is checked only with --mode mama"),
        (["--select=janus", "--mode=janus"], "only a test run can show janus, so it is not checked here"),
        (["--select=locks,unused-ignore,upgrade-deadlock", "--mode=mama"], ""),
    ],
)
def test_selecting_what_source_cannot_show_is_not_silent(project, atomicity, options, told):
    assert atomicity("check", *options).err.removeprefix("atomicity: ").strip() == told
