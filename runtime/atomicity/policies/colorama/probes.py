"""The live forms of `hooks`: the paper's colorcheck instruction, and its exit sequence of Figure 5(d)."""

from __future__ import annotations

import os
import sys
import types
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Any, Protocol

from atomicity.core.errors import DeadlockError
from atomicity.core.run import Run, state
from atomicity.core.shadow_memory import UNKNOWN, Shadow, shadows
from atomicity.core.stacks import site_of, user_frame
from atomicity.core.tasks import Task, current, local
from atomicity.policies.colorama.arbiter import Arbiter
from atomicity.policies.colorama.colors import Colors
from atomicity.policies.colorama.matching import Matcher
from atomicity.policies.colorama.palette import Color
from atomicity.policies.colorama.sections import Holder, is_subroutine, place_of
from atomicity.probes import color_hooks as hooks
from atomicity.probes import entry as core
from atomicity_model.colorama import Entry


class Enforcer(Protocol):
    """What the probes need of the policy."""

    run: Run
    holders: dict[Task, Holder]
    colors: Colors
    arbiter: Arbiter
    matcher: Matcher
    entered: int
    exits: set[str]

    def holder(self, task: Task) -> Holder: ...

    def check(self, task: Task, colors: Sequence[Color], entry: Entry, frame: FrameType) -> None: ...

    def leave(self, holder: Holder, frame: FrameType | None, why: str) -> None: ...


# Passing one of these on is no sign of working on its variables.
_NEVER_CHECKED = (type, types.ModuleType, types.FunctionType, types.MethodType, super)
_INERT = {name: value for name, value in vars(hooks).items() if callable(value) and name != "paint"}
_CHECKED = "colorcheck"  # the key of a colorcheck in an object's fast path
_frame = sys._getframe
_find_shadow = shadows.get

# The policies of the runs in progress, innermost last, and the tables of that last one.
_policies: list[Enforcer] = []
_holders: dict[Task, Holder] = {}
_colorless: dict[int, Any] = {}


class Ignoring:
    """Inside it finalizers enter no section, and a fault of ours is recorded instead of raised."""

    __slots__ = ("_policy", "_task")

    def __init__(self, policy: Enforcer, task: Task) -> None:
        self._policy = policy
        self._task = task

    def __enter__(self) -> None:
        self._task.ignoring += 1

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        self._task.ignoring -= 1
        if isinstance(error, Exception) and not isinstance(error, DeadlockError):
            self._policy.run.fail(error)
            return True
        return False


def install(policy: Enforcer) -> None:
    _policies.append(policy)
    _activate()


def uninstall(policy: Enforcer) -> None:
    if policy in _policies:
        _policies.remove(policy)
    _activate()


def _activate() -> None:
    global _holders, _colorless
    vars(hooks).update(_INERT, wanted=False, overdue=False)
    _holders, _colorless = {}, {}
    if _policies:
        policy = _policies[-1]
        _holders, _colorless = policy.holders, policy.colors.colorless
        hooks.colorcheck, hooks.colorcheck_for_caller = _colorcheck, _colorcheck_for_caller
        hooks.enter_lambda = _Lambda
        hooks.loop_begins, hooks.loop_repeats = _loop_begins, _loop_repeats
        hooks.locks_may_change, hooks.locks_changed = _locks_may_change, _locks_changed
        hooks.method, hooks.meet = _method, _meet
        vars(hooks).update(dict.fromkeys(policy.exits.copy(), _leave_subroutine))
        if policy.entered:
            hooks.suspend = _suspend


def watch_exit(policy: Enforcer, frame: FrameType | None) -> None:
    """Have this subroutine report its exits from now on or, with None, every subroutine."""
    if len(policy.exits) < len(hooks.EXITS):
        for name in hooks.EXITS if frame is None else [hooks.exit_at(frame.f_code.co_firstlineno)]:
            setattr(hooks, name, _leave_subroutine)
            policy.exits.add(name)
    hooks.suspend = _suspend


def _policy_for(task: Task) -> Enforcer | None:
    """None while the task must be left alone, or a run in another mode has taken over."""
    run = state.run
    for policy in _policies[-1:]:
        if run is policy.run and run.on and not task.ignoring:
            return policy
    return None


def _colorcheck(value: Any) -> Any:
    if type(value) is int or id(type(value)) in _colorless:
        return value
    try:
        task = local.task
    except AttributeError:
        task = current()
    shadow = _find_shadow(id(value), UNKNOWN)
    # A context is left, or replaced, whenever its task stops holding a color.
    if shadow.fast_path.get(_CHECKED) is task.context or shadow is task.exclusive:
        return value
    if type(shadow) is Shadow and (coloring := shadow.policy_state) is not None:
        context, may_skip = task.context, True
        for color in getattr(coloring, "checked", ()):
            section = color.section
            if section is None or not section.held or section.holder.task is not task:
                break
            may_skip &= section.inner is not None
        else:
            if may_skip:
                shadow.fast_path[_CHECKED] = context
            return value
    _check(task, value, user_frame(_frame(1)))
    return value


def _meet(receiver: Any) -> None:
    shadow = _find_shadow(id(receiver), UNKNOWN)
    if type(shadow) is Shadow and shadow.policy_state is not None:
        return
    task = current()
    if (
        shadow is not task.exclusive
        and id(type(receiver)) not in _colorless
        and (policy := _policy_for(task))
    ):
        with Ignoring(policy, task):
            policy.colors.of_object(receiver)


def _method(owner: Any, site: str) -> Any:
    # Only `quickly` calls it, which has no need to while the task is on the fast path, and so has the color.
    return core.method(_colorcheck(owner), site)


def _colorcheck_for_caller(receiver: Any) -> None:
    """`table[key]`, `len(table)` and a property are calls too, and this is the check of their receiver."""
    if id(type(receiver)) not in _colorless:
        task, caller = current(), _frame(1).f_back
        if caller is not None and _find_shadow(id(receiver)) is not task.exclusive:
            if is_subroutine(caller) or caller.f_code.co_name in ("<listcomp>", "<dictcomp>", "<setcomp>"):
                _check(task, receiver, caller)


def _check(task: Task, value: object, frame: FrameType) -> None:
    policy = _policy_for(task)
    if policy is None:
        return
    if issubclass(type(value), _NEVER_CHECKED):
        _colorless[id(type(value))] = type(value)
        return
    with Ignoring(policy, task):
        colors = policy.colors.of_object(value)
        if colors:
            policy.check(task, colors, place_of(frame), frame)


def _leave_subroutine() -> None:
    try:
        holder = _holders[local.task]
    except (KeyError, AttributeError):
        return
    frame = _frame(1)
    if frame in holder.by_frame or holder.recent:
        _leave(holder, frame, "exit")


def _suspend(value: Any) -> Any:
    """Before `yield` or `await`, in the subroutine itself or in a comprehension of it."""
    holder = _holders.get(current())
    if holder is not None and (holder.by_frame or holder.recent):
        frame = holder.subroutine(_frame(1))
        if frame is not None:
            _leave(holder, frame, "suspend")
    return value


def _leave(holder: Holder, frame: FrameType, why: str) -> None:
    # A finalizer that runs inside the runtime has no section, and its return does not count.
    if frame in holder.by_frame or not holder.task.ignoring:
        for policy in _policies[-1:]:
            with Ignoring(policy, holder.task):
                policy.leave(holder, frame, why)


class _Lambda:
    """Lies on a lambda's value stack, which is emptied however the lambda exits."""

    __slots__ = ("_frame", "_holder")

    def __init__(self) -> None:
        self._holder: Holder | None = None
        task = current()
        policy = _policy_for(task)
        if policy is not None:
            self._frame = _frame(1)
            self._holder = policy.holder(task)
            self._holder.lambdas.add(self._frame)

    def __del__(self) -> None:
        holder = self._holder
        if holder is not None:
            holder.lambdas.discard(self._frame)
            if self._frame in holder.by_frame or holder.recent:
                _leave(holder, self._frame, "exit")


def _loop_begins(site: str) -> None:
    holder = _holders.get(current())
    if holder is not None:
        holder.loops.pop(site, None)


def _loop_repeats(site: str) -> None:
    task = current()
    holder, policy = _holders.get(task), _policy_for(task)
    if holder is not None and holder.sections and policy is not None:
        with Ignoring(policy, task):
            policy.arbiter.loop_repeats(holder, site_of(site), _frame(1))


def _lock_probe(method: str) -> Callable[[], None]:
    def probe() -> None:
        task = current()
        for policy in _policies[-1:]:
            if state.run is policy.run and not task.ignoring:
                with Ignoring(policy, task):
                    getattr(policy.matcher, method)(task, _frame(1))

    return probe


_locks_may_change, _locks_changed = _lock_probe("may_change"), _lock_probe("changed")


def _after_fork() -> None:
    _policies.clear()
    _activate()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
