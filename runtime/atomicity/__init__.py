"""Runs threaded Python under MAMA, Colorama or JANUS enforcement. Importing it changes nothing."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from atomicity import mama
from atomicity.core.errors import DeadlockError

__all__ = ["DeadlockError", "enforce", "install", "mama"]


def install(*sources: str) -> None:
    """Instrument these packages, modules or paths when they are imported. Call it before they are."""
    from atomicity import standalone

    standalone.install(sources)


@contextlib.contextmanager
def enforce(mode: str, **settings: object) -> Iterator[None]:
    """Run the block under "mama", "colorama" or "janus". Settings are spelled as in `mama_write_intent`.

    Whatever the mode could not keep atomic is reported as a `RuntimeWarning` when the block ends.
    """
    from atomicity import standalone

    run = standalone.prepare(mode, settings)
    try:
        with run:
            yield
    finally:
        standalone.conclude(run)
