from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_report.model import Finding, Fix
from atomicity_rules.rule import Rule
from atomicity_rules.source import wording

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


class UnmatchedSection(Rule):
    """A lock is taken in one subroutine and released in another.

    ## Why it matters
    Colorama ends a section when the subroutine that entered it exits. Most lock-based code does the same
    already, and can have its locks replaced by colors as it stands. This section cannot. It is no bug, so
    it is a note.

    ## Reported
        def dispatch(context, callback):  # called with context.lock held
            context.lock.release()
            callback()
            context.lock.acquire()

    ## Instead
    Keep the lock, which works beside colors, or say the same with colors:

        def dispatch(context, callback):
            colorama.color_temp_release(context)
            callback()
            colorama.color_reacquire()

    ## Limits
    A function that only wraps a lock, such as `acquire` or `__enter__`, is credited to its caller.
    `atomicity regions` gives the share of matched sections in source, and a run with
    `colorama.enforce = false` the share of those that ran.
    """

    name = "unmatched-section"
    family = "colorama"

    def check(self, project: Project) -> Iterator[Finding]:
        from atomicity_analyzer.colors.census import lock_sections

        for function, body in project.bodies.items():
            for section in lock_sections(function, body) if body.syncs else ():
                if not section.is_matched:
                    acquire, lent = section.acquire, section.lent_at
                    yield wording.finding(
                        self,
                        acquire.chain[0],
                        f"`{acquire.lock}` is taken in {function.name}() and released in another subroutine",
                        variable=acquire.lock,
                        label="still held when the function exits",
                        severity="note",
                        related=[wording.place(lent.chain[0], "ends its caller's hold")] if lent else [],
                        fix=Fix(
                            "keep the lock, or use `color_temp_release` and `color_reacquire` with a color"
                        ),
                    )
