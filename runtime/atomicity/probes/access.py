"""The slow path of an access to a named variable: the scheduler, then the policy, then the detector."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from atomicity.core.errors import DeadlockError
from atomicity.core.run import Run, state
from atomicity.core.shadow_memory import Variable, escape
from atomicity.core.stacks import site_of
from atomicity.core.tasks import Exclusive, Task
from atomicity.core.type_info import SCALARS
from atomicity.detect.happens_before import acquire_on_read, release_on_write
from atomicity.detect.sampling import FULLY_RECORDED, is_sampled_out
from atomicity.detect.values import NOT_SEEN, holds_scalar
from atomicity_model.effects import Operation
from atomicity_model.sites import Site

# As a version in `Variable.fast_path`: recorded, but the policy must still be asked every time.
NOT_CACHED = -1
_MOST_FAST_PATHS = 128


def slow_path(
    task: Task,
    site_key: str,
    variable: Variable,
    operation: Operation,
    owner: Any,
    key: Any,
    new: object = NOT_SEEN,
    plain_key: Hashable = None,
) -> bool:
    """Call before an access that missed the fast path. True if repeats of it may take that.

    `owner` and `key` are the program's own objects, from which the old value is peeked.
    """
    run = state.run
    if run is None or task.ignoring:
        return False
    task.ignoring += 1
    try:
        return _slow_path(run, task, site_of(site_key), variable, operation, owner, key, new, plain_key)
    except DeadlockError as error:
        raise error.with_traceback(None) from None
    except Exception as error:
        run.fail(error)
        return False
    finally:
        task.ignoring -= 1


def _slow_path(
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
    if task.pending_read is not None:
        pending_read, task.pending_read = task.pending_read, None
        if pending_read[1].stamps:
            acquire_on_read(task, *pending_read)
    fast_path = variable.fast_path
    seen = fast_path.get((site.key, task.context))
    cacheable = seen is not None and seen != NOT_CACHED
    if not cacheable:
        if task.kind == "foreign":
            run.saw(task)
        if run.scheduler is not None:
            run.scheduler.point(task, site, variable, operation)
        if run.delay_probability:
            run.delay(task)
        # Before the policy is asked: should another task revoke its answer, this context is stale.
        context = task.context
        cacheable = run.skips
        if run.policy.guards_accesses:
            cacheable &= run.policy.access(task, site, variable, operation, plain_key)
        cacheable &= context is task.context
    entry = site.key, task.context
    if not run.observes or (entry not in fast_path and is_sampled_out(task, site, variable)):
        run.sampled_one()
        if len(fast_path) > _MOST_FAST_PATHS:
            fast_path.clear()
    elif entry not in fast_path:
        run.races.record(task, site, variable, operation, owner, key, new)
        run.recorded_one(task)
        if task.budget[site.key] < FULLY_RECORDED:
            cacheable, entry = False, None  # type: ignore[assignment]
        elif len(fast_path) > _MOST_FAST_PATHS:
            fast_path.clear()

    version = variable.summary.version
    if operation.observes and not (site.updates and holds_scalar(variable, owner, key)):
        acquire_on_read(task, site, variable)
    if operation.writes:
        release_on_write(task, variable)
        if id(type(new)) not in SCALARS:
            task.exclusive = Exclusive(task)
            if run.scheduler is not None and new is not NOT_SEEN:
                escape(new)
    if entry is not None:
        fast_path[entry] = version if cacheable else NOT_CACHED
    return cacheable
