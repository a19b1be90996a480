from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Event, Function, Op
from atomicity_analyzer.linking.library import KINDS
from atomicity_analyzer.linking.locks import is_under, tenure
from atomicity_analyzer.linking.objects import Site, Sync
from atomicity_analyzer.local import control_deps
from atomicity_analyzer.operations import container_call, key_of
from atomicity_analyzer.refs import COMPUTED, is_constant, last_name, show
from atomicity_model import effects
from atomicity_report.model import Edit, Finding, Fix
from atomicity_rules.repairs import advice
from atomicity_rules.rule import Rule
from atomicity_rules.source import wording

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project


_CANNOT_RAISE = frozenset(
    "builtins.isinstance builtins.id builtins.bool builtins.callable builtins.super builtins.type"
    " builtins.range"
    " builtins.print builtins.repr builtins.str builtins.min builtins.max builtins.abs builtins.hasattr"
    " time.time time.monotonic time.perf_counter time.sleep os.getpid"
    " threading.get_ident threading.current_thread _thread.get_ident".split()
)
# These raise on a string or on None, which the result of arithmetic is not.
_ON_NUMBERS = ("builtins.int", "builtins.float", "builtins.round", "builtins.divmod", "math.")
_HARMLESS_PACKAGES = ("logging.", "time.", "datetime.", "uuid.", "random.random", "collections.", "weakref.")
_HARMLESS_METHODS = frozenset(
    "acquire release locked notify notify_all wait set is_set debug info warning error".split()
).union(effects.VIEWS, (name for name, operation in effects.BY_NAME.items() if not operation.strict))
_PROBES = (Op.CONTAINS, Op.ITEM)
_HOW = {
    Op.YIELD: ("if an exception arrives at the `yield` on line {}", "suspended here"),
    Op.RETURN: ("when line {} returns", "returns here"),
    Op.END: ("when the function ends on line {}", "ends here"),
    Op.RAISE: ("when line {} raises", "raises here"),
}


class LockLeak(Rule):
    """Some path leaves a function without releasing a lock that the function releases on its other paths.

    ## Why it matters
    The lock stays held for good, and every thread that wants it later hangs, far from the cause. The
    path is usually an exception between `acquire()` and `release()`, an early `return`, or a `yield` in
    a context manager whose block raises.

    ## Reported
        self._lock.acquire()
        self._file.seek(offset)
        data = self._file.read(size)
        self._lock.release()

    ## Instead
        with self._lock:
            self._file.seek(offset)
            data = self._file.read(size)

    ## Limits
    A run also reports a semaphore's permit that a task did not give back because an exception ended it.
    A leak needs a step that can really raise: arithmetic, logging and the clock cannot. A function that never
    releases the lock is taken to hand it to its caller. An ordinary generator that
    yields inside `with lock:` keeps the lock until it is resumed or closed, and gets a note. `--fix`
    turns a plain `acquire()` and `release()` in one block into a `with`.
    """

    name = "lock-leak"
    family = "locks"

    def check(self, project: Project) -> Iterator[Finding]:
        for function, body in project.bodies.items():
            if not body.syncs:
                continue
            leaked, by_lock = set(), defaultdict[object, list[Event]](list)
            yields = any(event.op is Op.YIELD for event in function.events)
            for sync in body.syncs:
                if sync.action == "release":
                    by_lock[sync.lock].append(sync.event)
            for acquire in body.syncs:
                if acquire.action != "acquire" or acquire.lock in leaked or acquire.kind == "opaque":
                    continue
                releases = by_lock[acquire.lock]
                if acquire.kind == "semaphore" and not _is_borrowed(acquire, releases):
                    continue
                is_explicit = acquire.event.op is Op.CALL and bool(releases)
                if (
                    is_explicit
                    and releases[0].index > acquire.event.index
                    and not _is_protocol(acquire, releases)
                ):
                    if exit := _leak(project, acquire, releases):
                        leaked.add(acquire.lock)
                        yield self._report(project, acquire, releases, exit)
                        continue
                if yields and not function.decorators and acquire.kind != "async-lock":
                    yield from self._suspended(project, acquire)

    def _report(self, project: Project, acquire: Sync, releases: list[Event], exit: Event) -> Finding:
        when, label = _HOW.get(exit.op, ("if line {} raises", "may raise"))
        function, spelling = acquire.function, show(acquire.ref)
        edits: tuple[Edit, ...] = ()
        following = [release for release in releases if release.index > acquire.event.index]
        if len(releases) == 1 and acquire.event.ref[:-1] == acquire.ref and not function.is_async:
            edits = advice.source(project, function).acquire_to_with(acquire.event.line, following[0].line)
        return wording.finding(
            self,
            acquire.chain[0],
            f"`{acquire.lock}` stays held {when.format(exit.line)}",
            variable=acquire.lock,
            label="acquired here",
            region=(acquire.event.line, max(exit.line, following[-1].line)),
            related=[wording.place(Site(function, exit), f"{label}, with the lock held")],
            fix=Fix(f"use `with {spelling}:`, or release it in a `finally`", edits),
        )

    def _suspended(self, project: Project, acquire: Sync) -> Iterator[Finding]:
        function = acquire.function
        for index, holds in project.bodies[function].holds.items():
            if function.events[index].op is Op.YIELD and any(
                hold.site.event is acquire.event for hold in holds
            ):
                yield wording.finding(
                    self,
                    Site(function, function.events[index]),
                    f"`{acquire.lock}` stays held for as long as the caller keeps this generator suspended",
                    variable=acquire.lock,
                    label="suspended here, with the lock held",
                    severity="note",
                    related=[wording.place(acquire.chain[0], "acquired here")],
                    fix=Fix("take a copy under the lock, and yield from that"),
                )
                return


def _is_protocol(acquire: Sync, releases: list[Event]) -> bool:
    """Whether the lock is meant to outlast this function or call, as from `begin()` to `commit()`."""
    if all(any(attempt.part == "handler" for attempt in release.context.attempts) for release in releases):
        return True
    return not any(word in last_name(acquire.event.ref).lower() for word in ("acquire", "lock"))


def _is_borrowed(acquire: Sync, releases: list[Event]) -> bool:
    """Whether a semaphore's permit is meant to go back on every path, rather than being a signal."""
    return len(releases) == 1 and not acquire.bounded and releases[0].context == acquire.event.context


def _leak(project: Project, acquire: Sync, releases: list[Event]) -> Event | None:
    """The plainest way out with the lock still held."""
    function, start = acquire.function, acquire.event
    hands_over = any(word in function.name.lower() for word in ("acquire", "lock", "enter", "begin"))
    hands_over = hands_over and not any(event.op is Op.YIELD for event in function.events)
    found = []
    ending, end = tenure(start, releases)
    for event in function.events[start.index + 1 : end + 1]:
        if event.op in (Op.RETURN, Op.END):
            if (
                hands_over
                or event.index > releases[-1].index
                and not _is_skipped(function, start, releases[-1])
            ):
                continue
        elif event.op not in (Op.YIELD, Op.RAISE) and not _may_raise(project, function, event, start):
            continue
        if _may_follow_failure(acquire, event):
            continue
        if is_under(function, start, ending, event) and not _is_covered(event, releases):
            if project.feasibility.in_one_call(acquire.chain, (Site(function, event),)):
                found.append(event)
    if (
        not found
        and not hands_over
        and _is_optional(function, start, releases)
        and not _is_taken_over(project, acquire)
    ):
        found = [
            event
            for event in function.events
            if event.op in (Op.RETURN, Op.END) and releases[0].reaches(event)
        ][-1:]
    return min(found, key=lambda event: event.op not in _HOW, default=None)


def _may_follow_failure(acquire: Sync, event: Event) -> bool:
    """Whether an attempt can fail, and a local that may record the failure leads to this way out."""
    tests = (acquire.function.events[guard.decision].test for guard in event.context.guards[-1:])
    return acquire.bounded and event.op in _HOW and ("not", ("unknown",)) in tests


def _is_taken_over(project: Project, acquire: Sync) -> bool:
    """Whether some caller releases the lock, and so must have asked to be left with it."""
    callers = project.callers.of.get(acquire.function, ())
    return any(drop.lock == acquire.lock for caller, _ in callers for drop in project.bodies[caller].drops)


def _is_optional(function: Function, acquire: Event, releases: list[Event]) -> bool:
    """Whether the one release hangs on a parameter that had no say in the acquire."""
    if len(releases) > 1 or acquire.context.guards or len(releases[0].context.guards) != 1:
        return False
    decision = function.events[releases[0].context.guards[0].decision]
    asked = {index for index in decision.deps if index < 0}
    is_plain = decision.key == "if" and bool(asked) and asked == decision.deps and not acquire.deps & asked
    return is_plain and releases[0].context.guards[0].kind == "branch"


def _is_skipped(function: Function, acquire: Event, release: Event) -> bool:
    """Whether the last release is on a branch that leaves the function, so that the other one misses it."""
    return release.horizon < len(function.events) - 1 and not any(
        a.part == "handler" for a in release.context.attempts
    )


def _is_covered(event: Event, releases: list[Event]) -> bool:
    """Whether a `finally`, or a handler of every exception, deals with leaving from here."""
    if event.op not in (Op.RETURN, Op.END) and event.catches():
        return True
    return any(
        event.is_finalized_by(attempt) or (attempt.part == "finally" and attempt in event.context.attempts)
        for release in releases
        for attempt in release.context.attempts
    )


def _may_raise(project: Project, function: Function, event: Event, acquire: Event) -> bool:
    if event.op is Op.AWAIT:
        return acquire.index not in event.deps
    if event.op is Op.ITEM or event.op is Op.REMOVE:
        checked = [function.events[index] for index in control_deps(function, event) if index >= 0]
        checked += [e for e in function.events[: event.index] if e.op in _PROBES and e.key == event.key]
        is_table = any(each.kind == "dict" for each in project.resolver.objects(function, event.ref))
        return (
            is_table
            and not event.catches("KeyError")
            and not any(other.ref == event.ref for other in checked)
        )
    # A handler within the critical section is taken to cover what its body can raise.
    handled = (a.part == "body" and a.caught and a.number > acquire.index for a in event.context.attempts)
    if event.op is not Op.CALL or any(handled):
        return False
    callees = [call.callee for call in project.bodies[function].calls if call.event is event]
    if callees:
        return any(_raises(project, callee, 0) for callee in callees)
    if len(event.ref) > 1 and event.ref[-1] in _HARMLESS_METHODS or _is_known_present(function, event):
        return False
    if any(
        each.kind in ("deque", "list", "set") for each in project.resolver.objects(function, event.ref[:-1])
    ):
        return event.ref[-1] in ("remove", "index")
    found = project.resolver.objects(function, event.ref)
    return not any(each.kind == "external" and _is_total(each.of, event) for each in found)


def _is_total(name: str, call: Event) -> bool:
    """Whether a call of something in the standard library always returns."""
    if name.startswith(_ON_NUMBERS):
        return all(a.ref in (COMPUTED, ("t:int",)) or is_constant(a.ref) for a in call.arguments)
    return (
        name in _CANNOT_RAISE
        or name in KINDS
        or (name.startswith(_HARMLESS_PACKAGES) and "parse" not in name and "strp" not in name)
    )


def _is_known_present(function: Function, call: Event) -> bool:
    """Whether `pop()` has a default, or is for a key that was just looked up or tested."""
    if container_call(call) is not Op.REMOVE:
        return container_call(call) is Op.DISCARD
    earlier = (e for e in function.events[: call.index] if e.op in _PROBES and e.ref == call.ref[:-1])
    return any(e.key == key_of(call) and e.reaches(call) for e in earlier)


def _raises(project: Project, function: Function, depth: int) -> bool:
    if depth > 1 or any(sync.action == "release" for sync in project.bodies[function].syncs):
        return False
    for event in function.events:
        if event.op is Op.RAISE:
            return True
        if event.op is Op.CALL and not event.catches():
            callees = [call.callee for call in project.bodies[function].calls if call.event is event]
            if (
                any(_raises(project, c, depth + 1) for c in callees)
                if callees
                else _may_raise(project, function, event, event)
            ):
                return True
    return False
