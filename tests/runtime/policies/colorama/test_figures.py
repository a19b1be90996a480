"""The paper's figures, and races in code that has no colors but the inferred ones."""

import shutil

import pytest

from atomicity.modes import ModeRun
from programs import ROOT, load, observe, run_pytest

RACES = [
    ("figure1", "test_insertion_and_deletion_both_last"),
    ("figure2", "test_each_bucket_is_worked_on_once"),
    ("figure3", "test_one_field_is_consistent_across_records"),
    ("figure3", "test_one_record_is_consistent"),
    ("figure6", "test_no_update_is_lost"),
    ("figure9", "test_append_sees_one_state"),
]
UNCOLORED = (
    "fields global two_calls class_container class_variable closure_container cell unknown_class".split()
)


@pytest.mark.parametrize(("figure", "test"), RACES)
def test_a_race_fails_without_the_mode_and_passes_with_it(figures, figure, test):
    with pytest.raises(AssertionError):
        observe(figures / f"{figure}.py", test, "detect")
    outcome = observe(figures / f"{figure}.py", test, "colorama", colorama_infer=False, managed=[figure])
    assert outcome.rules == []
    assert outcome.stats["colorama"]["waits"] >= 1


def test_figure_5_sections_end_with_the_subroutine_that_entered_them(figures):
    from watching import held

    with ModeRun("colorama"):
        figure = load(figures / "figure5.py")
        for part, expected in (("a", ["", "A"]), ("b", ["A", "AB"]), ("c", ["A", "AB", "A"])):
            seen = []
            getattr(figure, f"part_{part}")(lambda seen=seen: seen.append("".join(held())))
            assert (seen, held()) == (expected, [])


def test_figure_8_is_reported_and_broken(figures):
    outcome = observe(figures / "figure8.py", "test_both_finish", "colorama", managed=["figure8"])
    [finding] = [finding for finding in outcome.findings if finding.rule == "color-deadlock"]
    assert (finding.severity, "witnessed" in finding.evidence) == ("warning", True)
    assert sorted((wait.holds, wait.wants) for wait in finding.cycle) == [("A", "B"), ("B", "A")]
    assert outcome.stats["colorama"]["atomicity_broken_in"] == ["the program"]


def test_figure_11_is_unmatched_with_a_lock_and_needs_none_with_a_color(figures, lint):
    path = figures / "figure11.py"
    line = next(n for n, text in enumerate(path.read_text().splitlines(), 1) if "expect: unmatched" in text)
    outcome = observe(path, "test_with_a_lock", "colorama")
    assert line in [finding.line for finding in outcome.findings if finding.rule == "unmatched-section"]
    assert [f.line for f in lint(path) if f.rule == "unmatched-section"] == [line]
    colored = observe(path, "test_with_a_color", "colorama", managed=["figure11"])
    assert colored.findings == []


@pytest.mark.parametrize("figure", [1, 2, 3, 5, 6, 9, 11])
def test_source_shows_nothing_wrong_with_the_colors_of_a_correct_figure(figures, lint, figure):
    assert [f.message for f in lint(figures / f"figure{figure}.py") if f.severity != "note"] == []


@pytest.mark.parametrize("race", UNCOLORED)
def test_inferred_colors_prevent_a_race(figures, race):
    path, name = figures / "inferred.py", f"{race}_race"
    assert observe(path, name, "colorama", colorama_infer=False).result is False
    assert observe(path, name, "colorama").result is True


def test_a_race_that_an_inferred_color_prevents_is_still_reported(figures):
    outcome = observe(figures / "inferred.py", "global_race", "colorama")
    [finding] = [finding for finding in outcome.findings if finding.severity != "note"]
    assert (finding.rule, finding.variable) == ("lost-update", "inferred.hits")
    assert finding.notes[-1].startswith("Colorama kept lines")
    assert observe(figures / "inferred.py", "global_race", "colorama", managed=["inferred"]).rules == []


def test_figures_under_pytest(figures, tmp_path):
    for name in ("figure6.py", "figure9.py"):
        shutil.copy(figures / name, tmp_path / f"test_{name}")
    path = f"{figures}:{ROOT / 'tests'}"
    assert "2 failed" in run_pytest(tmp_path, PYTHONPATH=path).output
    managed = '--atomicity-config=managed=["test_figure6", "test_figure9"]'
    done = run_pytest(tmp_path, "--atomicity=colorama", managed, PYTHONPATH=path)
    assert (done.status, done.rules) == (0, []), done.output
    assert "2 passed" in done.output and "Colorama sections: " in done.output
