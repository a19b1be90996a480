"""The repairs that are worth trying for a broken region, the smallest first, each with its edits."""

from __future__ import annotations

import ast
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from atomicity_model.schedule import Guard
from atomicity_report.merge import short_name
from atomicity_report.model import Edit, Finding, Fix
from atomicity_rules.runs.case import Case, lines_text
from atomicity_rules.runs.syntax import Source, source_of
from atomicity_rules.runs.witnesses.interleavings import (
    Interleaving,
    Span,
    calls,
    common_frames,
    span_between,
    span_over,
    span_within,
)

_MAKES_A_LOCK = re.compile(r"(?:\w+\.)*(?:R?Lock|Condition)\(.*\)|.*default_factory=(?:\w+\.)*R?Lock\b.*")
_MOST_CHOICES = 8
_Function = ast.FunctionDef | ast.AsyncFunctionDef


@dataclass(frozen=True)
class Repair:
    """`guards` do in a trial what the edits of `fix` would do in the source."""

    guards: tuple[Guard, ...]
    fix: Fix
    # The functions that it changes. A failure that plays elsewhere is another bug.
    functions: tuple[Span, ...]


def propose(case: Case, finding: Finding, interleavings: Sequence[Interleaving]) -> list[Repair]:
    choices = list(dict.fromkeys(_choices(case, finding, interleavings)))[:_MOST_CHOICES]
    name = re.sub(r"\W", "", short_name(finding.variable)).strip("_")
    edits = (_with_lock(case, spans, name) for spans in choices)
    return [*filter(None, edits), *(_without_edit(case, spans) for spans in choices)]


def _choices(
    case: Case, finding: Finding, interleavings: Sequence[Interleaving]
) -> Iterator[tuple[Span, ...]]:
    interleaving = interleavings[0]
    opening, closing = interleaving.opening or interleaving.closing, interleaving.closing
    own = [*interleaving.before, *interleaving.after]
    path = next((path for path in case.trace.modules if case.path(path) == finding.path), "")
    spans = [span_over(path, *finding.region) if path and finding.region else None]
    spans.append(span_between(opening, closing))
    frames = common_frames(opening, closing)
    if frames is not None:
        outer = calls(opening)[: calls(opening).index(frames[0])]
        # Making a test's own calls atomic would pass the test and mend nothing.
        callers = [frame for frame in reversed(outer) if frame.path not in case.test_paths]
        spans += [span_within(own, frame) for frame in (frames[0], *callers[:2])]
    remotes = interleaving.conflicting_with(opening, closing)
    for span in filter(None, spans):
        yield (span,)
        outside = [step for step in remotes if not any(span.holds(f.path, f.line) for f in calls(step))]
        theirs = {span_within(outside, calls(step)[-1]) for step in outside if calls(step)}
        if theirs:
            yield _united([span, *filter(None, theirs)])


def _united(spans: Sequence[Span]) -> tuple[Span, ...]:
    united: list[Span] = []
    for span in sorted(spans):
        if united and united[-1].holds(span.path, span.first):
            span = span._replace(first=united[-1].first, last=max(span.last, united.pop().last))
        united.append(span)
    return tuple(united)


def _words(case: Case, spans: Sequence[Span]) -> str:
    several = len({span.path for span in spans}) > 1
    return " and ".join(
        lines_text(span[1:]) + (f" of {case.path(span.path)}" if several else "") for span in spans
    )


def _without_edit(case: Case, spans: Sequence[Span]) -> Repair:
    fix = Fix(f"make {_words(case, spans)} atomic, so that no other thread runs in between")
    return Repair(tuple(Guard(*span) for span in spans), fix, _functions(spans))


def _with_lock(case: Case, spans: Sequence[Span], variable: str) -> Repair | None:
    # It brings in the analyzer, which the process that runs the tests does without.
    from atomicity_rules.repairs import editing

    sources = [source for span in spans if (source := source_of(span.path))]
    if len(sources) < len(spans):
        return None
    known = [_locks_for(case, source, span, variable) for source, span in zip(sources, spans, strict=True)]
    is_new = not any(known)
    if is_new and len(set(sources)) > 1 or not is_new and len({tuple(locks) for locks in known}) > 1:
        return None
    if len(known[0]) > 1:  # which one is meant would be a guess
        return None
    lock = _free_name(sources[0]) if is_new else known[0][0]
    edits: list[Edit] = []
    guards = []
    for source, span in zip(sources, spans, strict=True):
        editor = editing.source_of(case.path(span.path), "\n".join(source.lines))
        wrapped = editor.wrap(span.first, span.last, lock)
        if not wrapped:
            return None
        if is_new and not edits:
            edits += [editor.insert(line, 1, text) for line, text in _new_lock(source, span, lock)]
        edits += wrapped
        guards.append(Guard(span.path, wrapped[0].line, max(span.last, wrapped[-1].line), lock, is_new))
    message = (
        f"hold {'a new lock, ' if is_new else ''}`{lock}`{',' if is_new else ''} over {_words(case, spans)}"
    )
    return Repair(tuple(guards), Fix(message, tuple(edits), unsafe=True), _functions(spans))


def _around(source: Source, span: Span) -> list[_Function | ast.ClassDef]:
    """Outermost first."""
    return [
        node
        for node in ast.walk(source.tree)
        if isinstance(node, _Function | ast.ClassDef) and node.lineno <= span.first <= (node.end_lineno or 0)
    ]


def _functions(spans: Sequence[Span]) -> tuple[Span, ...]:
    return tuple(
        Span(span.path, node.lineno, node.end_lineno or 0)
        for span in spans
        if (source := source_of(span.path))
        for node in _around(source, span)[-1:]
    )


def _locks_for(case: Case, source: Source, span: Span, variable: str) -> list[str]:
    """The locks of the enclosing class and its bases, or else of the module, as the span would name them."""
    around = _around(source, span)
    scopes: list[ast.AST] = [source.tree]
    locks: set[str] = set()
    for owner, method in zip(around, around[1:], strict=False):
        if isinstance(owner, ast.ClassDef) and isinstance(method, _Function) and method.args.args:
            if not any(ast.unparse(decorator) == "staticmethod" for decorator in method.decorator_list):
                scopes = [owner, *_bases(case, source, owner.name)]
                statements = (node for scope in scopes for node in ast.walk(scope))
                receiver = method.args.args[0].arg
                locks = {f"{receiver}.{name}" for name in _assigned_locks(statements, scopes)}
    locks = locks or set(_assigned_locks(iter(source.tree.body), [source.tree]))
    # Of several, the one that the program already holds where it uses the variable.
    held = {
        ast.unparse(item.context_expr)
        for scope in scopes
        for node in ast.walk(scope)
        if isinstance(node, ast.With) and re.search(rf"\b_*{variable}\b", ast.unparse(node))
        for item in node.items
    }
    return sorted(locks & held or locks)


def _assigned_locks(nodes: Iterator[ast.AST], scopes: Sequence[ast.AST]) -> Iterator[str]:
    direct = {statement for scope in scopes for statement in getattr(scope, "body", ())}
    for node in nodes:
        if isinstance(node, ast.Assign | ast.AnnAssign) and isinstance(node.value, ast.Call):
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            if _MAKES_A_LOCK.fullmatch(ast.unparse(node.value)) and not node.value.args:
                if isinstance(target, ast.Attribute):
                    yield target.attr
                elif isinstance(target, ast.Name) and node in direct:
                    yield target.id


def _bases(case: Case, source: Source, name: str) -> Iterator[ast.ClassDef]:
    loaded = case.trace.modules.get(source.path)
    cls = getattr(sys.modules.get(loaded.name) if loaded else None, "__dict__", {}).get(name)
    for base in cls.__mro__[1:] if isinstance(cls, type) else ():
        path = getattr(sys.modules.get(base.__module__), "__dict__", {}).get("__file__", "")
        other = source_of(path) if path in case.trace.modules else None
        for node in other.tree.body if other else ():
            if isinstance(node, ast.ClassDef) and node.name == base.__name__:
                yield node


def _free_name(source: Source) -> str:
    """The same for all fixes in a module: they can be applied together, and make no cycle of locks."""
    name, text = "_state_lock", "\n".join(source.lines)
    while re.search(rf"\b{name}\b", text):
        name += "_"
    return name


def _new_lock(source: Source, span: Span, name: str) -> Iterator[tuple[int, str]]:
    """The lines before which to insert the lock and its import. It is re-entrant, as in the trial."""
    body = source.tree.body
    definition = next(
        node
        for node in body
        if isinstance(node, _Function | ast.ClassDef) or (node.end_lineno or 0) >= span.first
    )
    earlier = body[: body.index(definition)]
    start = min(node.lineno for node in (definition, *getattr(definition, "decorator_list", ())))
    while start > 2 and source.lines[start - 2].startswith("#") and "coding" not in source.lines[start - 2]:
        start -= 1
    imports = [node for node in earlier if isinstance(node, ast.Import | ast.ImportFrom)]
    text = f"{name} = threading.RLock()\n\n\n"
    if not any(ast.unparse(node) == "import threading" for node in imports):
        ordinary = [node for node in imports if getattr(node, "module", "") != "__future__"]
        if ordinary and not ordinary[0].col_offset:
            yield ordinary[0].lineno, "import threading\n"
        else:
            text = f"import threading\n\n{text}"
    yield start, text
