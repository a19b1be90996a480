"""Whether the sharing behind a witness is unavoidable, promised, or only the audit's own doing."""

from __future__ import annotations

import ast
import fnmatch
import importlib.util
import re
import sys
import threading
import types
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from atomicity.core.containers import type_mro, type_namespace
from atomicity.instrument.loader import finder
from atomicity.sync.locks import Mutex
from atomicity_harness.audit.context import Context
from atomicity_harness.audit.package import Package
from atomicity_harness.oracle.values import fields_of
from atomicity_model.directives import find_directives
from atomicity_model.schedule import ScheduleTrace
from atomicity_report.merge import kin, short_name
from atomicity_report.model import Finding
from atomicity_rules.runs.witnesses.interleavings import find_interleavings

_SAFE = r"(?:thread[- ]?safe|safe (?:to (?:use|call|share)|for)[^.\n]{0,30}(?:threads|concurrent))"
_SAYS_SAFE = re.compile(_SAFE, re.IGNORECASE)
_SAYS_UNSAFE = re.compile(
    rf"(?:\bnot|n't|\bnon|\bnever|\bno)\b[^.,;]{{0,24}}?{_SAFE}|thread[- ]?unsafe", re.IGNORECASE
)
_WIDE = "the state is process-wide, so callers cannot avoid sharing it"
_LOCKS = (Mutex, threading.Condition, threading.Semaphore)


class Sharing(NamedTuple):
    is_promised: bool
    is_process_wide: bool
    reason: str
    # The failure may be the test's doing, so it says nothing of the code's thread safety.
    is_doubted: bool = False


def doubted(reason: str) -> Sharing:
    return Sharing(False, False, reason, is_doubted=True)


def sharing_of(
    context: Context,
    record: ScheduleTrace,
    finding: Finding | None,
    receivers: Sequence[object],
    held: Sequence[object],
) -> Sharing:
    """`held` is all that the test has in hand, beginning with the `receivers` of its calls."""
    package = context.package
    addresses, others = _addresses(record, package)
    variable = short_name(finding.variable) if finding else ""
    if finding is not None and (verb := _declared_at(context, finding, variable)) == "single-threaded":
        return Sharing(False, False, f"it is marked {verb}")
    if not receivers:
        return Sharing(True, False, "the code starts these threads itself")
    wide = _process_wide(package, addresses | others, held)
    # The preemption may be at a harmless cache, and the harm in an object that only the audit shares.
    if addresses & wide and not _chain(package, others - wide, held):
        return Sharing(True, True, _WIDE)
    addresses = (addresses - wide) or (others - wide)
    if finding is not None and verb == "shared":
        return Sharing(True, False, "it is marked shared")
    chain = _chain(package, addresses, held)
    instances = [item for item in chain or receivers[:1] if package.has_type(type(item))]
    if chain and _is_a_modules_function(
        chain[0]
    ):  # the state is a decorator's, and as global as the function
        return Sharing(True, True, _WIDE)
    is_on_one = all(receiver is receivers[0] for receiver in receivers) and package.has_type(
        type(receivers[0])
    )
    if not chain and not is_on_one and addresses:
        # It has been replaced since, and the test had no object through which to share it.
        if not any(package.has_type(type(item)) and id(item) not in package.older for item in held):
            return Sharing(True, True, _WIDE)
    for instance in instances:
        if (sharing := _promise_of(context, instance)) is not None:
            return sharing
    if finding is not None and (
        kin(finding.rule) == "deadlock" or finding.rule in ("lock-leak", "lost-wakeup")
    ):
        return Sharing(True, False, "the code synchronizes, so it is meant for threads")
    name = type(instances[0]).__name__ if instances else "this object"
    return Sharing(False, False, f"nothing promises that threads may share {name}")


def _addresses(record: ScheduleTrace, package: Package) -> tuple[set[int], set[int]]:
    """Of the objects in the region to blame, and of all whose use the preemption cut in two."""
    if record.deadlocks:
        return {id(link.hold.lock) for each in record.deadlocks for link in each.links if link.hold}, set()
    if record.import_cycle:
        return set(map(id, package.roots())), set()
    for interleaving in find_interleavings(record.steps, record.failed_at, (), package.test_code)[:1]:
        before, after = (
            {step.address for step in side} for side in (interleaving.before, interleaving.after)
        )
        for step in (interleaving.opening, interleaving.closing):
            if interleaving.conflicting_with(step) and step is not None:
                return {step.address}, before if before and after else set()
    return set(), set()


def _process_wide(package: Package, addresses: set[int], held: Sequence[object]) -> set[int]:
    """An object that a registry merely lists is still the test's own, but a singleton is not."""
    if all(address in package.older for address in addresses):
        return addresses
    package.refresh()
    roots = package.roots()
    namespaces = [root for root in roots if type(root) is dict]
    classes = [item for space in namespaces for item in space.values() if issubclass(type(item), type)]
    named = {id(item) for space in (*namespaces, *map(type_namespace, classes)) for item in space.values()}
    own = {id(item) for item in held} - named - package.older.keys()
    return addresses & {*package.older, *map(id, package.walk(roots, own))}


def _is_a_modules_function(value: object) -> bool:
    if type(value) is not types.FunctionType:
        return False
    module = sys.modules.get(value.__module__)
    return type(module) is types.ModuleType and vars(module).get(value.__name__) is value


def _chain(package: Package, addresses: set[int], held: Sequence[object]) -> list[object]:
    """The objects through which the test reaches the variable, the outermost first."""
    for roots in (held[:1], held) if addresses else ():
        parents: dict[int, object] = {}
        own = [root for root in roots if id(root) not in package.older]
        for item in package.walk(own, package.older, parents):
            if id(item) in addresses:
                chain = [item]
                while id(chain[0]) in parents:
                    chain.insert(0, parents[id(chain[0])])
                return chain
    return []


def _promise_of(context: Context, instance: object) -> Sharing | None:
    name = type(instance).__name__
    classes = [cls for cls in type_mro(type(instance)) if context.package.has_type(cls)]
    for cls in classes:
        doc = type_namespace(cls).get("__doc__")
        verb = _declared_for(context, cls)
        if verb:
            return Sharing(verb == "shared", False, f"{cls.__name__} is marked {verb}")
        if type(doc) is str and _SAYS_UNSAFE.search(doc):
            return Sharing(False, False, f"{cls.__name__} says that it is not thread-safe")
        if type(doc) is str and _SAYS_SAFE.search(doc) or re.search("(?i)thread_?safe", cls.__name__):
            return Sharing(True, False, f"{cls.__name__} says that it is thread-safe")
    parts = [
        *(part for _, part in fields_of(instance)),
        *(p for cls in classes for p in type_namespace(cls).values()),
    ]
    if any(
        issubclass(type(part), _LOCKS) or type(part).__module__ == "_thread" and "ock" in type(part).__name__
        for part in parts
    ):
        return Sharing(True, False, f"{name} owns a lock, so it is meant to be shared")
    return None


def _by_settings(context: Context, dotted: str) -> str:
    names = [dotted.rsplit(".", cut)[0] for cut in range(dotted.count(".") + 1)]
    for verb, globs in (
        ("single-threaded", context.settings.single_threaded),
        ("shared", context.settings.shared),
    ):
        if any(fnmatch.fnmatchcase(name, glob) for name in names for glob in globs):
            return verb
    return ""


def _declared_for(context: Context, cls: type) -> str:
    module = sys.modules.get(cls.__module__)
    path = vars(module).get("__file__") if isinstance(module, types.ModuleType) else None
    marks = (verb for verb, node in _declarations(str(path)) if getattr(node, "name", "") == cls.__name__)
    return next(marks, "") or _by_settings(context, f"{cls.__module__}.{cls.__qualname__}")


def _declared_at(context: Context, finding: Finding, variable: str) -> str:
    """A mark on the variable, the function or the module."""
    path = str(context.settings.root / finding.path)
    for verb, node in _declarations(path):
        targets = getattr(node, "targets", None) or [getattr(node, "target", None)]
        is_around = isinstance(node, ast.FunctionDef) and node.lineno <= finding.line <= (
            node.end_lineno or 0
        )
        names = {getattr(target, "attr", None) or getattr(target, "id", None) for target in targets}
        if isinstance(node, ast.Module) or is_around or variable in names:
            return verb
    module = finder.loaded[path].name if path in finder.loaded else ""
    return _by_settings(context, f"{module}.{finding.function}") or _by_settings(
        context, f"{module}.{variable}"
    )


def _declarations(path: str) -> Iterator[tuple[str, ast.AST]]:
    source = finder.loaded[path].source if path in finder.loaded else b""
    directives = find_directives(importlib.util.decode_source(source), "shared", "single-threaded")
    tree = ast.parse(source if directives else "")
    statements = [node for node in ast.walk(tree) if isinstance(node, ast.stmt)]
    for directive in directives:
        line = directive.line + directive.stands_alone
        starts = (
            node
            for node in statements
            if line in (node.lineno, *(d.lineno for d in getattr(node, "decorator_list", ())))
        )
        node = next(starts, None)
        is_a_declaration = isinstance(node, ast.ClassDef | ast.FunctionDef | ast.Assign | ast.AnnAssign)
        if node is not None and is_a_declaration:
            yield directive.verb, node
        elif directive.stands_alone and directive.column == 1:
            yield directive.verb, tree
