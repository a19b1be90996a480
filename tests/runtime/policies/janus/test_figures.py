"""The paper's figures: the sequential result, with the pattern named and no retry that it does not need."""

import runpy

import pytest

from atomicity import janus
from programs import FIXTURES, load

PATTERNS = {
    "figure1": {"figure1.work": "identity"},
    "figure2": {"Monitor.items_started": "identity", "Monitor.root_source": "shared-as-local"},
    "figure3": {"Coloring.used": "shared-as-local", "Coloring.max_color": "spurious-reads"},
    "figure4": {"Context.filename": "shared-as-local", "Context.attributes": "shared-as-local"},
    "figure5": {"Graphics.pixels": "equal-writes"},
}


def figure(name):
    return load(FIXTURES / f"janus/{name}.py")


def in_sequence(name):
    plain = runpy.run_path(str(FIXTURES / f"janus/{name}.py"))
    return [task() for task in plain["tasks"]()], plain["state"]()


@pytest.mark.parametrize("name", PATTERNS)
def test_sequences_need_no_retry_and_the_pattern_is_named(bench, name):
    program = figure(name)
    ran = bench.run(program.tasks(), ordered=False)
    assert (ran.outcome.results, program.state()) == in_sequence(name)
    assert (ran.outcome.commits, ran.outcome.aborts, ran.stats["irrevocable"]) == (4, 0, 0)
    messages = [finding.message for finding in ran.findings if finding.rule == "commuting-conflict"]
    for variable, pattern in PATTERNS[name].items():
        assert any(f" {variable} " in text and f"({pattern})" in text for text in messages), messages


@pytest.mark.parametrize("name", PATTERNS)
def test_write_sets_retry_and_give_the_same_result(bench, name):
    program = figure(name)
    ran = bench.run(program.tasks(), detection="write-set")
    assert (ran.outcome.results, program.state()) == in_sequence(name)
    assert ran.outcome.aborts >= 3
    assert ran.notes("transaction-conflict") and not ran.notes("commuting-conflict")


def test_in_order_scratch_variables_conflict_until_they_are_relaxed(bench):
    strict, relaxed = figure("figure4"), figure("figure4")
    assert bench.run(strict.tasks()).outcome.aborts >= 3
    janus.relax(relaxed.context, raw=False, waw=True)
    ran = bench.run(relaxed.tasks())
    assert (ran.outcome.results, ran.outcome.aborts) == (in_sequence("figure4")[0], 0)
    assert relaxed.context.filename == strict.context.filename == "file3.py"


def test_inference_can_be_turned_off(bench):
    assert (
        bench.run(figure("figure4").tasks(), ordered=False, janus_infer_relaxations=False).outcome.aborts >= 3
    )


def test_commuting_is_not_enough_without_the_same_reads(bench):
    program = figure("section5_3")
    ran = bench.run(program.tasks())
    assert (program.state(), ran.attempts) == ((1, 0), [1, 2])
    [finding] = ran.notes("transaction-conflict").values()
    assert finding.message.endswith("section5_3.x: {== 0; = 1} against {= 1}")


def test_relaxing_the_read_gives_the_result_that_no_order_gives_in_order(bench):
    program = figure("section5_3")
    janus.relax(program, "x", raw=True)
    assert (bench.run(program.tasks()).attempts, program.state()) == ([1, 1], (1, 1))
