import shutil

import pytest

from programs import FIXTURES, run_pytest


@pytest.fixture(scope="session")
def copy_of_the_cases(tmp_path_factory):
    def copy():
        folder = tmp_path_factory.mktemp("cases")
        shutil.copytree(FIXTURES / "explore", folder, dirs_exist_ok=True)
        return folder

    return copy


@pytest.fixture(scope="session")
def bugs(copy_of_the_cases):
    """The folder of the cases, and the search of those with bugs."""
    folder = copy_of_the_cases()
    finished = run_pytest(folder, "--atomicity-explore=10", "cases_of_bugs.py")
    by_test = {finding["tests"][0].rpartition("::")[2]: finding for finding in finished.findings}
    return folder, finished, by_test
