import os
from dataclasses import replace

import pytest

from atomicity_report.files import write_atomically
from atomicity_report.model import Edit, Fix, UserError
from atomicity_rules.fixes import apply_fixes
from projects import BANK, finding, lock_fix, write

BODY = "".join(BANK.splitlines(keepends=True)[9:12])
FIXED = BANK.replace(BODY, "        with self._lock:\n" + BODY.replace("        ", "            "))


def editing(*edits):
    return finding(fix=Fix("edit", edits))


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("\n", "\r\n", 3).rstrip().encode(),
        lambda text: text.replace("\n\n", "\n# coding: latin-1, \xe9\n", 1).encode("latin-1"),
        lambda text: text.replace("\n\n", "\n\f # \u2028 \x85\n", 1).encode(),
        lambda text: (text + "type Pair[T] = tuple[T, T]\n").encode(),
    ],
    ids=["plain", "bom-crlf", "cr", "mixed-endings", "latin-1", "form-feed", "newer-syntax"],
)
def test_every_other_byte_stays(project, save):
    write(project, {"bank.py": save(BANK)})
    assert apply_fixes([finding(fix=lock_fix())], project, unsafe=True).refused == []
    assert (project / "bank.py").read_bytes() == save(FIXED)


def test_adding_a_lock_must_be_asked_for(project):
    assert apply_fixes([finding(fix=lock_fix())], project, unsafe=False).fixed == []
    assert (project / "bank.py").read_text() == BANK


def test_permissions_and_links_stay(project):
    real = (project / "bank.py").rename(project / "real.py")
    real.chmod(0o751)
    (project / "bank.py").symlink_to("real.py")
    apply_fixes([finding(fix=lock_fix())], project, unsafe=True)
    assert (project / "bank.py").is_symlink()
    assert (real.read_text(), real.stat().st_mode & 0o777) == (FIXED, 0o751)


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (replace(lock_fix().edits[0], anchor="something else"), "has changed"),
        (Edit("bank.py", 10, 1, 10, 1, "def ("), "would not be valid Python"),
        (Edit("bank.py", 99, 1, 99, 1, ""), "has no line 99"),
        (Edit("bank.py", 1, 99, 1, 99, ""), "has no column 99"),
        (Edit("missing.py", 1, 1, 1, 1, ""), "cannot be read"),
        (Edit("../outside.py", 1, 1, 1, 1, "x = 1\n"), "outside the project"),
    ],
)
def test_a_fix_is_applied_wholly_or_not_at_all(project, edit, reason):
    write(project.parent, {"outside.py": ""})
    outcome = apply_fixes([editing(Edit("bank.py", 2, 1, 2, 1, "import os\n"), edit)], project, unsafe=True)
    assert reason in outcome.refused[0][1]
    assert ((project / "bank.py").read_text(), (project.parent / "outside.py").read_text()) == (BANK, "")


def test_a_shared_edit_is_made_once_and_an_overlapping_one_waits(project):
    write(project, {"a.py": "a = 1\nb = 2\nc = 3"})
    shared = Edit("a.py", 1, 1, 1, 1, "import os\n")
    fixes = [
        editing(shared, Edit("a.py", 2, 5, 2, 6, "20")),
        editing(shared, Edit("a.py", 4, 1, 4, 1, "d = 4\n")),
        editing(Edit("a.py", 2, 1, 2, 6, "pass")),
    ]
    outcome = apply_fixes(fixes, project, unsafe=False)
    assert outcome.refused == [(fixes[2], "it overlaps another fix")]
    assert (project / "a.py").read_text() == "import os\na = 1\nb = 20\nc = 3\nd = 4\n"


def test_a_failed_write_leaves_the_old_file_and_no_litter(project, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(UserError, match="cannot write .*bank.py: No space left"):
        write_atomically(project / "bank.py", b"new")
    assert (project / "bank.py").read_text() == BANK
    assert sorted(os.listdir(project)) == ["bank.py", "pyproject.toml"]
