import json
import sys

import pytest

from bank import BANK, PROJECT
from programs import ROOT, python, run_pytest, write

QUIET = "def test_nothing():\n    pass\n"
RACY = "import bank\n\ndef test_{name}():\n    bank.deposit_twice()\n"


@pytest.fixture
def project(tmp_path):
    return write(tmp_path, PROJECT)


def test_mama_prevents_the_bug_and_still_reports_it(project):
    finished = run_pytest(project, "--atomicity=mama")
    [finding] = finished.findings
    assert (finished.status, "1 passed" in finished.output) == (1, True)
    assert (finding["rule"], finding["variable"], finding["path"]) == (
        "lost-update",
        "Account.balance",
        "bank.py",
    )
    assert (finding["line"], finding["column"], finding["evidence"]) == (10, 19, ["static", "predicted"])
    assert finding["tests"] == ["test_bank.py::test_deposits"]
    assert finding["fix"]["edits"]
    assert "MAMA kept lines 10-12 atomic in this run" in finished.output
    assert "atomicity fails this run, though no test failed: fail-on is error" in finished.output
    assert "report.json --fix --unsafe-fixes" in finished.output
    assert finished.report["stats"]["mama"]["synchronization"]["join"] == {
        "places": ["bank.py:24"],
        "dynamic": 2,
    }


def test_fail_on_and_ignore_comments_decide_the_status(project):
    assert run_pytest(project, "--atomicity=mama", "--atomicity-config=fail-on=never").status == 0
    write(
        project,
        {"bank.py": BANK.replace("= self.balance\n", "= self.balance  # atomicity: ignore[lost-update]\n")},
    )
    finished = run_pytest(project, "--atomicity=mama")
    assert (finished.status, finished.findings) == (0, [])


def test_without_the_flag_nothing_is_loaded_and_no_bytecode_is_poisoned(project):
    check = """
        import sys, threading, bank

        def test_plain():
            ours = {name for name in sys.modules if "atomicity" in name}
            assert ours == {"pytest_atomicity", "pytest_atomicity.plugin"}
            assert "__atomicity__" not in {*vars(bank), *globals()}
            assert type(threading.Lock()).__module__ == "_thread"
    """
    write(project, {"test_plain.py": check})
    assert "2 failed" not in run_pytest(project, "--atomicity=mama", "--atomicity-config=ignore=all").output
    assert run_pytest(project, "test_plain.py").status == 0
    # Nor does the plain run's bytecode keep a later run from seeing the bug.
    assert run_pytest(project, "--atomicity=mama", "test_bank.py").rules == ["lost-update"]


def test_the_test_process_loads_no_heavy_library(project):
    conftest = """
        import sys

        def pytest_unconfigure():
            heavy = {"libcst", "astroid", "networkx", "z3", "rich", "pygls"}
            print("heavy:", sorted(heavy & set(sys.modules)))
    """
    assert "heavy: []" in run_pytest(write(project, {"conftest.py": conftest}), "--atomicity=mama").output


def test_a_suite_without_threads_loads_neither_the_rules_nor_asyncio(tmp_path):
    conftest = """
        import sys

        def pytest_unconfigure():
            unneeded = {"asyncio", "atomicity_rules.runs.judge", "atomicity_rules.catalog.lost_update"}
            print("unneeded:", sorted(unneeded & set(sys.modules)))
            import asyncio
            print("patched:", hasattr(asyncio.BaseEventLoop.call_soon_threadsafe, "__wrapped__"))
    """
    write(tmp_path, {"conftest.py": conftest, "test_quiet.py": QUIET})
    # From 3.14 on, pdb imports asyncio.
    finished = run_pytest(tmp_path, "--atomicity=detect", "-p", "no:debugging")
    assert "unneeded: []\npatched: True" in finished.output


def test_pytest_does_not_rewrite_our_own_modules(tmp_path):
    # As it would mark them for a wheel, whose files it lists.
    marker = "import pytest\npytest.register_assert_rewrite('atomicity', 'atomicity_model')\n"
    test = "import atomicity.modes\ndef test_it():\n    assert '@pytest_ar' not in vars(atomicity.modes)\n"
    write(tmp_path, {"marker.py": marker, "test_it.py": test})
    assert run_pytest(tmp_path, "--atomicity=detect", plugins=["marker"]).status == 0


def test_assertion_messages_are_pytests_own(tmp_path):
    test = """
        import threading

        class Box:
            items = [1]
            def __repr__(self): return "box"

        def test_message():
            stop = threading.Event()
            threading.Thread(target=stop.wait, daemon=True).start()
            box, table = Box(), {"a": 1}
            assert "b" in table or len(box.items) == table["a"] + box.items[0]
    """
    write(tmp_path, {"test_message.py": test})
    plain, observed = (
        [line for line in run_pytest(tmp_path, *options).output.splitlines() if line.startswith(("E ", ">"))]
        for options in ((), ("--atomicity=mama",))
    )
    assert observed == plain
    assert any("where 1 = len([1])" in line for line in plain)


def test_coverage_is_the_same(project):
    annotated = BANK.replace(
        "time.sleep(0.02)", "if amount:  # atomicity: downgrade self._lock\n                time.sleep(0.02)"
    )
    write(project, {"bank.py": annotated, "test_bank.py": RACY.format(name="deposits")})

    def coverage(*options):
        run_pytest(project, "--cov=.", "--cov-branch", "--cov-report=json", *options, plugins=["pytest_cov"])
        return json.loads((project / "coverage.json").read_text())["files"]

    assert coverage("--atomicity=mama") == coverage()


def test_a_run_that_checked_nothing_says_so(tmp_path):
    finished = run_pytest(write(tmp_path, {"test_quiet.py": QUIET}), "--atomicity=detect")
    assert finished.status == 0
    assert "Nothing was instrumented" in finished.output
    assert "No test used a second task" in finished.output
    assert "No findings" not in finished.output
    assert len(finished.report["stats"]["notices"]) == 2


@pytest.mark.parametrize(
    ("option", "named"),
    [
        ("--atomicity=mamma", "'mamma'; did you mean 'mama'?"),
        ("--atomicity-config=mama.write-intnet=false", "mama.write-intnet"),
        ("--atomicity-config=mama.chunks=many", "mama.chunks"),
        ("--atomicity-source=bnak", "'bnak'"),
        ("--atomicity-source=no/such/folder", "'no/such/folder'"),
        ("--atomicity-report=yaml:out", "'yaml'"),
        ("--atomicity-report=json", "needs a file"),
    ],
)
def test_bad_input_gets_one_line(project, option, named):
    finished = run_pytest(project, "--atomicity=mama", option)
    [line] = [line for line in finished.output.splitlines() if line.startswith("ERROR")]
    assert (finished.status, named in line, "Traceback" in finished.output) == (4, True, False)


def test_markers_choose_the_mode_and_settings(project):
    tests = """
        import pytest
        from bank import deposit_twice

        @pytest.mark.atomicity("mama", managed=["bank"])
        def test_managed():
            assert deposit_twice() == 2

        @pytest.mark.atomicity("off")
        def test_off():
            deposit_twice()

        def test_detect():
            deposit_twice()
    """
    finished = run_pytest(write(project, {"test_bank.py": tests}), "--atomicity=detect")
    assert "3 passed" in finished.output
    assert [finding["tests"] for finding in finished.findings] == [["test_bank.py::test_detect"]]
    write(project, {"test_bank.py": tests.replace('"off"', '"of"')})
    assert "marker of test_bank.py::test_off" in run_pytest(project, "--atomicity=detect").output


@pytest.mark.parametrize("mode", ["prepend", "append", "importlib"])
def test_import_modes_conftest_and_namespace_packages(tmp_path, mode):
    files = {
        "pyproject.toml": "[tool.pytest.ini_options]\npythonpath = ['src']\n",
        "src/space/bank.py": BANK,
        "tests/conftest.py": "import space.bank\n",
        "tests/test_it.py": RACY.format(name="it").replace("import bank", "from space import bank"),
    }
    options = ["--atomicity=detect", f"--import-mode={mode}", "--atomicity-source=space"]
    assert run_pytest(write(tmp_path, files), *options).rules == ["lost-update"]


def test_an_editable_install_that_maps_the_package_with_a_finder(project):
    # As setuptools does it: the source is on no path, and a finder at the end of the list knows where it is.
    finder = """
        import importlib.util, pathlib, sys

        class Editable:
            @classmethod
            def find_spec(cls, name, path=None, target=None):
                source = pathlib.Path(__file__).parent / "source/bank.py"
                return importlib.util.spec_from_file_location(name, source) if name == "bank" else None

        sys.meta_path.append(Editable)
    """
    write(project, {"editable.py": finder, "source/bank.py": BANK})
    (project / "bank.py").unlink()
    [finding] = run_pytest(project, "--atomicity=detect", plugins=["editable"]).findings
    assert (finding["rule"], finding["path"]) == ("lost-update", "source/bank.py")


def test_code_that_a_plugin_imported_first_is_instrumented_too(project):
    assert run_pytest(project, "--atomicity=mama", plugins=["bank"]).rules == ["lost-update"]


def test_beside_unittest_doctest_mock_fork_and_other_plugins(project):
    tests = '''
        """
        >>> bank.deposit_twice() > 0
        True
        """
        import asyncio, multiprocessing, os, threading, unittest
        from unittest import mock
        import pytest
        from hypothesis import given, settings, strategies
        import bank

        class Classic(unittest.TestCase):
            def test_method(self):
                with mock.patch("time.sleep"), mock.patch("time.monotonic"), mock.patch("builtins.open"):
                    self.assertGreater(bank.deposit_twice(), 0)

        @pytest.mark.asyncio
        async def test_async():
            assert await asyncio.to_thread(bank.deposit_twice) == 2

        @settings(max_examples=3, deadline=None, database=None)
        @given(strategies.integers())
        def test_property(number):
            assert bank.deposit_twice() == 2

        @pytest.fixture(scope="module")
        def held():
            account, taken, done = bank.Account(), threading.Event(), threading.Event()
            thread = threading.Thread(target=lambda: (account.deposit(1), taken.set(), done.wait()))
            thread.start()
            taken.wait()
            yield account
            done.set()
            thread.join()

        @pytest.mark.filterwarnings("ignore::DeprecationWarning")
        def test_fork(held):
            child = os.fork()
            if not child:
                held.deposit(1)
                os._exit(held.balance)
            assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 2

        @pytest.mark.filterwarnings("ignore::DeprecationWarning")
        @pytest.mark.parametrize("method", ["fork", "spawn"])
        def test_processes(held, method):
            with multiprocessing.get_context(method).Pool(1) as pool:
                assert pool.apply(bank.deposit_twice) in (1, 2)
    '''
    write(project, {"test_bank.py": tests})
    options = ["--atomicity=mama", "--doctest-modules", "--timeout=60", "--timeout-method=thread"]
    plugins = ["pytest_timeout", "pytest_asyncio.plugin"]
    finished = run_pytest(project, *options, plugins=plugins, PYTHONPATH=f"{sys.prefix}/async-plugins")
    assert "7 passed" in finished.output, finished.output
    assert (finished.rules, finished.report["problems"]) == (["lost-update"], [])


def test_a_real_deadlock_ends_the_test(tmp_path):
    test = """
        import threading

        def test_deadlock():
            first, second, both = threading.Lock(), threading.Lock(), threading.Barrier(2)
            done = threading.Semaphore(0)

            def cross(outer, inner):
                with outer:
                    both.wait()
                    with inner:
                        done.release()

            for locks in ((first, second), (second, first)):
                threading.Thread(target=cross, args=locks).start()
            done.acquire()
            done.acquire()

        def test_next():
            pass
    """
    finished = run_pytest(write(tmp_path, {"test_deadlock.py": test}), "--atomicity=detect")
    assert "1 failed, 1 passed" in finished.output
    assert finished.rules == ["lock-order"]
    assert "witnessed" in finished.findings[0]["evidence"]


def test_xdist_gives_the_findings_of_one_process(project):
    write(project, {f"test_{name}.py": RACY.format(name=name) for name in "abc"})
    alone = run_pytest(project, "--atomicity=mama")
    spread = run_pytest(project, "--atomicity=mama", "--dist=load", "--tx=2*popen", plugins=["xdist.plugin"])

    def essence(finished):
        keys = ("rule", "path", "line", "tests", "evidence", "fingerprint")
        return [[finding[key] for key in keys] for finding in finished.findings], finished.report["stats"][
            "tests"
        ]

    assert (spread.status, essence(spread)) == (1, essence(alone))
    assert len(spread.findings[0]["tests"]) == 4


def test_a_crashed_worker_loses_no_earlier_finding(project):
    write(project, {"test_crash.py": "import os\n\ndef test_crash():\n    os._exit(1)\n"})
    finished = run_pytest(project, "--atomicity=mama", "-n1", plugins=["xdist.plugin"])
    assert finished.rules == ["lost-update"]
    assert any("crashed" in problem for problem in finished.report["problems"])


@pytest.mark.skipif(sys.platform == "win32", reason="sends itself a POSIX signal")
@pytest.mark.parametrize("ending", ["os._exit(0)", "pytest.exit('enough', returncode=0)"])
def test_a_run_that_is_cut_off_leaves_its_findings_and_is_not_clean(project, ending):
    write(project, {"test_zz.py": f"import os, pytest\n\ndef test_end():\n    {ending}\n"})
    finished = run_pytest(project, "--atomicity=detect")
    assert finished.rules == ["lost-update"]
    assert finished.report["problems"] == ["the test run stopped early, so these are the findings so far"]


def test_ctrl_c_ends_the_run_with_the_findings_so_far(project):
    test = """
        import os, signal, threading, bank

        def test_interrupted():
            bank.deposit_twice()
            signal.signal(signal.SIGINT, signal.default_int_handler)
            threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
            threading.Event().wait()
    """
    finished = run_pytest(write(project, {"test_bank.py": test}), "--atomicity=detect")
    assert (finished.status, finished.rules) == (2, ["lost-update"])
    assert "stopped early" in finished.output


def test_a_tests_time_limit_does_not_run_while_mama_holds_a_task_up(tmp_path):
    test = """
        import threading, time

        class Tally:
            count = 0

        def test_in_time():
            tally = Tally()

            def slow():
                count = tally.count
                time.sleep(0.4)
                tally.count = count + 1

            threads = [threading.Thread(target=slow) for _ in range(4)]
            for thread in threads:
                thread.start()
            threads[-1].join(1.2)
            assert not threads[-1].is_alive()
    """
    assert "1 passed" in run_pytest(write(tmp_path, {"test_limit.py": test}), "--atomicity=mama").output


def test_the_demo_shows_what_it_promises(tmp_path):
    finished = python(tmp_path, str(ROOT / "fixtures/demo/show.py"))
    assert finished.status == 0, finished.output
