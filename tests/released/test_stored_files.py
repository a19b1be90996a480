"""What the release wrote still works. A failure here breaks users: mend the product, never the fixture."""

import base64
import json
import re
import shutil
import zlib

import pytest

from atomicity_cli.main import main
from programs import FIXTURES, ROOT, run_pytest, write

STORED = FIXTURES / "released/stored"
SOURCES = ("depot.py", "gates.py")
REPORTS = ("report-check.json", "report-detect.json", "report-explore.json", "report-threads.json")
OUR_PACKAGES = [path.parent.name for path in ROOT.glob("*/*/py.typed")]
# The preset dictionary of version 1, repeated here so that a change to the product's copy is noticed.
TOKEN_DICTIONARY = (
    b'"mama" "deadlock","exception","AssertionError at test_ "0.t2" "0.j1","0.w2" '
    b'tests/test_.py::test_",1,""]],"detect",[],'
)


def stored(name):
    return json.loads((STORED / name).read_text("utf-8"))


WITNESSES = {
    finding["tests"][0].rpartition("::")[2]: finding
    for name in REPORTS
    for finding in stored(name)["findings"]
    if finding["replay"]
}


@pytest.fixture
def project(tmp_path, monkeypatch):
    folder = shutil.copytree(FIXTURES / "released/project", tmp_path / "project")
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def command(project, capsys):
    """Run a command in the project, and give its exit status and JSON."""

    def run(*arguments):
        status = main([*map(str, arguments), "--format=json"])
        return status, json.loads(capsys.readouterr().out)

    return run


def run_quickly(folder, *arguments):
    plugin = {
        "plugins": ["without_the_static_pass"],
        "PYTHONPATH": str(ROOT / "tests/pytest_plugin/exploring"),
    }
    return run_pytest(folder, *arguments, **plugin, PYTHONDONTWRITEBYTECODE="")


def holds(new, old):
    """Whether `new` is `old` with nothing but keys added."""
    if isinstance(old, dict):
        return isinstance(new, dict) and all(key in new and holds(new[key], old[key]) for key in old)
    if isinstance(old, list):
        return isinstance(new, list) and len(new) == len(old) and all(map(holds, new, old))
    return new == old


def shape(value, path=""):
    """The path and type of every value that is not null."""
    if isinstance(value, dict):
        return {found for key, part in value.items() for found in shape(part, f"{path}.{key}")}
    if isinstance(value, list):
        return {found for part in value for found in shape(part, f"{path}[]")}
    return set() if value is None else {(path, type(value).__name__)}


def assert_accepted(report, baseline):
    """Every entry accepts a finding. Better rules may find more, but not the same bug under another name."""
    entries = stored(baseline)["entries"]
    assert len({entry["rule"] for entry in entries}) >= 7
    assert (report["problems"], report["stale"], len(report["baselined"])) == ([], [], len(entries))
    accepted = {(entry["path"], entry["function"]) for entry in entries}
    shown = [finding for finding in report["findings"] if finding["severity"] != "note"]
    assert [finding for finding in shown if (finding["path"], finding["function"]) in accepted] == []


def unpacked(token):
    body = base64.urlsafe_b64decode(token.removeprefix("v1.") + "==")
    return zlib.decompressobj(zdict=TOKEN_DICTIONARY).decompress(body).decode()


def assert_names_only_the_users_code(text, *files):
    assert "atomicity" in OUR_PACKAGES
    assert [package for package in OUR_PACKAGES if package in text] == []
    assert set(re.findall(r"[\w/]+\.py", text)) <= set(files)


@pytest.mark.parametrize("name", REPORTS)
def test_a_report_opens_whole(command, name):
    status, report = command("report", STORED / name, "--fail-on=warning")
    assert (status, report["problems"]) == (1, [])
    for key in ("findings", "scope", "stats"):
        assert holds(report[key], stored(name)[key]), key


@pytest.mark.parametrize("form", ["text", "sarif", "github", "junit", "html"])
def test_reports_merge_into_each_format(project, form):
    assert main(["report", *(str(STORED / name) for name in REPORTS), "--format", form, "--output=out"]) == 1
    shown = (project / "out").read_text("utf-8")
    assert [found["rule"] for found in WITNESSES.values() if found["rule"] not in shown] == []


def test_a_reports_fix_still_applies(project):
    before = (project / "depot.py").read_text()
    main(["report", str(STORED / "report-explore.json"), "--fix", "--unsafe-fixes"])
    repaired = "        with self._lock:\n            self.total += amount\n"
    assert repaired not in before and repaired in (project / "depot.py").read_text()


def test_a_baseline_of_the_source_accepts_todays_findings(command):
    _, report = command("check", *SOURCES, "--baseline", STORED / "baseline-check.json")
    assert_accepted(report, "baseline-check.json")


def test_a_baseline_of_a_run_accepts_todays_findings(project):
    shutil.copy(STORED / "baseline-detect.json", project)
    options = ["--atomicity=detect", "--atomicity-config=baseline=baseline-detect.json"]
    finished = run_pytest(project, "cases_observed.py", *options)
    assert "8 passed" in finished.output
    assert_accepted(finished.report, "baseline-detect.json")


def test_todays_regions_can_be_read_as_the_stored_ones_were(command):
    status, new = command("regions", *SOURCES)
    old = stored("regions.json")
    assert (status, new["version"]) == (0, 1)
    assert shape(old) <= shape(new)

    def functions(document):
        return {(file["path"], one["name"]): one for file in document["files"] for one in file["functions"]}

    assert functions(new).keys() == functions(old).keys()
    for name in ("Ledger.credit", "Ledger.debit"):
        assert holds(functions(new)["depot.py", name], functions(old)["depot.py", name])


def test_a_training_file_answers_every_query(project):
    def run():
        options = ["--atomicity-config=janus.cache=janus.json", "--atomicity-config=janus.on-miss=write-set"]
        return run_pytest(project, "cases_transactions.py::test_trained", "--atomicity=janus", *options)

    assert "1 failed" in run().output
    shutil.copy(STORED / "janus.json", project)
    trained = run()
    assert "1 passed" in trained.output and "was ignored" not in trained.output


@pytest.mark.parametrize("test", WITNESSES)
def test_a_token_replays(project, test):
    old = WITNESSES[test]
    finished = run_quickly(project, f"--atomicity-replay={old['replay']}")
    assert (finished.status, "failed as recorded\n" in finished.output) == (1, True), finished.output
    [new] = [finding for finding in finished.findings if finding["replay"]]
    assert new["path"] == old["path"]
    assert_names_only_the_users_code(unpacked(new["replay"]), *SOURCES, old["tests"][0].partition(":")[0])


@pytest.mark.parametrize("name", REPORTS)
def test_fingerprints_come_out_as_they_did(command, project, name):
    """They were made when our modules had other names, so none of those can be among what is hashed."""
    old = stored(name)
    bare = {**old, "findings": [{**finding, "fingerprint": ""} for finding in old["findings"]]}
    (project / "bare.json").write_text(json.dumps(bare))
    _, new = command("report", "bare.json")
    assert [one["fingerprint"] for one in new["findings"]] == [one["fingerprint"] for one in old["findings"]]


def test_a_failure_inside_our_primitives_is_named_by_the_users_line(tmp_path):
    tests = """
        import threading

        lock = threading.Lock()

        def unlock():
            if lock.locked():
                lock.release()

        def test_unlock():
            lock.acquire()
            threads = [threading.Thread(target=unlock) for _ in range(2)]
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join()
    """
    finished = run_quickly(write(tmp_path, {"test_it.py": tests}), "--atomicity-explore=20")
    [finding] = [finding for finding in finished.findings if finding["replay"]]
    assert "RuntimeError" in unpacked(finding["replay"])
    assert_names_only_the_users_code(unpacked(finding["replay"]), "test_it.py")
    hashed = " ".join(finding[key] for key in ("path", "function", "variable"))
    assert_names_only_the_users_code(hashed, "test_it.py")
