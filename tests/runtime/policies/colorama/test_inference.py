"""Which variables the analyzer groups, and what it measures of the program's own sections."""

import json
import textwrap

import pytest

from atomicity_analyzer.colors.census import census
from atomicity_analyzer.colors.inference import infer
from atomicity_analyzer.hints import hints_for
from atomicity_analyzer.lowering.module import lower
from atomicity_analyzer.syntax.native import parse_natively
from atomicity_cli.main import main
from atomicity_model.hints import Hints
from atomicity_rules.runs.colorama import summary
from atomicity_rules.settings import Settings
from atomicity_rules.source.engine import SourceChecker
from programs import observe, write


def groups(*methods):
    body = "\n".join(
        f"    def m{n}(self, x):\n{textwrap.indent(text, ' ' * 8)}" for n, text in enumerate(methods)
    )
    text = (
        "import queue, threading\nclass C:\n    def __init__(self):\n"
        "        self.a = self.b = self.c = 0\n        self.items, self.stop = [], False\n"
        "        self.mutex, self.inbox, self.mine = threading.Lock(), queue.Queue(), threading.local()\n"
        f"{body}\n"
    )
    return sorted(
        " ".join(field.name for field in group.fields) for group in infer(lower(parse_natively(text), text))
    )


@pytest.mark.parametrize(
    ("methods", "expected"),
    [
        (["self.a = x\nself.b = x"], ["a b"]),
        (["self.a += 1", "self.b += 1"], ["a", "b"]),
        (["self.a = self.b = x", "self.b = self.c = x"], ["a b c"]),
        (["with self.mutex: self.a = x", "with self.mutex: self.items.append(x)"], ["a items"]),
        (["self.mutex.acquire()\ntry: self.a = x\nfinally: self.mutex.release()"], ["a"]),
        (["if self.a: self.b = x", "self.a = x"], ["a b"]),
        (["if x not in self.items: self.items.append(x)"], ["items"]),
        (["self.m2(self.m1(x) + 1)", "return self.a", "self.a = x"], ["a"]),
        (["for item in self.items: x(item)", "self.items.append(x)"], ["items"]),
        # One atomic step, a constant, a flag, and what is safe or private by itself.
        (["self.a = x", "return self.a", "self.items.append(x)"], []),
        (["return self.a + self.a"], []),
        (["while not self.stop: self.a += 1", "self.stop = True\nself.a = 0"], ["a"]),
        (["self.inbox.put(self.inbox.get())\nself.inbox.clear()"], []),
        (["self.mine.depth += 1"], []),
        (["self.a = 1\nx.b = 2"], []),
    ],
)
def test_groups(methods, expected):
    assert groups(*methods) == expected


def test_hints_are_plain_data_with_mangled_names(tmp_path):
    source = "class C:\n    def bump(self):\n        seen = self.__n\n        self.__n = seen + 1\n"
    hints = hints_for(write(tmp_path, {"c.py": source}) / "c.py", None)
    assert Hints.from_json(hints.to_json()) == hints
    assert [(color.owner, color.fields, color.spans) for color in hints.colors] == [
        ("C", ("_C__n",), ((3, 4),))
    ]


LOCKED = """
    import threading

    first, second = threading.Lock(), threading.Lock()
    state = {"a": 0, "b": 0}

    def acquire_first():
        first.acquire()

    def release_first():
        first.release()

    def through_wrappers():
        acquire_first()
        state["a"] = 1
        release_first()

    def two_in_a_row():
        with first:
            state["a"] = 2
        with second:
            state["b"] = 2

    def begin():
        second.acquire()

    def end():
        second.release()

    def main():
        for _ in range(3):
            through_wrappers()
        two_in_a_row()
        begin()
        end()
"""


def test_static_measurements(tmp_path):
    checker = SourceChecker(Settings(root=tmp_path), use_cache=False)
    checker.check([write(tmp_path, {"locked.py": LOCKED}) / "locked.py"])
    counts = census(checker.project())
    assert (counts["sections"], counts["matched"], counts["combined"]) == (4, 3, 1)
    assert counts["size"] < counts["extended_size"]


def test_dynamic_measurements(figures, tmp_path):
    outcome = observe(
        write(tmp_path, {"locked.py": LOCKED}) / "locked.py", "main", "colorama", colorama_enforce=False
    )
    assert list(summary(outcome.stats["colorama"])) == [
        "critical sections: 4 static, 6 dynamic",
        "matched: 75.0% static, 83.3% dynamic",
        "combined: 25.0% static, 16.7% dynamic",
        "the exit policy would make them 1.23 times as long",  # 16 accesses for 13
    ]
    assert [f.line for f in outcome.findings if f.rule == "unmatched-section"] == [24]


def test_regions_shows_colors_and_measurements(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(write(tmp_path, {"locked.py": LOCKED, "pyproject.toml": ""}))
    assert main(["regions", "--no-cache"]) == 0
    *_, color, total = capsys.readouterr().out.splitlines()
    assert color.startswith("locked.py:4: inferred color locked.state: locked.state  [guarded by ")
    assert total.startswith("critical sections: 4, of which 3 matched (75.0%) and 1 combined (25.0%)")
    assert main(["regions", "--no-cache", "--format=json", "--config", "colorama.infer=false"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert (shown["files"][0]["colors"], shown["sections"]["matched"]) == ([], 3)
