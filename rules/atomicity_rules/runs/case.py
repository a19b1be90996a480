"""What the rules are given for one run, and the pieces from which they word a finding."""

from __future__ import annotations

import ast
import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from atomicity_model import sites
from atomicity_model.sites import Frame, Site
from atomicity_model.tasks import Hold, Task
from atomicity_model.trace import Trace
from atomicity_model.variables import Access, Conflict, Variable, variable_name
from atomicity_report.files import project_path
from atomicity_report.model import Evidence, Finding, Fix, Place, Severity, Stack
from atomicity_rules.runs.syntax import Point, own_frames, point_of_frame, point_of_site, read_from
from atomicity_rules.settings import Settings

_MOST_FRAMES = 30


@dataclass
class Verdict:
    """A finding about a variable, with what is needed to tell whether another has the same root cause."""

    finding: Finding
    variable: Variable
    # The two ends of the region, and the other task's access.
    accesses: tuple[Access, Access, Access]
    # Accesses that the fix for this finding protects as well.
    covers: tuple[Access, ...] = ()


class Pair(Conflict):
    """A conflict as seen from one side, whichever came first."""

    @property
    def is_unlocked(self) -> bool:
        return self.access.lockset.isdisjoint(self.remote.lockset)


@dataclass
class Case:
    trace: Trace
    settings: Settings
    # The files of tests, as opposed to the code under test.
    test_paths: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        read_from(self.trace.modules)

    @cached_property
    def pairs(self) -> list[Pair]:
        """The conflicts that nothing orders, or that the program forces into a region."""
        return [pair for pair in self.all_pairs if pair.by_reads is None]

    @cached_property
    def all_pairs(self) -> list[Pair]:
        """Every conflict from both sides, in an order that does not depend on the schedule."""
        pairs = []
        for examples in list(self.trace.conflicts.values()):
            for access, remote, ordered, by_reads in tuple(examples):
                if not (_in_finalizer(access) or _in_finalizer(remote)):
                    pairs.append(Pair(access, remote, ordered, by_reads))
                    if not ordered:
                        pairs.append(Pair(remote, access, False, by_reads))
        return sorted(pairs, key=lambda pair: (pair.ordered, _position(pair.access), _position(pair.remote)))

    def is_test(self, path: str) -> bool:
        """Whether a file holds tests, or lies with their helpers in a folder that is named for them."""
        folder = os.path.dirname(path)
        is_helper = os.path.basename(folder) in ("test", "tests") and any(
            test.startswith(folder + os.sep) for test in self.test_paths
        )
        return path in self.test_paths or is_helper

    def path(self, path: str) -> str:
        return project_path(Path(path), self.settings.root)

    def place(self, where: Point | Site | Frame, message: str = "") -> Place:
        if isinstance(where, Site):
            end = where.end_column if where.end_line == where.line else 0
            return Place(self.path(where.path), where.line, where.column, message, end)
        point = point_of_frame(where) if isinstance(where, Frame) else where
        if point is None:
            assert isinstance(where, Frame)
            return Place(self.path(where.path), where.line, 1, message)
        node, source = point.node, point.source
        if isinstance(node, ast.With):
            node = node.items[0].context_expr
        end = source.column(node.lineno, node.end_col_offset or 0) if node.end_lineno == node.lineno else 0
        return Place(
            self.path(source.path), node.lineno, source.column(node.lineno, node.col_offset), message, end
        )

    def where(self, where: Point | Site | Frame) -> str:
        place = self.place(where)
        return f"{place.path}:{place.line}"

    def stack(self, task: Task, doing: str, stack: sites.Stack | None, locks: Iterable[Any] = ()) -> Stack:
        frames = tuple(self.place(frame, frame.function) for frame in own_frames(stack)[:_MOST_FRAMES])
        started = own_frames(task.started_at)
        names = tuple(sorted(lock.label for lock in locks))
        return Stack(f"{task.name} {doing}", frames, names, self.place(started[0]) if started else None)

    def stack_of(self, access: Access) -> Stack:
        # A stack that only stands in for the real one is right in its innermost frame alone.
        stack = access.stack if access.exact else sites.Stack(access.stack.frames[:1])
        return self.stack(
            access.task, "writes" if access.operation.writes else "reads", stack, access.lockset
        )

    def finding(
        self, rule: str, severity: Severity, message: str, variable: str, place: Place, **details: Any
    ) -> Finding:
        evidence: tuple[Evidence, ...] = ("witnessed",) if details.pop("witnessed", False) else ("predicted",)
        return Finding(
            rule, severity, evidence, message, variable, place.path, place.line, place.column,
            end_column=place.end_column, label=place.message, **details,
        )  # fmt: skip

    def hold_a_lock(
        self, lines: tuple[int, int], examples: Iterable[Access], held: frozenset[Any] = frozenset()
    ) -> Fix:
        """Name a lock only where the program itself uses it for this variable."""
        span = lines_text(lines)
        for access in examples:
            for hold in reversed(access.holds):
                frames = own_frames(hold.taken_at)
                if hold.lock not in held and frames and not hold.lock.orders:
                    example = f"as {frames[0].code.co_name}() does at {self.where(frames[0])}"
                    return Fix(f"hold `{lock_text(hold)}` over {span}, {example}")
        return Fix(f"hold a lock over {span}, and the same lock wherever else this is changed")


def _position(access: Access) -> tuple[str, int, int, int]:
    return access.site.path, access.site.line, access.site.column, access.task.number


def _in_finalizer(access: Access) -> bool:
    # It runs in whichever task drops the last reference, when no other can reach the object.
    return any(frame.code.co_name == "__del__" for frame in access.stack.frames)


def name_of(access: Access) -> str:
    return name_at(access.variable, access.site)


def name_at(variable: Variable, site: Site) -> str:
    """A container is called as the code at `site` calls it, unless that is a mere local name."""
    if site.is_result:
        return f"{site.owner}.{site.name}".lstrip(".")
    if not variable.is_item and not site.names_item:
        return variable_name(variable, site)
    if not variable.is_item and type(variable.key) is str:  # an attribute, by way of `__dict__`
        return variable.name
    text = _container_text(site)
    return text if "." in text else variable.shadow.label or text or variable.name


def _container_text(site: Site) -> str:
    point = point_of_site(site)
    node = container_node(point, site) if point else None
    if point is None or node is None:
        return ""
    owner, _, rest = point.source.text(node).partition(".")
    if owner in ("self", "cls") and rest and point.class_name:
        return f"{point.class_name}.{rest}"
    return point.source.text(node)


def container_node(point: Point, site: Site) -> ast.expr | None:
    """The expression that gives the container at a site that touches one."""
    node, parent = point.node, point.source.parents[point.node]
    if isinstance(node, ast.Compare):
        return node.comparators[-1]
    if isinstance(node, ast.Call) and node.args and not isinstance(node.func, ast.Attribute):
        return node.args[0]
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        return node.args[0] if "." in site.name else node.func.value
    is_method = isinstance(node, ast.Attribute) and isinstance(parent, ast.Call) and parent.func is node
    if isinstance(node, ast.Subscript | ast.Attribute) and (is_method or site.names_item):
        return node.value
    return node if isinstance(node, ast.expr) else None


def lock_text(hold: Hold) -> str:
    """A lock as the code that took it spells it."""
    frames = own_frames(hold.taken_at)
    point = point_of_frame(frames[0]) if frames else None
    if point is not None:
        node = point.node
        if isinstance(node, ast.With) and len(node.items) == 1:
            return point.source.text(node.items[0].context_expr)
        if (
            isinstance(node, ast.Call)
            and isinstance(node.func, ast.Attribute)
            and node.func.attr == "acquire"
        ):
            return point.source.text(node.func.value)
        if isinstance(point.source.parents[node], ast.withitem):
            return point.source.text(node)
    return hold.lock.label


def quoted(label: str) -> str:
    """A lock's name in backticks, or else its description."""
    return label if " " in label else f"`{label}`"


def holding(locks: Iterable[Any]) -> str:
    return "holding " + (" and ".join(sorted(quoted(lock.label) for lock in locks)) or "no lock")


def lines_text(lines: tuple[int, int]) -> str:
    return f"line {lines[0]}" if lines[0] == lines[1] else f"lines {lines[0]}-{lines[1]}"
