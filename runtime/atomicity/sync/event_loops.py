"""Hand-offs between threads and event loops, of any implementation.

A loop is one task, so whatever one coroutine has waited for happens before all that the others do next. That
would order the jobs of two requests that merely came one after the other. So what a loop does for one
request passes on nothing of other requests' jobs, unless the loop's own primitives were used.
"""

from __future__ import annotations

import functools
import inspect
import sys
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any

from atomicity.core.run import state
from atomicity.core.stacks import PROBES, hide_frame, user_frame
from atomicity.core.tasks import Task, current, local
from atomicity.sync import waiting
from atomicity.sync.patching import around, replace, wrapping
from atomicity_model.tasks import Timestamp, VectorClock

# Set once the program has imported it. Doing so ourselves would be a fifth of our start-up.
asyncio: Any = None

_MOST_JOBS = 16
# A request is a thread-safe call with the coroutines that descend from it. Its timestamp stands for it.
_requests: weakref.WeakKeyDictionary[Any, Timestamp] = weakref.WeakKeyDictionary()


class _Callback:
    """A callback from another thread. It looks like the callback itself in a handle's `repr`."""

    __slots__ = ("__wrapped__", "_stamp")

    def __init__(self, callback: Callable[..., Any], stamp: Timestamp) -> None:
        self.__wrapped__ = callback
        self._stamp = stamp

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    def __call__(self, *arguments: Any) -> Any:
        current().acquire(self._stamp)
        outer, local.request = getattr(local, "request", None), self._stamp
        try:
            return self.__wrapped__(*arguments)
        except BaseException as error:
            hide_frame(error)
            raise
        finally:
            local.request = outer


def _call_soon(original: Any, loop: Any, /, *arguments: Any, **keywords: Any) -> Any:
    callback = arguments[0] if arguments else None
    # What is no callback is for the loop to reject. One that is wrapped comes from a subclass's override.
    if not callable(callback) or type(callback) is _Callback or state.run is None:
        return original(loop, *arguments, **keywords)
    if getattr(loop, "_debug", False) and inspect.iscoroutinefunction(callback):
        return original(loop, *arguments, **keywords)
    task = current()
    handle = original(loop, _Callback(callback, task.release()), *arguments[1:], **keywords)
    waiting.ordered(task, "notify", blocking=False)
    return handle


def _create_task(original: Any, loop: Any, /, *arguments: Any, **keywords: Any) -> Any:
    request = _current_request()
    created = original(loop, *arguments, **keywords)
    if request is not None and isinstance(created, asyncio.Task):
        _requests[created] = request
    return created


def _answer(original: Any, future: Any, source: Any) -> None:
    """`run_coroutine_threadsafe` answers from a callback, once the request's coroutine is over."""
    outer = getattr(local, "request", None)
    local.request = _requests.get(source) if isinstance(source, asyncio.Task) else None
    try:
        original(future, source)
    finally:
        local.request = outer


def _current_request() -> Timestamp | None:
    request: Timestamp | None = getattr(local, "request", None)
    if request is None and _requests and asyncio._get_running_loop() is not None:
        running = asyncio.current_task()
        return None if running is None else _requests.get(running)
    return request


def _patch_other_loop(cls: type) -> None:
    """For a loop that is not asyncio's own, such as uvloop's, whose methods may be written in C."""
    for name, patch in (("call_soon_threadsafe", _call_soon), ("create_task", _create_task)):
        method = getattr(cls, name)
        is_abstract = method is vars(asyncio.AbstractEventLoop)[name]
        if (
            not is_abstract
            and not issubclass(cls, asyncio.BaseEventLoop)
            and not hasattr(method, "__wrapped__")
        ):
            try:
                setattr(cls, name, wrapping(patch, method))
            except TypeError:  # an immutable type
                pass


def patch_other_loops(base: type) -> None:
    subclasses: list[type] = type.__subclasses__(base)
    for cls in subclasses:
        _patch_other_loop(cls)
        patch_other_loops(cls)


def _new_loop_class(cls: Any, /, **keywords: Any) -> None:
    super(asyncio.AbstractEventLoop, cls).__init_subclass__(**keywords)
    _patch_other_loop(cls)


@functools.cache
def plan_patches(module: Any) -> None:
    global asyncio
    asyncio = module
    around(asyncio.BaseEventLoop, "call_soon_threadsafe")(_call_soon)
    around(asyncio.BaseEventLoop, "create_task")(_create_task)
    around(asyncio.futures, "_set_concurrent_future_state")(_answer)
    around(asyncio.Lock, "release")(_exclude)
    around(asyncio.Semaphore, "release")(_exclude)
    around(asyncio.Event, "set")(_signal)
    around(asyncio.Queue, "put_nowait")(_signal)
    replace(asyncio.AbstractEventLoop, "__init_subclass__", classmethod(_new_loop_class))


def note_job(job: Task) -> None:
    """The current task has just created `job`."""
    request = _current_request()
    if request is not None:
        _watch_anyio()
        vars(local).setdefault("request_jobs", deque(maxlen=_MOST_JOBS)).append((job.slot, request))
        current().withheld = _other_requests_jobs


def _other_requests_jobs() -> VectorClock:
    """For the slots of other requests' recent jobs, what the request in hand brought along."""
    request, jobs = _current_request(), getattr(local, "request_jobs", ())
    if request is None:
        return {}
    own = {request.slot, *(slot for slot, other in jobs if other is request)}
    return {slot: request.clock.get(slot, 0) for slot, _ in jobs if slot not in own}


def order_all_jobs() -> None:
    vars(local).pop("request_jobs", None)


def _exclude(original: Any, /, *arguments: Any, **keywords: Any) -> Any:
    order_all_jobs()
    return original(*arguments, **keywords)


def _signal(original: Any, /, *arguments: Any, **keywords: Any) -> Any:
    # Frameworks signal within each request. The program's own call may pass through one wrapper.
    if hasattr(local, "request_jobs"):
        frame = user_frame()
        if PROBES in frame.f_globals or (frame.f_back is not None and PROBES in frame.f_back.f_globals):
            order_all_jobs()
    return original(*arguments, **keywords)


def _watch_anyio() -> None:
    backend = sys.modules.get("anyio._backends._asyncio")
    if backend is not None:
        _patch_anyio(backend)


@functools.cache
def _patch_anyio(backend: Any) -> None:
    """Its locks are built on futures, not on asyncio's."""
    for name in ("Lock", "Semaphore"):
        cls = getattr(backend, name, None)
        if cls is not None:
            cls.release = wrapping(_exclude, cls.release)
