"""The repairs that are worth trying for a broken region, the smallest first, each with its edits."""

from __future__ import annotations

import ast
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from atomicity_model.schedule import Guard
from atomicity_report.merge import short_name
from atomicity_report.model import Finding, Fix
from atomicity_rules.runs.case import Case, lines_text
from atomicity_rules.runs.syntax import source_of
from atomicity_rules.runs.witnesses.interleavings import (
    Interleaving,
    Span,
    calls,
    common_frames,
    span_between,
    span_over,
    span_within,
)

_MOST_CHOICES = 8
_Definition = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef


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
    from atomicity_rules.repairs import editing, locks

    def editor(path: str) -> editing.Source | None:
        source = source_of(path)
        return editing.source_of(case.path(path), "\n".join(source.lines)) if source else None

    def bases(source: editing.Source, name: str) -> Iterator[tuple[editing.Source, str]]:
        path = next(span.path for span in spans if case.path(span.path) == source.path)
        return ((found, base) for other, base in _bases(case, path, name) if (found := editor(other)))

    places = [(source, span.first, span.last) for span in spans if (source := editor(span.path))]
    locking = locks.lock_over(places, variable, bases) if len(places) == len(spans) else None
    if locking is None:
        return None
    lock, is_new, edits, covered = locking
    guards = (Guard(span.path, *lines, lock, is_new) for span, lines in zip(spans, covered, strict=True))
    message = f"hold {f'a new lock, `{lock}`,' if is_new else f'`{lock}`'} over {_words(case, spans)}"
    return Repair(tuple(guards), Fix(message, edits, unsafe=True), _functions(spans))


def _functions(spans: Sequence[Span]) -> tuple[Span, ...]:
    """The innermost definition around each span."""
    found = []
    for span in spans:
        source = source_of(span.path)
        definitions = (
            node for node in (ast.walk(source.tree) if source else ()) if isinstance(node, _Definition)
        )
        around = [node for node in definitions if node.lineno <= span.first <= (node.end_lineno or 0)]
        found += [Span(span.path, node.lineno, node.end_lineno or 0) for node in around[-1:]]
    return tuple(found)


def _bases(case: Case, path: str, name: str) -> Iterator[tuple[str, str]]:
    """The file and the name of each instrumented ancestor of a class."""
    loaded = case.trace.modules.get(path)
    cls = getattr(sys.modules.get(loaded.name) if loaded else None, "__dict__", {}).get(name)
    for base in cls.__mro__[1:] if isinstance(cls, type) else ():
        file = getattr(sys.modules.get(base.__module__), "__dict__", {}).get("__file__", "")
        if file in case.trace.modules:
            yield file, base.__name__
