"""The path of one access through the scheduler, the policy and the observer."""

from __future__ import annotations

import gc
import types
from collections.abc import Hashable
from typing import Any

from atomicity._containers import Operation
from atomicity._errors import DeadlockError
from atomicity._memory import Part, Shadow, Shortcut, Variable, shadow_of, shadows
from atomicity._observe.accesses import FULLY_RECORDED, hear, is_routine, post
from atomicity._observe.values import NOT_SEEN, UNSEEN, describe
from atomicity._run import Run, state
from atomicity._sites import Site, site_of
from atomicity._tasks import Task, Token
from atomicity._types import MISSING, SCALARS, info_of, peek

# A pass with this version was recorded, but the policy must still be asked every time.
ASK_AGAIN = -1
_MOST_PASSES = 128
_MOST_SHORTCUTS = 128
_MOST_CONFINED = 300


def touch(
    task: Task,
    site_key: str,
    variable: Variable,
    operation: Operation,
    owner: Any,
    key: Any,
    new: object = NOT_SEEN,
    plain_key: Hashable = None,
) -> bool:
    """Call before an access that no pass covers. True if repeats of it may be skipped.

    `owner` and `key` are the program's own objects, from which the old value is peeked.
    """
    run = state.run
    if run is None or task.muted:
        return False
    task.muted += 1
    try:
        return _touch(run, task, site_of(site_key), variable, operation, owner, key, new, plain_key)
    except DeadlockError as error:
        raise error.with_traceback(None) from None
    except Exception as error:
        run.fail(error)
        return False
    finally:
        task.muted -= 1


def _touch(
    run: Run,
    task: Task,
    site: Site,
    variable: Variable,
    operation: Operation,
    owner: Any,
    key: Any,
    new: object,
    plain_key: Hashable,
) -> bool:
    if task.unheard is not None:
        unheard, task.unheard = task.unheard, None
        if unheard[1].stamps:
            hear(task, *unheard)
    passes = variable.passes
    seen = passes.get((site.key, task.context))
    armed = seen is not None and seen != ASK_AGAIN
    if not armed:
        if task.kind == "foreign":
            run.saw(task)
        if run.scheduler is not None:
            run.scheduler.point(task, site, variable, operation)
        if run.delay_probability:
            run.delay(task)
        # Before the policy is asked: should another task revoke its answer, this context is stale.
        context = task.context
        armed = run.skips
        if run.policy.guards_accesses:
            armed &= run.policy.access(task, site, variable, operation, plain_key)
        armed &= context is task.context
    ticket = site.key, task.context
    if not run.observes or (task.holds and is_routine(task, site, variable)):
        if len(passes) > _MOST_PASSES:
            passes.clear()
    elif ticket not in passes:
        _record(run, task, site, variable, operation, owner, key, new)
        run.recorded_one()
        if task.budget[site.key] < FULLY_RECORDED:
            armed, ticket = False, None  # type: ignore[assignment]
        elif len(passes) > _MOST_PASSES:
            passes.clear()

    version = variable.gate.version
    if operation.observes and not (site.updates and _holds_scalar(variable, owner, key)):
        hear(task, site, variable)
    if operation.writes:
        post(task, variable)
        if id(type(new)) not in SCALARS:
            task.token = Token(task)
    if ticket is not None:
        passes[ticket] = version if armed else ASK_AGAIN
    return armed


def _record(
    run: Run,
    task: Task,
    site: Site,
    variable: Variable,
    operation: Operation,
    owner: Any,
    key: Any,
    new: object,
) -> None:
    held = _old_value(variable, owner, key)
    stored = describe(new, follow=True) if operation.writes else UNSEEN
    given = describe(key) if operation.searches else stored
    access = run.observer.record(task, site, variable, operation, describe(held), given)
    if stored.shadow is not None:
        if stored.shadow.creator is task and stored.shadow.publication is None:
            stored.shadow.publication = access
        _label(stored.shadow, variable, site)
    elif id(type(held)) not in SCALARS and held is not MISSING and held is not NOT_SEEN:
        info = info_of(held)
        if info.container is not None:
            _label(shadow_of(held), variable, site)
        elif info.synchronizes and not variable.is_item:
            from atomicity._waiting.locks import name_lock

            name_lock(held, variable_name(variable, site))


def _label(shadow: Shadow, variable: Variable, site: Site) -> None:
    if not shadow.label:
        name = variable_name(variable, site)
        # Only once, or the names along a linked list would take quadratic space.
        shadow.label = f"{name}[...]" if variable.is_item and not name.endswith("[...]") else name


def variable_name(variable: Variable, site: Site) -> str:
    """The name that the static pass gives it too: by the class whose method holds the access."""
    if site.owner and not variable.is_item:
        return f"{site.owner}.{variable.key}"
    return variable.name


def _holds_scalar(variable: Variable, owner: Any, key: Any) -> bool:
    held = _old_value(variable, owner, key)
    return held is MISSING or id(type(held)) in SCALARS


def _old_value(variable: Variable, owner: Any, key: Any) -> object:
    if type(owner) is types.CellType:
        try:
            return owner.cell_contents
        except ValueError:
            return MISSING
    kind = info_of(owner).container
    if kind is None or not variable.is_item:
        # An attribute and the key of a `__dict__` can be one variable.
        return dict.get(owner, key, MISSING) if type(owner) is dict else peek(owner, key)
    if variable.vague or isinstance(variable.key, Part):
        return NOT_SEEN
    if kind.is_sequence:
        try:
            return kind.base.__getitem__(owner, key)
        except IndexError:
            return MISSING
    if kind.base is set:
        return True if set.__contains__(owner, key) else MISSING
    return dict.get(owner, key, MISSING)


def open_shortcut(
    task: Task, shadow: Shadow, site_key: str, variable: Variable, keys: set[object] | None
) -> Shortcut:
    """For a task that holds a pass. It has heard what the gate has to tell, and posted if it writes."""
    by_context = shadow.shortcuts.get(site_key)
    if by_context is None or len(by_context) > _MOST_SHORTCUTS:
        by_context = shadow.shortcuts[site_key] = {}
    shortcut = by_context.get(task.context)
    if shortcut is None:
        shortcut = by_context[task.context] = Shortcut(variable.gate, keys)
    shortcut.stamp, shortcut.version = task.stamp, variable.gate.version
    return shortcut


def confine(task: Task, value: object) -> None:
    """`value` came from thread-local storage, so jobs that share it cannot be running at once."""
    pending, left = [value], _MOST_CONFINED
    while pending and left:
        value = pending.pop()
        if id(type(value)) in SCALARS or value is MISSING:
            continue
        info = info_of(value)
        if info.synchronizes or (info.immutable and not issubclass(info.cls, tuple)):
            continue
        left -= 1
        known = shadows.get(id(value))
        if isinstance(known, Shadow) and _used_elsewhere(known, task):
            continue
        if known is not None or info.container is not None:
            shadow_of(value).confined_to = task.ident
        pending.extend(gc.get_referents(value)[:_MOST_CONFINED])


def _used_elsewhere(shadow: Shadow, task: Task) -> bool:
    variables = (*shadow.fields.values(), *([shadow.whole.gate] if shadow.whole else ()))
    return any(
        other.ident != task.ident
        for variable in variables
        if variable.history is not None
        for other in list(variable.history.trails)
    )
