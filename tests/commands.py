"""Fixtures for the tests that run the commands on a small project."""

import os

import pytest

from atomicity_cli.main import main
from atomicity_rules.settings import load_settings
from projects import BANK, Result, write


@pytest.fixture(autouse=True)
def neutral_environment(monkeypatch):
    # Under a git hook, GIT_DIR would send the tests' commits to the real repository.
    for name in list(os.environ):
        if name.startswith("GIT_") or name in ("FORCE_COLOR", "NO_COLOR"):
            monkeypatch.delenv(name)


@pytest.fixture
def project(tmp_path, monkeypatch):
    """The working directory: a project with one lost update, at bank.py:10."""
    root = write(tmp_path / "project", {"pyproject.toml": "", "bank.py": BANK})
    monkeypatch.chdir(root)
    return root


@pytest.fixture
def settings(project):
    return load_settings(project)


@pytest.fixture
def atomicity(capsys):
    """Run the command in this process."""

    def run(*arguments):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return Result(status, *capsys.readouterr())

    return run
