"""The write intent that the runtime takes from the static pass."""

import subprocess
import sys

import pytest

from atomicity_analyzer.hints import hints_for
from atomicity_model.hints import NO_HINTS
from linting import write


@pytest.mark.parametrize(
    ("body", "certain", "possible"),
    [
        ("self.n += 1", {(2, 5, "n")}, set()),
        ("old = self.n\n    audit()\n    self.n = old + 1", {(2, 11, "n")}, set()),
        ("self.table[key] += 1", {(2, 5, "[]")}, set()),
        ("if self.n:\n        self.n = 0", set(), {(2, 8, "n")}),
        ("if self.n:\n        self.n = 0\n    else:\n        self.n = 1", {(2, 8, "n")}, set()),
        ("if self.n:\n        raise Busy\n    self.n = 1", {(2, 8, "n")}, set()),
        ("if self.n:\n        return\n    self.n = 1", set(), {(2, 8, "n")}),
        ("self.other = self.n", set(), set()),
        ("self.table[1] = self.table[2]", set(), set()),
        ("old = self.n\n    # atomicity: release self.n\n    self.n = old + 1", set(), set()),
        ("é = 'é'; self.n += 1", {(2, 14, "n")}, set()),
    ],
)
def test_reads_that_a_write_follows(tmp_path, body, certain, possible):
    [path] = write(tmp_path, {"module.py": f"def step(self, key):\n    {body}\n"})
    hints = hints_for(path, None)

    assert (hints.write_intent, hints.may_write) == (certain, possible)


@pytest.mark.parametrize("content", [None, b"def f(:\n", b"def f(): '\xff'\n", b"def f(): \0\n"])
def test_a_file_that_cannot_be_read_has_no_hints(tmp_path, content):
    if content is not None:
        write(tmp_path, {"module.py": content})

    assert hints_for(tmp_path / "module.py", tmp_path) == NO_HINTS


def test_cached_hints_follow_the_content_and_survive_damage(tmp_path):
    [path] = write(tmp_path, {"module.py": "def f(x):\n    x.a += 1\n"})
    assert hints_for(path, tmp_path).write_intent == {(2, 5, "a")}

    write(tmp_path, {"module.py": "def f(x):\n    x.b += 1\n"})
    assert hints_for(path, tmp_path).write_intent == {(2, 5, "b")}

    [entry] = (tmp_path / "hints").iterdir()
    entry.write_bytes(entry.read_bytes().replace(b'"b"', b'"c"'))
    assert hints_for(path, tmp_path).write_intent == {(2, 5, "b")}


def test_hints_load_no_third_party_library(tmp_path):
    [path] = write(tmp_path, {"module.py": "import threading\ndef f(x):\n    x.a += 1\n"})
    script = (
        "import pathlib, sys; from atomicity_analyzer.hints import hints_for;"
        "print(*hints_for(pathlib.Path(sys.argv[1]), None).write_intent,"
        " {'libcst', 'astroid', 'networkx', 'z3'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True, timeout=60)

    assert done.stdout == "Read(line=3, column=5, name='a') set()\n"
