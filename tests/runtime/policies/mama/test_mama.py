import re

import pytest

import atomicity
from atomicity_rules.fixes import apply_fixes
from programs import FIXTURES, observe, write

FIGURE = FIXTURES / "mama/figure1.py"
PROGRESS = FIXTURES / "mama/progress.py"
KERNELS = FIXTURES / "mama/kernels.py"
pytestmark = pytest.mark.usefixtures("runtime")


def deadlocks(outcome):
    return [finding for finding in outcome.findings if finding.rule.endswith("-deadlock")]


def counts(outcome):
    return outcome.stats["mama"]["deadlocks"]


def test_figure_1a_locks_go_when_a_thread_ends():
    outcome = observe(FIGURE, "figure_a", "mama")
    assert outcome.result == [True, True]
    assert deadlocks(outcome) == []
    assert counts(outcome)["safe"] >= 1


def test_figure_1b_read_locks_are_shared():
    outcome = observe(FIGURE, "figure_b", "mama")
    assert outcome.findings == []
    assert counts(outcome)["safe"] == 0


def test_figure_1c_deadlocks_on_the_upgrade():
    outcome = observe(FIGURE, "figure_c", "mama", mama_write_intent=False)
    [finding] = deadlocks(outcome)
    assert (finding.rule, finding.variable) == ("upgrade-deadlock", "Shared.a")
    assert "# atomicity: acquire shared.a" in finding.fix.message
    assert len(finding.cycle) == len(finding.stacks) == 2
    assert outcome.stats["mama"]["atomicity_broken_in"] == ["the program"]
    assert outcome.result[0] == 1


def test_figure_1c_is_atomic_with_write_intent():
    outcome = observe(FIGURE, "figure_c", "mama")
    assert outcome.result[0] == 2
    assert outcome.rules == ["lost-update"]


@pytest.mark.parametrize("update", ["max(shared.value, pause())", "shared.value.real + pause()"])
def test_a_statement_that_assigns_what_it_passes_on_has_write_intent(tmp_path, update):
    source = f"""
        import time
        from schedules import together

        class Shared:
            value = 0

        def pause():
            time.sleep(0.05)
            return 1

        def update(shared):
            shared.value = {update}

        def main():
            shared = Shared()
            together(*[lambda: update(shared)] * 3)
    """
    path = write(tmp_path, {"updates.py": source}) / "updates.py"
    assert deadlocks(observe(path, "main", "mama", mama_patience=30)) == []


def test_figure_1d_is_broken_at_the_join():
    outcome = observe(FIGURE, "figure_d", "mama")
    assert outcome.result == ["t0", "t1", "t0 again"]
    assert deadlocks(outcome) == []


def test_figure_1e_needs_a_release():
    [finding] = deadlocks(observe(FIGURE, "figure_e", "mama"))
    assert (finding.rule, finding.severity) == ("liveness-deadlock", "warning")
    assert FIGURE.read_text().splitlines()[finding.line - 1].strip() == "shared.a = 1"
    assert [edit.text for edit in finding.fix.edits] == ["  # atomicity: release shared.a"]
    assert {wait.wants for wait in finding.cycle} == {"Shared.a", "Shared.b"}


def test_on_deadlock_raise_stops_one_task():
    outcome = observe(FIGURE, "figure_e", "mama", mama_on_deadlock="raise")
    [error] = filter(None, outcome.result)
    assert isinstance(error, atomicity.DeadlockError)
    assert re.search(r"waits at figure1.py:\d+ for Shared.a", str(error))
    assert outcome.stats["mama"]["atomicity_broken_in"] == []


STALLS = [
    "polling", "polling_through_a_method", "polling_a_list", "spinning", "spinning_with_a_counter",
    "blocked_in_the_kernel",
]  # fmt: skip


@pytest.mark.parametrize("header", ["", "from atomicity import mama\n"], ids=["comments", "calls"])
@pytest.mark.parametrize(
    ("source", "function"),
    [(FIGURE, "figure_c"), (FIGURE, "figure_e"), *((PROGRESS, name) for name in STALLS)],
)
def test_applying_the_suggestions_converges(tmp_path, source, function, header):
    path = tmp_path / source.name
    path.write_text(header + source.read_text())
    for rounds in range(5):  # noqa: B007
        found = deadlocks(observe(path, function, "mama", mama_write_intent=False, mama_patience=0.05))
        if not found:
            break
        assert any(finding.severity == "warning" for finding in found)
        assert apply_fixes(found, tmp_path, unsafe=False).fixed
    assert found == []
    assert rounds > 0


@pytest.mark.parametrize("function", re.findall(r"^def (at_\w+)", PROGRESS.read_text(), re.MULTILINE))
def test_waiting_on_the_programs_own_ordering_lets_go_silently(function):
    outcome = observe(PROGRESS, function, "mama")
    assert deadlocks(outcome) == []
    assert counts(outcome)["safe"] >= 1


@pytest.mark.parametrize("function", ["beside_a_polled_event", "beside_its_own_lock"])
def test_letting_go_where_the_holder_does_not_really_wait_is_recorded(function):
    outcome = observe(PROGRESS, function, "mama", mama_patience=0.05)
    assert [(finding.severity, finding.variable) for finding in deadlocks(outcome)] == [
        ("note", "Shared.value")
    ]
    assert (counts(outcome)["safe"], counts(outcome)["liveness"]["dynamic"]) == (0, 1)
    assert outcome.stats["mama"]["atomicity_broken_in"] == ["the program"]


def test_sleeping_keeps_the_lock_and_is_named_as_serialization():
    outcome = observe(PROGRESS, "sleeping_is_no_such_point", "mama", mama_patience=2)
    assert outcome.result == 2
    [note] = [finding for finding in outcome.findings if finding.rule == "serialization"]
    assert (note.severity, note.variable) == ("note", "Shared.value")
    assert "# atomicity: release shared.value" in note.fix.message


def test_a_test_that_sleeps_lets_the_others_get_on_and_says_so():
    outcome = observe(PROGRESS, "a_test_sleeps_to_let_others_work", "mama", mama_patience=60)
    assert outcome.result == (False, True)
    assert [(finding.severity, finding.variable) for finding in deadlocks(outcome)] == [
        ("note", "Shared.flag")
    ]


def test_a_test_can_cancel_a_task_between_two_rounds():
    outcome = observe(PROGRESS, "a_test_cancels_a_task_that_reports_its_progress", "mama", mama_patience=60)
    assert outcome.result == "cancelled"


def test_the_main_thread_keeps_its_locks_over_a_sleep_inside_a_call():
    outcome = observe(PROGRESS, "a_test_sleeps_inside_an_update", "mama", mama_patience=60)
    assert (outcome.result, deadlocks(outcome)) == (2, [])


@pytest.mark.parametrize("kernel", ["stencil", "monte_carlo", "matrix_product", "work_queue"])
def test_kernels_are_right_with_their_locks_elided(kernel):
    outcome = observe(KERNELS, kernel, "mama", elide_locks=True, delay_probability=0.02, mama_patience=2)
    result, expected = outcome.result
    assert result == expected
    assert outcome.stats["mama"]["synchronization"]["elided"]["dynamic"] > 0
    assert [finding for finding in outcome.findings if finding.severity == "error"] == []


def test_without_mama_the_elided_locks_are_missed():
    outcome = observe(KERNELS, "monte_carlo", "detect", elide_locks=True)
    assert outcome.rules == ["lost-update"]


def test_a_managed_module_relies_on_mama():
    assert observe(FIGURE, "figure_c", "mama", managed=["figure1"]).rules == []
    assert observe(FIGURE, "figure_c", "detect", managed=["figure1"]).rules == ["lost-update"]


HOLDING = """
    import threading
    import time
    from atomicity import mama
    from schedules import Gate, together

    total = 0

    class Shared:
        def __init__(self):
            self.value, self.table, self.row = 0, {{}}, [0] * 100

    def main():
        global total
        shared, taken, done = Shared(), Gate(), []
        finished = getattr(done, "__len__")

        def holder():
            global total
            {holder}
            taken.open()
            for _ in range(100):
                if finished():
                    return True
                time.sleep(0.003)
            return False

        def other():
            global total
            taken.wait()
            {other}
            getattr(done, "append")(1)

        return together(holder, other)[0]
"""


@pytest.mark.parametrize(
    ("holder", "other", "overtakes"),
    [
        ("shared.value += 1", "shared.value = 2", False),
        ("shared.value += 1; mama.release(shared, 'value')", "shared.value = 2", True),
        ("shared.value += 1  # atomicity: release shared.value", "shared.value = 2", True),
        (
            "shared.value += 1; shared.row[0] = 1; mama.release(shared)",
            "shared.value = shared.row[0] = 2",
            True,
        ),
        ("total += 1  # atomicity: release total", "total = 2", True),
        ("shared.table['a'] = 1", "shared.table['b'] = 2", True),
        ("shared.table['a'] = 1", "len(shared.table)", False),
        ("shared.table['a'] = 1; mama.release(shared.table, 'a')", "shared.table['a'] = 2", True),
        ("shared.row.append(1)  # atomicity: release shared.row", "shared.row.append(2)", True),
        ("shared.value += 1; mama.downgrade(shared, 'value')", "shared.value", True),
        ("shared.value += 1  # atomicity: downgrade shared.value", "shared.value = 2", False),
        ("shared.value", "shared.value", True),
        ("mama.acquire(shared, 'value')", "shared.value; shared.value = 1", False),
        ("pass  # atomicity: acquire shared.table['a']", "shared.table.get('a')", False),
        ("shared.row[0] = 1", "shared.row[1] = 2", True),
        ("shared.row[0] = 1", "len(shared.row)", True),
    ],
)
def test_what_a_held_lock_keeps_out(tmp_path, holder, other, overtakes):
    write(tmp_path, {"holding.py": HOLDING.format(holder=holder, other=other)})
    assert observe(tmp_path / "holding.py", "main", "mama", mama_patience=5).result is overtakes


@pytest.mark.parametrize(("index", "overtakes"), [(24, False), (25, True)])
def test_chunked_locks_cover_neighbours(tmp_path, index, overtakes):
    write(
        tmp_path, {"holding.py": HOLDING.format(holder="shared.row[0] = 1", other=f"shared.row[{index}] = 1")}
    )
    assert (
        observe(tmp_path / "holding.py", "main", "mama", mama_patience=5, mama_chunks=4).result is overtakes
    )


WRITE_ONCE = """
    import time
    from schedules import Gate, together

    class Shared:
        def __init__(self):
            self.setting = self.answer = 0

    def main():
        shared, written, done = Shared(), Gate(), []
        finished = getattr(done, "__len__")

        def writer():
            shared.setting = 1
            written.open()
            for _ in range(100):
                if finished() == 2:
                    {afterwards}
                    return True
                time.sleep(0.003)
            return False

        def reader():
            written.wait()
            shared.answer = shared.setting
            getattr(done, "append")(1)

        return together(writer, reader, reader)[0]
"""


@pytest.mark.parametrize("automatic", [True, False])
def test_a_variable_written_once_is_downgraded_for_its_readers(tmp_path, automatic):
    write(tmp_path, {"once.py": WRITE_ONCE.format(afterwards="shared.setting")})
    outcome = observe(tmp_path / "once.py", "main", "mama", mama_patience=5, mama_auto_downgrade=automatic)
    assert outcome.result is automatic
    assert counts(outcome)["performance"]["dynamic"] == automatic
    assert deadlocks(outcome) == []


@pytest.mark.parametrize("afterwards", ["shared.setting = 2", "shared.answer"])
def test_a_downgrade_that_proves_wrong_is_reported(tmp_path, afterwards):
    write(tmp_path, {"once.py": WRITE_ONCE.format(afterwards=afterwards)})
    [finding] = deadlocks(observe(tmp_path / "once.py", "main", "mama", mama_patience=5))
    assert "looked written once" in finding.message


def test_delays_follow_the_seed():
    def delays(seed):
        settings = {"delay_probability": 0.3, "delay_max": 0.0001, "seed": seed}
        return observe(FIXTURES / "runs/lost_update.py", "items_bad", **settings).run.counts["delays"]

    assert delays(1) == delays(1) > 0
    assert len({delays(seed) for seed in range(6)}) > 1


def test_annotations_do_nothing_without_mama():
    for annotate in (atomicity.mama.release, atomicity.mama.downgrade, atomicity.mama.acquire):
        assert annotate(object(), "anything") is None
