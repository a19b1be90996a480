"""Why a lock must not be held over some lines, and why an edit that adds it could not be trusted."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

from atomicity_analyzer.facts import Event, Function, Op
from atomicity_analyzer.linking.library import CONTAINERS
from atomicity_analyzer.linking.objects import Lock, Site
from atomicity_analyzer.refs import NONE, last_name, show
from atomicity_model import effects

if TYPE_CHECKING:
    from atomicity_analyzer.project import Project

_WAITS = frozenset({"join", "wait", "wait_for", "result", "communicate"})
_PAUSES = frozenset({"select", "recv", "accept"})
_HARMLESS = frozenset(
    "debug info warning error exception format encode decode strip split lower upper join".split()
).union(effects.METHOD_NAMES)
_MAX_CALLEES = 60
_MAX_CALLERS = 200

Lines = tuple[int, int]


def deadlock(project: Project, function: Function, lock: Lock | None, region: Lines) -> str:
    """What would hang if a thread's lock were held over the region; or "". None stands for a new lock."""
    for event in _within(function, region):
        if event.op is Op.YIELD or event.op is Op.AWAIT:
            return f"line {event.line} {'yields' if event.op is Op.YIELD else 'awaits'}"
    for sync in project.summaries[function].syncs:
        if region[0] <= sync.event.line <= region[1]:
            # Waiting on a condition gives up that condition's own lock.
            if sync.action == "wait" and (lock is None or sync.lock != lock):
                return f"line {sync.event.line} waits for another thread"
            if lock and sync.action == "acquire" and sync.lock == lock and lock.kind != "rlock":
                return f"line {sync.event.line} takes it too, and it is not reentrant"
    for line, (caller, call) in _unresolved(project, function, region):
        name = last_name(call.ref)
        # One sleep ends by itself. In a loop it may be polling for what another thread does under the lock.
        pauses = name in _PAUSES or (name == "sleep" and bool(call.context.loops))
        if (name in _WAITS and not _joins_text(call)) or (pauses and caller is function):
            return f"line {line} waits, in `{show(call.ref)}()`"
    if lock is not None and lock.kind != "rlock":
        if cause := project.sharing.reaches.interrupters.get(function):
            return f"{cause} can run {function.name}() on a thread that holds it"
        for caller, call in _calls_above(project, function):
            if any(hold.lock == lock for hold in project.bodies[caller].holds.get(call.index, ())):
                return f"{caller.name}() already holds it on the way here, and it is not reentrant"
    return ""


def unseen_call(project: Project, function: Function, region: Lines) -> str:
    """The first call in the region, or below it, of code that the analysis cannot see; or ""."""
    for line, (caller, call) in _unresolved(project, function, region):
        if not _is_known(project, caller, call):
            return f"line {line} {'calls' if caller is function else 'leads to'} `{show(call.ref)}()`"
    return ""


def doubt(project: Project, function: Function, lock: Lock) -> str:
    """Why the lock may be missing here, or already be held by a way that cannot be followed; or ""."""
    stores = project.resolver.index.get("stores", lock.variable.owner, lock.variable.name)
    if any(maker is function or event.value == NONE for maker, event in stores):
        return "the lock is not always there"
    for caller, call in _calls_above(project, function):
        if caller.name == "__init__" and lock.variable.scope == "instance":
            if not any(maker is caller and event.index < call.index for maker, event in stores):
                return "a constructor may get here before the lock is made"
    if lock.kind == "rlock":
        return ""
    ways_in = {function, *(caller for caller, _ in _calls_above(project, function))}
    if any(each.name.endswith("__") and each.name != "__init__" and each.binding for each in ways_in):
        return "Python may call this implicitly while the lock is held"
    names = {each.name for each in ways_in}
    for holder, body in project.bodies.items():
        held = [index for index, holds in body.holds.items() if any(hold.lock == lock for hold in holds)]
        resolved = {call.event for call in body.calls} if held else set()
        for event in (holder.events[index] for index in held):
            if (
                event.op in (Op.CALL, Op.LOAD)
                and event not in resolved
                and not _is_known(project, holder, event)
            ):
                if last_name(event.ref) in names or (event.op is Op.CALL and _is_callback(holder, event)):
                    return f"{holder.name}() may get here with the lock held, through `{show(event.ref)}`"
    return ""


def _within(function: Function, region: Lines) -> Iterator[Event]:
    return (event for event in function.events if region[0] <= event.line <= region[1])


def _unresolved(project: Project, function: Function, region: Lines) -> Iterator[tuple[int, Site]]:
    """The calls that lead out of the checked code, each with the line of the region that leads to it."""
    pending = [(0, function, list(_within(function, region)))]
    seen = {function}
    for line, caller, events in pending:
        body = project.bodies[caller]
        understood = {call.event for call in body.calls} | {sync.event for sync in body.syncs}
        for event in events:
            if event.op is Op.CALL and event not in understood:
                yield line or event.line, Site(caller, event)
        inside = set(events)
        for call in body.calls:
            if call.event in inside and call.callee not in seen and len(seen) < _MAX_CALLEES:
                seen.add(call.callee)
                pending.append((line or call.event.line, call.callee, call.callee.events))


def _calls_above(project: Project, function: Function) -> Iterator[Site]:
    pending, seen = [function], {function}
    for callee in pending:
        for caller, call in project.callers.including_bases(callee):
            yield Site(caller, call.event)
            if caller not in seen and len(seen) < _MAX_CALLERS:
                seen.add(caller)
                pending.append(caller)


def _is_known(project: Project, function: Function, call: Event) -> bool:
    """Whether a call is of the standard library, or of a method of a built-in type."""
    resolver = project.resolver
    if found := resolver.objects(function, call.ref):
        return all(
            each.kind == "class"
            or (each.kind == "external" and each.of.partition(".")[0] in sys.stdlib_module_names)
            for each in found
        )
    receivers = resolver.objects(function, call.ref[:-1])
    if any(each.kind in CONTAINERS for each in receivers):
        return True
    return len(call.ref) > 1 and call.ref[-1] in _HARMLESS and call.ref[:-1] != (function.receiver,)


def _is_callback(function: Function, call: Event) -> bool:
    """Whether what is called is a value, such as a parameter, an element or a field."""
    return len(call.ref) == 1 or call.ref[-1][0] == "[" or call.ref[:-1] == (function.receiver,)


def _joins_text(call: Event) -> bool:
    return call.ref[-1] == "join" and (
        call.ref[0][0] in "=t" or "path" in call.ref or len(call.arguments) > 1
    )
