"""What goes into one controlled run and what comes out. Plain data, so that it can cross processes."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from atomicity_model.schedule import Failure, Guard, Line, Switch

# As the target of a switch: whichever thread is first in the run queue.
NEXT = ""


class Pct(NamedTuple):
    """A PCT schedule: `changes` drops of priority among `steps` steps at `locations`, or anywhere if None."""

    seed: int
    changes: int
    steps: int
    locations: frozenset[str] | None


@dataclass(frozen=True)
class Plan:
    switches: tuple[Switch, ...] = ()
    pct: Pct | None = None
    guards: tuple[Guard, ...] = ()
    # The leftovers that the test leaves anyway. None accepts all.
    tolerated: frozenset[str] | None = None
    # Keep every step with its stack, and say what a failure comes from.
    explains: bool = False
    # For explaining a failure of the usual order: the switches that avert it.
    remedy: tuple[Switch, ...] = ()
    # Waits take their real time, for a test with work that goes on out of our sight.
    keeps_real_time: bool = False
    # No control and real time, as a second opinion on a test that fails under every schedule.
    is_free: bool = False
    # These tasks run one after the other, in place of any switches.
    serial: tuple[str, ...] = ()
    # A loop is taken for a spin only once it has gone on for very long.
    is_patient: bool = False
    # Once no switch is pending, a task runs without probes after so many more accesses.
    allowance: int | None = None
    # Varies what no outcome may depend on, such as the speed of the clock.
    noise: int = 0
    # For a host that starts the tasks itself: start them in the opposite order.
    is_reversed: bool = False
    # What an earlier run of this schedule was judged to be, by a comparison with other runs.
    verdict: Failure | None = None


class Backtrack(NamedTuple):
    """A switch that would put a conflicting step of another task first."""

    # How many of the schedule's own switches come before it.
    after: int
    switch: Switch
    # The location of the other task's conflicting step.
    remote: str
    # The lines of the step, of the task's last contested step before it, and of the remote step.
    lines: tuple[Line, ...]
    # Higher for the shapes that bugs tend to have.
    priority: int
    # The task is about to read back what it has written, and the other writes there too.
    reads_back: bool = False


@dataclass
class Outcome:
    failure: Failure | None = None
    # Why the run proves nothing, if so.
    doubt: str = ""
    # The doubt is of a kind that real time would lift, or the run was stopped for standing still.
    cut_a_wait_short: bool = False
    was_stopped: bool = False
    # The switches that were made. They replay the run, whatever strategy chose them.
    switches: tuple[Switch, ...] = ()
    # The plan's switches that could not be made.
    missed: tuple[Switch, ...] = ()
    backtracks: list[Backtrack] = field(default_factory=list)
    # The locations where tasks contend, with the number of steps at each.
    contested: dict[str, int] = field(default_factory=dict)
    steps: int = 0
    leftovers: frozenset[str] = frozenset()
    # What the host adds for a plan that `explains` or `is_free`: the cause, and the test runner's reports.
    explanation: Any = None
    reports: Any = None
    # What callers could see of the run, for the comparison with its serial orders.
    observed: Any = None

    @property
    def has_failed(self) -> bool:
        return self.failure is not None and not self.doubt

    @property
    def has_passed(self) -> bool:
        return self.failure is None and not self.doubt
