"""Two tasks make the first imports from one package, and take its import locks in opposite orders.

Importing `package.part` locks the part and then the package. A package that imports its parts locks them
the other way round.
"""

import ast
import sys
from collections.abc import Iterator

from atomicity_model.locking import Import
from atomicity_report.model import Finding, Fix, Wait
from atomicity_rules.runs.case import Case
from atomicity_rules.runs.locks.wording import innermost, others
from atomicity_rules.runs.syntax import source_of


def judge(case: Case) -> Iterator[Finding]:
    loads = case.trace.locks.loads
    for request in list(case.trace.locks.imports.values()):
        package = request.module
        while package := package.rpartition(".")[0]:
            first = loads.get(package)
            if first is None or first.module == request.module or not first.overlaps(request):
                continue
            # If the two did overlap, the other task may have been the one to load the part.
            is_part = loads.get(request.module) is first or request.module in _imported_by(package)
            if is_part and first.lockset.isdisjoint(request.lockset):
                yield from _report(case, first, request, package)


def _imported_by(package: str) -> Iterator[str]:
    source = source_of(getattr(sys.modules.get(package), "__file__", None) or "")
    for node in source.tree.body if source else ():
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level <= 1:
            module = ".".join(filter(None, (package if node.level else "", node.module)))
            yield from (module, *(f"{module}.{alias.name}" for alias in node.names))


def _report(case: Case, first: Import, second: Import, package: str) -> Iterator[Finding]:
    outer, inner = f"the import lock of {package}", f"the import lock of {second.module}"
    primary = innermost(case, second.stack, f"imports {second.module} here, and so its package")
    other = innermost(case, first.stack, f"another task imports {first.module} here")
    if primary is None or other is None:
        return
    yield case.finding(
        "lock-order",
        "error",
        f"the first imports from {package} can deadlock when two threads make them at once",
        outer,
        primary,
        related=others(primary, other),
        stacks=tuple(
            case.stack(request.task, f"imports {request.module}", request.stack, request.lockset)
            for request in (second, first)
        ),
        cycle=(Wait(second.task.name, inner, outer, primary), Wait(first.task.name, outer, inner, other)),
        notes=(f"{package} imports {second.module} as it loads; importlib ends such a cycle by raising",),
        fix=Fix(f"import {package} before any thread starts, or hold one lock around these imports"),
    )
