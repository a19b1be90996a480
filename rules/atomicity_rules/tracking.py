"""Carrying findings over from the text that they describe to the text as it is now."""

import difflib
from collections.abc import Callable
from dataclasses import replace

from atomicity_model.directives import find_directives
from atomicity_report.files import Sources
from atomicity_report.model import Finding, Fix, Place
from atomicity_report.outline import Outline

# Where a line of a file is now; None if its code has changed.
_Follow = Callable[[str, int], int | None]


def while_unchanged(finding: Finding, then: Sources, now: Sources) -> Finding | None:
    """A finding of a past run at its present lines, or None once a function that it points into changed."""

    def follow(path: str, line: int) -> int | None:
        if not then.text(path) or then.lines(path) == now.lines(path):
            return line
        old, new = then.outline(path), now.outline(path)
        statement = old.at(line) or old.after(line) or next(reversed(old.statements), None)
        if statement is None or _meaning(old, statement.scope) != _meaning(new, statement.scope):
            return None
        moved = new.in_scope(statement.scope)[old.in_scope(statement.scope).index(statement)]
        offset = line - statement.line
        return moved.line + (
            min(offset, moved.end_line - moved.line) if line <= statement.end_line else offset
        )

    places = (Place(finding.path, finding.line), *finding.related)
    if any(follow(place.path, place.line) is None for place in places):
        return None
    return _moved(finding, follow, then, now)


def follower(then: Sources, now: Sources) -> Callable[[Finding], Finding]:
    """Moves findings to the nearest lines of text that may not parse, and keeps every one."""
    maps: dict[str, list[int]] = {}

    def follow(path: str, line: int) -> int:
        if path not in maps:
            maps[path] = line_map(then.lines(path), now.lines(path))
        return maps[path][line - 1] if 1 <= line <= len(maps[path]) else line

    return lambda finding: _moved(finding, follow, then, now)


def line_map(old: list[str], new: list[str]) -> list[int]:
    """For each old line, the number of the new line that it became or that took its place."""
    shared = min(len(old), len(new))
    head = next((i for i in range(shared) if old[i] != new[i]), shared)
    tail = next((i for i in range(shared - head) if old[-1 - i] != new[-1 - i]), shared - head)
    numbers = list(range(1, head + 1))
    matcher = difflib.SequenceMatcher(None, old[head : len(old) - tail], new[head : len(new) - tail])
    for _, start, end, new_start, new_end in matcher.get_opcodes():
        last = max(new_end, new_start + 1)
        numbers += [max(1, min(head + min(new_start + i + 1, last), len(new))) for i in range(end - start)]
    return numbers + list(range(len(new) - tail + 1, len(new) + 1))


def _meaning(outline: Outline, scope: str) -> list[object]:
    """What a scope does, whatever its layout and remarks. Our own comments count, as they change a run."""
    statements = outline.in_scope(scope)
    if not statements:
        return []
    lines = range(statements[0].line - 1, statements[-1].end_line + 2)
    directives = (each for c in outline.comments if c.line in lines for each in find_directives(c.text))
    annotations = [(each.verb, each.argument) for each in directives if each.verb != "ignore"]
    return [*((s.depth, s.code) for s in statements), *annotations]


def _moved(finding: Finding, follow: _Follow, then: Sources, now: Sources) -> Finding:
    def place(old: Place) -> Place:
        line = follow(old.path, old.line) or old.line
        before, after = then.line(old.path, old.line), now.line(old.path, line)
        if (
            not before
            or before[: max(old.column, old.end_column)] == after[: max(old.column, old.end_column)]
        ):
            return replace(old, line=line)
        return replace(old, line=line, column=1, end_column=0)

    main = place(Place(finding.path, finding.line, finding.column, "", finding.end_column))
    first, last = (follow(finding.path, line) for line in finding.region or (finding.line, finding.line))
    return replace(
        finding,
        line=main.line,
        column=main.column,
        end_column=main.end_column,
        region=(first, last) if finding.region and first and last else None,
        related=tuple(map(place, finding.related)),
        stacks=tuple(replace(stack, frames=tuple(map(place, stack.frames))) for stack in finding.stacks),
        witness=tuple(replace(step, place=place(step.place)) for step in finding.witness),
        cycle=tuple(replace(wait, place=place(wait.place)) for wait in finding.cycle),
        fix=finding.fix and _moved_fix(finding.fix, follow, then, now),
    )


def _moved_fix(fix: Fix, follow: _Follow, then: Sources, now: Sources) -> Fix:
    """The edits move only if every line that they touch is as it was. Else just the advice stays."""
    edits = []
    for edit in fix.edits:
        line = follow(edit.path, edit.line)
        touched = edit.end_line - edit.line + (edit.end_column > 1 or edit.end_line == edit.line)
        old = then.lines(edit.path)[edit.line - 1 :][:touched]
        if line is None or old != now.lines(edit.path)[line - 1 :][:touched]:
            return replace(fix, edits=())
        edits.append(replace(edit, line=line, end_line=edit.end_line + line - edit.line))
    return replace(fix, edits=tuple(edits))
