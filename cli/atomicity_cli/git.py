"""What a change did to the project's files, as git tells it."""

import os
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from atomicity_report.files import encoding_of, project_path
from atomicity_report.model import UserError

_DEEPEN = "run `git fetch --unshallow`, or set `fetch-depth: 0` for actions/checkout"


@dataclass
class Change:
    """From the commit where HEAD left a ref, to the working tree. Paths are relative to the project root."""

    # The former text of each Python file that was edited, deleted or renamed.
    before: dict[str, str]
    added: set[str]
    # Old name to new name. The new name is also in `added`.
    renamed: dict[str, str]


def change_since(ref: str, root: Path, named: Sequence[Path] = ()) -> Change:
    """`named` files count as Python whatever their suffix."""
    scripts = {project_path(file, root) for file in named}
    if outside := sorted(filter(os.path.isabs, scripts)):
        raise UserError(f"--diff cannot tell what changed in {outside[0]}, which is outside the project")
    base = _fork_point(ref, root)
    change = Change({}, set(_fields(root, "ls-files", "-z", "--others", "--exclude-standard")), {})
    fields = iter(_fields(root, "diff", "-z", "--name-status", "--find-renames", "--relative", base, "--"))
    for status in fields:
        path = next(fields)
        if status.startswith("R"):
            change.renamed[path] = next(fields)
            change.added.add(change.renamed[path])
        if status == "A":
            change.added.add(path)
        elif path.endswith((".py", ".pyw")) or path in scripts:
            data = _output(root, "cat-file", "blob", f"{base}:./{path}")
            change.before[path] = data.decode(encoding_of(data), "replace")
    return change


def _fork_point(ref: str, root: Path) -> str:
    probe = _git(root, "rev-parse", "--is-shallow-repository")
    if probe.returncode:
        raise UserError(f"--diff needs a git repository at {root}: {_complaint(probe)}")
    shallow = probe.stdout.strip() == b"true"
    commit = _git(root, "rev-parse", "--verify", "--quiet", "--end-of-options", f"{ref}^{{commit}}")
    if commit.returncode and shallow:
        raise UserError(f"--diff: this shallow clone does not have {ref!r}; {_DEEPEN}, and fetch that ref")
    if commit.returncode:
        raise UserError(
            f"--diff: git does not know {ref!r}; check the spelling, or fetch it "
            "and name it with its remote, as in `git fetch origin` and `--diff origin/main`"
        )
    base = _git(root, "merge-base", commit.stdout.decode().strip(), "HEAD")
    if base.returncode and shallow:
        raise UserError(f"--diff: this shallow clone lacks the commit where HEAD left {ref!r}; {_DEEPEN}")
    if base.returncode:
        raise UserError(f"--diff: HEAD shares no history with {ref!r}; name the branch that it started from")
    return base.stdout.decode().strip()


def _fields(root: Path, *arguments: str) -> list[str]:
    return [os.fsdecode(field) for field in _output(root, *arguments).split(b"\0") if field]


def _output(root: Path, *arguments: str) -> bytes:
    done = _git(root, *arguments)
    if done.returncode:
        raise UserError(f"--diff: `git {arguments[0]}` failed: {_complaint(done)}")
    return done.stdout


def _git(root: Path, *arguments: str) -> subprocess.CompletedProcess[bytes]:
    try:
        return subprocess.run(["git", *arguments], cwd=root, capture_output=True, stdin=subprocess.DEVNULL)
    except OSError as error:
        raise UserError(f"--diff needs git, which could not be run: {error.strerror}") from None


def _complaint(done: subprocess.CompletedProcess[bytes]) -> str:
    return done.stderr.decode(errors="replace").strip().partition("\n")[0]
