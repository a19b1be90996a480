"""The finding and the report that holds it.

Paths are POSIX and relative to the project root when inside it, else absolute. Lines and columns count
from 1, columns in characters; an end column is one past the last character, and 0 when unknown.
"""

from dataclasses import dataclass, field
from typing import Any, Literal

Severity = Literal["note", "warning", "error"]
Evidence = Literal["static", "predicted", "witnessed"]

SEVERITIES: tuple[Severity, ...] = ("note", "warning", "error")
EVIDENCE: tuple[Evidence, ...] = ("static", "predicted", "witnessed")


def at_least(severity: Severity, level: str) -> bool:
    """Whether `severity` reaches `level`, which may be "never"."""
    return level in SEVERITIES[: SEVERITIES.index(severity) + 1]


class UserError(Exception):
    """Bad input. The message is one line that names the cause; commands print it and exit 2."""


@dataclass(frozen=True)
class Place:
    path: str
    line: int
    column: int = 1
    message: str = ""
    end_column: int = 0


@dataclass(frozen=True)
class Edit:
    """Replace a span of the decoded file. An empty span inserts; "\\n" means the file's own line ending."""

    path: str
    line: int
    column: int
    end_line: int
    end_column: int
    text: str
    # The whole of line `line` when the edit was made, so that a stale edit is refused.
    anchor: str = ""


@dataclass(frozen=True)
class Fix:
    message: str
    edits: tuple[Edit, ...] = ()
    verified: bool = False
    # Adds a lock or otherwise changes behaviour, so it needs --unsafe-fixes.
    unsafe: bool = False


@dataclass(frozen=True)
class Stack:
    """One task's part in a finding. Frames are innermost first; each one's message is its function."""

    title: str
    frames: tuple[Place, ...] = ()
    locks: tuple[str, ...] = ()
    started_at: Place | None = None


@dataclass(frozen=True)
class Step:
    """One row of a witness: `task` ran `place`, whose message says what it did."""

    task: str
    place: Place


@dataclass(frozen=True)
class Wait:
    """One edge of a deadlock: at `place`, `task` holds `holds` and asks for `wants`."""

    task: str
    holds: str
    wants: str
    place: Place


@dataclass(frozen=True)
class Finding:
    rule: str
    severity: Severity
    evidence: tuple[Evidence, ...]
    message: str
    variable: str
    path: str
    line: int
    column: int
    end_column: int = 0
    # Shown under the primary place, as in "read here, holding no lock".
    label: str = ""
    # Qualified name of the enclosing function within its module, such as "Account.deposit".
    function: str = ""
    # First and last line of the region in `path` that must be atomic.
    region: tuple[int, int] | None = None
    related: tuple[Place, ...] = ()
    notes: tuple[str, ...] = ()
    stacks: tuple[Stack, ...] = ()
    witness: tuple[Step, ...] = ()
    cycle: tuple[Wait, ...] = ()
    tests: tuple[str, ...] = ()
    fingerprint: str = ""
    fix: Fix | None = None
    replay: str | None = None


@dataclass
class Scope:
    """What a run looked at. A baseline entry is stale only if the run could have found it again."""

    # Files that the static pass read.
    files: list[str] = field(default_factory=list)
    # Node ids of the tests that ran to their end under observation.
    tests: list[str] = field(default_factory=list)
    modes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Entry:
    """An accepted finding, as a baseline keeps it: with no line number, so that edits leave it alone."""

    fingerprint: str
    rule: str
    path: str
    function: str = ""
    variable: str = ""
    evidence: tuple[Evidence, ...] = ()
    tests: tuple[str, ...] = ()


@dataclass
class Report:
    findings: list[Finding] = field(default_factory=list)
    stats: dict[str, Any] = field(default_factory=dict)
    # What kept the run from doing its whole job. A report that has any never reads as clean.
    problems: list[str] = field(default_factory=list)
    scope: Scope = field(default_factory=Scope)
    # Findings that a baseline accepts. They are kept so that merged shards can be judged again.
    baselined: list[Finding] = field(default_factory=list)
    # Baseline entries that no longer match a finding.
    stale: list[Entry] = field(default_factory=list)
