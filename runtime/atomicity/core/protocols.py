"""The protocols through which the low layers reach a run's policy, scheduler and detectors."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Protocol

from atomicity.core.shadow_memory import Variable
from atomicity.core.tasks import Task, Wait
from atomicity_model import variables as records
from atomicity_model.effects import Operation
from atomicity_model.locking import LockEvents
from atomicity_model.sites import Site
from atomicity_model.tasks import Lock


class Policy:
    """How a mode enforces atomicity. This base enforces nothing.

    Every method that takes a task is called on that task's own thread.
    """

    # Probes run even while there is only one task.
    always_on: bool = False
    # Whether probes must see reads of attributes that only initializers assign. A policy that needs a
    # few can add their names to `shadow_memory.watched` instead.
    sees_constants: bool = True
    # For how many seconds a task may keep retaking a busy lock while another waits. See `Mutex._wait`.
    lock_tenure: ClassVar[float] = 0.02
    # Whether `access` needs calling at all.
    guards_accesses: ClassVar[bool] = False

    def start(self) -> None:
        """The run has begun."""

    def finish(self) -> None:
        """The run is over: let go of every task, and leave events and counts on the run."""

    def disengage(self) -> bool:
        """The run has grown too costly. True if from now on the probes may be off and tasks go unhindered."""
        return False

    def warnings(self) -> list[str]:
        """After the run: what `enforce` tells a program that has no report to read."""
        return []

    def access(self, task: Task, site: Site, variable: Variable, operation: Operation, key: Hashable) -> bool:
        """Called before an access, which it may delay. `key` tells apart items that share a variable.

        True lets repeats of the access take the fast path until `Task.refresh`.
        """
        return True

    def covers_every_item(self, task: Task, variable: Variable) -> bool:
        """Whether its leave to repeat an access to this item holds for the container's other items too."""
        return True

    def annotation(
        self, task: Task, site: Site, verb: str, owner: object, key: object, is_item: bool
    ) -> None:
        """A `# atomicity: VERB EXPRESSION` comment was reached. `key` is MISSING for a bare name."""

    def task_began(self, task: Task) -> None:
        """Called before the task's first line."""

    def body(self, task: Task, function: Callable[..., Any]) -> Callable[..., Any]:
        """What to call in place of a thread's bound `run` or a job's function."""
        return function

    def task_ended(self, task: Task) -> None:
        """Called after the task's last line."""

    def waits(self, task: Task, wait: Wait) -> None:
        """The task is about to block, or to sleep."""

    def resumed(self, task: Task, wait: Wait) -> None:
        """The wait is over, however it ended."""

    def ordered(self, task: Task, kind: str, blocking: bool) -> None:
        """The task used one of the program's ordering primitives, whether or not it had to wait."""

    def polled(self, task: Task) -> None:
        """The task asked an ordering primitive whether it may go on, and it may not."""


class Scheduler(Protocol):
    """Runs one task at a time. With one in place no access is skipped and no wait really blocks."""

    # As `Policy.sees_constants`. Without, a schedule depends on which other modules happen to be loaded.
    sees_constants: bool

    def task_created(self, parent: Task, task: Task) -> None:
        """On the parent's thread, before the task can begin. A job may never begin."""

    def task_began(self, task: Task) -> None: ...

    def body(self, task: Task, function: Callable[..., Any]) -> Callable[..., Any]:
        """As `Policy.body`."""

    def task_ended(self, task: Task) -> None: ...

    def point(self, task: Task, site: Site | None, subject: object, operation: Operation | str) -> None:
        """Before an access to a `Variable`, or before the named use of a primitive."""

    def block(self, task: Task, wait: Wait) -> bool:
        """Return True once `wait.attempt(0)` has, or False if the wait times out."""


class AccessListener(Protocol):
    """Finds races among the accesses that it is shown."""

    conflicts: dict[object, list[records.Conflict]]
    recorded: int

    def record(
        self,
        task: Task,
        site: Site,
        variable: Variable,
        operation: Operation,
        owner: Any,
        key: Any,
        new: object,
    ) -> None:
        """`owner` and `key` are the program's own objects, from which the old value is peeked."""


class LockListener(Protocol):
    """Is told what the program does with its own locks and signals, on the thread that does it."""

    events: LockEvents

    def acquiring(self, task: Task, lock: Lock) -> None: ...

    def waiting_for(self, task: Task, kind: str, awaited: Task) -> None: ...

    def signalling(self, task: Task, verb: str, primitive: object) -> None: ...

    def importing(self, task: Task, module: str) -> None: ...

    def loading(self, task: Task, module: str) -> None: ...

    def task_ended(self, task: Task) -> None: ...

    def finish(self) -> None: ...
