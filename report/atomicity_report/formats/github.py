"""Workflow commands, which GitHub Actions shows as annotations on a pull request."""

from atomicity_report.formats.text import plain_details
from atomicity_report.formats.view import View, columns, describe_entry, primary, printable, summary
from atomicity_report.model import Finding, Report

_COMMANDS = {"error": "error", "warning": "warning", "note": "notice"}


def render(report: Report, view: View) -> str:
    lines = [_annotation(finding, view) for finding in view.visible(report)]
    lines += [_command("error", [printable(problem)], title="atomicity") for problem in report.problems]
    if report.stale:
        entries = [printable(describe_entry(entry)) for entry in report.stale]
        lines.append(_command("notice", entries, title="atomicity: stale baseline entries"))
    return "\n".join([*lines, printable(summary(report, view))]) + "\n"


def _annotation(finding: Finding, view: View) -> str:
    place = primary(finding)
    line = view.sources.line(place.path, place.line)
    start, end = columns(place, line) if line else (place.column, place.end_column)
    # The log shows the message alone, so that names the place too.
    headline = printable(f"{view.where(finding)}: {finding.message}")
    return _command(
        _COMMANDS[finding.severity],
        [headline, *plain_details(finding, view)],
        file=view.repository_path(finding.path),
        line=finding.line,
        col=start,
        endColumn=max(start, end - 1),
        title=f"atomicity: {finding.rule}",
    )


def _command(name: str, lines: list[str], **properties: object) -> str:
    pairs = (
        f"{key}={_escape(printable(str(value))).replace(':', '%3A').replace(',', '%2C')}"
        for key, value in properties.items()
    )
    return f"::{name} {','.join(pairs)}::{'%0A'.join(map(_escape, lines))}"


def _escape(line: str) -> str:
    """`line` is printable, so only the escape character itself is left to escape."""
    return line.replace("%", "%25")
