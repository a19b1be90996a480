"""The paper's figures: the sequential result, with the pattern named and no retry that it does not need."""

import runpy
from functools import partial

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


@pytest.mark.parametrize("detection", ["sequence", "write-set"])
def test_inference_is_on_or_off_for_both_detectors_alike(bench, detection):
    def aborts(infers):
        return bench.run(
            figure("figure4").tasks(), False, detection, janus_infer_relaxations=infers
        ).outcome.aborts

    assert aborts(True) == 0 and aborts(False) >= 3


IDENTITY = """
    from collections import Counter, defaultdict

    class Monitor:
        work = _load = 0
        load = property(lambda self: self._load)

        @load.setter
        def load(self, value):
            self._load = value

    monitor, table, counts, totals = Monitor(), {{}}, Counter(), defaultdict(float)

    def task(w):
        {}
"""


@pytest.mark.parametrize(
    "body",
    [
        "monitor.work += w; monitor.work -= w",
        "monitor.work = monitor.work + w; monitor.work = monitor.work - w",
        "monitor.load += w; monitor.load -= w",
        "table['work'] = table.get('work', 0) + w; table['work'] -= w",
        "table.setdefault('work', 0); table['work'] += w; table['work'] -= w",
        "counts['work'] = counts['work'] + w; counts['work'] -= w",
        "totals['work'] += w; totals['work'] -= w",
    ],
)
@pytest.mark.parametrize("infers", [True, False])
def test_identity_never_aborts_though_the_first_task_creates_the_variable(bench, body, infers):
    program = bench.program(IDENTITY.format(body))
    ran = bench.run([partial(program.task, w) for w in range(1, 5)], janus_infer_relaxations=infers)
    assert (ran.attempts, ran.stats["irrevocable"]) == ([1] * 4, 0)
    assert not any([*vars(program.monitor).values(), *program.table.values(), *program.totals.values()])


def test_a_default_that_the_class_changes_is_still_a_conflict(bench):
    program = bench.program(IDENTITY.format("monitor.work += w") + "    def rebase(): Monitor.work = 10")
    ran = bench.run([program.rebase, partial(program.task, 1)])
    assert (program.monitor.work, ran.attempts) == (11, [1, 2])


def test_without_inference_new_keys_conflict_only_if_their_order_could_differ(bench):
    for keys, attempts in ((["a", "ab"], [1, 1]), (["ab", "ba"], [1, 2])):
        program = bench.program(IDENTITY.format("for key in w: counts[key] += 1"))
        ran = bench.run([partial(program.task, each) for each in keys], janus_infer_relaxations=False)
        assert (ran.attempts, list(program.counts)) == (attempts, ["a", "b"])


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
