"""Each scenario runs in a session of its own. Its processes share a pipe, which closes when all are gone."""

import os
import select
import subprocess
import sys
import textwrap

import pytest

from atomicity.schedule.forking import Child

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")

PROGRAM = """
import os, signal, sys, time
from atomicity.schedule.forking import Snapshot
from atomicity.schedule.plans import Outcome, Plan

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
parent, seen, snapshot = os.getpid(), [], Snapshot()
if snapshot.take() is not None:
{child}
{parent}
"""
# It ends by itself at last, so that not even a failure of these tests leaves it behind.
SPIN = "signal.alarm(90)\nwhile True: pass"


def run(child, parent):
    """What the parent prints, once no process is left."""
    program = PROGRAM.format(child=textwrap.indent(child, "    "), parent=parent)
    with subprocess.Popen(
        [sys.executable, "-c", program], stdout=subprocess.PIPE, start_new_session=True
    ) as process:
        output = b""
        while select.select([process.stdout], [], [], 60)[0]:
            if not (part := os.read(process.stdout.fileno(), 1000)):
                return output.decode().splitlines()
            output += part
        process.kill()
    raise AssertionError("a process outlived the test")


def test_each_schedule_starts_from_the_snapshot():
    child = "seen.append(1)\nsnapshot.answer(Outcome(steps=len(seen)))"
    parent = "seen += [1, 1]\nprint([snapshot.run(Plan(), 30).steps for _ in range(3)])\nsnapshot.discard()"
    assert run(child, parent) == ["[1, 1, 1]"]


def test_a_schedule_that_spins_is_ended_and_the_next_one_runs():
    parent = "for _ in range(2): print(snapshot.run(Plan(), 0.05).doubt)\nsnapshot.discard()"
    assert run(SPIN, parent) == ["a schedule did not end in 0 s"] * 2


def test_nothing_outlives_a_parent_that_dies():
    child = f"os.kill(parent, signal.SIGKILL)\n{SPIN}"
    assert run(child, "print(snapshot.run(Plan(), 1000))") == []


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can tie a signal to a pipe")
def test_nothing_outlives_a_fork_server_that_dies():
    child = f"os.kill(server, signal.SIGKILL)\n{SPIN}"
    record = "server = os.getppid()\nassert server > 1 and os.getsid(server) == parent\n"
    assert run(record + child, "print(snapshot.run(Plan(), 1000).doubt)") == [
        "the snapshot of the process has died"
    ]


def test_an_interrupted_search_ends_its_schedule():
    parent = "try: snapshot.run(Plan(), 1000)\nexcept KeyboardInterrupt: print(snapshot.discard() or 'over')"
    assert run(f"time.sleep(0.2)\nos.kill(parent, signal.SIGINT)\n{SPIN}", parent) == ["over"]


@pytest.mark.parametrize("pid", [0, -1, -4321])
def test_a_number_that_would_mean_a_group_is_refused(pid):
    with pytest.raises(ValueError, match="not the number of a child"):
        Child(pid, -1, -1)


def test_a_child_that_was_reaped_is_never_signalled(monkeypatch):
    signalled = []
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as process:
        pass
    monkeypatch.setattr(os, "kill", lambda *arguments: signalled.append(arguments))
    Child(process.pid, -1, -1).end()
    assert signalled == []
