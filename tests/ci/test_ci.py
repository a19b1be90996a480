"""CI's own checks can fail."""

import runpy
import shutil
import subprocess

import pytest

from programs import ROOT, python, write

APART, MISSED, FIX_FLAGGED = (True, False), (False, False), (True, True)


@pytest.fixture
def scored(tmp_path, monkeypatch):
    """Score one listed case and one other, given the listed one's verdicts try by try."""
    files = {f"cases/{name}/case.toml": 'kind = "lost-update"' for name in ("listed", "other")}
    write(tmp_path, {**files, "told-apart.toml": 'check = ["listed"]\ndetect = ["listed"]'})
    script = runpy.run_path(str(ROOT / "benchmarks/corpus/score.py"))

    def score(mode, *tries):
        verdicts = [flagged for attempt in tries for flagged in attempt]

        def verdict(release, mode):
            return release.folder.name == "listed" and verdicts.pop(0), 0

        monkeypatch.setattr(script["Release"], "verdict", verdict)
        status = script["main"]([mode, "--keep", f"--cases={tmp_path / 'cases'}"])
        assert verdicts == []
        return status

    return score


@pytest.mark.parametrize(
    ("mode", "tries", "status"),
    [
        ("check", [APART], 0),
        ("check", [MISSED], 1),
        ("detect", [MISSED, APART, APART], 0),
        ("detect", [MISSED, APART, MISSED], 1),
        ("detect", [FIX_FLAGGED, FIX_FLAGGED], 1),
    ],
)
def test_a_listed_case_may_be_unlucky_once(scored, mode, tries, status):
    assert scored(mode, *tries) == status


def test_a_listed_case_cannot_just_be_removed(scored, tmp_path, capsys):
    shutil.rmtree(tmp_path / "cases/listed")
    with pytest.raises(SystemExit):
        scored("check")
    assert "there is no case listed" in capsys.readouterr().err


def test_a_missing_tool_fails_its_tests(tmp_path):
    tests = """
        import pytest

        @pytest.mark.skipif(True, reason="needs Neovim; run .ci/install-tools")
        def test_editor(): ...

        def test_package():
            pytest.importorskip("no_such_package")

        @pytest.mark.skipif(True, reason="there is no fork")
        def test_platform(): ...
    """
    shutil.copy(ROOT / "tests/conftest.py", write(tmp_path, {"test_it.py": tests}))
    environment = {"PYTHONPATH": str(ROOT / "tests"), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    finished = python(tmp_path, "-m", "pytest", ATOMICITY_TEST_EVERYTHING="1", **environment)
    assert (finished.status, "1 failed, 1 skipped, 1 error" in finished.output) == (1, True)


def test_an_unknown_step_runs_nothing():
    done = subprocess.run(["bash", ROOT / ".ci/run", "lint", "tests"], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert "There is no step 'tests'" in done.stderr
