"""`--atomicity-explore`, `--atomicity-replay` and `--atomicity-threads`."""

from __future__ import annotations

import pytest

from atomicity_report.model import UserError


def prepare(config: pytest.Config, options: object) -> None:
    """Before anything of the project is imported."""


def register(config: pytest.Config, observing: object) -> None:
    raise UserError("controlled schedules are not available yet")
