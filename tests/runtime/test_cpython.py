"""A sample of the interpreter's own tests. benchmarks/cpython_tests.py runs many more."""

import importlib.util

import pytest

from programs import ROOT, python


@pytest.mark.skipif(
    importlib.util.find_spec("test") is None, reason="this interpreter ships without its tests"
)
@pytest.mark.parametrize("name", ["grammar", "scope", "super", "named_expressions", "generators"])
def test_language_tests_pass_instrumented(tmp_path, name):
    if importlib.util.find_spec(f"test.test_{name}") is None:
        pytest.skip("this interpreter ships without that test")
    finished = python(tmp_path, str(ROOT / "benchmarks/cpython_tests.py"), name)
    assert finished.status == 0, finished.output
    assert not finished.output.startswith(f"test_{name}: 0 of")
