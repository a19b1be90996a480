"""The gate in a git repository: baselines, --diff, the pre-commit hook and the action."""

import json
import os
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
import yaml

from atomicity_report.formats import FORMATS
from atomicity_report.model import Report
from atomicity_report.storage import write_report
from atomicity_rules.last_run import load_last_run
from projects import BANK, COUNTER, REPOSITORY, THREADS, commit, finding, git, static, write

NEW_RACE = BANK.replace(
    "    def withdraw", "    def charge(self, fee):\n        self.balance -= fee\n\n    def withdraw"
)
TEST_BANK = """\
import threading

from bank import Account


def test_deposits():
    account = Account()
    threads = [threading.Thread(target=account.deposit, args=[1]) for _ in range(2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
"""


@pytest.fixture
def branch(project):
    """The project on a branch that left main, where its lost update already was."""
    commit(project, {"counter.py": COUNTER})
    git(project, "switch", "--create", "topic")
    return project


def test_adopt_the_gate_then_catch_and_fix_a_new_race(project, atomicity):
    commit(project, {})
    assert atomicity("check").status == 1

    assert atomicity("check", "--write-baseline=baseline.json").status == 0
    commit(project, {"pyproject.toml": '[tool.atomicity]\nbaseline = "baseline.json"\n'})
    assert atomicity("check").status == 0

    commit(project, {"bank.py": '"""Every old line moves down."""\n\n' + NEW_RACE})
    result = atomicity("check", "--format=json")
    assert (result.status, result.places) == (1, [("bank.py", 17)])

    assert atomicity("check", "--fix", "--unsafe-fixes").status == 0
    assert (project / "bank.py").read_text() == '"""Every old line moves down."""\n\n' + NEW_RACE.replace(
        "        self.balance -= fee\n", "        with self._lock:\n            self.balance -= fee\n"
    )
    result = atomicity("check")
    assert (result.status, result.out) == (0, "No findings in 1 file (1 in the baseline).\n")


def test_a_real_test_run_shares_the_formats_and_the_baseline(project, atomicity, settings):
    write(project, {"test_bank.py": TEST_BANK})

    def run_tests(*options):
        command = [sys.executable, "-m", "pytest", "--atomicity=detect", *options]
        return subprocess.run(command, capture_output=True, text=True, timeout=100).returncode

    assert run_tests(*(f"--atomicity-report={name}:run.{name}" for name in FORMATS)) == 1
    for name in FORMATS:
        assert "lost-update" in (project / f"run.{name}").read_text("utf-8")
    assert atomicity("report", "run.json", "--format=sarif").out == (project / "run.sarif").read_text()
    assert [(found.path, found.line) for found in load_last_run(settings).findings] == [("bank.py", 10)]

    atomicity("check", "--write-baseline=b.json")
    assert run_tests("--atomicity-config=baseline=b.json") == 0
    atomicity("report", "run.json", "--write-baseline=b.json")
    (entry,) = json.loads((project / "b.json").read_text())["entries"]
    assert entry["evidence"] == ["static", "predicted"]


def test_stale_entries_are_listed_and_fail_nothing(project, atomicity):
    atomicity("check", "--write-baseline=b.json")
    atomicity("check", "--fix", "--unsafe-fixes")
    result = atomicity("check", "--baseline=b.json")
    assert result.status == 0
    assert "1 stale baseline entry" in result.out and "bank.py: lost-update on Account.balance" in result.out


@pytest.mark.parametrize("spelling", ["cafe\u0301.py", "caf\udcc3\udca9.py"], ids=["macOS", "C locale"])
def test_a_files_name_is_the_same_on_every_machine(project, atomicity, spelling):
    (project / "bank.py").rename("caf\u00e9.py")
    atomicity("check", "--write-baseline=b.json")
    (project / "caf\u00e9.py").rename(spelling)
    write_report(Report([static(path=spelling)]), project / "r.json")
    assert atomicity("report", "r.json", "--config=exclude=caf\u00e9.py").out == "No findings.\n"
    (entry,) = json.loads((project / "b.json").read_text())["entries"]
    assert (
        atomicity("report", "r.json", "--format=json").report["findings"][0]["fingerprint"]
        == entry["fingerprint"]
    )
    write_report(Report(), project / "r.json")
    assert atomicity("report", "r.json", "--baseline=b.json", "--format=json").report["stale"] == []


def test_diff_reports_committed_unsaved_and_untracked_changes(branch, atomicity):
    assert atomicity("check", "--diff=main").status == 0
    write(branch, {"bank.py": NEW_RACE, "new \u00e9.py": BANK})
    expected = [("bank.py", 15), ("new \u00e9.py", 10)]
    assert atomicity("check", "--diff=main", "--format=json").places == expected
    commit(branch, {})
    assert atomicity("check", "--diff=main", "--format=json").places == expected
    assert atomicity("check", "--diff=HEAD").status == 0


def test_diff_reports_a_finding_in_a_file_that_did_not_change(branch, atomicity):
    commit(branch, {"main.py": THREADS})
    assert atomicity("check", "--diff=main", "--format=json").places == [("counter.py", 6)]


def test_diff_reads_deleted_files(branch, atomicity):
    commit(branch, {"main.py": THREADS})
    git(branch, "rm", "main.py")
    write(branch, {"start.py": THREADS.replace("main", "start")})
    assert atomicity("check", "--diff=HEAD").status == 0


def test_diff_ignores_renames_and_what_the_base_did_since(branch, atomicity):
    git(branch, "switch", "main")
    commit(branch, {"bank.py": ""})
    git(branch, "switch", "topic")
    git(branch, "mv", "bank.py", "money.py")
    result = atomicity("check", "--diff=main")
    assert (result.status, result.out) == (0, "No findings in 2 files (1 from before the change).\n")


def test_diff_passes_nothing_that_it_cannot_compare(branch, atomicity, tmp_path):
    commit(branch, {"script": BANK, "broken.py": "def (\n"})
    write(branch, {"script": NEW_RACE, "broken.py": BANK, "../outside.py": BANK})
    result = atomicity("check", "script", "broken.py", "--diff=HEAD", "--format=json")
    assert result.places == [("broken.py", 10), ("script", 15)]
    assert "outside the project" in atomicity("check", tmp_path / "outside.py", "--diff=HEAD").err


def test_diff_in_a_project_below_the_top_of_the_repository(project, atomicity):
    commit(project.parent, {})
    write(project, {"bank.py": NEW_RACE})
    assert atomicity("check", "--diff=HEAD", "--format=json").places == [("bank.py", 15)]


def test_diff_keeps_a_runs_finding_if_its_code_or_test_changed(branch, atomicity, tmp_path):
    seen = finding(path="counter.py", line=6, region=None, related=(), variable="Counter.value")
    write_report(Report([seen]), tmp_path / "run.json")
    write(branch, {"counter.py": COUNTER.replace("= 0", "= 1")})
    assert atomicity("report", tmp_path / "run.json", "--diff=main").status == 0
    write(branch, {"counter.py": COUNTER.replace("+= 1", "+= 2")})
    assert atomicity("report", tmp_path / "run.json", "--diff=main").status == 1
    write(branch, {"counter.py": COUNTER, "test_bank.py": "def test_deposits(): pass"})
    assert atomicity("report", tmp_path / "run.json", "--diff=main").status == 1


def test_diff_says_what_to_do_without_the_history(branch, atomicity, tmp_path, monkeypatch):
    def complaint(ref):
        result = atomicity("check", f"--diff={ref}")
        assert (result.status, result.err.count("\n")) == (2, 1)
        return result.err

    assert "git does not know 'mian'" in complaint("mian")
    assert "git does not know '--all'" in complaint("--all")
    commit(branch, {"bank.py": NEW_RACE})
    git(tmp_path, "clone", "--depth=1", "--no-single-branch", branch.as_uri(), "shallow")
    monkeypatch.chdir(tmp_path / "shallow")
    assert "fetch-depth: 0" in complaint("origin/main")
    assert "git fetch --unshallow" in complaint("HEAD~1")
    shutil.rmtree(tmp_path / "shallow" / ".git")
    monkeypatch.setenv("GIT_CEILING_DIRECTORIES", str(tmp_path))
    assert "needs a git repository" in complaint("main")


def test_the_actions_check_step(branch):
    action = yaml.safe_load((REPOSITORY / "action.yml").read_text())
    step = action["runs"]["steps"][-1]
    write(branch, {"my code/$(a).py": BANK, "elsewhere.py": BANK})
    values = {f"inputs.{name}": spec["default"] for name, spec in action["inputs"].items()}
    values |= {
        "inputs.paths": "my code/$(a).py\nbank.py\n",
        "inputs.diff": "main",
        "inputs.sarif": "out.sarif",
    }
    values["steps.install.outputs.command"] = str(Path(sys.executable).with_name("atomicity"))
    environment = {name: values[value.strip("${} ")] for name, value in step["env"].items()}
    assert "${{" not in step["run"]
    command = ["bash", "-eo", "pipefail", "-c", step["run"]]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=100)
    assert done.returncode == 1, done.stderr
    assert re.findall(r"^::warning file=(.*?),line=(\d+)", done.stdout, re.MULTILINE) == [
        ("my code/$(a).py", "10")
    ]
    assert len(json.loads((branch / "out.sarif").read_text())["runs"][0]["results"]) == 1


@pytest.mark.skipif(not find_spec("pre_commit"), reason="needs pre-commit; run make install")
def test_the_pre_commit_hook(project, tmp_path):
    (hook,) = yaml.safe_load((REPOSITORY / ".pre-commit-hooks.yaml").read_text())
    # The hook as published, but on the installed command, so that no package is fetched.
    configuration = {"repos": [{"repo": "local", "hooks": [hook | {"language": "system"}]}]}
    commit(
        project,
        {".pre-commit-config.yaml": yaml.safe_dump(configuration), "counter.py": COUNTER, "bank.py": ""},
    )
    search_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": search_path, "PRE_COMMIT_HOME": str(tmp_path / "home")}

    def run(*arguments):
        return subprocess.run(
            [sys.executable, "-m", "pre_commit", *arguments],
            env=environment,
            capture_output=True,
            text=True,
            timeout=100,
        )

    assert run("validate-manifest", REPOSITORY / ".pre-commit-hooks.yaml").returncode == 0
    assert run("run", "--all-files").returncode == 0
    write(project, {"main.py": THREADS})
    git(project, "add", "main.py")
    refused = run("run")
    assert refused.returncode == 1 and "counter.py:6" in refused.stdout
