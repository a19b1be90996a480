"""Puts together the parts of the plugin that the options ask for."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import pytest

from atomicity.instrument.loader import finder
from atomicity_harness.session import Session
from atomicity_report.model import UserError
from atomicity_rules.settings import MODES, load_settings, unknown
from pytest_atomicity.observing import Observing
from pytest_atomicity.reporting import Reporting
from pytest_atomicity.rewriting import TestModules


@contextlib.contextmanager
def _usage_errors() -> Iterator[None]:
    try:
        yield
    except UserError as error:
        raise pytest.UsageError(f"atomicity: {error}") from None


def start(config: pytest.Config, options: Any, is_scheduled: bool) -> Observing:
    """Before anything of the project is imported."""
    with _usage_errors():
        mode = options.atomicity
        if is_scheduled:
            from pytest_atomicity.exploring.options import prepare

            prepare(config, options)
            mode = options.atomicity or "detect"
        if mode not in MODES:
            raise UserError(unknown("mode", mode, MODES))
        settings = load_settings(config.rootpath, options.atomicity_config).derive({"mode": mode})
        session = Session(settings, options.atomicity_source, config.invocation_params.dir)
        reporting = Reporting(config, settings, options.atomicity_report)
    tests = TestModules(config, session)
    finder.selectors.append(tests.select)
    finder.preparer = tests.prepare
    session.install()
    config.add_cleanup(session.uninstall)
    return Observing(session, reporting, tests.is_test)


def register(config: pytest.Config, observing: Observing, is_scheduled: bool) -> None:
    config.pluginmanager.register(observing, "atomicity-observing")
    if not hasattr(config, "workerinput"):
        config.pluginmanager.register(observing.reporting, "atomicity-reporting")
    if is_scheduled:
        from pytest_atomicity.exploring import options

        with _usage_errors():
            options.register(config, observing)
