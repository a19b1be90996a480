"""One self-contained page. Its markup is all made here; the script only hides and shows parts of it."""

import base64
import hashlib
import re
from collections import Counter, defaultdict
from importlib import resources

from atomicity_report.formats.drawings import cycle_graph, timeline
from atomicity_report.formats.markup import Markup, inline_code, tag
from atomicity_report.formats.view import (
    View,
    columns,
    count,
    describe_entry,
    describe_wait,
    distinct_stacks,
    fix_option,
    places_by_file,
    primary,
    remarks,
    replay_command,
    summary,
)
from atomicity_report.model import EVIDENCE, SEVERITIES, Finding, Fix, Place, Report
from atomicity_report.thread_safety import CAVEAT, HEADINGS, table_of

_CONTEXT = 2
# A longer region is shown only around its ends and its marks.
_REGION_LIMIT = 40
# A longer file is not repeated in full at the end of the page.
_FILE_LIMIT = 3000


def render(report: Report, view: View) -> str:
    style, script = (
        resources.files(__package__).joinpath(name).read_text("utf-8") for name in ("page.css", "page.js")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    # Even markup that slipped through could neither run nor load anything.
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    findings = sorted(report.findings, key=lambda finding: -SEVERITIES.index(finding.severity))
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"atomicity: {summary(report, view)}"),
        tag("style", Markup(style)),
    )
    body = tag(
        "body",
        tag("header", tag("h1", "atomicity"), tag("p", summary(report, view))),
        _filters(findings, {finding.severity for finding in view.visible(report)}) if findings else "",
        tag(
            "main",
            _listing("This run is incomplete", report.problems, "problems"),
            [_finding(finding, number, view) for number, finding in enumerate(findings, 1)],
            tag("p", "No finding matches the filters.", id="nothing", hidden=""),
            _listing("Stale baseline entries", [describe_entry(entry) for entry in report.stale], "stale"),
            _thread_safety(report),
            _files(findings, view),
        ),
        tag("script", Markup(script)),
    )
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"


def _filters(findings: list[Finding], shown: set[str]) -> Markup:
    def choice(name: str, label: str, values: list[str]) -> Markup:
        options = [tag("option", value, value=value) for value in values]
        return tag("select", tag("option", f"Any {label}", value=""), options, id=name, aria_label=label)

    counts = Counter(finding.severity for finding in findings)
    boxes = [
        tag(
            "label",
            tag(
                "input", type="checkbox", name="severity", value=level, checked="" if level in shown else None
            ),
            f" {count(counts[level], level)}",
            class_=level,
        )
        for level in reversed(SEVERITIES)
        if counts[level]
    ]
    return tag(
        "nav",
        tag("input", type="search", id="search", placeholder="Filter by text", aria_label="Filter by text"),
        boxes,
        choice("rule", "rule", sorted({finding.rule for finding in findings})),
        choice("evidence", "evidence", [e for e in EVIDENCE if any(e in f.evidence for f in findings)]),
        choice("path", "file", sorted({finding.path for finding in findings})),
        tag("output", id="count"),
    )


def _thread_safety(report: Report) -> Markup:
    rows = [
        tag("tr", [tag("td", cell) for cell in row.cells()], class_="member" if row.owner else None)
        for row in table_of(report.stats)
    ]
    if not rows:
        return Markup()
    table = tag("table", tag("tr", [tag("th", heading) for heading in HEADINGS]), rows)
    return tag("section", tag("h2", "Thread safety"), tag("p", CAVEAT), table, class_="safety")


def _listing(title: str, lines: list[str], kind: str) -> Markup:
    if not lines:
        return Markup()
    return tag("section", tag("h2", title), tag("ul", [tag("li", line) for line in lines]), class_=kind)


def _finding(finding: Finding, number: int, view: View) -> Markup:
    parts = [_excerpt(finding, places, view) for places in places_by_file(finding).values()]
    if notes := remarks(finding):
        parts.append(tag("ul", [tag("li", inline_code(note)) for note in notes], class_="notes"))
    if finding.cycle:
        waits = tag("ul", [tag("li", describe_wait(wait, view)) for wait in finding.cycle])
        parts += [tag("h3", "The cycle"), tag("div", cycle_graph(finding.cycle), waits, class_="cycle")]
    if finding.witness:
        parts += [tag("h3", "The schedule that fails"), timeline(finding.witness, view)]
    if finding.replay:
        command = tag("code", replay_command(finding), class_="command", title="A click selects all of it")
        parts.append(tag("p", "Replay it with ", command, class_="replay"))
    if finding.fix:
        parts.append(_fix(finding.fix, view))
    for title, stack in distinct_stacks(finding, view):
        frames = [tag("li", tag("code", view.where(frame)), f" {frame.message}") for frame in stack]
        content = tag("ol", frames) if frames else tag("p", "No stack was recorded.")
        parts.append(tag("details", tag("summary", title), content))
    if manual := view.manuals.get(finding.rule):
        parts.append(
            tag("details", tag("summary", f"About {finding.rule}"), _manual(manual.markdown), class_="manual")
        )
    labels = [
        tag("a", f"{finding.severity}[{finding.rule}]", href=f"#finding-{number}", class_="rule"),
        [tag("span", kind, class_="badge") for kind in finding.evidence],
    ]
    return tag(
        "article",
        tag("p", labels, class_="labels"),
        tag("h2", inline_code(finding.message)),
        parts,
        id=f"finding-{number}",
        class_=finding.severity,
        data_severity=finding.severity,
        data_rule=finding.rule,
        data_evidence=" ".join(finding.evidence),
        data_path=finding.path,
    )


def _excerpt(finding: Finding, places: list[Place], view: View) -> Markup:
    path = places[0].path
    source = view.sources.lines(path)
    region = _region(finding, view) if path == finding.path else range(0)
    centres = {place.line for place in places}
    centres.update(region if len(region) <= _REGION_LIMIT else (region[0], region[-1]))
    near = {line + offset for line in centres for offset in range(-_CONTEXT, _CONTEXT + 1)}
    numbers = sorted(number for number in near if 1 <= number <= len(source))
    rows = []
    for index, number in enumerate(numbers):
        if index and numbers[index - 1] != number - 1:
            rows.append(tag("tr", tag("th", "⋮"), tag("td"), class_="gap"))
        here = [place for place in places if place.line == number]
        is_main = path == finding.path and (number in region or number == finding.line)
        rows.append(_row(number, source[number - 1], here, number in region, is_main))
    for place in places:
        if place.line not in numbers:
            rows.append(tag("tr", tag("th", str(place.line)), tag("td", tag("em", place.message))))
    caption = f"{view.where(places[0])}:{places[0].column}"
    if path == finding.path and finding.function:
        caption += f" in {finding.function}"
    return tag("figure", tag("figcaption", caption), tag("div", tag("table", rows), class_="source"))


def _row(number: int, line: str, places: list[Place], shaded: bool, is_main: bool, *links: Markup) -> Markup:
    # Marks away from where the edit belongs are quieter.
    kind = None if is_main else "related"
    pieces, position = [], 0
    for start, end in sorted({columns(place, line) for place in places}):
        if start - 1 >= position:
            pieces += [
                _expand(line[position : start - 1]),
                tag("mark", _expand(line[start - 1 : end - 1]), class_=kind),
            ]
            position = end - 1
    labels = [tag("em", inline_code(place.message), class_=kind) for place in places if place.message]
    cell = tag("td", pieces, _expand(line[position:]), labels, list(links))
    return tag("tr", tag("th", str(number)), cell, class_="region" if shaded else None)


def _fix(fix: Fix, view: View) -> Markup:
    badges = [tag("span", "verified", class_="badge verified")] if fix.verified else []
    if fix.edits:
        badges.append(tag("span", fix_option(fix), class_="badge"))
    rows = []
    for edit in fix.edits:
        old = view.sources.lines(edit.path)[max(edit.line - 1, 0) : edit.end_line] or [""]
        new = (old[0][: edit.column - 1] + edit.text + old[-1][edit.end_column - 1 :]).split("\n")
        while old and new and old[-1] == new[-1]:
            old, new = old[:-1], new[:-1]
        rows.append(
            tag("tr", tag("th"), tag("td", f"{view.local_path(edit.path)}:{edit.line}"), class_="gap")
        )
        for sign, kind, lines in (("-", "removed", old), ("+", "added", new)):
            rows += [tag("tr", tag("th", sign), tag("td", _expand(line)), class_=kind) for line in lines]
    change = tag("details", tag("summary", "The edit"), tag("div", tag("table", rows), class_="source"))
    advice = tag("p", tag("strong", "Help: "), inline_code(fix.message), badges)
    return tag("div", advice, change if rows else "", class_="fix")


def _files(findings: list[Finding], view: View) -> Markup:
    """Each file in full, with all its regions shaded."""
    by_file: dict[str, list[tuple[int, Finding]]] = defaultdict(list)
    for number, finding in enumerate(findings, 1):
        if finding.severity != "note" or view.show_notes:
            by_file[finding.path].append((number, finding))
    sections = []
    for path, numbered in sorted(by_file.items()):
        source = view.sources.lines(path)
        if not 0 < len(source) <= _FILE_LIMIT:
            continue
        shaded = {line for _, finding in numbered for line in _region(finding, view)}
        rows = []
        for line, text in enumerate(source, 1):
            here = [(number, finding) for number, finding in numbered if finding.line == line]
            links = [tag("a", finding.rule, href=f"#finding-{number}") for number, finding in here]
            rows.append(
                _row(line, text, [primary(finding) for _, finding in here], line in shaded, True, *links)
            )
        title = tag("summary", f"{view.local_path(path)} ({count(len(numbered), 'finding')})")
        sections.append(tag("details", title, tag("div", tag("table", rows), class_="source")))
    return tag("section", tag("h2", "Source"), sections, class_="files") if sections else Markup()


def _manual(markdown: str) -> list[Markup]:
    """The little Markdown that manuals use: headings, paragraphs, lists and fenced code."""
    blocks = []
    for index, part in enumerate(re.split(r"^```.*\n?", markdown, flags=re.MULTILINE)):
        if index % 2:
            blocks.append(tag("pre", [Markup(f"{tag('span', line)}\n") for line in part.splitlines()]))
            continue
        spaced = re.sub(r"^## .*", r"\g<0>\n", part, flags=re.MULTILINE)
        for paragraph in filter(str.strip, re.split(r"\n\n|\n(?=- )", spaced)):
            text = " ".join(paragraph.split())
            blocks.append(tag("h4", text[3:]) if text.startswith("## ") else tag("p", inline_code(text)))
    return blocks


def _region(finding: Finding, view: View) -> range:
    first, last = finding.region or (finding.line, finding.line)
    return range(max(first, 1), min(last, len(view.sources.lines(finding.path))) + 1)


def _expand(code: str) -> str:
    return code.replace("\t", "    ").replace("\f", "")
