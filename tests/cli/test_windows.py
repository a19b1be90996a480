"""What Windows does differently, simulated."""

import concurrent.futures
import io
import ntpath
import os
import sys
import types

import pytest

from atomicity_analyzer import loading
from atomicity_cli.main import main
from programs import write

RACY = """
    import threading

    total = 0

    def add():
        global total
        total += 1

    threading.Thread(target=add).start()
    threading.Thread(target=add).start()
"""


@pytest.fixture
def drives(tmp_path, monkeypatch):
    """Two folders that `os.path` takes for C: and D:, refusing what `ntpath` refuses."""

    def refusing(name, paths_of):
        original = getattr(os.path, name)

        def function(*arguments):
            paths = [os.path.abspath(path).removeprefix(f"{tmp_path}/") for path in paths_of(*arguments)]
            ntpath.commonpath(
                [f"{path[0]}:{path[1:] or '/'}" for path in paths if path[0] in "CD"] or ["C:/"]
            )
            return original(*arguments)

        monkeypatch.setattr(os.path, name, function)

    refusing("relpath", lambda path, start=".": [path, start])
    refusing("commonpath", lambda paths: paths)
    write(tmp_path, {"C/pyproject.toml": "", "C/one.py": RACY, "D/two.py": RACY})
    monkeypatch.chdir(tmp_path / "C")
    with pytest.raises(ValueError, match="same drive"):
        os.path.relpath(tmp_path / "D")
    return tmp_path / "C", tmp_path / "D"


def test_files_on_two_drives_are_checked_together(drives, capsys):
    assert main(["check", "one.py", str(drives[1] / "two.py")]) == 1
    assert "Found 2 warnings in 2 files" in capsys.readouterr().out


def test_a_report_and_a_baseline_go_to_another_drive(drives, capsys):
    report, baseline = drives[1] / "report.txt", drives[1] / "baseline.json"
    assert main(["check", f"--output={report}", f"--write-baseline={baseline}"]) == 0
    told = capsys.readouterr().err
    assert f"1 entry to {baseline}" in told and f"Wrote {report}" in told


def test_a_pool_stays_within_61_workers(monkeypatch):
    def pool(workers, **options):
        if workers > 61:
            raise ValueError("max_workers must be <= 61")
        sizes.append(workers)
        return concurrent.futures.ThreadPoolExecutor(1)

    sizes = []
    monkeypatch.setattr(concurrent.futures, "ProcessPoolExecutor", pool)
    monkeypatch.setattr(loading, "sys", types.SimpleNamespace(platform="win32"))
    assert (len(list(loading._in_workers([b"a = 1", b"b = 2"], 128))), sizes) == (2, [61])


def test_annotations_are_utf_8_under_a_legacy_code_page(tmp_path, monkeypatch):
    monkeypatch.chdir(write(tmp_path, {"pyproject.toml": "", "café/счёт.py": RACY}))
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["check", "--format=github"]) == 1
    assert "::warning file=café/счёт.py," in sys.stdout.buffer.getvalue().decode("utf-8")
