from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_report.model import Finding
from atomicity_rules.harm.answers import Consequence, Words
from atomicity_rules.rule import Rule
from atomicity_rules.source import races

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


class LostUpdate(Rule):
    """A shared variable is read, and a value made from it is written back, with nothing to keep another
    thread from doing the same in between.

    ## Why it matters
    Both threads start from the same old value, and the second write erases the first. `count += 1` is
    such a read and write, with or without the GIL. So is copying a list and then clearing it, which
    drops whatever was added in between.

    ## Reported
        def deposit(self, amount):
            balance = self.balance
            audit(amount)
            self.balance = balance + amount

    ## Instead
        def deposit(self, amount):
            audit(amount)
            with self._lock:
                self.balance += amount

    ## Limits
    From source, it needs evidence that threads share the variable. Workers that index one list are
    assumed to have their own indices, and get a note. `--unsafe-fixes` wraps the lines in the lock that
    guards the variable elsewhere, or in its owner's only lock.
    """

    name = "lost-update"
    family = "atomicity"
    explains = {
        Consequence.LOST_UPDATE: Words(
            "two threads can both read `{name}` before either writes it", "read", "written"
        ),
        Consequence.LOST_WRITE: Words(
            "another thread can write `{name}` between this read and this write, and its write is then lost",
            "read",
            "written",
        ),
        Consequence.SAME_SIZE: Words(
            "two threads can both take the same size of `{name}` as new", "read", "stored"
        ),
        Consequence.DROPPED_ITEMS: Words(
            "what another thread adds to `{name}` after it is read here is thrown away unseen",
            "read",
            "emptied",
            "take the items out one by one",
        ),
        Consequence.ABSORBED: Words(
            "two threads can both read `{name}` before either writes it, but both write the same value",
            "read",
            "written",
        ),
    }

    def check(self, project: Project) -> Iterator[Finding]:
        return races.findings(self, project)
