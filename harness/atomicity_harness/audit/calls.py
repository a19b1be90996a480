"""What the audit knows of a test's calls, and the pairs that it makes of them. Plain data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from atomicity_model.schedule import Line

# In place of a function's first line.
WHOLE_FILE = 0


class Test(NamedTuple):
    id: str
    path: str
    # The qualified name of its function, and the file that holds that.
    function: str
    source: str
    seconds: float = 0.0
    # By name: its parameters as literals, if all have one.
    parameters: Mapping[str, str] | None = None
    # The class in which it was collected, which may have inherited it.
    owner: str = ""


class Moment(NamedTuple):
    """The `visit`th time that a test makes a call at a site."""

    test: str
    site: str
    visit: int


class Local(NamedTuple):
    """A variable of the frame that makes a call."""

    # Equal for one object, within one test.
    number: int
    type: str
    is_packages: bool
    literal: str | None
    # A stream, an iterator or a mock: it has state without probes, which two calls must not share.
    is_consumed: bool = False


class Shared(NamedTuple):
    """A variable, a container or a lock."""

    # Equal for one of them, within one test.
    number: int
    # Equal in all tests for the same part of the same class or module.
    name: str
    is_process_wide: bool


@dataclass
class Call:
    moment: Moment
    function: str
    position: int
    receiver: Local
    locals: dict[str, Local]
    # Its read set and its write set, each with the lines of the accesses.
    reads: dict[Shared, set[Line]] = field(default_factory=dict)
    writes: dict[Shared, set[Line]] = field(default_factory=dict)
    # What it wrote after reading it, with no lock held throughout.
    updates: set[Shared] = field(default_factory=set)
    locks: set[Shared] = field(default_factory=set)
    # It took a lock, or waited, while it held another.
    nests_locks: bool = False
    # It removed something from a container whose size it had asked.
    evicts: bool = False
    # The functions of the package that it ran, by file and first line.
    code: set[Line] = field(default_factory=set)
    has_result: bool = False
    # It raised, and not merely for a name or key that is missing.
    is_misuse: bool = False
    # Other threads were alive, which a fork at this point would lack.
    has_threads: bool = False
    starts_threads: bool = False
    # What it was about to do outside the process when it was stopped.
    effect: str = ""
    seconds: float = 0.0


@dataclass
class Recording:
    calls: list[Call] = field(default_factory=list)
    # The processor time of each call, also those that were not kept.
    seconds: list[float] = field(default_factory=list)
    # Why the test was not followed to its end.
    stopped: str = ""


@dataclass(frozen=True)
class Recipe:
    """How to make a recorded call at another call's place, in terms of that place's variables."""

    moment: Moment
    function: str
    setup: tuple[str, ...]
    # The source of each operand. None stands for the other call's receiver.
    operands: tuple[str | None, ...]


@dataclass(frozen=True)
class Pair:
    """`first`, where its test makes it, overlapped with the `others`.

    With no others, the test runs as it is, against the threads that `first` starts.
    """

    first: Moment
    function: str
    others: tuple[Recipe, ...]
    # Calls that show what the overlap has left. The rest of the test follows, for `horizon` more calls.
    later: tuple[Recipe, ...] = ()
    horizon: int = 0
    # Threads are alive at the first call, so each schedule runs the test from its start.
    has_threads: bool = False
    # False where a result may rightly depend on how far another thread has got: beside the package's own
    # threads, or beside a `with` block, whose inside is meant to be seen.
    compares_values: bool = False
    # Each call is made once before they overlap, which gets any first use out of the way.
    is_warm: bool = False
    # Each call has objects of its own, so they meet only in process-wide state.
    is_distinct: bool = False
    # The test makes one of the calls to see it fail.
    is_misuse: bool = False

    @property
    def functions(self) -> tuple[str, ...]:
        return tuple(sorted((self.function, *(other.function for other in self.others))))

    @property
    def is_symmetric(self) -> bool:
        return all(other.moment == self.first for other in self.others)
