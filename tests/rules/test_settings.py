import json
import subprocess
import sys

import pytest

from atomicity_report.model import UserError
from atomicity_rules.discovery import discover
from atomicity_rules.settings import TABLE, load_settings
from projects import write


def test_defaults_are_plain_data_under_dotted_keys(settings):
    flat = json.loads(json.dumps(settings.flat()))
    assert flat.keys() == TABLE.keys()
    assert flat["mama.on-deadlock"] == "break"
    assert flat["cache-dir"] == str(settings.root / ".atomicity_cache")


def test_the_nearest_pyproject_gives_root_and_values(project):
    toml = '\ufeff[tool.atomicity]\r\nbaseline = "b.json"\r\n[tool.atomicity.mama]\r\npatience = 2\r\n'
    write(project, {"inner/pyproject.toml": toml.encode(), "inner/src/a.py": ""})
    settings = load_settings(project / "inner/src/a.py")
    assert (settings.root, settings.baseline) == (project / "inner", project / "inner/b.json")
    assert settings.mama_patience == 2.0


def test_a_pyproject_above_the_repository_is_not_ours(project):
    write(
        project, {"pyproject.toml": "[tool.atomicity]\nseed = 3", "repo/.git/HEAD": "", "repo/src/a.py": ""}
    )
    settings = load_settings(project / "repo/src")
    assert (settings.root, settings.seed) == (project / "repo", 0)


@pytest.mark.parametrize(
    ("override", "key", "value"),
    [
        ("elide-locks=true", "elide-locks", True),
        ("mama.on-deadlock=raise", "mama.on-deadlock", "raise"),
        ('mama.on-deadlock = "raise"', "mama.on-deadlock", "raise"),
        ('managed=["a", "b"]', "managed", ["a", "b"]),
        ("managed=a,b", "managed", ["a", "b"]),
        ("mama={chunks=4}", "mama.chunks", 4),
        ("severities.locks=note", "severities", {"locks": "note"}),
        ("per-file-ignores.a.py=locks", "per-file-ignores", {"a.py": ["locks"]}),
    ],
)
def test_an_override_is_toml_or_else_a_string(project, override, key, value):
    assert load_settings(project, [override]).flat()[key] == value


def test_marker_keywords_derive_new_settings(settings):
    derived = settings.derive(
        {"elide_locks": True, "mama_on_deadlock": "raise", "janus.on-miss": "write-set"}
    )
    assert (derived.elide_locks, derived.mama_on_deadlock, derived.janus_on_miss) == (
        True,
        "raise",
        "write-set",
    )
    assert not settings.elide_locks


@pytest.mark.parametrize(
    ("toml", "complaint"),
    [
        ("selct = []", "unknown setting 'selct'; did you mean 'select'?"),
        ("mama.on-dedlock = 'raise'", "did you mean 'mama.on-deadlock'?"),
        ("patience = 1", "did you mean 'mama.patience'?"),
        ("elide-locks = 'yes'", "elide-locks must be true or false, not 'yes'"),
        ("mama.chunks = true", "mama.chunks must be a whole number"),
        ("mama.chunks = 1.5", "mama.chunks must be a whole number"),
        ("delay.probability = 2", "from 0 to 1, not 2"),
        ("delay.max = nan", "delay.max must be a number"),
        ("mode = 'fast'", "one of detect, mama, colorama, janus, not 'fast'"),
        ("exclude = [1]", "exclude must be a list of strings"),
        ("exclude = ['!']", "bad file pattern"),
        ("ignore = ['unused-ignor']", "unknown rule 'unused-ignor'; did you mean 'unused-ignore'?"),
        ("severities = {locks = 'fatal'}", "severities.locks must be one of"),
        ("per-file-ignores = ['a']", "per-file-ignores must be a table"),
        ("inlay-hints = ['all']", "one of regions, colorchecks, exits"),
        ("baseline = 3", "baseline must be a path"),
        ("select = [", "is not valid TOML"),
    ],
)
def test_a_bad_setting_gets_one_line_that_names_it(project, toml, complaint):
    write(project, {"pyproject.toml": f"[tool.atomicity]\n{toml}\n"})
    with pytest.raises(UserError) as raised:
        load_settings(project)
    assert complaint in str(raised.value)
    assert "pyproject.toml" in str(raised.value) and "\n" not in str(raised.value)


def test_an_override_needs_a_value(project):
    with pytest.raises(UserError, match="KEY=VALUE"):
        load_settings(project, ["elide-locks"])


def test_the_cache_hides_itself_and_may_be_missing(settings):
    assert (settings.ensure_cache_dir() / ".gitignore").read_text() == "*\n"
    assert settings.derive({"cache-dir": "bank.py/cache"}).ensure_cache_dir() is None


def test_finishing_a_report_loads_no_heavy_library(project):
    program = """if True:
        import pathlib, sys
        from atomicity_report import formats, model
        from atomicity_rules import last_run, review, settings
        chosen = settings.load_settings(pathlib.Path(), ["ignore=locks"])
        report = review.review(model.Report(), chosen)
        for name in formats.FORMATS:
            formats.render(report, name, review.view_for(chosen, "error"))
        print(sorted({"rich", "libcst", "astroid", "networkx", "z3", "pygls"} & set(sys.modules)))
    """
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"


def found(settings, *paths):
    files = discover([settings.root / path for path in paths or ["."]], settings).files
    return [file.relative_to(settings.root).as_posix() for file in files]


def test_discovery_follows_gitignore(project, settings):
    names = (
        "gen/a.py src/a_pb2.py src/keep_pb2.py src/local.py src/deep/local.py local.py mine.py .hidden/a.py"
    )
    write(project, dict.fromkeys([*names.split(), "env/pyvenv.cfg", "env/a.py", "notes.txt"], ""))
    ignores = {".gitignore": "gen/\r\n*_pb2.py\r\n!\r\n", "src/.gitignore": "!keep_pb2.py\n/local.py\n"}
    write(project, {**ignores, ".git/info/exclude": "mine.py"})
    assert found(settings) == ["bank.py", "local.py", "src/deep/local.py", "src/keep_pb2.py"]
    assert found(settings, "src") == ["src/deep/local.py", "src/keep_pb2.py"]


def test_a_named_path_outweighs_gitignore_but_not_exclude(project, settings):
    write(project, {".gitignore": "gen/", "gen/pkg/a.py": "", "gen/pkg/old.py": "", "tool": ""})
    settings = settings.derive({"exclude": ["old.py"]})
    assert found(settings, "gen/pkg", "gen/pkg/old.py", "tool") == ["gen/pkg/a.py", "tool"]


def test_links_neither_loop_nor_repeat_a_file(project, settings):
    (project / "loop").symlink_to(project)
    (project / "alias.py").symlink_to("bank.py")
    (project / "dangling.py").symlink_to("nowhere.py")
    assert found(settings, ".", "bank.py") == ["bank.py"]
