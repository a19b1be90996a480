"""Small projects and findings for the tests of the rules, the report and the commands."""

import json
import os
import subprocess
import textwrap
from dataclasses import dataclass, replace
from pathlib import Path

from atomicity_report.model import Edit, Finding, Fix, Place, Stack, Step, Wait

REPOSITORY = Path(__file__).parents[1]

BANK = """\
import threading


class Account:
    def __init__(self):
        self._lock = threading.Lock()
        self.balance = 0

    def deposit(self, amount):
        balance = self.balance
        audit(amount)
        self.balance = balance + amount

    def withdraw(self, amount):
        with self._lock:
            self.balance -= amount


def audit(amount):
    pass
"""

# Harmless alone; THREADS shares it.
COUNTER = """\
class Counter:
    def __init__(self):
        self.value = 0

    def bump(self):
        self.value += 1
"""
THREADS = """\
import threading

from counter import Counter


def main():
    counter = Counter()
    for _ in range(4):
        threading.Thread(target=counter.bump).start()
"""


def write(root, files):
    for name, content in files.items():
        path = root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else textwrap.dedent(content).encode())
    return root


def finding(**changes):
    """The lost update in BANK, as a run reports it."""
    base = Finding(
        rule="lost-update",
        severity="error",
        evidence=("predicted",),
        message="two threads can both read Account.balance before either writes it",
        variable="Account.balance",
        path="bank.py",
        line=10,
        column=19,
        end_column=31,
        label="read here, holding no lock",
        region=(10, 12),
        related=(Place("bank.py", 12, 9, "written here", 21),),
        tests=("test_bank.py::test_deposits",),
    )
    return replace(base, **changes)


def static(**changes):
    return finding(**{"severity": "warning", "evidence": ("static",), "tests": (), **changes})


def lock_fix(**changes):
    lines = BANK.splitlines()
    text = "        with self._lock:\n" + "".join(f"    {line}\n" for line in lines[9:12])
    edit = Edit("bank.py", 10, 1, 13, 1, text, lines[9])
    return replace(Fix("hold self._lock over lines 10-12", (edit,), unsafe=True), **changes)


def witnessed(text="", path="bank.py"):
    """A finding with every part that a format can show, each ending in `text`."""

    def at(line, message=""):
        return Place(path, line, 9, message + text)

    return finding(
        path=path,
        evidence=("static", "predicted", "witnessed"),
        message=finding().message + text,
        variable="Account.balance" + text,
        function="Account.deposit" + text,
        label="read here" + text,
        related=(at(12, "written here"),),
        tests=("test_bank.py::test_deposits" + text,),
        notes=("nothing keeps lines 10-12 atomic" + text,),
        stacks=(Stack("read by T1" + text, (at(10, "deposit"),), ("Bank._lock" + text,), at(1)),),
        witness=(
            Step("T1" + text, at(10, "reads 0")),
            Step("T2" + text, at(10, "reads 0")),
            Step("T2" + text, at(12, "writes 5")),
            Step("T1" + text, at(12, "writes 7")),
        ),
        cycle=(Wait("T1" + text, "A" + text, "B" + text, at(10)), Wait("T2", "B" + text, "A" + text, at(15))),
        replay="token-1" + text,
        fingerprint="0123456789abcdef01234567",
        fix=Fix("hold self._lock" + text, (replace(lock_fix().edits[0], path=path),), True, True),
    )


@dataclass
class Result:
    status: int
    out: str
    err: str

    @property
    def report(self):
        return json.loads(self.out)

    @property
    def places(self):
        return [(found["path"], found["line"]) for found in self.report["findings"]]


def git(root, *arguments):
    """Run git without the configuration of whoever runs the tests."""
    environment = os.environ | {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    done = subprocess.run(["git", *identity, *arguments], cwd=root, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr


def commit(root, files):
    write(root, files)
    if not (root / ".git").exists():
        git(root, "init", "--initial-branch=main")
    git(root, "add", "--all")
    git(root, "commit", "--message=change")
