import io
import json
import os
import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

import jsonschema
import pytest

from atomicity_report import formats
from atomicity_report.model import Entry, Fix, Place, Report, Stack, Step, UserError, Wait
from atomicity_report.storage import read_report, write_report
from atomicity_rules.review import view_for
from atomicity_rules.settings import load_settings
from projects import BANK, REPOSITORY, finding, lock_fix, static, witnessed, write

AWKWARD = (
    "\n::error::x%0A</script><img src=x onerror=alert(1)>]]>&amp;'\"\x1b[2J\x00\x9b\u202e\udcff[a](b){0}"
)
AWKWARD_PATH = "a,b: <i>%41\n#\u00e9.py"
SARIF_SCHEMA = Path(os.environ.get("SARIF_SCHEMA", REPOSITORY / ".tools/sarif-schema.json")).absolute()


@pytest.fixture
def view(settings):
    return view_for(settings, "error")


@pytest.fixture
def awkward(project):
    """A report with text that is markup in some format in every field, and in the source."""
    comment = AWKWARD[1:].replace("\udcff", "")
    write(
        project, {AWKWARD_PATH: BANK.replace("audit(amount)\n", f"audit(amount)  # {comment}\n", 1).encode()}
    )
    found = replace(witnessed(AWKWARD, AWKWARD_PATH), rule=AWKWARD)
    return Report([found], problems=[AWKWARD], stale=[Entry("f", AWKWARD, AWKWARD, AWKWARD, AWKWARD)])


def test_text(view):
    found = finding(notes=("nothing keeps lines 10-12 atomic",), fix=Fix("hold self._lock over lines 10-12"))
    assert formats.render(Report([found, static(severity="note")]), "text", view) == (
        "error[lost-update]: two threads can both read Account.balance before either writes it\n"
        "  --> bank.py:10:19\n"
        "   |\n"
        "10 |         balance = self.balance\n"
        "   |                   ^^^^^^^^^^^^ read here, holding no lock\n"
        "11 |         audit(amount)\n"
        "12 |         self.balance = balance + amount\n"
        "   |         ------------ written here\n"
        "   |\n"
        "   = seen in test_bank.py::test_deposits\n"
        "   = nothing keeps lines 10-12 atomic\n"
        "   = help: hold self._lock over lines 10-12\n"
        "\n"
        "Found 1 error (1 note hidden).\n"
    )


def test_text_names_each_function_and_shows_the_whole_region(view):
    found = static(related=(Place("bank.py", 16, 13, "changed here"),), fix=lock_fix())
    assert formats.render(Report([found]), "text", replace(view, can_fix=True)).splitlines()[3:-2] == [
        " 9 |     def deposit(self, amount):",
        "10 |         balance = self.balance",
        "   |                   ^^^^^^^^^^^^ read here, holding no lock",
        "11 |         audit(amount)",
        "12 |         self.balance = balance + amount",
        "13 |",
        "14 |     def withdraw(self, amount):",
        "15 |         with self._lock:",
        "16 |             self.balance -= amount",
        "   |             ------------ changed here",
        "   |",
        "   = help: hold self._lock over lines 10-12 [--fix --unsafe-fixes]",
    ]


def test_text_repeats_neither_stacks_nor_code(view):
    stack = Stack("T1 reads", (Place("bank.py", 10, 9, "deposit"),), started_at=Place("bank.py", 1))
    found = static(
        stacks=(stack, replace(stack, title="T2 reads"), replace(stack, title="T3 writes", locks=("L",))),
        witness=(Step("T1", Place("bank.py", 10, 9, "reads")), Step("T3", Place("bank.py", 16, 9, "writes"))),
    )
    assert formats.render(Report([found]), "text", view).splitlines()[9:-2] == [
        "   = T1 reads and T2 reads, each started at bank.py:1:",
        "       bank.py:10 in deposit",
        "   = T3 writes, holding L, started at bank.py:1:",
        "       bank.py:10 in deposit",
        "   = the schedule that fails:",
        "       1  T1  bank.py:10  reads",
        "       2  T3  bank.py:16  writes  self.balance -= amount",
    ]


def test_text_shortens_a_deep_stack_in_the_middle(view):
    stack = Stack("T1", tuple(Place("bank.py", 10, 9, f"f{depth}") for depth in range(20)))
    text = formats.render(Report([static(stacks=(stack,))]), "text", view)
    assert re.findall(r"f\d+|\d+ more frames", text) == [
        *"f0 f1 f2 f3 f4".split(),
        "12 more frames",
        "f17",
        "f18",
        "f19",
    ]


def test_marks_line_up_after_tabs_and_wide_characters(project, view):
    write(project, {"a.py": "\t残高 = self.残高\n".encode()})
    text = formats.render(
        Report([finding(path="a.py", line=1, column=7, end_column=0, related=())]), "text", view
    )
    assert "1 |     残高 = self.残高\n  |            ^^^^^^^^^ read here" in text


@pytest.mark.parametrize("name", formats.FORMATS)
def test_every_format_shows_every_part(view, name):
    text = formats.render(Report([witnessed()], problems=["a worker crashed"]), name, view)
    parts = ["written here", "test_deposits", "nothing keeps", "read by T1", "Bank._lock", "writes 5"]
    parts += [
        "token-1",
        "verified",
        "a worker crashed",
        "wants" if name == "json" else "holds A and waits for B",
    ]
    assert [part for part in parts if part not in text] == []


@pytest.mark.parametrize("name", formats.FORMATS)
def test_a_finding_outlives_its_source(view, name):
    report = Report([witnessed(path="gone.py"), finding(line=999, column=999, region=(0, 10**9))])
    assert formats.render(report, name, view).count("two threads can both") >= 2


@pytest.mark.parametrize("name", formats.FORMATS)
def test_no_format_lets_a_control_character_through(awkward, view, name, tmp_path):
    formats.write(awkward, name, tmp_path / "out", view)
    assert not re.search(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202e]", (tmp_path / "out").read_bytes().decode())
    narrow = io.TextIOWrapper(io.BytesIO(), "ascii")
    formats.write(awkward, name, narrow, view)
    assert b"onerror" in narrow.buffer.getvalue()


def test_text_starts_no_line_with_users_words(awkward, view):
    assert not re.search(r"^\s*::error", formats.render(awkward, "text", view), re.MULTILINE)


def test_github_has_one_command_a_finding(awkward, view):
    *commands, closing = formats.render(awkward, "github", view).splitlines()
    assert [command.split()[0] for command in commands] == ["::error", "::error", "::notice"]
    properties, message = commands[0].removeprefix("::error ").split("::", 1)
    values = {key: unquote(value) for key, value in (pair.split("=", 1) for pair in properties.split(","))}
    assert (values["file"], values["line"], values["col"]) == (AWKWARD_PATH.replace("\n", "\\n"), "10", "19")
    assert "::error::x%0A</script>" in unquote(message)
    assert closing.startswith("Incomplete: 1 problem.")


def test_code_hosts_get_paths_from_the_top_of_the_repository(project):
    write(project.parent, {".git/HEAD": ""})
    view = view_for(load_settings(project), "error")
    for name, spelling in [("github", "file=project/bank.py,"), ("sarif", '"uri": "project/bank.py"')]:
        assert spelling in formats.render(Report([finding()]), name, view)


def test_junit_fails_what_the_gate_fails(awkward, view):
    awkward.findings.append(static())
    (suite,) = ElementTree.fromstring(formats.render(awkward, "junit", view).encode())
    assert [suite.get(key) for key in ("tests", "failures", "errors", "skipped")] == ["3", "1", "1", "1"]
    assert "<img src=x onerror=alert(1)>]]>&amp;" in suite.find("testcase/failure").text
    (clean,) = ElementTree.fromstring(formats.render(Report(), "junit", view).encode())
    assert (clean.get("tests"), clean.get("failures")) == ("1", "0")


def test_html_makes_no_element_of_users_text(awkward, view):
    elements = []

    class Parser(HTMLParser):
        def handle_starttag(self, name, attributes):
            elements.append(name)
            assert not [key for key, _ in attributes if key == "src" or key.startswith("on")]
            assert dict(attributes).get("href", "#").startswith("#")

    Parser().feed(formats.render(awkward, "html", view))
    assert [elements.count(name) for name in ("script", "img", "i", "article")] == [1, 0, 0, 1]


def test_two_locks_of_one_name_are_drawn_as_a_ring(view):
    cycle = tuple(Wait(task, "Account._lock", "Account._lock", Place("bank.py", 15)) for task in "AB")
    page = formats.render(Report([finding(cycle=cycle)]), "html", view)
    assert re.findall(r'<g class="(lock|task)">', page) == ["lock", "task", "lock", "task"]


def test_sarif_carries_help_flows_fixes_and_fingerprints(view):
    (run,) = json.loads(formats.render(Report([witnessed()]), "sarif", view))["runs"]
    (result,) = run["results"]
    rule = run["tool"]["driver"]["rules"][result["ruleIndex"]]
    assert rule["id"] == "lost-update" and "## Why it matters" in rule["help"]["markdown"]
    region = result["locations"][0]["physicalLocation"]["region"]
    assert region == {"startLine": 10, "startColumn": 19, "endColumn": 31}
    assert result["relatedLocations"][0]["message"] == {"text": "written here"}
    flows = result["codeFlows"][0]["threadFlows"]
    assert [[step["executionOrder"] for step in flow["locations"]] for flow in flows] == [[1, 4], [2, 3]]
    (replacement,) = result["fixes"][0]["artifactChanges"][0]["replacements"]
    assert replacement["deletedRegion"] == {"startLine": 10, "startColumn": 1, "endLine": 13, "endColumn": 1}
    assert result["partialFingerprints"] == {"atomicity/v1": witnessed().fingerprint}
    assert run["invocations"][0]["executionSuccessful"]


def test_sarif_makes_no_link_or_placeholder_of_users_text(awkward, view):
    (run,) = json.loads(formats.render(awkward, "sarif", view))["runs"]
    assert r"\[a\](b){{0}}" in run["results"][0]["message"]["text"]
    uri = run["results"][0]["locations"][0]["physicalLocation"]["artifactLocation"]["uri"]
    assert re.fullmatch(r"[\w%.]+", uri, re.ASCII) and unquote(uri) == AWKWARD_PATH
    assert not run["invocations"][0]["executionSuccessful"]


@pytest.mark.skipif(not SARIF_SCHEMA.exists(), reason="needs the schema; run .ci/install-tools")
def test_sarif_is_valid_against_the_schema(awkward, view):
    twins = replace(witnessed(), stacks=witnessed().stacks * 2, related=(Place("/abs/a.py", 0, 0),) * 2)
    awkward.findings += [twins, static(fix=Fix("advice only"))]
    schema = json.loads(SARIF_SCHEMA.read_bytes())
    for report in (awkward, Report()):
        jsonschema.validate(json.loads(formats.render(report, "sarif", view)), schema)


def test_json_keeps_everything(awkward, tmp_path):
    write_report(awkward, tmp_path / "new" / "report.json")
    assert read_report(tmp_path / "new" / "report.json") == awkward


LEAST = {"rule": "r", "severity": "note", "evidence": [], "message": "", "variable": "", "path": "a.py"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_needs_only_the_documented_keys(tmp_path, encoding):
    data = {"version": 1, "findings": [LEAST | {"line": 1, "column": 2, "from-a-later-release": 1}]}
    (tmp_path / "r.json").write_text(json.dumps(data), encoding)
    assert read_report(tmp_path / "r.json").findings[0].column == 2


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ('{"version": 2, "findings": []}', "version 2, newer"),
        ('{"version": 1, "findi', "is damaged: not valid JSON"),
        ("", "is damaged"),
        ('{\n<<<<<<< HEAD\n"version": 1\n=======\n>>>>>>> topic\n}', "has a merge conflict"),
        pytest.param("[" * 100_000, "is damaged", id="deep"),
        ("[]", "is not an atomicity report"),
        ('{"version": 1, "entries": []}', "is not an atomicity report"),
        ('{"version": 1, "findings": 3}', "findings cannot be 3"),
        (json.dumps({"version": 1, "findings": [LEAST]}), r"findings\[0\].line is missing"),
        (
            json.dumps({"version": 1, "findings": [LEAST | {"line": "1"}]}),
            r'findings\[0\].line cannot be "1"',
        ),
        (json.dumps({"version": 1, "findings": [LEAST | {"severity": "bad"}]}), "severity cannot be"),
    ],
)
def test_a_newer_or_damaged_report_is_named(tmp_path, content, complaint):
    (tmp_path / "r.json").write_text(content)
    with pytest.raises(UserError, match=complaint):
        read_report(tmp_path / "r.json")
