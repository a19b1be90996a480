"""JANUS's rules on records alone: no thread and no runtime."""

from collections import Counter

from atomicity_model.janus import JanusRecord, Overlap, Statistics, same_scalar
from atomicity_model.sites import Site, site_key
from atomicity_model.trace import Module, Trace
from atomicity_model.variables import SharedObject, Variable
from atomicity_rules.runs.janus import summary
from atomicity_rules.runs.judge import judge
from atomicity_rules.settings import Settings


def test_the_engines_of_a_run_give_one_note_a_variable_and_one_summary(tmp_path):
    path = str(tmp_path / "counting.py")
    site = Site(site_key(1, (2, 5, 2, 15), "", "value", ""), path)
    engines = [
        Statistics(
            Counter(commits=4, aborts=retries),
            overlaps={0: Overlap("Cell.value", None, site, "read; = 1", site, "= 2", retries)},
        )
        for retries in (1, 2)
    ]
    trace = Trace(
        "janus",
        events=[*engines, Statistics(nontransactional=["feeder, since it was already running"])],
        modules={path: Module("counting", path, b"def bump(cell):\n    cell.value = cell.value + 1\n")},
    )
    report = judge(trace, Settings(root=tmp_path, mode="janus"), "test_it")
    [finding] = report.findings
    assert (finding.rule, finding.line, finding.notes) == (
        "transaction-conflict",
        2,
        ("it caused 3 retries",),
    )
    assert list(summary(report.stats["janus"])) == [
        "JANUS: 8 commits, 0 irrevocable tasks, 3 retries; 0 queries of the cache, 0 misses",
        "JANUS could not run 1 task(s) as transactions: test_it: feeder, since it was already running",
    ]


def test_a_variable_is_protected_only_while_transactions_isolated_it():
    kept, lost = (Variable(SharedObject("Cell"), name) for name in ("kept", "lost"))
    record = JanusRecord(True, frozenset({lost}))
    assert (record.protected(kept, ()), record.protected(lost, ())) == (True, False)
    assert not JanusRecord().protected(kept, ())


def test_equal_scalars_that_a_program_can_tell_apart_are_not_the_same():
    assert same_scalar(10**30, 10**29 * 10) and not same_scalar(1, 1.0) and not same_scalar(0.0, -0.0)
