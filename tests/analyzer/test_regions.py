"""Accesses, candidate regions, colorcheck sites and exit points, and the command that prints them."""

import io
import json

import pytest

from atomicity_cli.main import main
from linting import checker_for, write

BANK = """\
import threading

class Account:
    def __init__(self):
        self._lock = threading.Lock()
        self.balance = 0
        self.log = []

    def deposit(self, amount: int, ledger):
        balance = self.balance
        ledger.note(self, amount, "in")
        self.balance = balance + amount

    def withdraw(self, amount: int):
        with self._lock:
            if self.balance < amount:
                raise ValueError(amount)
            self._record(amount)
        return True

    def _record(self, amount: int):
        self.log.append(amount)

    async def watch(self, feed):
        await feed.next()
        yield self.balance
"""


@pytest.fixture
def outline(tmp_path):
    def of(text):
        checker, files = checker_for(tmp_path), write(tmp_path, {"module.py": text})
        assert checker.check(files).problems == []
        return {function.name: function for function in checker.outline(files[0])}

    return of


def spans(function):
    return [(r.variable, r.first_line, r.last_line, r.locks) for r in function.regions]


def test_accesses_carry_the_locks_held_here_or_by_every_caller(outline):
    functions = outline(BANK)

    def uses(name):
        return [(use.variable, use.writes, use.locks) for use in functions[name].accesses]

    assert uses("Account.__init__") == []
    assert uses("Account.deposit") == [("Account.balance", False, ()), ("Account.balance", True, ())]
    assert uses("Account.withdraw") == [("Account.balance", False, ("Account._lock",))]
    assert uses("Account._record") == [("Account.log[]", True, ("Account._lock",))]


def test_a_region_runs_from_a_read_to_what_depends_on_it_by_data_or_control(outline):
    functions = outline("""\
        total = seen = other = 0
        def by_data(n):
            global total, other
            doubled = total * 2
            other = n
            total = doubled
        def by_control():
            global other
            if seen:
                other = 1
        def independent():
            global other
            print(total)
            other = 1
        """)

    assert spans(functions["by_data"]) == [("module.total", 4, 6, ())]
    assert [write.line for write in functions["by_data"].regions[0].writes] == [6]
    assert spans(functions["by_control"]) == [("module.seen", 9, 10, ())]
    assert functions["by_control"].regions[0].decisions == (9,)
    assert spans(functions["independent"]) == []


def test_a_lock_covers_a_region_only_in_one_hold(outline):
    functions = outline("""\
        import threading
        lock, total = threading.Lock(), 0
        def whole():
            global total
            with lock:
                total += 1
        def split():
            global total
            with lock:
                old = total
            with lock:
                total = old + 1
        """)

    assert spans(functions["whole"]) == [("module.total", 6, 6, ("module.lock",))]
    assert spans(functions["split"]) == [("module.total", 10, 12, ())]


def test_what_is_confined_to_a_call_or_a_thread_is_no_access(outline):
    functions = outline("""\
        import threading
        state = threading.local()
        class Box:
            pass
        def confined():
            items, box = [], Box()
            items.append(1)
            box.size = 1
            state.depth += 1
        """)

    assert [use.variable for use in functions["confined"].accesses if use.writes] == []


def test_every_argument_that_may_be_mutable_is_a_colorcheck_site(outline):
    functions = outline(BANK)

    assert [(c.line, c.column, c.argument) for c in functions["Account.deposit"].colorchecks] == [
        (11, 9, "ledger"),
        (11, 21, "self"),
    ]
    assert [c.argument for c in functions["Account._record"].colorchecks] == ["self.log"]


def test_every_way_out_is_an_exit_point(outline):
    exits = {name: [(exit.line, exit.kind) for exit in f.exits] for name, f in outline(BANK).items()}

    assert exits["Account.deposit"] == [(12, "end")]
    assert exits["Account.withdraw"] == [(17, "raise"), (19, "return")]
    assert exits["Account.watch"] == [(25, "await"), (26, "yield"), (26, "end")]


@pytest.fixture
def regions(tmp_path, monkeypatch, capsys):
    def run(files, *options):
        write(tmp_path, {"pyproject.toml": "", **files})
        monkeypatch.chdir(tmp_path)
        return main(["regions", "--no-cache", *options]), *capsys.readouterr()

    return run


def test_the_command_prints_text(regions):
    status, out, _ = regions({"bank.py": BANK})

    assert status == 0
    assert (
        "bank.py:9: Account.deposit\n"
        "  read       10:19  Account.balance\n"
        "  write      12:9  Account.balance\n"
        "  region     lines 10-12  Account.balance -> the write of Account.balance on line 12  [no lock]\n"
        "  colorcheck 11:9  ledger, for ledger.note()\n"
        "  colorcheck 11:21  self, for ledger.note()\n"
        "  exit       12:40  end\n"
    ) in out


def test_the_command_escapes_what_the_terminal_cannot_show(regions, monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr("sys.stdout", terminal)

    assert regions({"m.py": "def zähle(): pass\n"})[0] == 0
    assert terminal.buffer.getvalue().startswith(b"m.py:1: z\\xe4hle")


def test_the_command_prints_json_and_names_a_file_that_it_cannot_read(regions):
    status, out, err = regions({"bank.py": BANK, "broken.py": "def f(:\n"}, "--format=json")
    data = json.loads(out)

    assert (status, data["version"], [file["path"] for file in data["files"]]) == (2, 1, ["bank.py"])
    [region] = data["files"][0]["functions"][1]["regions"]
    assert (region["variable"], region["first_line"], region["last_line"]) == ("Account.balance", 10, 12)
    assert "broken.py: not checked: syntax error on line 1" in err
