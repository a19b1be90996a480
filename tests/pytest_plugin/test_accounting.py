"""The summary and the JSON say what was checked, and what was not and why."""

import json
import py_compile

from atomicity_cli.main import main
from programs import run_pytest, write

THREADED = """
    import threading

    def test_threads():
        thread = threading.Thread(target=int)
        thread.start()
        thread.join()
"""


def test_modules_and_tests_are_counted_and_the_rest_named(tmp_path):
    tests = """
        import threading, time
        import pytest, shop.till, shop.compiled

        def test_leaves_a_thread():
            threading.Thread(target=time.sleep, args=(60,), daemon=True).start()

        def test_alone():
            shop.till.ring()

        @pytest.mark.atomicity("off")
        def test_off(): ...
    """
    files = dict.fromkeys(
        ["shop/__init__.py", "shop/unused.py", "shop/test_inside.py", "setup.py", "source"], ""
    )
    write(tmp_path, {**files, "shop/till.py": "def ring(): ...", "test_it.py": tests})
    py_compile.compile(tmp_path / "source", tmp_path / "shop/compiled.pyc")
    finished = run_pytest(tmp_path, "--atomicity=detect", "test_it.py")
    stats = finished.report["stats"]
    assert "1 of 2 tests used more than one task; 2 of 4 selected modules instrumented" in finished.output
    assert (finished.status, stats["modules"]) == (0, {"selected": 4, "instrumented": 2})
    assert stats["left_out"] == {
        "shop/compiled.pyc": "it has no Python source",
        "shop/unused.py": "it was never imported",
    }
    assert "left out, since it has no Python source: shop/compiled.pyc\n" in finished.output
    assert 'not observed, since its atomicity marker says "off": test_it.py::test_off\n' in finished.output


def test_a_named_source_that_was_not_reached_is_no_clean_run(tmp_path):
    write(tmp_path, {"shop.py": "", "test_it.py": THREADED})
    finished = run_pytest(
        tmp_path, "--atomicity=detect", "--atomicity-source=shop", "--atomicity-source=queue"
    )
    assert (finished.status, "1 passed" in finished.output) == (2, True)
    assert "none of the code that was named as a source was instrumented" in finished.report["problems"][0]
    assert sorted(finished.report["stats"]["left_out"].values()) == [
        "it was never imported",
        "the probes themselves run on it",
    ]


def test_threads_for_no_test_at_all_is_no_clean_run(tmp_path):
    finished = run_pytest(
        write(tmp_path, {"test_it.py": "def test_it(capsys): ..."}), "--atomicity-threads=2"
    )
    assert (finished.status, "every test was left out" in finished.report["problems"][0]) == (2, True)


def test_a_stored_report_of_nothing_does_not_read_as_clean(tmp_path, monkeypatch, capsys):
    report = {"version": 1, "findings": [], "stats": {"tests": 3, "threaded_tests": 0}}
    files = {
        "empty.json": json.dumps(report),
        "pyproject.toml": "[tool.atomicity]\nexclude = ['a.py']",
        "a.py": "",
    }
    monkeypatch.chdir(write(tmp_path, files))
    assert (main(["report", "empty.json"]), main(["check", "a.py"])) == (0, 0)
    assert capsys.readouterr().out.splitlines() == [
        "Nothing was checked, since no test used a second task.",
        "Nothing was checked, since every file was left out.",
    ]


def test_an_audit_hook_sees_the_programs_events_and_none_of_ours(tmp_path):
    tests = """
        import sys, threading
        import bank

        events = []

        class Log:
            lock = threading.Lock()
            count = 0

        def hook(event, arguments):
            if event in ("builtins.id", "sys._getframe", "sample") and Log.count >= 0:
                with Log.lock:
                    events.append(event)

        def work():
            id(sys.audit("sample"))

        def test_hook():
            sys.addaudithook(hook)
            thread = threading.Thread(target=work)
            thread.start()
            thread.join()
            assert events == ["sample", "builtins.id"]
    """
    early = (
        "import sys\nseen = {}\ndef hook(event, arguments):\n    seen[event] = 1\nsys.addaudithook(hook)\n"
    )
    write(tmp_path, {"test_it.py": tests, "bank.py": "", "early.py": early})
    finished = run_pytest(tmp_path, "--atomicity=mama", plugins=["early"])
    assert (finished.status, "1 passed" in finished.output) == (0, True), finished.output
    assert "audit hook before we were loaded" in finished.report["stats"]["left_out"]["early.py"]
