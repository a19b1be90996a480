"""A call marks its work as in progress on a shared object, and another thread's call sees the mark."""

import ast
from collections.abc import Iterator
from dataclasses import replace

from atomicity_model.effects import Effect
from atomicity_model.variables import Access
from atomicity_report.model import Fix
from atomicity_rules.runs.case import Case, Verdict, container_node
from atomicity_rules.runs.regions import Region
from atomicity_rules.runs.syntax import point_of_site

_MESSAGE = "{} marks the work of one call as in progress, and another thread's call can take it for its own"


def judge(case: Case) -> Iterator[Verdict]:
    for pair in case.pairs:
        for outer in case.regions(pair.access):
            # The other task may have found the work done, and so never have come as far as the mark.
            if outer.is_decided and not outer.lockset and outer.is_entered_by(pair.remote):
                for region in _marks(case, outer):
                    labels = ("looked for here", "marked here")
                    verdict = case.region_verdict(
                        "shared-scratch", "error", _MESSAGE, region, pair.remote, labels
                    )
                    fix = Fix("keep the marks in a threading.local, or pass them down as an argument")
                    verdict.finding = replace(verdict.finding, fix=fix, evidence=("predicted",))
                    yield verdict


def _marks(case: Case, outer: Region) -> Iterator[Region]:
    writes = (outer.last, *outer.consequences)
    for mark in writes:
        adds = mark.operation.effect is Effect.STORE and mark.old.is_missing and mark.variable.is_item
        if not adds or mark.lockset or _names_the_thread(mark) or not _is_beside(mark, outer.first):
            continue
        if any(
            write.variable is mark.variable
            and write.operation.effect is Effect.REMOVE
            and write.sequence > mark.sequence
            for write in writes
        ):
            checks = (region for region in case.regions(mark) if region.first.variable is mark.variable)
            yield from (region for region in checks if region.is_decided)


def _names_the_thread(mark: Access) -> bool:
    key = mark.variable.key
    return mark.task.ident in (key if type(key) is tuple else (key,))


def _is_beside(mark: Access, check: Access) -> bool:
    """Whether the marks hang on the object that the two tasks were seen to share."""
    return mark.variable.summary is check.variable.summary or (
        _owner(mark) != "" and _owner(mark) == _owner(check) and mark.site.path == check.site.path
    )


def _owner(access: Access) -> str:
    point = point_of_site(access.site)
    node = point and (container_node(point, access.site) if access.variable.is_item else point.node)
    return ast.unparse(node.value) if isinstance(node, ast.Attribute) else ""
