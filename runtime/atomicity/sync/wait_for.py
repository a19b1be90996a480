"""The wait-for graph: who waits for whom, through the program's primitives and a policy's locks alike.

It is not stored. A task's edges are read from `Task.waiting`, so the graph cannot disagree with the waits.
Tasks move while it is walked, so only a result that has stood still may be believed; see `stalls.Steady`.
"""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from atomicity.core import tasks
from atomicity.core.tasks import Hold, Task, Wait

# Threads that are no task and never end a task's wait: the test runner's, and our own.
tool_threads: set[int] = set()


class Edge(NamedTuple):
    """`task` is in `wait`, which `blocker` must end. `held` is the blocker's `Hold`, or a policy's grant."""

    task: Task
    wait: Wait
    blocker: Task | None  # None if any task could end it, as with an event
    held: Any

    @property
    def hold(self) -> Hold | None:
        return self.held if self.wait.kind == "lock" else None


Filter = Callable[[Wait], bool]


def is_untimed(wait: Wait) -> bool:
    """The default for which waits are edges: the program's own, which never time out."""
    return wait.timeout is None and wait.kind != "policy"


def is_real_wait(wait: Wait) -> bool:
    """Whether a task really waits on the program's own ordering, which it does not for one that has ended."""
    return wait.is_ordering and not (wait.kind == "join" and wait.awaited is not None and wait.awaited.ended)


def edges_from(task: Task, follows: Filter = is_untimed) -> list[Edge]:
    task = task.job or task
    wait = task.waiting
    if wait is None or task.ended or not follows(wait):
        return []
    if wait.blockers is not None:
        return [Edge(task, wait, blocker, held) for blocker, held in wait.blockers()]
    hold = wait.subject.hold if wait.kind == "lock" else None
    # A hold is published before its task is filled in.
    return [Edge(task, wait, getattr(hold, "task", None) or wait.awaited, hold)]


def chain_from(task: Task, follows: Filter = is_untimed) -> tuple[list[Edge], Task | None]:
    """The path that takes each task's first edge, and the task at which it stops or repeats itself."""
    chain: list[Edge] = []
    following: Task | None = task.job or task
    while following is not None and all(following is not edge.task for edge in chain):
        edges = edges_from(following, follows)
        if not edges:
            break
        chain.append(edges[0])
        blocker = edges[0].blocker
        following = blocker and (blocker.job or blocker)
    return chain, following


def cycle_through(task: Task, follows: Filter = is_untimed) -> list[Edge]:
    """A shortest cycle that begins and ends at `task`, or nothing."""
    task = task.job or task
    paths, visited = deque([edge] for edge in edges_from(task, follows)), {task}
    while paths:
        path = paths.popleft()
        blocker = path[-1].blocker
        following = blocker and (blocker.job or blocker)
        if following is task:
            return path
        if following is not None and following not in visited:
            visited.add(following)
            paths.extend([*path, edge] for edge in edges_from(following, follows))
    return []


def all_blocked(follows: Filter = is_untimed, but: Task | None = None) -> tuple[Wait, ...]:
    """Every task's wait, if no task but `but` can go on by itself and no thread is unaccounted for."""
    live = list(tasks.live)
    waits = [task.waiting for task in live if task.kind != "tool" and task.job is None and task is not but]
    if any(wait is None or not follows(wait) for wait in waits) or has_unknown_threads():
        return ()
    return tuple(filter(None, waits))


def has_unknown_threads() -> bool:
    known = tool_threads.union(task.ident for task in list(tasks.live))
    return not known.issuperset(sys._current_frames())
