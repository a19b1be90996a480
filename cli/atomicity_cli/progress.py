"""A progress bar that appears only on a terminal, and only once a run has proved to be long."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

_QUIET_SECONDS = 0.5
_REDRAW_SECONDS = 0.1


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[Callable[[int, int], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    bar: Progress | None = None
    next_draw = time.monotonic() + _QUIET_SECONDS

    def show(done: int, total: int) -> None:
        nonlocal bar, next_draw
        if time.monotonic() < next_draw and (bar is None or done < total):
            return
        next_draw = time.monotonic() + _REDRAW_SECONDS
        bar = bar or _start(title)
        bar.update(bar.task_ids[0], completed=done, total=total, refresh=True)

    try:
        yield show
    finally:
        if bar:
            bar.stop()


def _start(title: str) -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress

    # No thread to refresh it: the analysis may fork.
    columns = (title, BarColumn(), MofNCompleteColumn(), "files")
    bar = Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False)
    bar.add_task(title)
    bar.start()
    return bar
