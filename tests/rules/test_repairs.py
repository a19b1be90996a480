"""The exact text that each fix leaves, which must then be clean."""

import subprocess
import textwrap
from dataclasses import replace

import pytest

from atomicity_cli.main import main
from atomicity_report.model import Edit, Fix
from linting import checker_for, write

HEAD = """\
import threading

class Shop:
    def __init__(self):
        self._lock = threading.Lock()
        self._ready = threading.Condition(self._lock)
        self.stock = 0
        self.orders = {}
        self.queue = []

    def put(self, key):
        with self._lock:
            self.stock += 1
            self.orders[key] = 1
            self.queue.append(key)
            self._ready.notify()

"""
UNSAFE = ("--unsafe-fixes",)
REPAIRS = {
    "copy": (
        (),
        """
        def total(self):
            return [n for n in self.orders.values( )]  # all
        """,
        """
        def total(self):
            return [n for n in list(self.orders.values( ))]  # all
        """,
    ),
    "with": (
        (),
        """
        def log(self, file):
            self._lock.acquire()  # slow
            file.write('''a
            b''')

            file.flush()
            self._lock.release()
            return 1
        """,
        """
        def log(self, file):
            with self._lock:  # slow
                file.write('''a
            b''')

                file.flush()
            return 1
        """,
    ),
    "while": (
        (),
        """
        def take(self):
            with self._ready:
                if not self.queue:
                    self._ready.wait()
                return self.queue.pop()
        """,
        """
        def take(self):
            with self._ready:
                while not self.queue:
                    self._ready.wait()
                return self.queue.pop()
        """,
    ),
    "lock": (
        UNSAFE,
        """
        def sell(self):
            print( 'one' )
            if self.stock > 0:
                # The last one.
                self.stock -= 1
            print('two')
        """,
        """
        def sell(self):
            print( 'one' )
            with self._lock:
                if self.stock > 0:
                    # The last one.
                    self.stock -= 1
            print('two')
        """,
    ),
    "setdefault": (
        (),
        """
        def enlist(self, key, name):
            if key not in self.orders:
                self.orders[key] = []
            self.orders[key].append(name)
        """,
        """
        def enlist(self, key, name):
            self.orders.setdefault(key, [])
            self.orders[key].append(name)
        """,
    ),
    "setdefault, keeping the check": (
        (),
        """
        def lock_for(self, key):
            if key not in self.orders:
                self.orders[key] = threading.Lock()
            return self.orders[key]
        """,
        """
        def lock_for(self, key):
            if key not in self.orders:
                self.orders.setdefault(key, threading.Lock())
            return self.orders[key]
        """,
    ),
    "pop": (
        (),
        """
        def cancel(self, key):
            if key in self.orders:
                del self.orders[key]  # gone
        """,
        """
        def cancel(self, key):
            self.orders.pop(key, None)  # gone
        """,
    ),
    "local": (
        (),
        """
        def dismiss(self):
            with self._lock:
                self.clerk = None

        def hire(self, clerk):
            with self._lock:
                self.clerk = clerk

        def is_open(self, clerk):
            return self.clerk is not None and self.clerk.is_awake
        """,
        """
        def dismiss(self):
            with self._lock:
                self.clerk = None

        def hire(self, clerk):
            with self._lock:
                self.clerk = clerk

        def is_open(self, clerk):
            current_clerk = self.clerk
            return current_clerk is not None and current_clerk.is_awake
        """,
    ),
    "publish last": (
        UNSAFE,
        """
        @classmethod
        def prices(cls):
            if not cls.is_loaded:
                cls.is_loaded = True
                cls.table = dict(nail=1)
            return cls.table
        """,
        """
        @classmethod
        def prices(cls):
            if not cls.is_loaded:
                cls.table = dict(nail=1)
                cls.is_loaded = True
            return cls.table
        """,
    ),
    "annotation": (
        ("--mode=mama", "--select=upgrade-deadlock"),
        """
        def sell(self):
            if self.stock > 0:
                self.stock -= 1
        """,
        """
        def sell(self):
            # atomicity: acquire self.stock
            if self.stock > 0:
                self.stock -= 1
        """,
    ),
}
STYLES = {
    "plain": str.encode,
    "tabs and CRLF": lambda text: text.replace("    ", "\t").replace("\n", "\r\n").encode("utf-8-sig"),
}


def shop(method):
    return HEAD + textwrap.indent(textwrap.dedent(method), "    ")


@pytest.fixture
def fix(tmp_path, monkeypatch):
    def run(content, *options):
        _, path = write(tmp_path, {"pyproject.toml": "", "shop.py": content})
        monkeypatch.chdir(tmp_path)
        return main(["check", "--no-cache", "--fix", *options]), path.read_bytes()

    return run


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("name", REPAIRS)
def test_repair(fix, name, style):
    options, before, after = REPAIRS[name]
    save = STYLES[style]

    assert fix(save(shop(before)), *options) == (0, save(shop(after)))


def test_a_lock_is_added_only_when_asked_for(fix):
    content = shop(REPAIRS["lock"][1]).encode()

    assert fix(content) == (1, content)


SELL = "def sell(self, helper):\n    old = self.stock\n    {}\n    self.stock = old - 1\n"
OBSTACLES = {
    "takes it again": (
        SELL.format("self.put(1)"),
        "must not be held over lines 19-21, since line 20 takes it too",
    ),
    "suspends": (SELL.format("yield"), "since line 20 yields"),
    "waits": (SELL.format("threading.Event().wait()"), "since line 20 waits for another thread"),
    "joins the unknown": (
        SELL.format("helper.thread.join()"),
        "since line 20 waits, in `helper.thread.join()`",
    ),
    "calls the unknown": (SELL.format("helper()"), "line 20 calls `helper()`, whose code is out of sight"),
    "a caller holds it": (
        SELL.format("pass") + "def both(self):\n    with self._lock:\n        self.sell(1)\n"
        "def alone(shop: 'Shop', other: 'Shop'):\n    other.sell(1)\n",
        "since both() already holds it",
    ),
    "a callback may come back": (
        SELL.format("pass") + "def visit(self, visitor):\n    with self._lock:\n        visitor()\n",
        "no edit is offered, because visit() may get here with the lock held",
    ),
    "the lock may be gone": (
        SELL.format("pass") + "def __getstate__(self):\n    self._lock = None\n",
        "no edit is offered, because the lock is not always there",
    ),
    "a new order of locks": (
        SELL.format("with self.till: pass") + "till = threading.Lock()\n"
        "def count(self):\n    with self.till, self._lock:\n        pass\n",
        "no edit is offered, because it would bring a lock-order",
    ),
}


@pytest.mark.parametrize("name", OBSTACLES)
def test_no_lock_is_added_where_it_could_deadlock(fix, capsys, name):
    method, advice = OBSTACLES[name]
    content = shop(method).encode()

    assert fix(content, *UNSAFE) == (1, content)
    assert advice in capsys.readouterr().out


def test_an_edit_that_leaves_its_finding_is_not_offered(tmp_path):
    checker = checker_for(tmp_path, verifies=False)
    [finding] = checker.check(write(tmp_path, {"shop.py": shop(REPAIRS["lock"][1])})).findings
    idle = replace(finding, fix=Fix("remark on it", (Edit("shop.py", 1, 1, 1, 1, "# a remark\n"),)))

    assert checker.verify([finding], [finding]) == [finding]
    assert checker.verify([idle], [idle])[0].fix == Fix(
        "remark on it; no edit is offered, because the finding would remain"
    )
    assert checker.update(tmp_path / "shop.py", None).findings == [finding]


def test_only_what_was_announced_is_edited(fix, capsys):
    loops = "def show(self):\n" + "    for key in self.orders:\n        print(key)\n" * 2
    _, repaired = fix(shop(loops).encode())
    assert repaired.count(b"list(") == 1 and "fixed 1 finding" in capsys.readouterr().err

    assert main(["check", "--no-cache"]) == 1
    assert "--fix would fix 1" in capsys.readouterr().err


@pytest.mark.parametrize("style", STYLES)
def test_the_patch_is_what_fix_would_do(tmp_path, monkeypatch, capfdbinary, style):
    _, before, after = (STYLES[style](shop(part)) if part != UNSAFE else part for part in REPAIRS["lock"])
    _, path = write(tmp_path, {"pyproject.toml": "", "shop.py": before})
    monkeypatch.chdir(tmp_path)

    assert main(["check", "--no-cache", "--patch"]) == 0
    assert main(["check", "--no-cache", "--patch", *UNSAFE]) == 1
    assert path.read_bytes() == before
    subprocess.run(["git", "apply", "-"], input=capfdbinary.readouterr().out, check=True, timeout=60)
    assert path.read_bytes() == after
