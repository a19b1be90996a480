"""Running the rules, and keeping one finding for each root cause."""

import functools
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

from atomicity_analyzer.project import Project
from atomicity_analyzer.syntax.parse import room_to_recurse
from atomicity_report.files import project_path
from atomicity_report.model import SEVERITIES, Finding, Fix
from atomicity_rules.catalog import all_rules
from atomicity_rules.repairs.idioms import idiom_for

# Where several of these describe the same lines, the first says best what is wrong.
_RACES = (
    "shared-scratch",
    "unsafe-publication",
    "await-atomicity",
    "split-critical-section",
    "check-then-act",
    "lost-update",
    "mutation-during-iteration",
    "torn-update",
    "unguarded-access",
    "data-race",
)


def judge(project: Project, mode: str, root: Path) -> tuple[list[Finding], list[str]]:
    """The findings of the rules that are on, and a line for each failure of our own."""
    findings: list[Finding] = []
    failures = [
        f"{function.module.label}: {function.qualname}() was not checked, which is our bug: {error}"
        for function, error in project.failures.items()
    ]
    for rule in all_rules().values():
        if rule.family in ("atomicity", "locks", mode):
            try:
                with room_to_recurse():
                    findings += rule.check(project)
            except Exception as error:
                failures.append(f"the rule {rule.name} stopped early, which is our bug: {error!r}")
    if not project.options.get("warn-in-tests"):
        findings = [_in_support_code(project, finding) for finding in findings]
    distinct = sorted(_root_causes(findings), key=lambda f: (f.path, f.line, f.column, f.rule))
    return [_from_root(_best_repair(project, finding), root) for finding in distinct], failures


def _in_support_code(project: Project, finding: Finding) -> Finding:
    """Tests, their helpers and examples get notes."""
    module = project.modules.get(finding.path)
    if finding.severity == "note" or module is None:
        return finding
    if not project.sharing.entries.is_support(module.functions.get(finding.function, module.body)):
        return finding
    doubt = "only a note: it is in a test or an example, and `warn-in-tests` is off"
    return replace(finding, severity="note", notes=(*finding.notes, doubt))


def _best_repair(project: Project, finding: Finding) -> Finding:
    """A repair without a lock is preferred. A race that is only a note gets no edit."""
    if finding.severity != "note":
        return replace(finding, fix=idiom_for(project, finding) or finding.fix)
    if finding.fix and all_rules()[finding.rule].family in ("atomicity", "locks"):
        return replace(finding, fix=Fix(finding.fix.message))
    return finding


def _root_causes(findings: list[Finding]) -> list[Finding]:
    kept: dict[tuple[str, str], list[Finding]] = defaultdict(list)
    for finding in sorted(findings, key=_precedence):
        neighbours = kept[finding.path, finding.function]
        if not any(_same_cause(finding, other) for other in neighbours):
            neighbours.append(finding)
    return [finding for neighbours in kept.values() for finding in neighbours]


def _precedence(finding: Finding) -> tuple[object, ...]:
    first, last = finding.region or (finding.line, finding.line)
    rank = _RACES.index(finding.rule) if finding.rule in _RACES else 0
    return -SEVERITIES.index(finding.severity), rank, first, -last, finding.column, finding.variable


def _same_cause(finding: Finding, other: Finding) -> bool:
    if finding.rule not in _RACES or other.rule not in _RACES:
        return (finding.rule, finding.line, finding.variable) == (other.rule, other.line, other.variable)
    first, last = finding.region or (finding.line, finding.line)
    start, end = other.region or (other.line, other.line)
    if finding.variable == other.variable:
        return finding.rule == other.rule or (first <= end and start <= last)
    return start <= first and last <= end


@functools.lru_cache(maxsize=1 << 16)
def relative(path: str, root: Path) -> str:
    return project_path(Path(path), root)


def _from_root(finding: Finding, root: Path) -> Finding:
    def moved(item: Any) -> Any:
        return replace(item, path=relative(item.path, root))

    return replace(
        finding,
        path=relative(finding.path, root),
        related=tuple(map(moved, finding.related)),
        cycle=tuple(replace(wait, place=moved(wait.place)) for wait in finding.cycle),
        stacks=tuple(replace(stack, frames=tuple(map(moved, stack.frames))) for stack in finding.stacks),
        fix=finding.fix and replace(finding.fix, edits=tuple(map(moved, finding.fix.edits))),
    )
