"""Runs tasks in parallel as transactions, with the result of running them one after another.

Without JANUS enforcement `run` calls its tasks one by one and warns, and the declarations do nothing.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from atomicity.policies.janus import declared

if TYPE_CHECKING:
    from atomicity.core.run import Run

__all__ = ["Outcome", "describe", "pure", "relax", "run", "run_in_order", "run_out_of_order", "train"]

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Tasks = Iterable[Callable[[], Any]]
_DETECTIONS = ("sequence", "write-set")


class Outcome(NamedTuple):
    """`results` are in the order of the tasks. Queries and misses of the cache are counted once each."""

    results: list[Any]
    commits: int
    aborts: int = 0
    queries: int = 0
    misses: int = 0


def run(tasks: _Tasks, ordered: bool = True, threads: int = 4, detection: str | None = None) -> Outcome:
    """Call each task, as if in the given order or, if not `ordered`, in some order.

    `detection` is "sequence" or "write-set", by default as the setting `janus.detection` says. If a task
    raises, so does this, and no later task takes effect.
    """
    return _run("run", tasks, ordered, threads, detection)


def run_in_order(tasks: _Tasks, threads: int = 4, detection: str | None = None) -> Outcome:
    return _run("run_in_order", tasks, True, threads, detection)


def run_out_of_order(tasks: _Tasks, threads: int = 4, detection: str | None = None) -> Outcome:
    return _run("run_out_of_order", tasks, False, threads, detection)


def train(tasks: _Tasks) -> Outcome:
    """Call the tasks one by one, and fill the cache with when their sequences commute.

    Their effects stay, so give them an input of their own. Raises OSError if the cache cannot be written.
    """
    return _run("train", tasks, True, 1, "sequence")


def pure(function: _Function) -> _Function:
    """Declare that calling `function` again, or in vain, does no harm. Returns it, so it can decorate."""
    if not callable(function):
        raise TypeError(f"janus.pure() takes a function, not a {type(function).__name__}")
    declared.declare_pure(function)
    return function


def relax(obj: object, attr: Any = declared.EVERYTHING, raw: bool = True, waw: bool = False) -> None:
    """Tolerate stale reads (`raw`) or overwrites (`waw`) of an attribute, a container's key, or all of `obj`.

    An attribute that holds a container stands for that container too.
    """
    if obj is None or isinstance(obj, int | float | complex | str | bytes | tuple | frozenset):
        raise TypeError(f"janus.relax() takes the object that holds a variable, not a {type(obj).__name__}")
    if attr is not declared.EVERYTHING and type(attr) is not str and not hasattr(type(obj), "__contains__"):
        raise TypeError(
            f"janus.relax() needs an attribute's name for a {type(obj).__name__}, not a {type(attr).__name__}"
        )
    declared.relaxations.setdefault(obj, {})[attr] = declared.Relaxation(bool(raw), bool(waw))


def describe(cls: type, state: Callable[[Any], Mapping[Any, Any]], /, **methods: Callable[..., Any]) -> None:
    """Judge conflicts on instances of `cls` by what they mean, and not by how they are stored.

    `state(obj)` gives an instance as a mapping. Each keyword names a method, and gives a function that does
    the same to a relation, which it receives before the method's arguments. See docs/janus.md.
    """
    if not isinstance(cls, type):
        raise TypeError(f"janus.describe() takes a class, not a {type(cls).__name__}")
    for name, model in {"state": state, **methods}.items():
        if not callable(model):
            raise TypeError(f"janus.describe() needs a function for {name!r}, not a {type(model).__name__}")
        if model is not state and not callable(getattr(cls, name, None)):
            raise AttributeError(f"janus.describe(): {cls.__name__} has no method {name!r}")
    declared.descriptions.set(cls, declared.Description(state, methods))


def _run(name: str, tasks: _Tasks, ordered: bool, threads: int, detection: str | None) -> Outcome:
    if type(threads) is not int or threads < 1:
        raise ValueError(f"janus.{name}() needs at least one thread, not {threads!r}")
    if detection is not None and detection not in _DETECTIONS:
        raise ValueError(f"detection must be 'sequence' or 'write-set', not {detection!r}")
    if callable(tasks) and not isinstance(tasks, Iterable):
        raise TypeError(f"janus.{name}() takes a list of tasks, not one task")
    listed = list(tasks)
    for number, task in enumerate(listed):
        if not callable(task):
            raise TypeError(f"janus.{name}() takes callables, and task {number} is a {type(task).__name__}")
    enforcing = _enforcing()
    if enforcing is None:
        message = (
            f"JANUS is not enforced, so janus.{name}() only calls its tasks one by one; "
            "use pytest --atomicity=janus, atomicity run --mode janus, or atomicity.enforce('janus')"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        return Outcome([task() for task in listed], len(listed))
    from atomicity.policies.janus.do_parallel import DoParallel

    engine = DoParallel(enforcing, listed, bool(ordered), detection)
    engine.execute(threads, trains=name == "train")
    stats = engine.stats
    return Outcome(
        engine.results, stats.counts["commits"], stats.counts["aborts"], len(stats.queries), len(stats.misses)
    )


def _enforcing() -> Run | None:
    # Looked up, not imported: a program that runs without us loads none of the runtime.
    runtime = sys.modules.get("atomicity.core.run")
    current: Run | None = runtime.state.run if runtime else None
    return current if current is not None and current.mode == "janus" else None
