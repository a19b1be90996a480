"""`atomicity run`, `atomicity.install` and `atomicity.enforce`."""

import pytest

import atomicity
from bank import PROJECT
from programs import FIXTURES, ROOT, python, write

MAIN = "import sys, bank\nprint(__name__, sys.argv[1:], bank.deposit_twice())\n"
ENTRY = "import sys; from atomicity_cli.main import main; sys.exit(main())"


def run(folder, *arguments):
    return python(folder, "-c", ENTRY, "run", "--format=json", "--output=report.json", *arguments)


@pytest.mark.parametrize("program", [["app/__main__.py"], ["-m", "app"]])
def test_run_enforces_and_reports(tmp_path, program):
    write(
        tmp_path,
        {**PROJECT, "app/__init__.py": "", "app/__main__.py": MAIN, "app/bank.py": PROJECT["bank.py"]},
    )
    finished = run(tmp_path, "--mode", "mama", *program, "--mode", "x")
    assert "__main__ ['--mode', 'x'] 2" in finished.output
    assert (finished.status, finished.rules) == (1, ["lost-update"])


def test_run_sees_a_scripts_globals_and_threads_that_it_does_not_join(tmp_path):
    script = """
        import threading
        from concurrent.futures import ThreadPoolExecutor
        total = 0

        def add():
            global total
            total = 5

        pool = ThreadPoolExecutor(2)
        pool.submit(add)
        total += 1
    """
    finished = run(write(tmp_path, {"script.py": script}), "script.py")
    assert [(finding["rule"], finding["line"]) for finding in finished.findings] == [("lost-update", 11)]


@pytest.mark.parametrize(
    ("source", "status", "said"),
    [("raise SystemExit(7)", 7, "no second task"), ("1 / 0", 1, "ZeroDivisionError")],
)
def test_run_keeps_the_programs_own_failure(tmp_path, source, status, said):
    finished = run(write(tmp_path, {"script.py": source}), "script.py")
    assert (finished.status, said in finished.output, "run.py" in finished.output) == (status, True, False)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["missing.py"], "missing.py"),
        (["-m", "missing"], "missing"),
        (["--mode", "mamma", "bank.py"], "mamma"),
        (["--source", "bnak", "bank.py"], "bnak"),
        ([], "SCRIPT"),
    ],
)
def test_run_names_bad_input(tmp_path, arguments, named):
    finished = run(write(tmp_path, PROJECT), *arguments)
    assert (finished.status, named in finished.output, len(finished.output.splitlines())) == (2, True, 1)


def test_install_and_enforce(tmp_path):
    program = f"""
        import sys
        import atomicity
        assert not {{"atomicity.core.run", "libcst", "pytest"}} & set(sys.modules)
        sys.path += [{str(FIXTURES / "mama")!r}, {str(ROOT / "tests")!r}]
        atomicity.install("figure1")
        import figure1

        print("plain", figure1.figure_c()[0])
        with atomicity.enforce("mama"):
            print("enforced", figure1.figure_a())
        with atomicity.enforce("mama"):
            figure1.figure_e()
        with atomicity.enforce("mama", on_deadlock="raise"):
            print(*(type(result).__name__ for result in filter(None, figure1.figure_e())))
    """
    finished = python(write(tmp_path, {"main.py": program}), "main.py")
    assert finished.output.startswith("plain 1\nenforced [True, True]\nDeadlockError\n"), finished.output
    assert finished.output.count("RuntimeWarning: MAMA liveness deadlock") == 1
    assert "main.py:11:" in finished.output


@pytest.mark.parametrize(
    ("call", "error", "named"),
    [
        (lambda: atomicity.install("no_such_package"), ModuleNotFoundError, "no_such_package"),
        (lambda: atomicity.install(), TypeError, "names or paths"),
        (lambda: atomicity.enforce("mamma").__enter__(), ValueError, "mamma"),
        (
            lambda: atomicity.enforce("mama", mama_chunk=1).__enter__(),
            TypeError,
            "did you mean 'mama_chunks'",
        ),
        (lambda: atomicity.enforce("mama", on_deadlock="stop").__enter__(), ValueError, "'break', 'raise'"),
    ],
)
def test_misuse_is_named(runtime, call, error, named):
    with pytest.raises(error, match=named):
        call()


def test_enforcing_nothing_warns(runtime):
    with pytest.warns(RuntimeWarning, match="no module is instrumented"), atomicity.enforce("mama"):
        pass
