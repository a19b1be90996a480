"""No effect outside the process happens more often than in a plain run."""

import socket
import sys

from programs import write
from pytest_plugin.exploring.support import run_pytest

CODE = """
    import ctypes, os, socket, sqlite3, subprocess, sys

    calls = 0
    journal = open("journal", "a", buffering=1)
    line = socket.create_connection(("127.0.0.1", int(os.environ["PORT"])))

    def counted(function):
        def counting():
            global calls
            calls += 1
            function()
        counting.__wrapped__ = function
        return counting

    @counted
    def append():
        with open("log", "a") as file:
            file.write("x")

    @counted
    def note():
        journal.write("x\\n")

    @counted
    def spawn():
        subprocess.run([sys.executable, "-S", "-c", "open('spawned', 'a').write('x')"])

    @counted
    def connect():
        socket.create_connection(("127.0.0.1", int(os.environ["PORT"]))).close()

    @counted
    def send():
        line.sendall(b"x")

    @counted
    def insert():
        with sqlite3.connect("data.db") as database:
            database.execute("create table rows (x)")

    @counted
    def write_from_c():
        libc = ctypes.CDLL(None)
        libc.write(libc.open(b"from_c", os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600), b"x", 1)

    class Alarm:
        rung = 0

        def ring(self):
            self.rung += 1
            if self.rung > 1:
                with open("second_ring", "w"):
                    pass
"""
TESTS = """
    import pytest, outside

    @pytest.mark.parametrize("name", "append note spawn connect send insert write_from_c".split())
    def test_effect(name):
        getattr(outside, name)()

    def test_only_a_second_call_has_one(tmp_path):
        (tmp_path / "own").write_text("a test's own folder may be written")
        outside.Alarm().ring()
"""


def has_landlock():
    import ctypes

    return sys.platform == "linux" and ctypes.CDLL(None).syscall(444, None, 0, 1) >= 2


def test_each_effect_happens_once_and_its_pair_is_listed(tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as server:
        monkeypatch.setenv("PORT", str(server.getsockname()[1]))
        write(tmp_path, {"outside.py": CODE, "test_it.py": TESTS})
        finished = run_pytest(
            tmp_path, "--atomicity-audit", "--atomicity-config=audit.seconds=600", plugins=["without_repairs"]
        )
        server.setblocking(False)
        received = []
        while True:
            try:
                with server.accept()[0] as connection:
                    received.append(connection.recv(100))
            except BlockingIOError:
                break
    assert "8 passed" in finished.output, finished.output
    assert received == [b"x", b""]
    files = ["log", "spawned", "journal", *["from_c"] * has_landlock()]
    assert {(tmp_path / name).read_text().strip() for name in files} == {"x"}
    assert not (tmp_path / "second_ring").exists()
    listed = {
        (entry["calls"][0], entry["reason"]) for entry in finished.report["stats"]["audit"]["not_tried"]
    }
    assert listed >= {
        ("outside.append", "it writes to log"),
        ("outside.spawn", "it starts a process"),
        ("outside.connect", "it uses the network"),
        ("outside.insert", "it writes to data.db"),
        ("outside.Alarm.ring", "it writes to second_ring"),
        ("the rest of test_it.py::test_effect[send]", "it writes to a socket or a pipe"),
    }
    assert "not tried: outside.append beside outside.append: it writes to log" in finished.output
