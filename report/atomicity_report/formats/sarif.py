"""SARIF 2.1.0, for code-scanning services and viewers."""

import json
import os
import re
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import quote

from atomicity_report.files import LINE_BREAK
from atomicity_report.formats.text import detail_lines
from atomicity_report.formats.view import (
    View,
    columns,
    describe_entry,
    describe_fix,
    describe_stack,
    describe_wait,
    primary,
    printable,
)
from atomicity_report.model import Edit, Finding, Fix, Place, Report, Step

SCHEMA = "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json"
_ROOT = "SRCROOT"

Json = dict[str, Any]


def render(report: Report, view: View) -> str:
    findings = view.visible(report)
    rules = sorted({*view.manuals, *(finding.rule for finding in findings)})
    notices = [{"level": "error", "message": _message(problem)} for problem in dict.fromkeys(report.problems)]
    stale = dict.fromkeys(f"stale baseline entry: {describe_entry(entry)}" for entry in report.stale)
    notices += [{"level": "note", "message": _message(text)} for text in stale]
    run = {
        "tool": {
            "driver": {
                "name": "atomicity",
                "version": metadata.version("pytest-atomicity"),
                "rules": [_rule(name, view) for name in rules],
            }
        },
        "invocations": [{"executionSuccessful": not report.problems, "toolExecutionNotifications": notices}],
        "originalUriBaseIds": {_ROOT: {"uri": view.repository.as_uri().rstrip("/") + "/"}},
        "columnKind": "unicodeCodePoints",
        "newlineSequences": ["\r\n", "\n", "\r"],
        "results": [_result(finding, rules.index(finding.rule), view) for finding in findings],
    }
    return json.dumps({"$schema": SCHEMA, "version": "2.1.0", "runs": [run]}, indent=2) + "\n"


def _rule(name: str, view: View) -> Json:
    rule: Json = {"id": name, "name": name.title().replace("-", "")}
    if manual := view.manuals.get(name):
        rule["shortDescription"] = rule["fullDescription"] = {"text": manual.summary}
        rule["help"] = {"text": manual.markdown, "markdown": manual.markdown}
        rule["properties"] = {"tags": ["concurrency", manual.family]}
    return rule


def _result(finding: Finding, rule_index: int, view: View) -> Json:
    location = _location(primary(finding), view)
    if finding.function:
        location["logicalLocations"] = [{"fullyQualifiedName": finding.function}]
    result: Json = {
        "ruleId": finding.rule,
        "ruleIndex": rule_index,
        "level": finding.severity,
        "message": _message(finding.message, *detail_lines(finding, view, traces=False)),
        "locations": [location],
        "relatedLocations": [{"id": n, **_location(p, view)} for n, p in enumerate(finding.related, 1)],
        "properties": {
            "evidence": finding.evidence,
            "variable": finding.variable,
            "tests": finding.tests,
            "replay": finding.replay,
        },
    }
    if finding.fingerprint:
        result["fingerprints"] = result["partialFingerprints"] = {"atomicity/v1": finding.fingerprint}
    # The schema forbids equal stacks, as two threads in one function can have.
    stacks = [
        {
            "message": _message(describe_stack(stack, view)),
            "frames": [{"location": _location(frame, view)} for frame in stack.frames],
        }
        for stack in finding.stacks
    ]
    if stacks:
        result["stacks"] = [stack for index, stack in enumerate(stacks) if stack not in stacks[:index]]
    flows = []
    if finding.witness:
        flows.append(_code_flow("The schedule that fails", list(finding.witness), view))
    if finding.cycle:
        waits = [(wait, describe_wait(wait, view)) for wait in finding.cycle]
        steps = [Step(w.task, Place(w.place.path, w.place.line, w.place.column, text)) for w, text in waits]
        flows.append(_code_flow("The cycle", steps, view))
    if flows:
        result["codeFlows"] = flows
    if finding.fix and finding.fix.edits:
        result["fixes"] = [_fix(finding.fix, view)]
    return result


def _code_flow(title: str, steps: list[Step], view: View) -> Json:
    threads: dict[str, list[Json]] = {}
    for order, step in enumerate(steps, 1):
        entry = {"executionOrder": order, "location": _location(step.place, view)}
        threads.setdefault(step.task, []).append(entry)
    flows = [{"id": task, "message": _message(task), "locations": rows} for task, rows in threads.items()]
    return {"message": _message(title), "threadFlows": flows}


def _fix(fix: Fix, view: View) -> Json:
    changes: dict[str, list[Json]] = {}
    for edit in fix.edits:
        changes.setdefault(edit.path, []).append(_replacement(edit, view))
    return {
        "description": _message(describe_fix(fix)),
        "artifactChanges": [
            {"artifactLocation": _artifact(path, view), "replacements": replacements}
            for path, replacements in changes.items()
        ],
        "properties": {"verified": fix.verified, "unsafe": fix.unsafe},
    }


def _replacement(edit: Edit, view: View) -> Json:
    ending = LINE_BREAK.search(view.sources.text(edit.path))
    return {
        "deletedRegion": {
            "startLine": edit.line,
            "startColumn": edit.column,
            "endLine": edit.end_line,
            "endColumn": edit.end_column,
        },
        "insertedContent": {"text": LINE_BREAK.sub(ending[0] if ending else "\n", edit.text)},
    }


def _location(place: Place, view: View) -> Json:
    region: Json = {"startLine": max(place.line, 1), "startColumn": max(place.column, 1)}
    if line := view.sources.line(place.path, place.line):
        region["startColumn"], region["endColumn"] = columns(place, line)
    location: Json = {"physicalLocation": {"artifactLocation": _artifact(place.path, view), "region": region}}
    if place.message:
        location["message"] = _message(place.message)
    return location


def _artifact(path: str, view: View) -> Json:
    name = view.repository_path(path)
    if os.path.isabs(name):
        return {"uri": Path(name).as_uri()}
    return {"uri": quote(name, errors="surrogateescape"), "uriBaseId": _ROOT}


def _message(headline: str, *details: str) -> Json:
    """Even in plain text SARIF reads `[text](target)` as a link and `{0}` as a placeholder."""
    text = "\n".join([printable(headline), *details])
    if "](" in text:
        text = re.sub(r"[\\\[\]]", r"\\\g<0>", text)
    return {"text": text.replace("{", "{{").replace("}", "}}")}
