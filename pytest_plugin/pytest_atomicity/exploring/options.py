"""The options under which tests are scheduled: explore, replay, threads and audit."""

from __future__ import annotations

import os
from typing import Any

import pytest

from atomicity.schedule import hooks
from atomicity_harness.tokens import Token, read_token
from atomicity_report.model import UserError
from pytest_atomicity.exploring import summary
from pytest_atomicity.exploring.copies import Copying
from pytest_atomicity.exploring.replaying import Replaying
from pytest_atomicity.exploring.searching import Searching
from pytest_atomicity.observing import Observing

_MOST_THREADS = 1000


def prepare(config: pytest.Config, options: Any) -> None:
    """Before anything of the project is imported."""
    schedules, _, token = _read(options)
    if token is not None:
        options.atomicity = options.atomicity or token.mode
        options.atomicity_source = options.atomicity_source or list(token.sources)
        options.atomicity_config = [*token.overrides, *options.atomicity_config]
    if options.atomicity_audit or (token and token.derivation):
        if not hasattr(os, "fork"):
            raise UserError("the audit needs fork, which this system lacks")
        if options.atomicity not in (None, "detect"):
            raise UserError(f"the audit runs under detect, and not with --atomicity={options.atomicity}")
    if schedules or token:
        hooks.install()
        config.add_cleanup(hooks.uninstall)


def register(config: pytest.Config, observing: Observing) -> None:
    schedules, threads, token = _read(config.option)
    observing.reporting.summaries.append(summary.lines)
    if threads:
        config.pluginmanager.register(Copying(config, threads), "atomicity-threads")
    if token is None and config.option.atomicity_audit:
        from atomicity_harness.audit.summary import lines
        from pytest_atomicity.auditing.auditing import Auditing

        observing.reporting.summaries.append(lines)
        config.pluginmanager.register(Auditing(config, observing), "atomicity-audit")
    if token is not None and token.derivation is not None:
        from pytest_atomicity.auditing.replaying import ReplayingAudit

        config.pluginmanager.register(ReplayingAudit(config, observing, token), "atomicity-replay")
    elif token is not None:
        config.pluginmanager.register(Replaying(config, observing, token), "atomicity-replay")
    elif schedules:
        config.pluginmanager.register(Searching(config, observing, schedules, threads), "atomicity-explore")


def _read(options: Any) -> tuple[int, int, Token | None]:
    """A replay wins over a search, which may stand in `addopts`."""
    schedules = _number("--atomicity-explore", options.atomicity_explore, 1, None)
    threads = _number("--atomicity-threads", options.atomicity_threads, 2, _MOST_THREADS)
    token = None if options.atomicity_replay is None else read_token(options.atomicity_replay)
    return schedules, min(token.threads, _MOST_THREADS) if token else threads, token


def _number(option: str, text: str | None, least: int, most: int | None) -> int:
    if text is None:
        return 0
    number = int(text) if text.isdecimal() and len(text) < 19 else -1
    if not least <= number <= (most or number):
        raise UserError(
            f"{option} takes a whole number from {least} {f'to {most}' if most else 'up'}, not {text!r}"
        )
    return number
