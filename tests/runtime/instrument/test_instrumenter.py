import re
import sys
import types

import pytest

from atomicity.instrument.compiling import compile_module
from atomicity.modes import ModeRun
from programs import FIXTURES, load

TRAPS = FIXTURES / "instrument/traps.py"
CASES = re.findall(r"^def (case_\w+)", TRAPS.read_text(), re.MULTILINE)


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setitem(sys.modules, "traps", types.ModuleType("traps"))


def plainly(case):
    module = sys.modules["traps"]
    exec(compile(TRAPS.read_bytes(), str(TRAPS), "exec"), vars(module))
    return getattr(module, case)()


@pytest.mark.parametrize("mode", ["off", "detect", "mama"])
@pytest.mark.parametrize("case", CASES)
def test_behaviour_is_unchanged(request, registered, case, mode):
    expected = plainly(case)
    request.getfixturevalue("runtime")
    function = getattr(load(TRAPS), case)
    with ModeRun("detect" if mode == "off" else mode) as run:
        if mode != "off":
            run.keep_on()
        actual = function()
    assert repr(actual) == repr(expected)
    assert run.failures == []
    assert run.races.recorded > 0 or mode == "off" or case.startswith(("case_primitives", "case_class"))


def run_code(compiled):
    namespace = {}
    exec(compiled.code, namespace)
    return namespace


def test_the_docstring_and_future_imports_stay_first():
    source = b'"""Doc."""\nfrom __future__ import annotations\ndef f(x: missing.name): return x.real\n'
    namespace = run_code(compile_module(source, "first.py"))
    assert (namespace["__doc__"], namespace["f"].__annotations__) == ("Doc.", {"x": "missing.name"})


@pytest.mark.parametrize(
    "source",
    [
        "\ufeffdef f(é):\r\n\treturn 'é' + é[0]  # atomicity: release é\r\n".encode(),
        "# coding: latin-1\ndef f(é):\r\f    return 'é' + é[0]\r".encode("latin-1"),
    ],
    ids=["bom-crlf-tabs", "latin1-cr-formfeed"],
)
def test_files_as_people_save_them(source):
    compiled = compile_module(source, "saved.py")
    assert compiled.complaints == ()
    assert run_code(compiled)["f"](["x"]) == "éx"


def test_a_syntax_error_is_the_programs_own():
    with pytest.raises(SyntaxError) as caught:
        compile_module(b"def f():\n    nonlocal x\n", "broken.py")
    assert (caught.value.filename, caught.value.lineno) == ("broken.py", 2)


def test_code_too_deep_for_us_runs_as_it_is():
    compiled = compile_module(b"def f(x): return " + b" + ".join([b"x.real"] * 600), "deep.py")
    assert run_code(compiled)["f"](1) == 600
    assert compiled.complaints == ("deep.py was not instrumented: it is nested too deeply",)


def test_a_comment_that_names_nothing_is_a_complaint():
    compiled = compile_module(b"def f():\n    pass  # atomicity: release the lock\n", "odd.py")
    assert compiled.complaints == (
        "odd.py:2: `release` needs a name, an attribute or a subscript, not 'the lock'",
    )


def test_the_cache_follows_the_source_and_survives_damage(tmp_path):
    def value(source):
        return run_code(compile_module(source, "cached.py", cache_folder=tmp_path))["x"]

    assert value(b"x = 1") == 1
    [entry] = tmp_path.iterdir()
    written = entry.stat().st_mtime_ns
    assert (value(b"x = 1"), entry.stat().st_mtime_ns) == (1, written)
    assert value(b"x = 2") == 2
    entry.write_bytes(entry.read_bytes()[:-9] + b"nonsense!")
    assert value(b"x = 2") == 2
    assert run_code(compile_module(b"x = 3", "cached.py", cache_folder=entry / "not a folder"))["x"] == 3
