"""JUnit XML: one test case a finding, failed if it reaches `fail-on` and skipped if not."""

from dataclasses import replace
from xml.etree import ElementTree

from atomicity_report.formats.text import render_finding
from atomicity_report.formats.view import View, describe_entry, printable
from atomicity_report.model import Report, at_least


def render(report: Report, view: View) -> str:
    view = replace(view, color=False, cwd=None)
    suites = ElementTree.Element("testsuites", name="atomicity")
    suite = ElementTree.SubElement(suites, "testsuite", name="atomicity")
    for finding in view.visible(report):
        path = printable(view.repository_path(finding.path))
        name = printable(f"{finding.rule} at {finding.path}:{finding.line}:{finding.column}")
        case = ElementTree.SubElement(
            suite, "testcase", classname=path, name=name, file=path, line=str(finding.line)
        )
        message = printable(finding.message)
        if at_least(finding.severity, view.fail_on):
            result = ElementTree.SubElement(case, "failure", message=message, type=printable(finding.rule))
        else:
            result = ElementTree.SubElement(case, "skipped", message=f"{finding.severity}: {message}")
        result.text = render_finding(finding, view)
    for number, problem in enumerate(report.problems, 1):
        case = ElementTree.SubElement(suite, "testcase", classname="atomicity", name=f"problem {number}")
        ElementTree.SubElement(case, "error", message=printable(problem)).text = printable(problem)
    if len(suite) == 0:
        # Several CI services treat a file without a test case as a failure.
        ElementTree.SubElement(suite, "testcase", classname="atomicity", name="no findings")
    counts = {"tests": "testcase", "failures": "*/failure", "errors": "*/error", "skipped": "*/skipped"}
    for attribute, query in counts.items():
        suite.set(attribute, str(len(suite.findall(query))))
        if attribute != "skipped":
            suites.set(attribute, suite.attrib[attribute])
    if report.stale:
        stale = (f"stale baseline entry: {printable(describe_entry(entry))}" for entry in report.stale)
        ElementTree.SubElement(suite, "system-out").text = "\n".join(stale)
    ElementTree.indent(suites)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(suites, "unicode")}\n'
