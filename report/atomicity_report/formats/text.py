"""Findings for a terminal. All that comes from users passes through `printable`."""

import unicodedata
from collections import defaultdict

from atomicity_report.formats.view import (
    View,
    columns,
    count,
    describe_entry,
    describe_fix,
    describe_stack,
    describe_wait,
    primary,
    printable,
    remarks,
    replay_command,
    summary,
)
from atomicity_report.model import Finding, Place, Report

_STYLES = {"error": "1;31", "warning": "1;33", "note": "1;36", "frame": "1;34", "bold": "1"}
# Lines between two marked ones are shown when there are no more than these.
_GAP_SHOWN = 3
_FRAMES_SHOWN = 6
_LINE_LIMIT = 160


def render(report: Report, view: View) -> str:
    blocks = [render_finding(finding, view) for finding in view.visible(report)]
    closing = []
    if report.stale:
        stale = count(len(report.stale), "stale baseline entry", "stale baseline entries")
        closing.append(f"{stale}, which --write-baseline removes:")
        closing += [f"  {printable(describe_entry(entry))}" for entry in report.stale]
    closing += [f"{_paint(view, 'error', 'problem')}: {printable(text)}" for text in report.problems]
    closing.append(_paint(view, "bold", printable(summary(report, view))))
    return "\n\n".join([*blocks, "\n".join(closing)]) + "\n"


def render_finding(finding: Finding, view: View) -> str:
    by_file: dict[str, list[Place]] = defaultdict(list)
    for place in (primary(finding), *finding.related):
        by_file[place.path].append(place)
    margin = " " * max(len(str(place.line)) for places in by_file.values() for place in places)
    title = _paint(view, finding.severity, f"{finding.severity}[{printable(finding.rule)}]")
    lines = [f"{title}: {_paint(view, 'bold', printable(finding.message))}"]
    bar = _paint(view, "frame", f"{margin} |")
    for path, places in by_file.items():
        arrow = _paint(view, "frame", "-->" if path == finding.path else ":::")
        lines.append(f"{margin}{arrow} {printable(view.where(places[0]))}:{places[0].column}")
        lead = finding.severity if path == finding.path else None
        lines += [bar, *_excerpt(places, lead, margin, view)]
    details = detail_lines(finding, view)
    if details:
        lines.append(bar)
    for line in details:
        lines.append(f"{margin} {' ' if line.startswith(' ') else _paint(view, 'frame', '=')} {line}")
    return "\n".join(lines)


def detail_lines(finding: Finding, view: View, *, traces: bool = True) -> list[str]:
    """All that a finding says besides its message and places. Indented lines continue the one above."""
    lines = [*remarks(finding), *(_trace_lines(finding, view) if traces else ())]
    if finding.replay:
        lines.append(f"replay: {replay_command(finding)}")
    if finding.fix:
        lines.append(f"help: {describe_fix(finding.fix)}")
    return [printable(line) for line in lines]


def plain_details(finding: Finding, view: View) -> list[str]:
    """The related places and the details, for formats that show no source."""
    related = [printable(f"{view.where(place)}: {place.message}") for place in finding.related]
    return [*([printable(finding.label)] if finding.label else []), *related, *detail_lines(finding, view)]


def _trace_lines(finding: Finding, view: View) -> list[str]:
    lines = []
    for stack in finding.stacks:
        lines.append(describe_stack(stack, view) + (":" if stack.frames else " (no stack was recorded)"))
        for frame in stack.frames[:_FRAMES_SHOWN]:
            lines.append(f"  {view.where(frame)}" + (f" in {frame.message}" if frame.message else ""))
        if len(stack.frames) > _FRAMES_SHOWN:
            lines.append(f"  and {count(len(stack.frames) - _FRAMES_SHOWN, 'more frame')}")
    if finding.cycle:
        lines += ["the cycle:", *(f"  {describe_wait(wait, view)}" for wait in finding.cycle)]
    if finding.witness:
        lines += ["the schedule that fails:", *_witness_table(finding, view)]
    return lines


def _witness_table(finding: Finding, view: View) -> list[str]:
    rows = []
    for number, step in enumerate(finding.witness, 1):
        code = view.sources.line(step.place.path, step.place.line).strip()
        code = code if len(code) <= 50 else code[:47] + "..."
        cells = (str(number), step.task, view.where(step.place), code, step.place.message)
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


def _excerpt(places: list[Place], lead: str | None, margin: str, view: View) -> list[str]:
    """The lines of one file with `places` marked; the first in the style `lead`, if there is one."""
    path = places[0].path
    source = view.sources.lines(path)
    bar = _paint(view, "frame", f"{margin} |")
    lines: list[str] = []
    previous = None
    for number in sorted({place.line for place in places}):
        here = [place for place in places if place.line == number]
        if not 1 <= number <= len(source):
            lines += [f"{bar} line {number}: {printable(place.message)}".rstrip(": ") for place in here]
            continue
        first = number
        if previous is not None:
            if number - previous - 1 <= _GAP_SHOWN:
                first = previous + 1
            else:
                lines.append(_paint(view, "frame", "..."))
        text = source[number - 1]
        # A very long line is shown from just before its first mark.
        skip = max(0, min(place.column for place in here) - 40) if len(text) > _LINE_LIMIT else 0
        for shown in range(first, number + 1):
            part = source[shown - 1][skip if shown == number else 0 :]
            clipped = _expand(part[:_LINE_LIMIT]) + ("..." if len(part) > _LINE_LIMIT else "")
            lines.append(f"{_paint(view, 'frame', f'{shown:>{len(margin)}} |')} {clipped}".rstrip())
        for place in here:
            start, end = (min(column - 1, skip + _LINE_LIMIT) for column in columns(place, text))
            style = lead if lead and place is places[0] else "frame"
            mark = ("-" if style == "frame" else "^") * max(1, _width(_expand(text[start:end])))
            label = _paint(view, style, f"{mark} {printable(place.message)}".rstrip())
            lines.append(f"{bar} {' ' * _width(_expand(text[skip:start]))}{label}")
        previous = number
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
