from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Event
from atomicity_analyzer.linking.objects import Site, Sync
from atomicity_analyzer.local import control_deps
from atomicity_analyzer.refs import show
from atomicity_analyzer.sharing.reach import is_outer
from atomicity_analyzer.sharing.roles import Reason
from atomicity_report.model import Finding, Fix
from atomicity_rules.harm.answers import Consequence, Words
from atomicity_rules.rule import Rule
from atomicity_rules.source import races, wording
from atomicity_rules.source.signals import syncs_by_variable

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project

_UP_FRONT = "create it up front or with `setdefault`"


class CheckThenAct(Rule):
    """Code checks a shared variable and acts on the answer, which another thread can change in between.

    ## Why it matters
    Two threads both find a lock, pool or singleton missing and each makes its own. Both find a flag
    unset and both start up. One finds a key, the other removes it, and the first raises `KeyError`.
    Two workers both find a queue not empty, and one then waits in `get()` forever.

    ## Reported
        def worker(self):
            if self._pool is None:
                self._pool = ThreadPoolExecutor()
            return self._pool

    ## Instead
        def worker(self):
            with self._lock:
                if self._pool is None:
                    self._pool = ThreadPoolExecutor()
            return self._pool

    One step often needs no lock: `table.setdefault(key, [])`, `table.pop(key, None)`, or catching the
    error instead of checking.

    ## Limits
    Filling a cache twice with values that nothing changes is harmless, and is at most a note; in a run, an
    entry that could be changed later gets a warning. A check that is repeated under the lock is harmless.
    Source cannot tell whether a function from another package returns
    something whose identity matters.
    """

    name = "check-then-act"
    family = "atomicity"
    explains = {
        Consequence.REMOVED: Words(
            "another thread can remove what was found in `{other}` first, and then this raises",
            last="relied on",
            advice="catch the error instead of checking",
        ),
        Consequence.SET_TO_NONE: Words(
            "another thread can set `{other}` to None between the check and the use",
            last="used",
            advice="read it once into a local",
        ),
        Consequence.EVICTED: Words(
            "another thread can evict an entry of `{name}` before it is looked up again",
            last="looked up",
            advice="keep the value in a local and return that",
        ),
        Consequence.USED_UP: Words(
            "two threads can both pass the check of `{name}`, and one removes from `{other}` what "
            "the other needs"
        ),
        Consequence.HANDLED: Words(
            "another thread can remove what was found in `{name}` first, and the code allows for it"
        ),
        Consequence.ADDED_TWICE: Words(
            "two threads can both miss an item in `{name}` and both add it", last="added"
        ),
        Consequence.PAST_THE_BOUND: Words(
            "two threads can both pass the check of `{name}` before either changes it", last="changed"
        ),
        Consequence.WRONG_WINNER: Words(
            "two threads can both pass the check of `{name}`, and the wrong value can win", last="set"
        ),
        Consequence.CLAIMED_TWICE: Words(
            "two threads can both find `{name}` free and both claim it", last="set"
        ),
        Consequence.TAKEN_TWICE: Words(
            "two threads can both read `{name}` before either replaces it, and both act on what it held",
            "read",
            "replaced",
        ),
        Consequence.DONE_TWICE: Words(
            "two threads can both pass the check of `{name}`, and both do what it lets only one do",
            last="set",
        ),
        Consequence.TWO_SYNCHRONIZERS: Words(
            "two threads can both find `{name}` unset and each install its own, which the other "
            "does not wait for",
            last="set",
            advice=_UP_FRONT,
        ),
        Consequence.LOST_CONTENTS: Words(
            "two threads can both find `{name}` unset and each install its own, and what is put "
            "into the first is lost",
            last="set",
            advice=_UP_FRONT,
        ),
        Consequence.TWO_OBJECTS: Words(
            "two threads can both pass the check of `{name}` and each install its own, and go on "
            "with different objects",
            last="set",
            advice=_UP_FRONT,
        ),
        Consequence.TWO_VALUES: Words(
            "two threads can both find `{name}` unset, and go on with different values", last="set"
        ),
        Consequence.OVERRULED: Words(
            "another thread can write `{name}` after this check, and its write is then lost", last="set"
        ),
        Consequence.STALE_ENTRY: Words(
            "a value made from `{other}` can be stored in `{name}` after another thread has invalidated it",
            "found missing",
            "stored",
        ),
        Consequence.INTERCHANGEABLE: Words(
            "two threads can both fill `{name}`, which repeats work; nothing changes either value "
            "or tells them apart",
            last="set",
        ),
    }

    def check(self, project: Project) -> Iterator[Finding]:
        yield from races.findings(self, project)
        for syncs in project.derived(syncs_by_variable).values():
            for take in syncs:
                if (check := _emptiness_check(take)) and (reason := _several_consumers(project, take)):
                    yield wording.finding(
                        self,
                        Site(take.function, check),
                        "another thread can take the last item first, and then `get()` blocks forever",
                        variable=take.variable or show(take.ref),
                        label="checked here",
                        region=(check.line, take.event.end_line),
                        related=[wording.place(take.chain[0], "relied on here")],
                        reason=reason,
                        fix=Fix("call `get_nowait()` and catch `queue.Empty`"),
                    )


def _emptiness_check(take: Sync) -> Event | None:
    """The `empty()` or `qsize()` on the strength of which a `get()` is made, with no lock over both."""
    if take.kind != "queue" or take.event.ref[-1] != "get" or take.bounded or take.holds:
        return None
    events = (take.function.events[index] for index in control_deps(take.function, take.event) if index >= 0)
    return next((e for e in events if e.ref in ((*take.ref, "empty"), (*take.ref, "qsize"))), None)


def _several_consumers(project: Project, take: Sync) -> Reason | None:
    function = take.function
    for path, role, *_ in project.sharing.reaches.of.get(function, ()):
        is_shared = take.ref[: len(path)] == path if path else is_outer(function, take.ref)
        if is_shared and role.many == "loop" and not project.callers.locks(function):
            return role.reason
    return None
