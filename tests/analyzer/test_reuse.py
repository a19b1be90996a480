"""Whatever is kept between runs or edits, the findings are those of a fresh start."""

import os
import pickle
import random
import subprocess
import sys

import pytest

from atomicity_analyzer import loading
from atomicity_analyzer.cache import Cache, digest
from linting import FIXTURES, checker_for, warnings, write

RACY = "total = 0\ndef add():\n    global total\n    total += 1\n"
FILES = {"a.py": RACY, "b.py": "\n" + RACY}
EXPECTED = [("lost-update", "a.py", 4), ("lost-update", "b.py", 5)]


def cached(root, files, **settings):
    return checker_for(root, use_cache=True, **settings).check(files)


@pytest.fixture
def parsed(monkeypatch):
    """The texts that get parsed."""
    texts, facts_of = [], loading.facts_of
    monkeypatch.setattr(loading, "facts_of", lambda text, **how: texts.append(text) or facts_of(text, **how))
    return texts


def test_only_what_changed_is_parsed_again(tmp_path, parsed):
    files = write(tmp_path, FILES)
    cold = cached(tmp_path, files)
    assert (cached(tmp_path, files), len(parsed)) == (cold, 2)

    # The same size and time, so that only the content tells.
    before = files[0].stat()
    files[0].write_text(RACY.replace("+=", " ="))
    os.utime(files[0], ns=(before.st_atime_ns, before.st_mtime_ns))
    assert (warnings(cached(tmp_path, files)), len(parsed)) == (EXPECTED[1:], 3)


def test_a_setting_is_part_of_the_key(tmp_path):
    files = write(tmp_path, FILES)
    cached(tmp_path, files)

    assert warnings(cached(tmp_path, files, single_threaded=("a",))) == EXPECTED[1:]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data.replace(b"total", b"other"),
        lambda data: random.Random(1).randbytes(len(data)),
    ],
    ids=["emptied", "cut", "altered", "random"],
)
def test_a_damaged_cache_is_rebuilt(tmp_path, parsed, damage):
    files = write(tmp_path, FILES)
    cold = cached(tmp_path, files)
    entries = list((tmp_path / ".cache").glob("*/*"))
    for entry in entries:
        entry.write_bytes(damage(entry.read_bytes()))

    assert (len(entries), cached(tmp_path, files), len(parsed)) == (3, cold, 4)
    assert (cached(tmp_path, files), len(parsed)) == (cold, 4)


def test_a_cache_that_cannot_be_written_costs_only_time(tmp_path):
    write(tmp_path, {".cache/facts": "a file", ".cache/reports": "a file"})

    assert warnings(cached(tmp_path, write(tmp_path, FILES))) == EXPECTED


def test_a_cache_entry_cannot_run_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    files = write(tmp_path, FILES)
    Cache(tmp_path / ".cache" / "facts").put(str(files[0]), digest(RACY.encode()), pickle.dumps(Trap()))

    assert warnings(cached(tmp_path, files)) == EXPECTED
    assert not (tmp_path / "ran").exists()


def test_several_jobs_give_the_findings_of_one(tmp_path, parsed):
    padded = {name: text + "# padding\n" * 20_000 for name, text in FILES.items()}
    files = write(tmp_path, padded | {"c.py": "def f(:"})
    in_workers = checker_for(tmp_path, jobs=2).check(files)

    assert parsed == []
    assert in_workers == checker_for(tmp_path).check(files)
    assert (len(in_workers.findings), len(in_workers.problems)) == (2, 1)


def edits(text, generator):
    """Texts that each differ from the last by a blank line more, or a statement or a lock less."""
    lines = text.split("\n")
    while True:
        number = generator.randrange(len(lines))
        line, changed = lines[number], list(lines)
        margin = line[: len(line) - len(line.lstrip())]
        if line.lstrip().startswith("with "):
            changed[number] = margin + "if True:"
        else:
            changed[number] = margin + "pass" if margin and generator.random() < 0.8 else "\n" + line
        try:
            compile("\n".join(changed), "edited", "exec")
        except SyntaxError:
            continue
        lines = "\n".join(changed).split("\n")
        yield "\n".join(lines)


@pytest.mark.parametrize("name", ["locks_held", "lock_order", "evidence", "handoffs", "caches"])
def test_an_edited_project_gives_the_findings_of_a_fresh_one(tmp_path, name):
    [path] = write(tmp_path, {"module.py": (FIXTURES / f"{name}.py").read_text()})
    checker, texts = checker_for(tmp_path), edits(path.read_text(), random.Random(name))
    checker.check([path])
    for _ in range(12):
        text = next(texts)

        assert checker.update(path, text) == checker_for(tmp_path).check([path], texts={path: text}), text


def test_workers_leave_when_their_parent_is_killed():
    script = (
        "import multiprocessing, sys\n"
        "from atomicity_analyzer import loading\n"
        "results = loading._in_workers([b'x = 1'] * 8, 2)\n"
        "next(results)\n"
        "print(len(multiprocessing.active_children()), flush=True)\n"
        "sys.stdin.read()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as parent:
        assert int(parent.stdout.readline()) > 0
        parent.kill()
        # The pipe ends only once every worker has closed its copy.
        assert parent.communicate(timeout=60)[0] == b""
