"""Both passes against programs that nobody picked, and against rewrites that keep a program's meaning."""

import importlib
import sys

import pytest

from programs import ROOT

FOLDER = str(ROOT / "benchmarks/generated")
sys.path.insert(0, FOLDER)
generator, oracle, rewrites, score = map(
    importlib.import_module, ("generator", "oracle", "rewrites", "score")
)
sys.path.remove(FOLDER)
del sys.modules["score"]  # the corpus has a script of that name too

pytestmark = pytest.mark.timeout(600)


@pytest.mark.parametrize(
    ("idiom", "protection", "is_buggy"),
    [
        ("increment", "none", True),
        ("increment", "with", False),
        ("increment", "each access", True),
        ("increment", "a new lock", True),
        ("lazy object", "none", True),
        ("lazy number", "none", False),
        ("flag first", "none", True),
        ("flag last", "none", False),
        ("loop", "one task only", True),
        ("loop over a copy", "none", False),
    ],
)
def test_the_oracle_labels_textbook_programs_however_they_are_spelled(idiom, protection, is_buggy):
    for storage, names in (("attribute", ()), ("property", tuple(rewrites.REWRITES))):
        assert oracle.is_buggy(generator.Program(idiom, storage, protection, 2, names).source) is is_buggy


@pytest.mark.parametrize(("mode", "recall"), [("detect", 0.95), ("check", 0.7)])
def test_a_quick_draw(mode, recall):
    sources = [program.source for program in generator.draw(seed=1, count=80)]
    outcomes = list(zip(sources, score.verdicts(mode, sources), strict=True))
    buggy = [severity for source, severity in outcomes if oracle.is_buggy(source, mode == "detect")]
    correct = [severity for source, severity in outcomes if not oracle.is_buggy(source)]

    assert len(buggy) > 20 < len(correct)
    assert buggy.count("note") <= (1 - recall) * len(buggy)
    assert "error" not in correct and correct.count("warning") <= 1


@pytest.mark.parametrize("mode", ["detect", "check"])
def test_rewrites_keep_every_verdict(mode):
    variants = (), tuple(rewrites.REWRITES)
    programs = [
        generator.Program(i, "attribute", "none", 2, names) for i in generator.IDIOMS for names in variants
    ]
    found = [
        severity != "note" for severity in score.verdicts(mode, [program.source for program in programs])
    ]
    changed = [
        name for name, old, new in zip(generator.IDIOMS, found[::2], found[1::2], strict=True) if old != new
    ]

    # A run does not see a container's truth being tested where a call has returned it.
    assert changed == (["take the last"] if mode == "detect" else [])
    assert any(found) and not all(found)
