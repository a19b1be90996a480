"""What the rules are given for one run, and the pieces from which they word a finding."""

from __future__ import annotations

import ast
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from atomicity_model import sites
from atomicity_model.sites import Frame, Site
from atomicity_model.tasks import Hold, Task
from atomicity_model.trace import Trace
from atomicity_model.variables import Access, Variable, variable_name
from atomicity_report.files import project_path
from atomicity_report.model import Evidence, Finding, Fix, Place, Severity, Stack
from atomicity_rules.runs.regions import Pair, Region, pairs_of, regions_ending_at
from atomicity_rules.runs.syntax import Point, own_frames, point_of_frame, point_of_site, read_from
from atomicity_rules.settings import Settings

_MOST_FRAMES = 30


@dataclass
class Verdict:
    """A finding about a variable, with what is needed to tell whether another has the same root cause."""

    finding: Finding
    variable: Variable
    accesses: tuple[Access, ...]
    # Accesses that the fix for this finding protects as well.
    covers: tuple[Access, ...] = ()


@dataclass
class Case:
    trace: Trace
    settings: Settings
    # The files of tests, as opposed to the code under test.
    test_paths: frozenset[str] = frozenset()
    _regions: dict[Access, list[Region]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        read_from(self.trace.modules)

    @cached_property
    def pairs(self) -> list[Pair]:
        return list(pairs_of(self.trace.conflicts))

    def regions(self, last: Access) -> list[Region]:
        if last not in self._regions:
            self._regions[last] = regions_ending_at(last)
        return self._regions[last]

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

    def region_verdict(
        self,
        rule: str,
        severity: Severity,
        message: str,
        region: Region,
        remote: Access,
        labels: tuple[str, str],
    ) -> Verdict:
        """`message` has `{}` where the variable's name goes. `labels` say what happens at the two ends."""
        first, last = region.first, region.last
        name = name_of(first)
        related = [] if region.is_augmented else [self.place(region.closing.top, labels[1])]
        for path, access, label in ((region.opening, first, labels[0]), (region.closing, last, labels[1])):
            if not path.is_direct:
                related.append(self.place(access.site, f"{label}, inside the call"))
        if remote.site.line not in (first.site.line, last.site.line) or remote.site.path != first.site.path:
            verb = "writes" if remote.operation.writes else "reads"
            related.append(self.place(remote.site, f"another task {verb} it here, {holding(remote.lockset)}"))
        opening = "read and written here" if region.is_augmented else labels[0]
        finding = self.finding(
            rule,
            severity,
            message.format(name),
            name,
            self.place(region.opening.top, f"{opening}, {holding(first.lockset)}"),
            function=region.opening.top.function,
            region=region.lines,
            related=tuple(related),
            stacks=(self.stack_of(first), self.stack_of(remote)),
            fix=self.hold_a_lock(region.lines, (remote, last, first), region.lockset),
            witnessed=remote.operation.writes
            and not first.skipped
            and first.sequence < remote.sequence < last.sequence,
        )
        return Verdict(finding, first.variable, (first, last, remote))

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
                    return Fix(f"hold {lock_text(hold)} over {span}, {example}")
        return Fix(f"hold a lock over {span}, and the same lock wherever else this is changed")


def name_of(access: Access) -> str:
    return name_at(access.variable, access.site)


def name_at(variable: Variable, site: Site) -> str:
    """A container is called as the code at `site` calls it, unless that is a mere local name."""
    if not variable.is_item:
        return variable_name(variable, site)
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


def holding(locks: Iterable[Any]) -> str:
    return "holding " + (" and ".join(sorted(lock.label for lock in locks)) or "no lock")


def lines_text(lines: tuple[int, int]) -> str:
    return f"line {lines[0]}" if lines[0] == lines[1] else f"lines {lines[0]}-{lines[1]}"
