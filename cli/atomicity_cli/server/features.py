"""A project's findings and facts in the protocol's terms."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from lsprotocol import types
from pygls.workspace import PositionCodec

from atomicity_analyzer.outline import FunctionOutline, Guarding
from atomicity_cli.server.project import Project
from atomicity_report.files import LINE_BREAK
from atomicity_report.formats.text import detail_lines
from atomicity_report.formats.view import columns, count, describe_fix, primary, printable
from atomicity_report.model import Edit, Finding, Place
from atomicity_rules.manual import manuals
from atomicity_rules.suppression import UNUSED, Suppressions
from atomicity_rules.tracking import line_map

_SEVERITIES = {
    "error": types.DiagnosticSeverity.Error,
    "warning": types.DiagnosticSeverity.Warning,
    "note": types.DiagnosticSeverity.Information,
}
_MARKDOWN_SYNTAX = re.compile(r"(?P<code>(?<!`)`[^`]+`(?!`))|[\\`*_{}\[\]()<>#+!|~&$:@-]")


@dataclass
class Features:
    project: Project
    codec: PositionCodec
    uri_of: Callable[[Path], str]

    def diagnostics(self, name: str) -> list[types.Diagnostic]:
        return [self._diagnostic(finding) for finding in self.project.findings.get(name, ())]

    def code_actions(self, name: str, selection: types.Range) -> list[types.CodeAction]:
        actions = []
        selected = []
        for finding in self.project.findings.get(name, ()):
            first, last = finding.region or (finding.line, finding.line)
            if min(first, finding.line) - 1 <= selection.end.line and selection.start.line < max(
                last, finding.line
            ):
                selected.append(finding)
        for finding in self.project.verified(selected):
            fix = finding.fix
            if fix and fix.edits and all(map(self._is_fresh, fix.edits)):
                preferred = fix.verified or not fix.unsafe
                actions.append(self._action(describe_fix(fix), finding, fix.edits, preferred))
            if finding.rule != UNUSED:
                comment = Suppressions(self.project.typed).addition(finding)
                actions.append(self._action(f"ignore {finding.rule} here", finding, (comment,), False))
        return actions

    def hover(self, name: str, position: types.Position, markdown: bool) -> types.Hover | None:
        line = position.line + 1
        text = self.project.typed.line(name, line)
        column = (
            self.codec.position_from_client_units([text], types.Position(0, position.character)).character + 1
        )
        parts = []
        for finding in self.project.findings.get(name, ()):
            places = (p for p in (primary(finding), *finding.related) if (p.path, p.line) == (name, line))
            if any(start <= column <= end for start, end in (columns(place, text) for place in places)):
                parts.append(finding)
        sections = [self._describe(finding, markdown) for finding in parts]
        parsed_line = {now: then for then, now in self._unchanged_lines(name).items()}.get(line)
        guarding = parsed_line and self.project.checker.guard_at(
            self.project.root / name, parsed_line, column
        )
        if guarding:
            sections.append("\n\n".join(_escape(part) if markdown else part for part in _guards(guarding)))
        rules = dict.fromkeys(finding.rule for finding in parts if finding.rule in manuals())
        sections += [manuals()[rule].markdown for rule in rules]
        if not sections:
            return None
        kind = types.MarkupKind.Markdown if markdown else types.MarkupKind.PlainText
        return types.Hover(types.MarkupContent(kind, "\n\n---\n\n".join(sections)))

    def inlay_hints(self, name: str, visible: types.Range) -> list[types.InlayHint]:
        wanted = self.project.settings.inlay_hints
        lines = self._unchanged_lines(name) if wanted else {}
        hints = []
        for function in self.project.checker.outline(self.project.root / name) if wanted else ():
            for kind, parsed_line, column, label in _hints(function):
                line = lines.get(parsed_line)
                if kind in wanted and line and visible.start.line < line <= visible.end.line + 1:
                    end_of_line = len(self.project.typed.line(name, line)) + 1
                    position = self._position(name, line, column or end_of_line)
                    hints.append(
                        types.InlayHint(
                            position, printable(label), padding_left=not column, padding_right=True
                        )
                    )
        return hints

    def _diagnostic(self, finding: Finding) -> types.Diagnostic:
        details = detail_lines(finding, self.project.view, traces=False)
        related = [(place, place.message) for place in finding.related]
        related += [
            (step.place, f"step {n}, {step.task}: {step.place.message}")
            for n, step in enumerate(finding.witness, 1)
        ]
        return types.Diagnostic(
            range=self._range(primary(finding)),
            message="\n".join([printable(finding.message), *details]),
            severity=_SEVERITIES[finding.severity],
            code=finding.rule,
            source="atomicity",
            tags=[types.DiagnosticTag.Unnecessary] if finding.rule == UNUSED and finding.fix else None,
            related_information=[
                types.DiagnosticRelatedInformation(
                    types.Location(self._uri(place.path), self._range(place)), printable(message or "related")
                )
                for place, message in related
            ],
        )

    def _describe(self, finding: Finding, markdown: bool) -> str:
        title = printable(f"{finding.severity}[{finding.rule}]")
        details = detail_lines(finding, self.project.view)
        if not markdown:
            return "\n".join([f"{title}: {printable(finding.message)}", *details])
        # Nothing in an indented block is markup, and no text can close it.
        block = "".join(f"\n    {line}" for line in details)
        return f"**{_escape(title)}**: {_escape(printable(finding.message))}\n{block}"

    def _action(
        self, title: str, finding: Finding, edits: tuple[Edit, ...], preferred: bool
    ) -> types.CodeAction:
        changes: dict[str, list[types.TextEdit]] = {}
        for edit in edits:
            start = self._position(edit.path, edit.line, edit.column)
            end = self._position(edit.path, edit.end_line, edit.end_column)
            source = self.project.typed.text(edit.path)
            text = edit.text
            if edit.line > len(self.project.typed.lines(edit.path)) and source[-1:] not in "\r\n":
                text = "\n" + text
            ending = LINE_BREAK.search(source)
            change = types.TextEdit(
                types.Range(start, end), LINE_BREAK.sub(ending[0] if ending else "\n", text)
            )
            changes.setdefault(self._uri(edit.path), []).append(change)
        return types.CodeAction(
            title=f"atomicity: {printable(title)}",
            kind=types.CodeActionKind.QuickFix,
            diagnostics=[self._diagnostic(finding)],
            is_preferred=preferred,
            edit=types.WorkspaceEdit(changes=changes),
        )

    def _is_fresh(self, edit: Edit) -> bool:
        return not edit.anchor or edit.anchor.rstrip("\r\n") == self.project.typed.line(edit.path, edit.line)

    def _unchanged_lines(self, name: str) -> dict[int, int]:
        """From the lines that the analysis saw to those in the buffer."""
        then, now = self.project.parsed.lines(name), self.project.typed.lines(name)
        numbers = enumerate(line_map(then, now), 1) if now else ()
        return {old: new for old, new in numbers if then[old - 1] == now[new - 1]}

    def _uri(self, name: str) -> str:
        return self.uri_of(self.project.root / name)

    def _range(self, place: Place) -> types.Range:
        start, end = columns(place, self.project.typed.line(place.path, place.line))
        return types.Range(*(self._position(place.path, place.line, column) for column in (start, end)))

    def _position(self, name: str, line: int, column: int) -> types.Position:
        before = self.project.typed.line(name, line)[: max(column - 1, 0)]
        return types.Position(max(line - 1, 0), self.codec.client_num_units(before))


def _guards(guarding: Guarding) -> Iterator[str]:
    share = f"{guarding.locked} of {count(guarding.total, 'access', 'accesses')}"
    if guarding.declared:
        yield printable(f"`{guarding.variable}` is declared to be guarded by `{guarding.declared}`.")
    elif guarding.usual:
        yield printable(f"`{guarding.variable}` is guarded by `{guarding.usual}` at {share}.")
    else:
        yield printable(f"No lock guards `{guarding.variable}`.")
    held = ", ".join(f"`{lock}`" for lock in guarding.held)
    yield printable(f"Held here: {held or 'no lock'}.")
    yield printable(
        f"Shared: {guarding.sharing}." if guarding.sharing else "Nothing shows that threads share it."
    )


def _hints(function: FunctionOutline) -> Iterator[tuple[str, int, int, str]]:
    """The kind, line, column (0 for the end of the line) and label of each hint."""
    for region in function.regions:
        held = f" under {', '.join(region.locks)}" if region.locks else ""
        if region.first_line == region.last_line:
            yield "regions", region.first_line, 0, f"region of {region.variable}{held}"
        else:
            yield "regions", region.first_line, 0, f"region of {region.variable} begins{held}"
            yield "regions", region.last_line, 0, f"region of {region.variable} ends"
    for site in function.colorchecks:
        yield "colorchecks", site.line, site.column, "colorcheck"
    for point in function.exits:
        yield "exits", point.line, 0, f"exit: {point.kind}"


def _escape(text: str) -> str:
    """Markdown that shows `text` as it is, but for its `quoted` names, which become code."""
    return _MARKDOWN_SYNTAX.sub(lambda match: match["code"] or f"\\{match[0]}", text)
