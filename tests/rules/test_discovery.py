"""Discovery leaves out what git ignores and no more. git itself is the oracle."""

import os
import random
import subprocess

import pytest

from atomicity_report.model import UserError
from atomicity_rules.discovery import discover
from atomicity_rules.patterns import matcher
from atomicity_rules.settings import load_settings
from programs import write

FILES = "a.py b.py ab.py a/a.py a/b/a.py a/b/c/b.py b/a/ab.py b/b.py/a.py c/1.py c/[a].py c/a/b.py".split()
PARTS = r"* ** ? a b c a.py *.py a* *b.py a**.py [ab] [!a]* [a-c].py [[:digit:]].py \[a\].py [a".split()


def git(folder, *arguments):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    environment |= {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
    command = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", *arguments]
    return subprocess.run(
        command, cwd=folder, env=environment, check=True, capture_output=True, text=True
    ).stdout


def found_in(folder):
    found = discover([folder], load_settings(folder, root=folder))
    return [file.relative_to(folder).as_posix() for file in found.files], found.left_out


def test_an_allow_list_lets_its_files_through(tmp_path):
    write(tmp_path, {".gitignore": "*\n!*/\n!*.py\nold.py\n", "pkg/sub/new.py": "", "pkg/old.py": ""})
    assert found_in(tmp_path) == (["pkg/sub/new.py"], {"pkg/old.py": "git ignores it"})


def test_random_ignore_files_leave_what_git_leaves(tmp_path):
    chance = random.Random(0)

    def line():
        start, end = chance.choice(["", "", "!", "!", "/", "!/"]), chance.choice(["", "", "/", " "])
        return start + "/".join(chance.choices(PARTS, k=chance.choice([1, 1, 2, 3]))) + end

    git(write(tmp_path, dict.fromkeys(FILES, "")), "init")
    for _ in range(120):
        ignores = {name: "\n".join(line() for _ in range(4)) for name in (".gitignore", "a/.gitignore")}
        listed = git(write(tmp_path, ignores), "ls-files", "--others", "--exclude-standard", "*.py").split()
        assert sorted(found_in(tmp_path)[0]) == sorted(listed), ignores


@pytest.mark.parametrize(
    ("creation", "update"),
    [
        ([], ["--index-version=2"]),
        ([], ["--skip-worktree", "a.py"]),
        ([], ["--index-version=4"]),
        ([], ["--split-index"]),
        (["--object-format=sha256"], ["--index-version=2"]),
    ],
)
def test_a_tracked_file_is_never_ignored(tmp_path, creation, update):
    kept = ["a.py", f"gen/{'long' * 40}.py", "gen/sub/kept.py"]
    write(tmp_path, {".gitignore": "gen/\na.py", "gen/sub/made.py": "", **dict.fromkeys(kept, "")})
    git(tmp_path, "init", *creation)
    git(tmp_path, "add", "--force", *kept)
    git(tmp_path, "update-index", *update)
    assert found_in(tmp_path) == (kept, {"gen/sub/made.py": "git ignores it"})


def test_a_worktree_has_its_own_index_and_the_shared_exclusions(tmp_path):
    main = write(tmp_path / "main", {"kept.py": ""})
    for command in ("init", "add kept.py", "commit -m first", "worktree add ../other"):
        git(main, *command.split())
    write(tmp_path, {"main/.git/info/exclude": "*.py", "other/made.py": ""})
    assert found_in(tmp_path / "other")[0] == ["kept.py"]


def test_a_nested_repository_has_its_own_rules(tmp_path):
    write(tmp_path, {".gitignore": "a.py", "a.py": "", "inner/a.py": "", "inner/.git/HEAD": ""})
    assert found_in(tmp_path)[0] == ["inner/a.py"]


def test_a_damaged_index_tracks_nothing(tmp_path):
    write(tmp_path, {".gitignore": "a.py", "a.py": "", "b.py": "", ".git/index": "DIRC\0\0\0\2\0\0\0\7short"})
    assert found_in(tmp_path)[0] == ["b.py"]


def test_a_pattern_in_the_settings_covers_what_its_folder_holds():
    matches = matcher("gen", "!gen/keep.py", "/docs/*.py")
    paths = ["gen/a.py", "src/gen/deep/a.py", "gen/keep.py", "docs/a.py", "docs/deep/a.py", "/usr/gen/a.py"]
    assert list(map(matches, paths)) == [True, True, False, True, False, True]


@pytest.mark.parametrize("pattern", ["!", "a\\"])
def test_a_bad_pattern_in_the_settings_is_refused(pattern):
    with pytest.raises(UserError, match="bad file pattern"):
        matcher(pattern)
