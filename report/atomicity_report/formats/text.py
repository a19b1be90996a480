"""Findings for a terminal. All that comes from users passes through `printable`."""

import itertools
import unicodedata
from collections.abc import Collection

from atomicity_report.formats.releases import is_release, table
from atomicity_report.formats.view import (
    View,
    columns,
    count,
    describe_entry,
    describe_fix,
    describe_wait,
    distinct_stacks,
    fix_option,
    places_by_file,
    printable,
    remarks,
    replay_command,
    summary,
)
from atomicity_report.model import Finding, Place, Report

_STYLES = {"error": "1;31", "warning": "1;33", "note": "1;36", "frame": "1;34", "bold": "1"}
# Lines between two marked ones are shown when there are no more than these.
_GAP_SHOWN = 3
# Advice speaks of a region by its lines, so one no longer than this is shown whole.
_REGION_SHOWN = 10
# Of a deep stack, the frames that say what happened and those that say how the task came to do it.
_INNER_FRAMES, _OUTER_FRAMES = 5, 3
_LINE_LIMIT = 160


def render(report: Report, view: View) -> str:
    in_full = [finding for finding in view.visible(report) if view.show_notes or not is_release(finding)]
    blocks = [render_finding(finding, view) for finding in in_full]
    if rows := table(report, view):
        blocks.append("\n".join(rows))
    closing = []
    if report.stale:
        stale = count(len(report.stale), "stale baseline entry", "stale baseline entries")
        closing.append(f"{stale}, which --write-baseline removes:")
        closing += [f"  {printable(describe_entry(entry))}" for entry in report.stale]
    closing += [f"{_paint(view, 'error', 'problem')}: {printable(text)}" for text in report.problems]
    closing.append(_paint(view, "bold", printable(summary(report, view))))
    return "\n\n".join([*blocks, "\n".join(closing)]) + "\n"


def render_finding(finding: Finding, view: View) -> str:
    by_file = places_by_file(finding)
    numbers = {path: _numbers_shown(finding, places, view) for path, places in by_file.items()}
    margin = " " * max(len(str(shown[-1])) for shown in numbers.values())
    title = _paint(view, finding.severity, f"{finding.severity}[{printable(finding.rule)}]")
    lines = [f"{title}: {_paint(view, 'bold', printable(finding.message))}"]
    bar = _paint(view, "frame", f"{margin} |")
    for path, places in by_file.items():
        arrow = _paint(view, "frame", "-->" if path == finding.path else ":::")
        lines.append(f"{margin}{arrow} {printable(view.where(places[0]))}:{places[0].column}")
        lead = finding.severity if path == finding.path else None
        lines += [bar, *_excerpt(places, numbers[path], lead, margin, view), bar]
    quoted = {(path, number) for path, shown in numbers.items() for number in shown}
    details = detail_lines(finding, view, quoted=quoted)
    for line in details:
        lines.append(f"{margin} {' ' if line.startswith(' ') else _paint(view, 'frame', '=')} {line}")
    return "\n".join(lines if details else lines[:-1])


def detail_lines(
    finding: Finding, view: View, *, traces: bool = True, quoted: Collection[tuple[str, int]] = ()
) -> list[str]:
    """All that a finding says besides its message and places. Indented lines continue the one above.

    `quoted` holds the path and number of each line whose code the reader has before them already.
    """
    lines = [*remarks(finding), *(_trace_lines(finding, view, quoted) if traces else ())]
    if finding.replay:
        lines.append(f"replay: {replay_command(finding)}")
    if fix := finding.fix:
        option = f" [{fix_option(fix)}]" if view.can_fix and fix.edits else ""
        lines.append(f"help: {describe_fix(fix)}{option}")
    return [printable(line) for line in lines]


def plain_details(finding: Finding, view: View) -> list[str]:
    """The related places and the details, for formats that show no source."""
    related = [printable(f"{view.where(place)}: {place.message}") for place in finding.related]
    return [*([printable(finding.label)] if finding.label else []), *related, *detail_lines(finding, view)]


def _trace_lines(finding: Finding, view: View, quoted: Collection[tuple[str, int]]) -> list[str]:
    lines = []
    for title, frames in distinct_stacks(finding, view):
        lines.append(title + (":" if frames else " (no stack was recorded)"))
        rows = [
            f"  {view.where(frame)}" + (f" in {frame.message}" if frame.message else "") for frame in frames
        ]
        if (hidden := len(rows) - _INNER_FRAMES - _OUTER_FRAMES) > 1:
            rows[_INNER_FRAMES:-_OUTER_FRAMES] = [f"  ... {hidden} more frames"]
        lines += rows
    if finding.cycle:
        lines += ["the cycle:", *(f"  {describe_wait(wait, view)}" for wait in finding.cycle)]
    if finding.witness:
        lines += ["the schedule that fails:", *_witness_table(finding, view, quoted)]
    return lines


def _witness_table(finding: Finding, view: View, quoted: Collection[tuple[str, int]]) -> list[str]:
    rows = []
    for number, step in enumerate(finding.witness, 1):
        site = step.place.path, step.place.line
        code = "" if site in quoted else view.sources.line(*site).strip()
        code = code if len(code) <= 50 else code[:47] + "..."
        cells = (str(number), step.task, view.where(step.place), step.place.message, code)
        rows.append([printable(cell) for cell in cells])
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    return [
        "".join(
            f"  {cell}{' ' * (width - _width(cell))}"
            for cell, width in zip(row, widths, strict=True)
            if width
        ).rstrip()
        for row in rows
    ]


def _numbers_shown(finding: Finding, places: list[Place], view: View) -> list[int]:
    """The lines of one file to quote: the marked ones, the region, and the headers that tell marks apart."""
    path = places[0].path
    source = view.sources.lines(path)
    context: set[int] = set()
    if path == finding.path and finding.region and finding.region[1] - finding.region[0] < _REGION_SHOWN:
        context.update(range(finding.region[0], finding.region[1] + 1))
    if finding.related:
        everywhere = [place for group in places_by_file(finding).values() for place in group]
        headers = {(p.path, view.sources.outline(p.path).header_line(p.line)) for p in everywhere}
        if len(headers) > 1:
            context.update(line for file, line in headers if file == path)
    numbers = {place.line for place in places}.union(n for n in context if 1 <= n <= len(source))
    for first, last in itertools.pairwise(sorted(numbers)):
        # After a header that is only context, an ellipsis says as much as a docstring would.
        gap = 1 if first in context else _GAP_SHOWN
        if last - first - 1 <= gap and first >= 1 and last <= len(source):
            numbers.update(range(first, last))
    return sorted(numbers)


def _excerpt(places: list[Place], numbers: list[int], lead: str | None, margin: str, view: View) -> list[str]:
    """The lines of one file with `places` marked; the first in the style `lead`, if there is one."""
    source = view.sources.lines(places[0].path)
    bar = _paint(view, "frame", f"{margin} |")
    lines: list[str] = []
    for index, number in enumerate(numbers):
        here = [place for place in places if place.line == number]
        if not 1 <= number <= len(source):
            lines += [f"{bar} line {number}: {printable(place.message)}".rstrip(": ") for place in here]
            continue
        if index and numbers[index - 1] != number - 1:
            lines.append(_paint(view, "frame", "..."))
        text = source[number - 1]
        # A very long line is shown from just before its first mark.
        skip = max(0, min((p.column for p in here), default=0) - 40) if len(text) > _LINE_LIMIT else 0
        clipped = _expand(text[skip : skip + _LINE_LIMIT]) + ("..." if len(text) - skip > _LINE_LIMIT else "")
        lines.append(f"{_paint(view, 'frame', f'{number:>{len(margin)}} |')} {clipped}".rstrip())
        for place in here:
            start, end = (min(column - 1, skip + _LINE_LIMIT) for column in columns(place, text))
            style = lead if lead and place is places[0] else "frame"
            mark = ("-" if style == "frame" else "^") * max(1, _width(_expand(text[start:end])))
            label = _paint(view, style, f"{mark} {printable(place.message)}".rstrip())
            lines.append(f"{bar} {' ' * _width(_expand(text[skip:start]))}{label}")
    return lines


def _expand(code: str) -> str:
    return printable(code.replace("\t", "    ").replace("\f", ""))


def _width(text: str) -> int:
    """Terminal cells: East Asian characters take two, combining ones none."""
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def _paint(view: View, style: str, text: str) -> str:
    return f"\x1b[{_STYLES[style]}m{text}\x1b[0m" if view.color else text
