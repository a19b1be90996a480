import pytest

from programs import write
from pytest_plugin.exploring.support import run_pytest


@pytest.fixture(scope="module")
def finished(copy_of_the_cases):
    options = ("--atomicity-threads=3", "-s", "--strict-markers")
    return run_pytest(copy_of_the_cases(), *options, "cases_without_threads.py")


def test_each_task_has_its_own_fixtures_and_shares_the_wider_ones(finished):
    assert "11 passed in" in finished.output
    assert "made ['basket', 'basket', 'basket', 'marked', 'wide'], finished 3" in finished.output


def test_state_of_a_class_is_exposed(finished):
    assert [(finding["rule"], finding["variable"]) for finding in finished.findings] == [
        ("lost-update", "Ticket.issued")
    ]
    assert "pytest_atomicity" not in finished.output.replace("plugins:", "")


def test_tests_with_process_wide_helpers_are_listed_with_the_reason(finished):
    left_out = finished.report["stats"]["threads"]["left_out"]
    assert {test.rpartition("::")[2]: reason for test, reason in left_out.items()} == {
        "test_monkeypatch": "it uses the monkeypatch fixture",
        "test_capture": "it uses the capsys fixture",
        "test_patch_as_a_decorator": "it uses unittest.mock.patch",
        "test_patch_in_a_helper": "it uses unittest.mock.patch",
        "test_warnings": "it uses pytest.warns",
        "test_environment": "its fixture environment changes os.environ",
        "test_marked": "it is marked thread_unsafe: one at a time",
    }
    assert all(f"{test}: {reason}" in finished.output for test, reason in left_out.items())


def test_copies_are_explored_and_replayed(tmp_path):
    files = {
        "cache.py": """
            scratch = None

            def echo(value):
                global scratch
                scratch = value
                return scratch
        """,
        "test_it.py": """
            import cache

            def test_it():
                mine = object()
                assert cache.echo(mine) is mine
        """,
    }
    found = run_pytest(write(tmp_path, files), "--atomicity-threads=2", "--atomicity-explore=10")
    [finding] = found.findings
    assert (finding["rule"], finding["path"], finding["fix"]["verified"]) == (
        "shared-scratch",
        "cache.py",
        True,
    )
    assert "failed as recorded" in run_pytest(tmp_path, f"--atomicity-replay={finding['replay']}").output
