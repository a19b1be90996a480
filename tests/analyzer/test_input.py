"""Files as people save them, files that cannot be checked, and the two parsers."""

import codecs
import sysconfig
from pathlib import Path

import pytest

from atomicity_analyzer.lowering.module import lower
from atomicity_analyzer.syntax.cst_statements import parse_with_libcst
from atomicity_analyzer.syntax.native import parse_natively
from atomicity_analyzer.text import MAX_BYTES
from linting import FIXTURES, lint, warnings

TEXT = """\
# A tally of sizes.
import threading

größe = 0

def zähle():
    global größe
    print("é"); größe += 1
"""
SAVED = {
    "utf-8": str.encode,
    "byte-order mark": lambda text: codecs.BOM_UTF8 + text.encode(),
    "latin-1": lambda text: text.replace("A tally", "coding: latin-1 ä").encode("latin-1"),
    "cp1252 on line 2": lambda text: (
        text.replace("threading\n\n", "threading\n").replace("sizes.", "sizes.\n# -*- coding: cp1252 -*-")
    ).encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "mixed endings": lambda text: text.replace("\n", "\r\n", 3).encode(),
    "form feeds": lambda text: text.replace("\n\n", "\n\f\n").replace("def", "\fdef").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "line separators in a comment": lambda text: text.replace(" of ", "\u2028\x85\x1c").encode(),
}


def described(report):
    assert report.problems == []
    return [(f.rule, f.variable, f.line, f.column, f.end_column) for f in report.findings]


# A file that names `threading` goes to libcst, and any other to the interpreter's parser.
@pytest.mark.parametrize("imported", ["threading", "os"])
@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_give_the_same_finding(tmp_path, form, imported):
    data = SAVED[form](TEXT).replace(b"threading", imported.encode())

    assert described(lint(tmp_path, {"m.py": data})) == [("lost-update", "m.größe", 8, 17, 22)]


def test_tabs_and_a_name_that_is_not_ascii(tmp_path):
    report = lint(tmp_path, {"maße.py": TEXT.replace("    ", "\t").encode()})

    assert described(report) == [("lost-update", "maße.größe", 8, 14, 19)]


@pytest.mark.parametrize(
    "newer",
    [
        "type Pair[T] = tuple[T, T]",
        "def first[T: int, *Ts, **P](x: T) -> T: return x",
        "class Box[T = int]: pass",
        'text = f"{"a" + f"{1}"}"',
        'text = t"{größe}"',
        "try: pass\nexcept KeyError, ValueError: pass",
    ],
)
def test_syntax_newer_than_the_interpreter(tmp_path, newer):
    report = lint(tmp_path, {"m.py": (TEXT.replace("threading", "os") + newer + "\n").encode()})

    assert described(report) == [("lost-update", "m.größe", 8, 17, 22)]


BAD = {
    "syntax": (b"x = 1\ndef f(:\n", "syntax error on line 2"),
    "python 2": (b"print 'hello'\n", "syntax error on line 1"),
    "undeclared encoding": (b"x = 1\ny = '\xe9'\n", "line 2 is not valid utf-8"),
    "unknown encoding": (b"# coding: klingon\n", "coding line is wrong"),
    "not a text encoding": (b"# coding: hex\n", "coding line is wrong"),
    "utf-16": ("x = 1\n".encode("utf-16"), "UTF-16"),
    "null byte": (b"x = 1\n\0", "line 2 holds a null byte"),
    "size": (b"#" * (MAX_BYTES + 1), "over the limit of 2,000,000"),
    "brackets": (b"x = " + b"[" * 5000 + b"]" * 5000, "nests past the limit"),
    "operators": (b"x = 1" + b" + 1" * 50_000, "nests past the limit"),
    "signs": (b"x = " + b"-" * 50_000 + b"1", "nests past the limit"),
    "calls": (b"x = f" + b".g()" * 50_000, "nests past the limit"),
    "branches": (b"if x: pass\n" + b"elif x: pass\n" * 9000, "nests past the limit"),
}


@pytest.mark.parametrize("ending", [b"", b"\nimport threading\n"], ids=["plain", "threaded"])
@pytest.mark.parametrize("kind", BAD)
def test_a_bad_file_is_named_with_its_cause_and_costs_no_other(tmp_path, kind, ending):
    content, cause = BAD[kind]
    report = lint(tmp_path, {"bad.py": content + ending, "good.py": TEXT.encode()})

    [problem] = report.problems
    assert problem.startswith("bad.py: not checked: ") and cause in problem
    assert [(finding.rule, finding.path) for finding in report.findings] == [("lost-update", "good.py")]


@pytest.mark.parametrize(
    "code",
    [
        "x = " + "[" * 90 + "]" * 90,
        "x = 1" + " + 1" * 300,
        "if x: pass\n" + "elif x: pass\n" * 300,
        "x = [" + "1, " * 5000 + "]",
    ],
    ids=["brackets", "operators", "branches", "wide"],
)
def test_a_file_within_the_limits_is_checked(tmp_path, code):
    assert warnings(lint(tmp_path, {"m.py": (TEXT + code + "\n").encode()})) == [("lost-update", "m.py", 8)]


def events(tree, text):
    return {
        key: [
            (e.op, e.ref, e.value, e.deps, e.context, e.line, e.column, e.end_line) for e in function.events
        ]
        for key, function in lower(tree, text).functions.items()
    }


LIBRARY = Path(sysconfig.get_path("stdlib"))


@pytest.mark.parametrize(
    "path",
    [*sorted(FIXTURES.glob("*.py")), LIBRARY / "queue.py", LIBRARY / "asyncio" / "locks.py"],
    ids=lambda path: path.stem,
)
def test_both_parsers_give_the_same_facts(path):
    text = path.read_text(encoding="utf-8")

    assert events(parse_with_libcst(text), text) == events(parse_natively(text), text)
